//! Gives the node's name to messages that have none.

use ccrt_message::{Batch, Handle, InvalidSeries, SeriesBuilder, SeriesId, SeriesMap, SeriesTable, ValueType};

#[derive(Default)]
pub(crate) struct HostnameTag {
    key: String,
    name: String,
    tagged: SeriesMap<Option<Handle>>,
    builder: SeriesBuilder,
}

impl HostnameTag {
    pub(crate) fn new(key: &str, name: &str) -> Result<Self, InvalidSeries> {
        let mut builder = SeriesBuilder::new("probe");
        builder.tag(key, name).field("value", ValueType::Float).build()?;
        Ok(Self { key: key.to_owned(), name: name.to_owned(), tagged: SeriesMap::default(), builder })
    }

    pub(crate) fn apply(&mut self, batch: &mut Batch, table: &mut SeriesTable) {
        for id in batch.series_mut() {
            let tagged = self.tagged.entry(*id).get_or_insert_with(|| {
                let untagged = Some(table.get(*id)).filter(|series| series.tag(&self.key).is_none());
                let tagged =
                    untagged.and_then(|series| self.builder.start_from(series).tag(&self.key, &self.name).build().ok());
                tagged.map_or_else(|| table.handle(*id), Handle::new)
            });
            *id = table.resolve(tagged);
        }
    }

    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        series.iter().for_each(|&id| drop(self.tagged.take(id)));
    }
}
