//! Who the process is.

use std::ffi::{CString, OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use nix::unistd::{self, Gid, Group, Uid, User};
use rustix::fs::{Mode, OFlags};

/// A user and a group to become.
#[derive(Debug)]
pub struct UnixAccount {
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

impl UnixAccount {
    /// Looks up names or numbers. Without a group, the user's own counts.
    pub fn find(user: Option<&str>, group: Option<&str>) -> io::Result<Self> {
        let find_user = |name: &str| {
            let found = name.parse().map_or_else(|_| User::from_name(name), |id| User::from_uid(Uid::from_raw(id)))?;
            found.ok_or_else(|| io::Error::other(format!("there is no user {name}")))
        };
        let user = user.map(find_user).transpose()?;
        let group = group.map(group_id).transpose()?;
        Ok(Self { group: group.map(Gid::from_raw).or(user.as_ref().map(|user| user.gid)), user })
    }

    /// Whether the process is someone else.
    pub fn differs(&self) -> bool {
        self.user.as_ref().is_some_and(|user| user.uid != Uid::effective())
            || self.group.is_some_and(|group| group != Gid::effective())
    }

    /// Gives the account a folder's `entries`, and the folder too if it holds nothing else. Root may
    /// have made them, and systemd takes a `StateDirectory` back at each start.
    pub fn give_folder(&self, folder: &Path, entries: &[&str]) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
        let folder = File::open(folder)?;
        let names = names_in(&folder)?;
        let (ours, others): (Vec<_>, Vec<_>) = names.iter().partition(|name| entries.iter().any(|entry| entry == name));
        for name in ours {
            self.give_tree(&folder, name)?;
        }
        if others.is_empty() && is_roots_alone(&folder)? { self.give(&folder) } else { Ok(()) }
    }

    /// Works on open files and follows no link, since the account may own the parent.
    fn give_tree(&self, parent: &File, name: &OsStr) -> io::Result<()> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let Ok(file) = rustix::fs::openat(parent, name, flags, Mode::empty()).map(File::from) else { return Ok(()) };
        let metadata = file.metadata()?;
        if !is_roots_alone(&file)? {
            return Ok(());
        } else if metadata.is_dir() {
            for name in names_in(&file)?.iter() {
                self.give_tree(&file, name)?;
            }
        } else if !metadata.is_file() || metadata.nlink() > 1 {
            return Ok(());
        }
        self.give(&file)
    }

    fn give(&self, file: &File) -> io::Result<()> {
        std::os::unix::fs::fchown(file, self.user.as_ref().map(|user| user.uid.as_raw()), self.group.map(Gid::as_raw))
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

fn names_in(folder: &File) -> io::Result<Vec<OsString>> {
    crate::path_of(folder).read_dir()?.map(|entry| Ok(entry?.file_name())).collect()
}

fn is_roots_alone(file: &File) -> io::Result<bool> {
    file.metadata().map(|metadata| metadata.uid() == 0 && metadata.mode() & 0o022 == 0)
}
