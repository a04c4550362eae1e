//! Reads the samples of one metric from one row group, in the store's own files or in cc-metric-store's.
//!
//! cc-metric-store is the program that this store replaces. A *level path* is the place of a series within its
//! host, such as a socket or a core.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{ByteArray, ByteArrayType, DataType, DoubleType, FloatType, Int64Type};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;

use super::format::{EMPTY_LABEL, NODE_TYPE};
use crate::cc_metric_store::widen_to_f64;
use crate::memory::{LevelPath, StoredSample};

/// The number of rows that the search for a metric reads at a time.
const BATCH_ROWS: usize = 8192;

/// The archived samples of one metric of one host, by the level path of their series.
///
/// The samples aren't sorted by time. Of two with the same time, the later in the list counts.
pub(crate) type ArchivedSamples = BTreeMap<LevelPath, Vec<StoredSample>>;

/// Returns the metadata of the column `name`, or `None` if the row group has no such column.
pub(super) fn find_column<'a>(group: &'a RowGroupMetaData, name: &str) -> Option<&'a ColumnChunkMetaData> {
    group.columns().iter().find(|column| column.column_descr().name() == name)
}

/// A reader that decodes the samples that a query needs from one row group (a block of rows) of a Parquet file.
pub(super) struct RowGroupReader<'a> {
    pub(super) file: Arc<File>,
    pub(super) metadata: &'a RowGroupMetaData,
    /// True if the rows are known to be sorted by metric, as they are in the store's own files.
    pub(super) is_sorted: bool,
}

