//! Gives the node's name to messages that have none.

use ccrt_message::{Batch, InvalidSeries, SeriesBuilder, SeriesHandle, SeriesId, SeriesMap, SeriesTable, ValueType};

#[derive(Default)]
pub(crate) struct HostnameTag {
    key: String,
    name: String,
    /// The series that stay as they are. On a relay those are all, so they take one byte each.
    stays: SeriesMap<bool>,
    tagged: SeriesMap<Option<SeriesHandle>>,
    builder: SeriesBuilder,
}

impl HostnameTag {
    pub(crate) fn new(key: &str, name: &str) -> Result<Self, InvalidSeries> {
        let mut builder = SeriesBuilder::new("probe");
        builder.tag(key, name).field("value", ValueType::Float).build()?;
        Ok(Self { key: key.to_owned(), name: name.to_owned(), builder, ..Self::default() })
    }

    /// The same tag, for another table.
    pub(crate) fn replica(&self) -> Self {
        Self { key: self.key.clone(), name: self.name.clone(), ..Self::default() }
    }

    pub(crate) fn apply(&mut self, batch: &mut Batch, table: &mut SeriesTable) {
        for id in batch.series_mut() {
            if !*self.stays.entry(*id) {
                *id = self.with_tag(*id, table);
            }
        }
    }

    fn with_tag(&mut self, id: SeriesId, table: &mut SeriesTable) -> SeriesId {
        if self.tagged.get(id).is_none_or(Option::is_none) {
            let untagged = Some(table.get(id)).filter(|series| series.tag(&self.key).is_none());
            match untagged.and_then(|series| self.builder.start_from(series).tag(&self.key, &self.name).build().ok()) {
                Some(tagged) => *self.tagged.entry(id) = Some(SeriesHandle::new(tagged)),
                None => {
                    *self.stays.entry(id) = true;
                    return id;
                }
            }
        }
        self.tagged.entry(id).as_mut().map_or(id, |tagged| table.resolve(tagged))
    }

    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        for &id in series.iter() {
            drop((self.stays.take(id), self.tagged.take(id)));
        }
    }
}
