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

use super::checksums::{ChecksumWriter, RowGroupChecksum, footer_checksum};
use super::format::{
    EMPTY_LABEL, FOOTER_CHECKSUM_KEY, FORMAT_VERSION, GROUP_CHECKSUMS_KEY, NODE_TYPE, SEQUENCE_KEY, VERSION_KEY,
};
use crate::memory::{ChunkedSeries, HostName, StoredSample, TreeLevel};

/// The columns of a file. Those up to `value` are cc-metric-store's. Without the other four, a sample
/// wouldn't come back as it was written.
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

/// The positions of the columns that the rows are sorted by: `cluster`, `hostname`, `metric` and `timestamp`.
const SORTING_COLUMNS: [i32; 4] = [0, 1, 2, 5];

/// The number of cells that are passed to the Parquet library at a time.
const BATCH_ROWS: usize = 4096;

/// The cells that are the same in all rows of one series, named after their columns. The writer makes them once for the
/// series, and copies them into each row.
struct SeriesCells {
    metric: ByteArray,
    /// The type under the name that cc-metric-store's files give it, which is `hwthread` for `cpu`.
    scope: ByteArray,
    scope_id: ByteArray,
    /// The type as it was written, for the column `type`.
    type_name: ByteArray,
    subtype: ByteArray,
    subtype_id: ByteArray,
    /// The seconds between the series' samples.
    frequency: i64,
}

impl SeriesCells {
    fn of(series: &ChunkedSeries) -> Self {
        let levels = series.key.level_path.levels();
        let (type_name, type_id) = levels.first().map(TreeLevel::type_and_id).unwrap_or_default();
        let (subtype, subtype_id) = levels.get(1).map(TreeLevel::type_and_id).unwrap_or_default();
        let type_name = if type_name.is_empty() { NODE_TYPE } else { type_name };
        let scope = if type_name == "cpu" { "hwthread" } else { type_name };
        Self {
            metric: text_cell(&series.key.metric),
            scope: text_cell(scope),
            scope_id: text_cell(type_id),
            type_name: text_cell(type_name),
            subtype: text_cell(subtype),
            subtype_id: text_cell(subtype_id),
            frequency: series.grid.step,
        }
    }
}

/// Makes the cell for a text. An empty text gets the address of [`EMPTY_LABEL`], which is faster to compare.
fn text_cell(text: &str) -> ByteArray {
    if text.is_empty() { Bytes::from_static(EMPTY_LABEL).into() } else { text.into() }
}

/// One sample with a reference to its series, which becomes one row of the file.
struct ArchiveRow {
    /// The position of the row's series in [`HostRowGroup::series`].
    series: usize,
    sample: StoredSample,
}

/// The rows of one host, collected in memory until they are written as one row group of the Parquet file.
pub(super) struct HostRowGroup<'a> {
    host: &'a HostName,
    series: Vec<SeriesCells>,
    rows: Vec<ArchiveRow>,
}

