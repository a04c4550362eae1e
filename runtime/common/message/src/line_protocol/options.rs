//! The options for reading and writing line protocol.
//!
//! *Meta* entries are key-value pairs that travel with a message like tags. Line protocol can carry them only as
//! tags.

use super::Precision;

/// The options of a [`LineReader`](super::LineReader).
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The unit of timestamps. `None` means that the reader guesses each timestamp's unit from its magnitude.
    pub precision: Option<Precision>,
    /// The prefix of the tags that are read as meta entries, whose keys lose the prefix. `None` keeps all tags as tags.
    pub meta_prefix: Option<String>,
}

/// The options of a [`LineWriter`](super::LineWriter).
#[derive(Clone, Debug, Default)]
pub struct WriteOptions {
    /// The unit of timestamps. Finer digits are cut off.
    pub precision: Precision,
    /// The meta entries that are written as tags. By default the writer leaves all meta out.
    pub meta: MetaAsTags,
}

/// The choice of meta entries that are written as tags. Such an entry replaces a tag with the same key.
#[derive(Clone, Debug)]
pub enum MetaAsTags {
    /// The meta entries with these keys are written.
    Keys(Vec<String>),
    /// All meta entries are written, with this prefix before their keys.
    Prefixed(String),
}

impl Default for MetaAsTags {
    fn default() -> Self {
        Self::Keys(Vec::new())
    }
}