impl RowGroupReader<'_> {
    /// Adds the finite samples of `metric` within `times` to `found`.
    ///
    /// `host` picks the rows of one host from a group that may have several. With `None`, all rows count.
    pub(super) fn read_samples(
        &self,
        host: Option<&str>,
        metric: &str,
        times: &Range<i64>,
        found: &mut ArchivedSamples,
    ) -> Result<()> {
        // The other columns are decoded only from the metric's first row to its last.
        let is_of_metric = self.match_metric(metric)?;
        let Some(first_row) = is_of_metric.iter().position(|&matches| matches) else { return Ok(()) };
        let last_row = is_of_metric.iter().rposition(|&matches| matches).unwrap_or(first_row);
        let rows = first_row..last_row + 1;

        let hosts = if host.is_some() { self.read_cells::<ByteArrayType>("hostname", &rows)? } else { Vec::new() };
        let level_columns = self.read_level_columns(&rows)?;
        let values = self.read_values(&rows)?;
        let timestamps = self.read_cells::<Int64Type>("timestamp", &rows)?;

        // Rows are grouped by their raw labels first, so that a level path is made only once for each series.
        let mut by_labels: foldhash::HashMap<_, Vec<_>> = foldhash::HashMap::default();
        for (index, (time, value)) in timestamps.into_iter().zip(values).enumerate() {
            let is_wanted =
                is_of_metric[first_row + index] && host.is_none_or(|host| label_at(&hosts, index) == host.as_bytes());
            if is_wanted && times.contains(&time) && value.is_finite() {
                let labels = level_columns.each_ref().map(|column| label_at(column, index));
                by_labels.entry(labels).or_default().push(StoredSample { time, value });
            }
        }

        for (labels, samples) in by_labels {
            if let Some(path) = level_path_from_labels(labels) {
                found.entry(path).or_default().extend(samples);
            }
        }
        Ok(())
    }

    /// Returns for each row whether its metric is `metric`. In a sorted group, the list ends soon after the last match.
    fn match_metric(&self, metric: &str) -> Result<Vec<bool>> {
        let mut reader = self.column_reader::<ByteArrayType>("metric")?;
        let mut names = Vec::new();
        let mut matches = Vec::new();
        loop {
            names.clear();
            let (rows_read, _, _) = reader.read_records(BATCH_ROWS, Some(&mut Vec::new()), None, &mut names)?;
            if rows_read == 0 {
                break;
            }
            matches.extend(names.iter().map(|name| name.data() == metric.as_bytes()));
            if self.is_sorted && names.last().is_some_and(|name| name.data() > metric.as_bytes()) {
                break;
            }
        }
        Ok(matches)
    }

    /// Reads the columns for type, type id, sub-type and sub-type id, in that order.
    ///
    /// cc-metric-store's files have `scope` instead of `type`, and no sub-types, whose columns are then empty.
    fn read_level_columns(&self, rows: &Range<usize>) -> Result<[Vec<ByteArray>; 4]> {
        let type_column = if self.has_column("type") { "type" } else { "scope" };
        Ok([
            self.read_cells::<ByteArrayType>(type_column, rows)?,
            self.read_cells::<ByteArrayType>("scope_id", rows)?,
            self.read_optional_labels("subtype", rows)?,
            self.read_optional_labels("subtype_id", rows)?,
        ])
    }

    /// Reads a column of text. The list is empty if the file has no such column.
    fn read_optional_labels(&self, column: &str, rows: &Range<usize>) -> Result<Vec<ByteArray>> {
        if !self.has_column(column) {
            return Ok(Vec::new());
        }
        self.read_cells::<ByteArrayType>(column, rows)
    }

    /// Reads the exact values if the file has them, and otherwise cc-metric-store's 32-bit values.
    fn read_values(&self, rows: &Range<usize>) -> Result<Vec<f64>> {
        if self.has_column("value_f64") {
            return self.read_cells::<DoubleType>("value_f64", rows);
        }
        let values = self.read_cells::<FloatType>("value", rows)?;
        Ok(values.into_iter().map(widen_to_f64).collect())
    }

    fn has_column(&self, column: &str) -> bool {
        find_column(self.metadata, column).is_some()
    }

    /// Reads the cells of `rows` in one column, all of which must have a value.
    fn read_cells<T: DataType>(&self, column: &str, rows: &Range<usize>) -> Result<Vec<T::T>> {
        let mut reader = self.column_reader::<T>(column)?;
        let mut cells = Vec::new();
        reader.skip_records(rows.start)?;
        reader.read_records(rows.len(), Some(&mut Vec::new()), None, &mut cells)?;
        if cells.len() != rows.len() {
            return Err(ParquetError::General(format!("{column} lacks values")));
        }
        Ok(cells)
    }

    /// Opens a column, which must have the physical type `T`.
    fn column_reader<T: DataType>(&self, column: &str) -> Result<ColumnReaderImpl<T>> {
        let chunk = match find_column(self.metadata, column) {
            Some(chunk) if chunk.column_type() == T::get_physical_type() => chunk,
            _ => return Err(ParquetError::General(format!("{column} is missing, or has another type"))),
        };
        let pages = SerializedPageReader::new(self.file.clone(), chunk, self.metadata.num_rows().try_into()?, None)?;
        Ok(ColumnReaderImpl::new(chunk.column_descr_ptr(), Box::new(pages)))
    }
}

/// Returns the text of a cell, or [`EMPTY_LABEL`] if the cell is empty or the column is missing.
fn label_at(column: &[ByteArray], index: usize) -> &[u8] {
    match column.get(index).map(ByteArray::data) {
        Some(text) if !text.is_empty() => text,
        _ => EMPTY_LABEL,
    }
}

/// Makes the level path of a row. Returns `None` if a label isn't UTF-8 or is too long.
fn level_path_from_labels(labels: [&[u8]; 4]) -> Option<LevelPath> {
    let [type_name, type_id, subtype, subtype_id] = labels.map(|label| str::from_utf8(label).ok());
    let type_name = match type_name? {
        NODE_TYPE => "",
        other => other,
    };
    LevelPath::from_tags(type_name, type_id?, subtype?, subtype_id?)
}
