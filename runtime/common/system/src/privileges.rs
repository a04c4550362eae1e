//! Looks up users and groups, and lets a process that has started as root become one of them.

use std::ffi::{CString, OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use nix::unistd::{self, Gid, Group, Uid, User};
use rustix::fs::{Mode, OFlags};

use crate::files::path_of_open_file;

/// The user and the group that a process is configured to become.
#[derive(Debug)]
pub struct UnixAccount {
    /// The user. `None` keeps the current one.
    user: Option<User>,
    /// The group. It is `None` only if no user is given either.
    group: Option<Gid>,
}

/// Returns the id of a group, from its name or its number.
pub fn group_id(name: &str) -> io::Result<u32> {
    match Group::from_name(name)? {
        Some(group) => Ok(group.gid.as_raw()),
        None => name.parse().map_err(|_| io::Error::other(format!("there is no group {name}"))),
    }
}

/// Returns the name of a user, or a text such as `user 1000` if the id has none.
pub fn user_name(id: u32) -> String {
    match User::from_uid(Uid::from_raw(id)) {
        Ok(Some(user)) => user.name,
        Ok(None) | Err(_) => format!("user {id}"),
    }
}

/// Looks up a user by number or by name.
fn find_user(name: &str) -> io::Result<User> {
    let user = match name.parse() {
        Ok(id) => User::from_uid(Uid::from_raw(id))?,
        Err(_) => User::from_name(name)?,
    };
    user.ok_or_else(|| io::Error::other(format!("there is no user {name}")))
}

impl UnixAccount {
    /// Looks up a user and a group, each by name or by number. Without a group, the user's own counts.
    pub fn find(user: Option<&str>, group: Option<&str>) -> io::Result<Self> {
        let user = match user {
            Some(name) => Some(find_user(name)?),
            None => None,
        };
        let group = match group {
            Some(name) => Some(Gid::from_raw(group_id(name)?)),
            None => user.as_ref().map(|user| user.gid),
        };
        Ok(Self { user, group })
    }

    /// Returns true if the process runs as another user or group than this account's.
    pub fn differs_from_process(&self) -> bool {
        self.user.as_ref().is_some_and(|user| user.uid != Uid::effective())
            || self.group.is_some_and(|group| group != Gid::effective())
    }

    /// Makes `folder`, and makes the account the owner of its `entries`, and of the folder if it holds nothing else.
    ///
    /// Root may have made those entries, and systemd takes a `StateDirectory` back at each start. Only
    /// files that belong to root, and that nobody else can write to, change their owner.
    pub fn chown_folder(&self, folder: &Path, entries: &[&str]) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
        let folder = File::open(folder)?;

        let mut has_other_entries = false;
        for name in names_in(&folder)? {
            if entries.iter().any(|entry| name == *entry) {
                self.chown_tree(&folder, &name)?;
            } else {
                has_other_entries = true;
            }
        }
        if !has_other_entries && is_controlled_by_root(&folder)? {
            self.chown(&folder)?;
        }
        Ok(())
    }

    /// Changes the owner of the entry `name` of `parent`, and of everything below it.
    ///
    /// The account may own `parent` and plant links there. So this works on open files, follows no
    /// symbolic link, and skips files with several hard links.
    fn chown_tree(&self, parent: &File, name: &OsStr) -> io::Result<()> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let Ok(descriptor) = rustix::fs::openat(parent, name, flags, Mode::empty()) else { return Ok(()) };
        let file = File::from(descriptor);
        let metadata = file.metadata()?;
        if !is_controlled_by_root(&file)? {
            return Ok(());
        }

        if metadata.is_dir() {
            for name in names_in(&file)? {
                self.chown_tree(&file, &name)?;
            }
        } else if !metadata.is_file() || metadata.nlink() > 1 {
            return Ok(());
        }
        self.chown(&file)
    }

    fn chown(&self, file: &File) -> io::Result<()> {
        let user_id = self.user.as_ref().map(|user| user.uid.as_raw());
        std::os::unix::fs::fchown(file, user_id, self.group.map(Gid::as_raw))
    }

    /// Makes the process this account, in every thread and for good. The user's supplementary groups come with it.
    pub fn switch_to(&self) -> io::Result<()> {
        let Some(group) = self.group else { return Ok(()) };
        match &self.user {
            Some(user) => unistd::initgroups(&CString::new(user.name.as_str())?, group)?,
            None => unistd::setgroups(&[group])?,
        }
        unistd::setresgid(group, group, group)?;

        // The user changes last, because changing the groups needs root.
        if let Some(user) = &self.user {
            unistd::setresuid(user.uid, user.uid, user.uid)?;
        }
        Ok(())
    }
}

/// Returns the names of the entries of an open folder.
fn names_in(folder: &File) -> io::Result<Vec<OsString>> {
    path_of_open_file(folder).read_dir()?.map(|entry| Ok(entry?.file_name())).collect()
}

/// Returns true if root owns the file, and neither its group nor others can write to it.
fn is_controlled_by_root(file: &File) -> io::Result<bool> {
    let metadata = file.metadata()?;
    Ok(metadata.uid() == 0 && metadata.mode() & 0o022 == 0)
}
