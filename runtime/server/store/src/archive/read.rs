//! Reads one file of the archive, ours or the reference's.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{ByteArray, ByteArrayType, DataType, DoubleType, FloatType, Int64Type};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::file::statistics::Statistics;

use super::checksums::{self, FOOTER_KEY, GROUPS_KEY, Span};
use super::{FORMAT, FORMAT_KEY, Found, NO_TEXT, SEQUENCE_KEY};
use crate::disk::later_format;
use crate::memory::{ALL_TIME, Place};
use crate::reference::widen;

const BATCH_ROWS: usize = 8192;

/// What is remembered of a file or a row group.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    /// Zero for the reference's files.
    pub(super) sequence: i64,
    first: i64,
    last: i64,
}

impl Summary {
    pub(super) fn reaches_into(&self, times: &Range<i64>) -> bool {
        self.first < times.end && self.last >= times.start
    }
}

pub(super) struct Footer {
    metadata: ParquetMetaData,
    pub(super) summary: Summary,
    /// The row groups of each host, and under `None` those that may have several.
    groups: HashMap<Option<String>, Vec<(usize, Summary)>>,
    /// Of each row group. The reference's files have none.
    spans: Vec<Span>,
}

/// The library may panic on a damaged file, which must cost no more than that file.
fn guarded<T>(read: impl FnOnce() -> Result<T>) -> io::Result<T> {
    let result = catch_unwind(AssertUnwindSafe(read)).map_err(|_| io::Error::other("it is damaged"))?;
    result.map_err(io::Error::other)
}

impl Footer {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let metadata = guarded(|| ParquetMetaDataReader::new().parse_and_finish(&file))?;
        let keys = metadata.file_metadata().key_value_metadata();
        let value_of = |key: &str| keys?.iter().find(|entry| entry.key == key)?.value.as_deref();
        if let Some(version) = value_of(FORMAT_KEY).and_then(|text| text.parse().ok()).filter(|&found| found > FORMAT) {
            return Err(later_format(version));
        }
        let sequence = value_of(SEQUENCE_KEY).and_then(|text| text.parse().ok()).filter(|&found| found < i64::MAX);
        let mut summary = Summary { sequence: sequence.unwrap_or(0), first: i64::MAX, last: i64::MIN };
        let spans = match (value_of(GROUPS_KEY), value_of(FOOTER_KEY)) {
            (None, None) => Some(Vec::new()),
            (Some(listed), Some(sum))
                if sum == checksums::of_footer(summary.sequence, listed, metadata.row_groups()) =>
            {
                Span::parse_all(listed)
            }
            _ => None,
        };
        let spans = spans.ok_or_else(|| io::Error::other("its footer is damaged"))?;
        let mut groups: HashMap<_, Vec<_>> = HashMap::new();
        for (index, group) in metadata.row_groups().iter().enumerate() {
            let (first, last) = match statistics(group, "timestamp") {
                Some(Statistics::Int64(times)) => times.min_opt().copied().zip(times.max_opt().copied()),
                _ => None,
            }
            .unwrap_or((ALL_TIME.start, ALL_TIME.end));
            let host = bounds(group, "hostname").filter(|(least, most)| least == most);
            let host = host.and_then(|(name, _)| String::from_utf8(name.into()).ok());
            groups.entry(host).or_default().push((index, Summary { first, last, ..summary }));
            (summary.first, summary.last) = (summary.first.min(first), summary.last.max(last));
        }
        Ok(Self { metadata, summary, groups, spans })
    }

    pub(super) fn hosts(&self, times: &Range<i64>) -> impl Iterator<Item = &str> {
        let present = self.groups.iter().filter(|(_, groups)| groups.iter().any(|group| group.1.reaches_into(times)));
        present.filter_map(|(host, _)| host.as_deref())
    }

    /// Adds the samples of one metric of one host.
    pub(super) fn read(
        &self,
        path: &Path,
        host: &str,
        metric: &str,
        times: &Range<i64>,
        found: &mut Found,
    ) -> io::Result<()> {
        for key in [None, Some(host.to_owned())] {
            for (index, _) in self.groups.get(&key).into_iter().flatten().filter(|group| group.1.reaches_into(times)) {
                let metadata = self.metadata.row_group(*index);
                let may_have = |column, name: &str| {
                    bounds(metadata, column).is_none_or(|(least, most)| (least..=most).contains(&name.as_bytes()))
                };
                if may_have("hostname", host) && may_have("metric", metric) {
                    let group =
                        Group { file: File::open(path)?.into(), metadata, is_sorted: self.summary.sequence > 0 };
                    self.spans.get(*index).map_or(Ok(()), |span| span.check(&group.file))?;
                    guarded(|| group.read(key.is_none().then_some(host), metric, times, found))?;
                }
            }
        }
        Ok(())
    }
}

