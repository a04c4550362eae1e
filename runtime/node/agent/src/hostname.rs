//! Adds this node's name to messages that have no host name.
//!
//! A series is the part of a message that repeats, such as its name and tags. A series table gives each one an id, and
//! retires (frees) the id when it forgets the series.

use ccrt_message::{Batch, InvalidSeries, SeriesBuilder, SeriesHandle, SeriesId, SeriesMap, SeriesTable, ValueType};

/// The stage that adds the host name tag, by replacing each series that lacks it with one that has it. A tagger belongs
/// to one series table.
#[derive(Default)]
pub(crate) struct HostnameTagger {
    /// The tag's key, which is usually `hostname`.
    key: String,
    hostname: String,
    /// True for each series that is known to need no change. On an agent that only relays messages, that is every
    /// series, so this map is kept to one byte for each.
    is_unchanged: SeriesMap<bool>,
    /// The tagged counterpart of each series that lacks the tag. `None` means that none has been made.
    tagged: SeriesMap<Option<SeriesHandle>>,
    builder: SeriesBuilder,
}

impl HostnameTagger {
    /// Makes a tagger, or says why no series could have this tag.
    pub(crate) fn new(key: &str, hostname: &str) -> Result<Self, InvalidSeries> {
        let mut builder = SeriesBuilder::new("probe");
        builder.tag(key, hostname).field("value", ValueType::Float).build()?;
        Ok(Self { key: key.to_owned(), hostname: hostname.to_owned(), builder, ..Self::default() })
    }

    /// Makes a tagger with the same tag, for another series table.
    pub(crate) fn replica(&self) -> Self {
        Self { key: self.key.clone(), hostname: self.hostname.clone(), ..Self::default() }
    }

    /// Tags every message of `batch` that lacks the tag.
    pub(crate) fn apply(&mut self, batch: &mut Batch, table: &mut SeriesTable) {
        for id in batch.series_mut() {
            if !*self.is_unchanged.entry(*id) {
                *id = self.tagged_series(*id, table);
            }
        }
    }

    /// Returns the tagged counterpart of `id`, or `id` itself if the series has the tag already or can't take one more
    /// tag.
    fn tagged_series(&mut self, id: SeriesId, table: &mut SeriesTable) -> SeriesId {
        if matches!(self.tagged.get(id), Some(Some(_)))
            && let Some(tagged) = self.tagged.entry(id)
        {
            return table.resolve(tagged);
        }
        let series = table.get(id);
        if series.tag(&self.key).is_none()
            && let Ok(tagged) = self.builder.start_from(&series).tag(&self.key, &self.hostname).build()
        {
            return table.resolve(self.tagged.entry(id).insert(SeriesHandle::new(tagged)));
        }
        *self.is_unchanged.entry(id) = true;
        id
    }

    /// Forgets series that the table has retired.
    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        for &id in series {
            self.is_unchanged.take(id);
            self.tagged.take(id);
        }
    }
}
