//! The file that records how far the log has been released. The lock on this file is the lock on the whole log.
//!
//! The log numbers its *entries*, such as messages. To *release* entries is to mark them as no longer needed.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use crate::segment::{self, MAX_FIRST_ENTRY};

/// The start of the file. The last byte is the format's version.
const MAGIC: &[u8; 8] = b"CCRTCUR\x01";

/// The length of the file: the magic bytes, an entry number of 64 bits, and the CRC-32 of both.
const FILE_BYTES: usize = 20;

/// The open and locked file in which a log keeps the number of its first entry that is still needed.
pub(crate) struct CursorFile {
    file: File,
}

impl CursorFile {
    /// Opens or creates the cursor file in `folder`. Fails if another process has locked it.
    pub(crate) fn open_and_lock(folder: &Path) -> io::Result<Self> {
        let path = folder.join("cursor");
        let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => Err(io::Error::other("another process is using it")),
            // Some network file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Self { file }),
        }
    }

    pub(crate) fn is_deleted(&self) -> bool {
        segment::is_deleted(&self.file)
    }

    /// Returns the number of the first entry that wasn't released, or `None` if the file is new or damaged.
    pub(crate) fn read(&self) -> Option<u64> {
        let mut bytes = [0; FILE_BYTES];
        self.file.read_exact_at(&mut bytes, 0).ok()?;
        let entry = u64::from_le_bytes(*bytes[MAGIC.len()..].first_chunk()?);
        let is_intact = bytes[..] == encode(entry);
        if is_intact && entry <= MAX_FIRST_ENTRY { Some(entry) } else { None }
    }

    /// Records that `entry` is the first entry that wasn't released.
    ///
    /// A cursor that is behind makes records be read twice, and loses none. So this ignores errors, and doesn't sync.
    pub(crate) fn write(&self, entry: u64) {
        let _ = self.file.write_all_at(&encode(entry), 0);
    }
}

/// Returns the content of a cursor file that points to `entry`.
fn encode(entry: u64) -> Vec<u8> {
    let mut bytes = [*MAGIC, entry.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}
