//! Reads queued line protocol back into messages, for the sinks that send another format.
//!
//! A batch is the lines that a sink sends in one request. A series is retired when the series table forgets it.

use ccrt_message::line_protocol::{LineReader, Precision, ReadOptions};
use ccrt_message::{Batch, Message, Series, SeriesBuilder, SeriesMap, SeriesTable};

use crate::sink_type::RawMetaAsTagsConfig;
use crate::transport::{META_PREFIX, OutgoingBatch};

/// Parses a batch's line protocol back into messages, for a sink that sends another format. It caches a `T` for each
/// series, such as the series' name in that format, so that the sink computes the `T` only once.
pub(crate) struct BatchDecoder<T> {
    reader: LineReader,
    table: SeriesTable,
    /// The messages of the batch in progress. The field keeps their memory between batches.
    messages: Batch,
    /// The cached value for each series. `None` means that it hasn't been made yet.
    prepared_series: SeriesMap<Option<T>>,
    /// The keys of the meta entries that become tags too.
    meta_as_tags: Vec<String>,
}

impl<T> BatchDecoder<T> {
    pub(crate) fn new(raw_config: RawMetaAsTagsConfig) -> Self {
        let options = ReadOptions { precision: Some(Precision::Nanoseconds), meta_prefix: Some(META_PREFIX.into()) };
        Self {
            reader: LineReader::new(options),
            table: SeriesTable::default(),
            messages: Batch::default(),
            prepared_series: SeriesMap::default(),
            meta_as_tags: raw_config.meta_as_tags,
        }
    }

    /// Calls `prepare` for each new series, and `accept` for each message with the result for its series.
    ///
    /// Returns the number of lines that can't be read, plus the messages for which `accept` returns false.
    pub(crate) fn decode(
        &mut self,
        batch: &OutgoingBatch,
        mut prepare: impl FnMut(&Series) -> T,
        mut accept: impl FnMut(&T, &Message) -> bool,
    ) -> u64 {
        let Self { reader, table, messages, prepared_series, meta_as_tags } = self;
        // Every queued line has a timestamp, so the default is never used.
        let default_time = 0;
        let mut refused_count = reader.read_all(&batch.lines, default_time, table, messages).len() as u64;

        for row in messages.rows() {
            let message = messages.message(row, table);
            let prepared = prepared_series
                .entry(row.series)
                .get_or_insert_with(|| prepare(&with_meta_as_tags(message.series(), meta_as_tags)));
            if !accept(prepared, &message) {
                refused_count += 1;
            }
        }
        messages.clear();

        let retired_series = table.trim();
        reader.retire(&retired_series);
        for id in retired_series {
            drop(prepared_series.take(id));
        }
        refused_count
    }
}

/// Returns `series` with a tag for each of its meta entries under `meta_keys`, or unchanged if that makes it invalid.
fn with_meta_as_tags(series: &Series, meta_keys: &[String]) -> Series {
    let mut builder = SeriesBuilder::default();
    builder.start_from(series);
    for (key, value) in series.meta() {
        if meta_keys.iter().any(|wanted| wanted == key) {
            builder.tag(key, value);
        }
    }
    builder.build().unwrap_or_else(|_| series.clone())
}
