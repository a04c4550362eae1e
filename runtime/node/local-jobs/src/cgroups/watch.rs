//! Asks inotify whether Slurm's control groups have changed.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

/// The kind of a watched folder, which decides which of its events matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WatchedFolder {
    /// A folder in which Slurm's own may appear. Other services come and go there too.
    AboveSlurm,
    /// A folder that Slurm has made.
    OfSlurm,
}

/// The watches on all folders that the latest scan has listed.
#[derive(Debug)]
pub(super) struct CgroupWatch {
    /// The inotify instance. `None` means that the user has reached the kernel's limit.
    inotify: Option<OwnedFd>,
    watches: HashMap<i32, WatchedFolder>,
    /// The watches of the scan before, while a scan runs.
    former_watches: HashMap<i32, WatchedFolder>,
    /// Whether every folder of the latest scan is watched.
    is_complete: bool,
}

impl CgroupWatch {
    pub(super) fn new() -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self { inotify, watches: HashMap::new(), former_watches: HashMap::new(), is_complete: false }
    }

    pub(super) fn begin_scan(&mut self) {
        self.former_watches = std::mem::take(&mut self.watches);
        self.is_complete = true;
    }

    /// Watches a folder. Call this before listing it, so that no change falls between the two.
    pub(super) fn add(&mut self, folder: &Path, kind: WatchedFolder) {
        let Some(inotify) = &self.inotify else { return };
        let mut events = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE | WatchFlags::DELETE_SELF;
        if kind == WatchedFolder::OfSlurm {
            events |= WatchFlags::MODIFY;
        }
        match inotify::add_watch(inotify, folder, events) {
            Ok(watch) => {
                self.watches.insert(watch, kind);
            }
            // The folder's parent reports that it has gone, and a folder that can't be read shows nothing anyway.
            Err(Errno::NOENT | Errno::ACCESS) => {}
            Err(_) => self.is_complete = false,
        }
    }

    /// Removes the watches that the scan hasn't renewed. The kernel would keep those of removed control groups.
    pub(super) fn end_scan(&mut self) {
        let Some(inotify) = &self.inotify else { return };
        for (watch, _) in self.former_watches.drain() {
            if !self.watches.contains_key(&watch) {
                let _ = inotify::remove_watch(inotify, watch);
            }
        }
    }

    /// Returns false if nothing that matters has changed since the previous call.
    pub(super) fn may_have_changed(&mut self) -> bool {
        let Some(inotify) = &self.inotify else { return true };
        let mut has_changed = !self.is_complete || self.watches.is_empty();
        let mut buffer = [MaybeUninit::uninit(); 2048];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        while let Ok(event) = events.next() {
            let name = event.file_name().and_then(|name| name.to_str().ok());
            has_changed |= match (self.watches.get(&event.wd()), name) {
                (None, _) => event.events().contains(ReadFlags::QUEUE_OVERFLOW),
                (Some(_), None) => true,
                (Some(WatchedFolder::AboveSlurm), Some(name)) => super::may_lead_to_slurm(name),
                // The kernel keeps rewriting files such as memory.events.
                (Some(WatchedFolder::OfSlurm), Some(name)) => {
                    event.events().contains(ReadFlags::ISDIR) || name == "cpuset.cpus"
                }
            };
        }
        has_changed
    }
}
