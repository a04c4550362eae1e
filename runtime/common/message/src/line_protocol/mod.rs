//! InfluxDB line protocol, as ClusterCockpit writes it.
//!
//! Both directions cache each series' text, so a known series costs no allocation and little more
//! than converting its value.

mod encoding;
mod key_cache;
mod numbers;
mod precision;
mod reader;
mod syntax;
mod text_cache;
mod writer;

pub use precision::Precision;
pub use reader::{BadLine, LineReader, ReadOptions};
pub use syntax::BadLineCause;
pub use writer::{LineWriter, MetaAsTags, WriteOptions};

/// The longest line that is read or written, without its line end.
pub const MAX_LINE_BYTES: usize = 1 << 20;
