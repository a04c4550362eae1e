//! The parts of the archive's file format that both the writer and the reader need.

/// The end of the name of each file in the archive.
pub(super) const FILE_SUFFIX: &str = ".parquet";

/// The version of the format that this release writes. A file with a higher one isn't read.
pub(super) const FORMAT_VERSION: u32 = 1;

/// The footer's key for the version of the format.
pub(super) const VERSION_KEY: &str = "ccrt.format";

/// The footer's key for a number that grows with each file. Where two files have a sample, the higher number counts.
pub(super) const SEQUENCE_KEY: &str = "ccrt.sequence";

/// The footer's key for the checksums of the row groups.
pub(super) const GROUP_CHECKSUMS_KEY: &str = "ccrt.checksums";

/// The footer's key for the checksum of the footer itself.
pub(super) const FOOTER_CHECKSUM_KEY: &str = "ccrt.footer";

/// The type that the files give a series of a whole host.
pub(super) const NODE_TYPE: &str = "node";

/// An empty label with a real address.
///
/// An ordinary empty slice has a dangling address. That makes a vectorised `memcmp` take a slow path,
/// which would be most of the cost of a row.
pub(super) const EMPTY_LABEL: &[u8] = b" ".split_at(0).0;
