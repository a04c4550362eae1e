//! Reads and writes InfluxDB line protocol, as ClusterCockpit uses it.
//!
//! A line is `NAME[,TAG=VALUE...] FIELD=VALUE[,FIELD=VALUE...] [TIME]`. This module calls the start of a line, up to
//! and including the `=` of its first field, the line's *key*. The key is the same for all lines of a series.
//! [`LineReader`] and [`LineWriter`] both cache keys, once for all hosts, so a line of a known series costs no
//! allocation and little more than converting its value.

mod encoding;
mod error;
mod key_cache;
mod numbers;
mod options;
mod parser;
mod precision;
mod reader;
mod text_cache;
mod writer;

pub use error::{BadLine, BadLineCause};
pub use options::{MetaAsTags, ReadOptions, WriteOptions};
pub use precision::Precision;
pub use reader::LineReader;
pub use writer::LineWriter;

/// The length in bytes of the longest line that is read or written, without its line end.
pub const MAX_LINE_BYTES: usize = 1 << 20;

/// The tag [`HOST_TAG`](crate::HOST_TAG) in a line, up to its value.
const HOST_TAG_START: &[u8] = b",hostname=";