fn position(group: &RowGroupMetaData, column: &str) -> Option<usize> {
    group.columns().iter().position(|chunk| chunk.column_descr().name() == column)
}

fn statistics<'a>(group: &'a RowGroupMetaData, column: &str) -> Option<&'a Statistics> {
    group.column(position(group, column)?).statistics()
}

fn bounds<'a>(group: &'a RowGroupMetaData, column: &str) -> Option<(&'a [u8], &'a [u8])> {
    statistics(group, column).and_then(|known| known.min_bytes_opt().zip(known.max_bytes_opt()))
}

struct Group<'a> {
    file: Arc<File>,
    metadata: &'a RowGroupMetaData,
    is_sorted: bool,
}

impl Group<'_> {
    /// `host` is for a group that may have others too.
    fn read(&self, host: Option<&str>, metric: &str, times: &Range<i64>, found: &mut Found) -> Result<()> {
        let is_metric = self.find(metric)?;
        let (Some(first), Some(last)) = (is_metric.iter().position(|&is| is), is_metric.iter().rposition(|&is| is))
        else {
            return Ok(());
        };
        let rows = first..last + 1;
        let has = |column| position(self.metadata, column).is_some();
        let texts = |column| self.cells::<ByteArrayType>(column, &rows);
        let optional = |column| if has(column) { texts(column) } else { Ok(Vec::new()) };
        let hosts = if host.is_some() { texts("hostname")? } else { Vec::new() };
        let types = texts(if has("type") { "type" } else { "scope" })?;
        let labels = [types, texts("scope_id")?, optional("subtype")?, optional("subtype_id")?];
        let values = match has("value_f64") {
            true => self.cells::<DoubleType>("value_f64", &rows)?,
            false => self.cells::<FloatType>("value", &rows)?.into_iter().map(widen).collect(),
        };
        let mut by_labels: foldhash::HashMap<_, Vec<_>> = foldhash::HashMap::default();
        for (row, (time, value)) in self.cells::<Int64Type>("timestamp", &rows)?.into_iter().zip(values).enumerate() {
            let is_wanted = is_metric[first + row] && host.is_none_or(|host| cell(&hosts, row) == host.as_bytes());
            if is_wanted && times.contains(&time) && value.is_finite() {
                by_labels.entry(labels.each_ref().map(|column| cell(column, row))).or_default().push((time, value));
            }
        }
        for (place, samples) in by_labels.into_iter().filter_map(|(labels, samples)| Some((place_of(labels)?, samples)))
        {
            found.entry(place).or_default().extend(samples);
        }
        Ok(())
    }

    /// Whether each row is of `metric`. In a sorted group it stops once it is past them.
    fn find(&self, metric: &str) -> Result<Vec<bool>> {
        let mut reader = self.reader::<ByteArrayType>("metric")?;
        let mut names = Vec::new();
        let mut marks = Vec::new();
        while reader.read_records(BATCH_ROWS, Some(&mut Vec::new()), None, &mut names)?.0 > 0 {
            marks.extend(names.iter().map(|name| name.data() == metric.as_bytes()));
            if self.is_sorted && names.last().is_some_and(|name| name.data() > metric.as_bytes()) {
                break;
            }
            names.clear();
        }
        Ok(marks)
    }

    fn cells<T: DataType>(&self, column: &str, rows: &Range<usize>) -> Result<Vec<T::T>> {
        let mut reader = self.reader::<T>(column)?;
        let mut cells = Vec::new();
        reader.skip_records(rows.start)?;
        reader.read_records(rows.len(), Some(&mut Vec::new()), None, &mut cells)?;
        if cells.len() == rows.len() { Ok(cells) } else { Err(ParquetError::General(format!("{column} lacks values"))) }
    }

    fn reader<T: DataType>(&self, column: &str) -> Result<ColumnReaderImpl<T>> {
        let chunk = position(self.metadata, column).map(|index| self.metadata.column(index));
        let chunk = chunk.filter(|chunk| chunk.column_type() == T::get_physical_type());
        let chunk = chunk.ok_or_else(|| ParquetError::General(format!("{column} is missing, or has another type")))?;
        let pages = SerializedPageReader::new(self.file.clone(), chunk, self.metadata.num_rows().try_into()?, None)?;
        Ok(ColumnReaderImpl::new(chunk.column_descr_ptr(), Box::new(pages)))
    }
}

fn cell(column: &[ByteArray], row: usize) -> &[u8] {
    column.get(row).map(ByteArray::data).filter(|text| !text.is_empty()).unwrap_or(NO_TEXT)
}

fn place_of(labels: [&[u8]; 4]) -> Option<Place> {
    let [type_name, id, subtype, subtype_id] = labels.map(|label| str::from_utf8(label).ok());
    let levels = [(type_name.map(|name| if name == "node" { "" } else { name })?, id?), (subtype?, subtype_id?)];
    Place::from_tags(levels)
}
