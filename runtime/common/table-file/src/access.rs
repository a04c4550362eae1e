//! Looks at a table's file and reads it, within limits of time and size.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ccrt_system::{BlockedCallError, TimeoutGuard, lock};
use rustix::fs::{Mode, OFlags};

use crate::error::TableFileError;
use crate::rows::MAX_FILE_BYTES;
use crate::writer::WriterWatch;

/// How long the file system may take to answer.
const TIMEOUT: Duration = Duration::from_secs(5);

/// The types of ext4, XFS, Btrfs, ZFS, tmpfs and overlayfs, as `statfs` gives them. These depend on no server.
const LOCAL_FILE_SYSTEMS: [u32; 6] = [0xef53, 0x5846_5342, 0x9123_683e, 0x2fc1_2fc1, 0x0102_1994, 0x794c_7630];

/// What `stat` says about one version of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileStamp {
    /// The device and the inode.
    identity: (u64, u64),
    size: u64,
    /// The seconds and nanoseconds of the latest write. A program can set them back.
    modified: (i64, i64),
    /// The seconds and nanoseconds of the latest change of any kind.
    changed: (i64, i64),
}

impl FileStamp {
    fn of(metadata: &Metadata) -> Self {
        Self {
            identity: (metadata.dev(), metadata.ino()),
            size: metadata.size(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    /// Returns the time within which a second write may leave the file's times as they are.
    pub(crate) fn tick(&self) -> Duration {
        // Lustre keeps whole seconds, and FAT even ones. Other file systems follow the kernel's timer.
        if self.changed.1 == 0 { Duration::from_millis(2100) } else { Duration::from_millis(20) }
    }

    /// Returns true if this is the same file as `earlier`, and larger.
    pub(crate) fn has_grown_since(&self, earlier: &Self) -> bool {
        self.identity == earlier.identity && self.size > earlier.size
    }

    /// Returns the time since the file's latest change, by this machine's clock, or `None` if that lies ahead.
    pub(crate) fn age(&self) -> Option<Duration> {
        let changed = Duration::new(self.changed.0.try_into().ok()?, self.changed.1.try_into().ok()?);
        std::time::UNIX_EPOCH.elapsed().ok()?.checked_sub(changed)
    }
}

/// The content of a file at one moment.
pub(crate) struct FileSnapshot {
    pub(crate) bytes: Vec<u8>,
    /// The file's stamp after the read. If it is the same as before the read, the bytes belong together.
    pub(crate) stamp: FileStamp,
    pub(crate) has_open_writer: bool,
}

/// The way to one file. Calls that may hang run on another thread.
#[derive(Debug)]
pub(crate) struct FileAccess {
    path: PathBuf,
    guard: TimeoutGuard,
    /// Whether the file was on a local file system when it was last read.
    is_local: bool,
    /// Only calls of `guard` lock this, and those never overlap.
    writer: Arc<Mutex<WriterWatch>>,
}

impl FileAccess {
    pub(crate) fn new(path: &Path) -> Self {
        let writer = Arc::new(Mutex::new(WriterWatch::new()));
        Self { path: path.to_owned(), guard: TimeoutGuard::default(), is_local: false, writer }
    }

    /// Returns the stamp of the file that the path now leads to, for the cost of one `stat`.
    pub(crate) fn stamp(&mut self) -> Result<FileStamp, TableFileError> {
        let metadata = if self.is_local {
            self.path.metadata().map_err(|error| TableFileError::unreadable(&self.path, error))?
        } else {
            self.call_guarded(|path| path.metadata())?
        };
        Ok(FileStamp::of(&metadata))
    }

    /// Begins to watch the writers of the file that the path now leads to. Only a later read reports a failure.
    pub(crate) fn watch_writers(&mut self) {
        let writer = self.writer.clone();
        let _ = self.call_guarded(move |path| open_regular_file(path).map(|file| lock(&writer).follow(&file)));
    }

    pub(crate) fn read(&mut self) -> Result<FileSnapshot, TableFileError> {
        let writer = self.writer.clone();
        self.is_local = false;
        let (snapshot, is_local) = self.call_guarded(move |path| {
            let file = open_regular_file(path)?;
            let is_local = LOCAL_FILE_SYSTEMS.contains(&(rustix::fs::fstatfs(&file)?.f_type as u32));
            Ok((read_snapshot(&file, &mut lock(&writer))?, is_local))
        })?;
        self.is_local = is_local;
        Ok(snapshot)
    }

    fn call_guarded<T: Send + 'static>(
        &mut self,
        call: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T, TableFileError> {
        let path = self.path.clone();
        match self.guard.call("table", TIMEOUT, move || call(&path)) {
            Ok(result) => result.map_err(|error| TableFileError::unreadable(&self.path, error)),
            Err(error @ BlockedCallError::NoThread) => Err(TableFileError::unreadable(&self.path, error)),
            Err(_) => Err(TableFileError::unreadable(&self.path, "its file system doesn't answer")),
        }
    }
}

fn open_regular_file(path: &Path) -> io::Result<File> {
    // Opening a device or a FIFO may have effects, so the type is checked both before and after.
    if path.metadata()?.is_file() {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
        if file.metadata()?.is_file() {
            return Ok(file);
        }
    }
    Err(io::Error::other("it isn't a regular file"))
}

fn read_snapshot(file: &File, writer: &mut WriterWatch) -> io::Result<FileSnapshot> {
    writer.follow(file);
    let too_large = || io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20));
    let size = file.metadata()?.size();
    if size > MAX_FILE_BYTES as u64 {
        return Err(too_large());
    }

    // The writers are asked first. One that finishes after that changes the stamp, or has written nothing more.
    let has_open_writer = writer.has_open_writer();
    let mut bytes = Vec::with_capacity(size as usize);
    file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(too_large());
    }
    Ok(FileSnapshot { bytes, stamp: FileStamp::of(&file.metadata()?), has_open_writer })
}