impl<'a> HostRowGroup<'a> {
    pub(super) fn new(host: &'a HostName) -> Self {
        Self { host, series: Vec::new(), rows: Vec::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Adds the rows of all series of one metric, sorted by time. `samples_of` returns the samples to write.
    ///
    /// The caller must add the metrics in the order of their names.
    pub(super) fn add_metric(
        &mut self,
        all_series: &[ChunkedSeries],
        mut samples_of: impl FnMut(&ChunkedSeries) -> Vec<StoredSample>,
    ) {
        let first_row = self.rows.len();
        for series in all_series {
            let position = self.series.len();
            self.series.push(SeriesCells::of(series));
            self.rows.extend(samples_of(series).into_iter().map(|sample| ArchiveRow { series: position, sample }));
        }
        self.rows[first_row..].sort_by_key(|row| row.sample.time);
    }

    /// Writes all columns, in the order of [`SCHEMA`].
    fn write(&self, mut writer: SerializedRowGroupWriter<'_, ChecksumWriter<&mut File>>) -> Result<()> {
        let cluster = ByteArray::from(self.host.cluster());
        let host = ByteArray::from(self.host.host());
        self.write_column::<ByteArrayType>(&mut writer, |_, _| cluster.clone())?;
        self.write_column::<ByteArrayType>(&mut writer, |_, _| host.clone())?;
        self.write_column::<ByteArrayType>(&mut writer, |series, _| series.metric.clone())?;
        self.write_column::<ByteArrayType>(&mut writer, |series, _| series.scope.clone())?;
        self.write_column::<ByteArrayType>(&mut writer, |series, _| series.scope_id.clone())?;
        self.write_column::<Int64Type>(&mut writer, |_, sample| sample.time)?;
        self.write_column::<Int64Type>(&mut writer, |series, _| series.frequency)?;
        self.write_column::<FloatType>(&mut writer, |_, sample| sample.value as f32)?;
        self.write_column::<ByteArrayType>(&mut writer, |series, _| series.type_name.clone())?;
        self.write_column::<ByteArrayType>(&mut writer, |series, _| series.subtype.clone())?;
        self.write_column::<ByteArrayType>(&mut writer, |series, _| series.subtype_id.clone())?;
        self.write_column::<DoubleType>(&mut writer, |_, sample| sample.value)?;
        writer.close()?;
        Ok(())
    }

    /// Writes the next column, with the cell that `cell_of` returns for each row.
    fn write_column<T: DataType>(
        &self,
        writer: &mut SerializedRowGroupWriter<'_, ChecksumWriter<&mut File>>,
        cell_of: impl Fn(&SeriesCells, StoredSample) -> T::T,
    ) -> Result<()> {
        let mut column = writer.next_column()?.ok_or_else(|| ParquetError::General("a column too many".into()))?;
        for rows in self.rows.chunks(BATCH_ROWS) {
            let cells: Vec<_> = rows.iter().map(|row| cell_of(&self.series[row.series], row.sample)).collect();
            column.typed::<T>().write_batch(&cells, None, None)?;
        }
        column.close()
    }
}

/// Writes a whole file with the groups that have rows, and returns the number of rows.
pub(super) fn write_file<'a>(
    file: &mut File,
    sequence: i64,
    groups: impl Iterator<Item = HostRowGroup<'a>>,
) -> Result<u64> {
    let schema = Arc::new(parse_message_type(SCHEMA)?);
    let properties = Arc::new(writer_properties(sequence)?);
    let mut writer = SerializedFileWriter::new(ChecksumWriter::new(file), schema, properties)?;

    let mut row_count = 0;
    let mut checksum_entries = Vec::new();
    for group in groups {
        if group.is_empty() {
            continue;
        }
        group.write(writer.next_row_group()?)?;
        row_count += group.rows.len() as u64;

        // The library buffers its output, and the checksum must have seen all bytes of the group.
        writer.flush()?;
        let checksum = writer.inner_mut().take_checksum();
        checksum_entries.push(RowGroupChecksum::format_entry(writer.bytes_written(), checksum));
    }

    let group_checksums = checksum_entries.join(",");
    let footer_checksum = footer_checksum(sequence, &group_checksums, writer.flushed_row_groups());
    writer.append_key_value_metadata(KeyValue::new(GROUP_CHECKSUMS_KEY.into(), group_checksums));
    writer.append_key_value_metadata(KeyValue::new(FOOTER_CHECKSUM_KEY.into(), footer_checksum));
    writer.close()?;
    Ok(row_count)
}

/// Returns the compression, the encodings, and the footer's keys that are known before the rows.
///
/// Statistics aren't truncated, because the reader takes the name of a row group's host from them.
fn writer_properties(sequence: i64) -> Result<WriterProperties> {
    let sorting = SORTING_COLUMNS.map(|column_idx| SortingColumn { column_idx, descending: false, nulls_first: false });
    let footer_keys = vec![
        KeyValue::new(VERSION_KEY.into(), FORMAT_VERSION.to_string()),
        KeyValue::new(SEQUENCE_KEY.into(), sequence.to_string()),
    ];
    let zstd_level = ZstdLevel::try_new(3)?;
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(zstd_level))
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_statistics_truncate_length(None)
        .set_sorting_columns(Some(sorting.into()))
        .set_column_dictionary_enabled("timestamp".into(), false)
        .set_column_encoding("timestamp".into(), Encoding::DELTA_BINARY_PACKED)
        .set_key_value_metadata(Some(footer_keys))
        .build();
    Ok(properties)
}
