//! The file that says how far the log has been released. It also carries the log's lock.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

/// Ends with the format's version.
const MAGIC: &[u8; 8] = b"CCRTCUR\x01";

pub(crate) struct Cursor(File);

impl Cursor {
    pub(crate) fn lock(folder: &Path) -> io::Result<Self> {
        let path = folder.join("cursor");
        let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => Err(io::Error::other("another process is using it")),
            // Some network file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Self(file)),
        }
    }

    pub(crate) fn is_deleted(&self) -> bool {
        crate::segment::is_deleted(&self.0)
    }

    /// The number of the first entry that wasn't released, unless the file is new or damaged.
    pub(crate) fn read(&self) -> Option<u64> {
        let mut bytes = [0; 20];
        self.0.read_exact_at(&mut bytes, 0).ok()?;
        let entry = u64::from_le_bytes(*bytes[8..].first_chunk()?);
        (bytes[..] == encode(entry) && entry <= crate::segment::LAST_START).then_some(entry)
    }

    /// A cursor that is behind makes records be read twice, and loses none. So this may fail, and
    /// isn't synced.
    pub(crate) fn write(&self, entry: u64) {
        let _ = self.0.write_all_at(&encode(entry), 0);
    }
}

fn encode(entry: u64) -> Vec<u8> {
    let mut bytes = [*MAGIC, entry.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}
