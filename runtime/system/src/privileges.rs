//! Who the process is, and where it runs.

use std::ffi::CString;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use nix::unistd::{self, Gid, Group, Uid, User};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// A user and a group to become.
#[derive(Debug)]
pub struct Account {
    user: Option<User>,
    group: Option<Gid>,
}

/// The id of a group, from its name or its number.
pub fn group_id(name: &str) -> io::Result<u32> {
    let found = Group::from_name(name)?.map(|group| group.gid.as_raw()).or_else(|| name.parse().ok());
    found.ok_or_else(|| io::Error::other(format!("there is no group {name}")))
}

/// The name of a user, or else the number.
pub fn user_name(id: u32) -> String {
    User::from_uid(Uid::from_raw(id)).ok().flatten().map_or_else(|| format!("user {id}"), |user| user.name)
}

impl Account {
    /// Looks up names or numbers. Without a group, the user's own counts.
    pub fn find(user: Option<&str>, group: Option<&str>) -> io::Result<Self> {
        let find_user = |name: &str| {
            let found = name.parse().map_or_else(|_| User::from_name(name), |id| User::from_uid(Uid::from_raw(id)))?;
            found.ok_or_else(|| io::Error::other(format!("there is no user {name}")))
        };
        let (user, group) = (user.map(find_user).transpose()?, group.map(group_id).transpose()?);
        Ok(Self { group: group.map(Gid::from_raw).or(user.as_ref().map(|user| user.gid)), user })
    }

    /// Whether the process is someone else.
    pub fn differs(&self) -> bool {
        self.user.as_ref().is_some_and(|user| user.uid != Uid::effective())
            || self.group.is_some_and(|group| group != Gid::effective())
    }

    /// Makes a folder for the account. One that exists is left as it is.
    pub fn make_folder(&self, folder: &Path) -> io::Result<()> {
        folder.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        match std::fs::DirBuilder::new().mode(0o750).create(folder) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            made => made.and_then(|()| {
                std::os::unix::fs::lchown(
                    folder,
                    self.user.as_ref().map(|user| user.uid.as_raw()),
                    self.group.map(Gid::as_raw),
                )
            }),
        }
    }

    /// Becomes the account, in every thread and for good. The user's other groups come with it.
    pub fn assume(&self) -> io::Result<()> {
        let Some(group) = self.group else { return Ok(()) };
        match &self.user {
            Some(user) => unistd::initgroups(&CString::new(user.name.as_str())?, group)?,
            None => unistd::setgroups(&[group])?,
        }
        unistd::setresgid(group, group, group)?;
        Ok(self.user.as_ref().map_or(Ok(()), |user| unistd::setresuid(user.uid, user.uid, user.uid))?)
    }
}

/// Keeps this thread, and the threads and programs that it starts, on these hardware threads.
/// Returns those of them that this node doesn't offer.
pub fn pin_to(cpus: &[usize]) -> io::Result<Vec<usize>> {
    let mut wanted = CpuSet::new();
    cpus.iter().filter(|&&cpu| cpu < CpuSet::MAX_CPU).for_each(|&cpu| wanted.set(cpu));
    sched_setaffinity(None, &wanted).map_err(|_| io::Error::other("this node offers none of them"))?;
    let granted = sched_getaffinity(None)?;
    Ok(cpus.iter().copied().filter(|&cpu| cpu >= CpuSet::MAX_CPU || !granted.is_set(cpu)).collect())
}
