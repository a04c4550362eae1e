//! The tags and meta entries that the series of one GPU share.
//!
//! An NVLink is a direct connection between GPUs. A MIG (Multi-Instance GPU) instance is a slice of a GPU that acts as
//! a device of its own. A round is one call of a collector.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

use crate::series::SeriesFactory;

/// A GPU's tags and meta entries, kept for the series of NVLinks and MIG instances that appear in later rounds.
pub(super) struct NvidiaGpuLabels {
    tags: Vec<(String, String)>,
    /// A factory that adds the GPU's meta entries, such as its UUID.
    pub(super) factory: SeriesFactory,
}

impl NvidiaGpuLabels {
    pub(super) fn new(tags: &[(&str, &str)], factory: SeriesFactory) -> Self {
        let tags = tags.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect();
        Self { tags, factory }
    }

    /// Returns the GPU's tags, followed by `extra_tags`.
    pub(super) fn tags_with<'a>(&'a self, extra_tags: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
        let mut tags: Vec<_> = self.tags.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
        tags.extend_from_slice(extra_tags);
        tags
    }
}
