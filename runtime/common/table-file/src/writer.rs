//! Asks inotify whether a program that has written to a file still has it open.
//!
//! The answer covers only writers on this machine, and only writes since the watch was set. So it can delay a file,
//! but it never proves that one is complete.

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// A watch on the writes to one file.
#[derive(Debug)]
pub(crate) struct WriterWatch {
    /// The inotify instance. `None` means that the user has reached the kernel's limit.
    inotify: Option<OwnedFd>,
    watch: Option<i32>,
    /// Whether the file was written to, and hasn't been closed since.
    has_open_writer: bool,
}

impl WriterWatch {
    pub(crate) fn new() -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        Self { inotify, watch: None, has_open_writer: false }
    }

    /// Moves the watch to `file`, unless it is there already.
    pub(crate) fn follow(&mut self, file: &File) {
        let Some(inotify) = &self.inotify else { return };
        let path = ccrt_system::path_of_open_file(file);
        let watch = inotify::add_watch(inotify, path, WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE).ok();
        if watch == self.watch {
            return;
        }
        if let Some(former) = self.watch {
            // The kernel has already removed the watch of a file that was deleted.
            let _ = inotify::remove_watch(inotify, former);
        }
        self.watch = watch;
        self.has_open_writer = false;
    }

    /// Returns true if the file was written to, and hasn't been closed since.
    pub(crate) fn has_open_writer(&mut self) -> bool {
        let Some(inotify) = &self.inotify else { return false };
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        while let Ok(event) = events.next() {
            if Some(event.wd()) == self.watch || event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                self.has_open_writer = event.events().contains(ReadFlags::MODIFY);
            }
        }
        self.has_open_writer
    }
}
