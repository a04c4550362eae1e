//! A checksummed append-only log, which lives in a folder of its own.
//!
//! A [`WriteAheadLog`] holds [`LogRecord`]s. A record is a payload that stands for a number of *entries*, such as
//! messages. Entries are numbered without gaps, so damage costs only the records that it touches, and the number of
//! lost entries is known exactly. Records are read in order, and then [released](WriteAheadLog::release), which frees
//! their space.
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
//! The records are spread over files called *segments*, and a *cursor* file says how far they have been released.
//! `docs/delivery.md` gives the format of the files.

mod cursor;
mod log;
mod padding;
mod record;
mod segment;

pub use log::WriteAheadLog;
pub use record::LogRecord;
