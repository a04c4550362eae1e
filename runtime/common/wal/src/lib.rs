//! A checksummed append-only log, in a folder of its own.
//!
//! A [`LogRecord`] is a payload that stands for a number of *entries*, such as messages. Entries are
//! numbered without gaps, so damage costs only the records that it touches, and its extent is known
//! exactly. Records are read in order, and then [released](Log::release), which frees their space.
//!
//! ```
//! let folder = tempfile::tempdir()?;
//! let mut log = ccrt_wal::WriteAheadLog::open(folder.path(), 1 << 20)?;
//! log.append(2, &[b"a\nb\n"])?;
//! log.sync()?;
//! drop(log);
//!
//! let mut log = ccrt_wal::WriteAheadLog::open(folder.path(), 1 << 20)?;
//! let record = log.read()?.expect("the record is kept");
//! assert_eq!((record.entries.clone(), &record.payload[..]), (0..2, &b"a\nb\n"[..]));
//! log.release(record.entries.end);
//! assert_eq!(log.bytes(), 0);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! `docs/delivery.md` gives the format of the files.

mod cursor;
mod log;
mod segment;

pub use log::WriteAheadLog;
pub use segment::LogRecord;
