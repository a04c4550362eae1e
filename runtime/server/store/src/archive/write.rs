//! Writes one file of the archive.

use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::data_type::{ByteArray, ByteArrayType, DataType, DoubleType, FloatType, Int64Type};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{KeyValue, SortingColumn};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::parser::parse_message_type;

use super::checksums::{self, FOOTER_KEY, GROUPS_KEY, Summing};
use super::{FORMAT, FORMAT_KEY, NO_TEXT, SEQUENCE_KEY};
use crate::memory::{HostName, Level, Sample, Series};

/// The reference's columns, and then those without which a sample wouldn't come back as it was.
const SCHEMA: &str = "message samples {
    required binary cluster (STRING);
    required binary hostname (STRING);
    required binary metric (STRING);
    required binary scope (STRING);
    required binary scope_id (STRING);
    required int64 timestamp;
    required int64 frequency;
    required float value;
    required binary type (STRING);
    required binary subtype (STRING);
    required binary subtype_id (STRING);
    required double value_f64;
}";

/// Cluster, hostname, metric and timestamp.
const SORTED_BY: [i32; 4] = [0, 1, 2, 5];

const BATCH_ROWS: usize = 4096;

/// The columns that are the same for all rows of a series.
struct Labels {
    metric: ByteArray,
    scope: ByteArray,
    scope_id: ByteArray,
    type_name: ByteArray,
    subtype: ByteArray,
    subtype_id: ByteArray,
    frequency: i64,
}

impl Labels {
    fn of(series: &Series) -> Self {
        let level = |depth: usize| series.key.place.levels().get(depth).map_or(("", ""), Level::type_and_id);
        let (type_name, id) = level(0);
        let (subtype, subtype_id) = level(1);
        let type_name = if type_name.is_empty() { "node" } else { type_name };
        let label = |text: &str| if text.is_empty() { Bytes::from_static(NO_TEXT).into() } else { text.into() };
        Self {
            metric: (*series.key.metric).into(),
            scope: if type_name == "cpu" { "hwthread" } else { type_name }.into(),
            scope_id: label(id),
            type_name: type_name.into(),
            subtype: label(subtype),
            subtype_id: label(subtype_id),
            frequency: series.grid.step,
        }
    }
}

/// The rows of one host.
pub(super) struct Group<'a> {
    name: &'a HostName,
    labels: Vec<Labels>,
    /// Each with the position of its labels.
    rows: Vec<(usize, Sample)>,
}

impl<'a> Group<'a> {
    pub(super) fn new(name: &'a HostName) -> Self {
        Self { name, labels: Vec::new(), rows: Vec::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Adds all series of the metric whose name is next in order.
    pub(super) fn add_metric<'s>(&mut self, all: impl Iterator<Item = (&'s Series, Vec<Sample>)>) {
        let start = self.rows.len();
        for (series, samples) in all {
            self.rows.extend(samples.into_iter().map(|sample| (self.labels.len(), sample)));
            self.labels.push(Labels::of(series));
        }
        self.rows[start..].sort_by_key(|(_, (time, _))| *time);
    }

    fn write(&self, mut writer: SerializedRowGroupWriter<'_, Summing<&mut File>>) -> Result<()> {
        let cluster = ByteArray::from(self.name.cluster());
        let host = ByteArray::from(self.name.host());
        self.column::<ByteArrayType>(&mut writer, |_, _| cluster.clone())?;
        self.column::<ByteArrayType>(&mut writer, |_, _| host.clone())?;
        self.column::<ByteArrayType>(&mut writer, |labels, _| labels.metric.clone())?;
        self.column::<ByteArrayType>(&mut writer, |labels, _| labels.scope.clone())?;
        self.column::<ByteArrayType>(&mut writer, |labels, _| labels.scope_id.clone())?;
        self.column::<Int64Type>(&mut writer, |_, (time, _)| time)?;
        self.column::<Int64Type>(&mut writer, |labels, _| labels.frequency)?;
        self.column::<FloatType>(&mut writer, |_, (_, value)| value as f32)?;
        self.column::<ByteArrayType>(&mut writer, |labels, _| labels.type_name.clone())?;
        self.column::<ByteArrayType>(&mut writer, |labels, _| labels.subtype.clone())?;
        self.column::<ByteArrayType>(&mut writer, |labels, _| labels.subtype_id.clone())?;
        self.column::<DoubleType>(&mut writer, |_, (_, value)| value)?;
        writer.close().map(drop)
    }

    fn column<T: DataType>(
        &self,
        writer: &mut SerializedRowGroupWriter<'_, Summing<&mut File>>,
        cell: impl Fn(&Labels, Sample) -> T::T,
    ) -> Result<()> {
        let mut column = writer.next_column()?.ok_or_else(|| ParquetError::General("a column too many".into()))?;
        for rows in self.rows.chunks(BATCH_ROWS) {
            let cells: Vec<_> = rows.iter().map(|&(labels, sample)| cell(&self.labels[labels], sample)).collect();
            column.typed::<T>().write_batch(&cells, None, None)?;
        }
        column.close()
    }
}

/// Returns the number of rows.
pub(super) fn write<'a>(file: &mut File, sequence: i64, groups: impl Iterator<Item = Group<'a>>) -> Result<u64> {
    let order = SORTED_BY.map(|column_idx| SortingColumn { column_idx, descending: false, nulls_first: false });
    let keys = [(FORMAT_KEY, FORMAT.to_string()), (SEQUENCE_KEY, sequence.to_string())];
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::try_new(3)?))
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_statistics_truncate_length(None)
        .set_sorting_columns(Some(order.into()))
        .set_column_dictionary_enabled("timestamp".into(), false)
        .set_column_encoding("timestamp".into(), Encoding::DELTA_BINARY_PACKED)
        .set_key_value_metadata(Some(keys.map(|(key, value)| KeyValue::new(key.into(), value)).into()))
        .build();
    let file = Summing(file, crc32fast::Hasher::new());
    let mut writer = SerializedFileWriter::new(file, Arc::new(parse_message_type(SCHEMA)?), properties.into())?;
    let mut rows = 0;
    let mut spans = Vec::new();
    for group in groups.filter(|group| !group.is_empty()) {
        group.write(writer.next_row_group()?)?;
        rows += group.rows.len() as u64;
        writer.flush()?;
        let checksum = std::mem::take(&mut writer.inner_mut().1).finalize();
        spans.push(format!("{}:{checksum:08x}", writer.bytes_written()));
    }
    let listed = spans.join(",");
    let footer = checksums::of_footer(sequence, &listed, writer.flushed_row_groups());
    writer.append_key_value_metadata(KeyValue::new(GROUPS_KEY.into(), listed));
    writer.append_key_value_metadata(KeyValue::new(FOOTER_KEY.into(), footer));
    writer.close().map(|_| rows)
}
