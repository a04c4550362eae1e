//! Writes the jobs and node states that the retention moves out, as Parquet files with cc-backend's columns.
//!
//! A *retention* is the periodic deletion, copying or moving of old jobs or node states. cc-backend is ClusterCockpit's
//! server, which this one can replace.

use ccrt_database::{Result, ServiceError};
use parquet::basic::{Compression, ZstdLevel};
use parquet::data_type::{ByteArray, ByteArrayType, DoubleType, Int32Type, Int64Type};
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::parser::parse_message_type;
use serde::Serialize;

use self::ParquetColumn::{Bytes, Double, Int32, Int64, Text};
use super::JobArchive;
use super::file_storage::FileStorage;
use super::key::ArchiveKey;
use crate::model::{Job, NodeRecord};

/// The name and the content of each column of a file with jobs.
const JOB_COLUMNS: &[(&str, ParquetColumn<ParquetJobRow>)] = &[
    ("job_id", Int64(|row| row.job.job_id)),
    ("cluster", Text(|row| &row.job.cluster)),
    ("sub_cluster", Text(|row| &row.job.sub_cluster)),
    ("partition", Text(|row| &row.job.partition)),
    ("project", Text(|row| &row.job.project)),
    ("user", Text(|row| &row.job.user)),
    ("job_state", Text(|row| row.job.state.as_str())),
    ("start_time", Int64(|row| row.job.start_time)),
    ("duration", Int32(|row| row.job.duration)),
    ("walltime", Int64(|row| row.job.walltime)),
    ("num_nodes", Int32(|row| row.job.num_nodes.into())),
    ("num_hwthreads", Int32(|row| row.job.num_hwthreads.into())),
    ("num_acc", Int32(|row| row.job.num_acc.into())),
    ("exclusive", Int32(|row| row.job.shared.to_exclusive())),
    ("energy", Double(|row| row.job.energy)),
    ("smt", Int32(|row| row.job.smt.into())),
    ("resources_json", Bytes(|row| to_json(&row.job.resources))),
    ("statistics_json", Bytes(|row| to_json(&row.job.statistics))),
    ("tags_json", Bytes(|row| to_json(&row.job.tags))),
    ("meta_data_json", Bytes(|row| to_json(&row.job.meta_data))),
    ("footprint_json", Bytes(|row| to_json(&row.job.footprint))),
    ("energy_footprint_json", Bytes(|row| to_json(&row.job.energy_footprint))),
    ("metric_data_gz", Bytes(|row| row.compressed_series.clone())),
    ("meta_json", Bytes(|row| row.meta_json.clone())),
];

/// The name and the content of each column of a file with node states.
const NODE_STATE_COLUMNS: &[(&str, ParquetColumn<NodeRecord>)] = &[
    ("time_stamp", Int64(|node| node.state.time)),
    ("node_state", Text(|node| node.state.scheduler.as_str())),
    ("health_state", Text(|node| node.state.health.as_str())),
    ("health_metrics", Text(|node| &node.state.health_metrics)),
    ("cpus_allocated", Int32(|node| node.state.cpus_allocated)),
    ("memory_allocated", Int64(|node| node.state.memory_allocated)),
    ("gpus_allocated", Int32(|node| node.state.gpus_allocated)),
    ("jobs_running", Int32(|node| node.state.jobs_running)),
    ("hostname", Text(|node| &node.hostname)),
    ("cluster", Text(|node| &node.cluster)),
    ("subcluster", Text(|node| &node.sub_cluster)),
];

/// The content of one job's row in a Parquet file, as read from the archive.
pub(crate) struct ParquetJobRow {
    job: Job,
    /// The job's whole `meta.json`, so that a field without a column of its own isn't lost.
    meta_json: Vec<u8>,
    /// The job's `data.json` in gzip's format.
    compressed_series: Vec<u8>,
}

impl ParquetJobRow {
    pub(crate) fn read(archive: &JobArchive, key: &ArchiveKey) -> Result<Self> {
        Ok(Self {
            job: archive.job(key)?,
            meta_json: archive.meta_json(key)?,
            compressed_series: archive.series(key)?.into_compressed()?.bytes,
        })
    }

    /// Returns roughly the number of bytes that the row adds to a file.
    pub(crate) fn size_in_bytes(&self) -> usize {
        self.meta_json.len() + self.compressed_series.len()
    }
}

/// Writes jobs of one cluster as one file, with the `cluster.json` of `source` beside it. No rows give no file.
pub(crate) fn write_jobs(source: &JobArchive, target: &dyn FileStorage, rows: &[ParquetJobRow]) -> Result<()> {
    let Some(first_row) = rows.first() else { return Ok(()) };
    let cluster = &first_row.job.cluster;
    for file in source.backend.cluster_files()? {
        if file.name == *cluster {
            target.write(&format!("{cluster}/cluster.json"), &file.content)?;
        }
    }
    write_file(target, &format!("{cluster}/cc-archive"), JOB_COLUMNS, rows)
}

/// Writes node states as one file.
pub(crate) fn write_node_states(target: &dyn FileStorage, rows: &[NodeRecord]) -> Result<()> {
    write_file(target, "cc-nodestate", NODE_STATE_COLUMNS, rows)
}

/// Writes a file whose path is `prefix` and the time to the nanosecond, so that no file replaces another.
fn write_file<T>(
    target: &dyn FileStorage,
    prefix: &str,
    columns: &[(&str, ParquetColumn<T>)],
    rows: &[T],
) -> Result<()> {
    let path = format!("{prefix}-{}.parquet", jiff::Timestamp::now().strftime("%Y-%m-%d-%H%M%S%N"));
    let content = encode_file(columns, rows).map_err(ServiceError::unavailable)?;
    target.write(&path, &content)
}

/// Returns a Parquet file with one row group.
fn encode_file<T>(columns: &[(&str, ParquetColumn<T>)], rows: &[T]) -> Result<Vec<u8>, ParquetError> {
    let declarations: String = columns.iter().map(|(name, column)| column.declaration(name)).collect();
    let schema = parse_message_type(&format!("message row {{ {declarations} }}"))?;
    let properties = WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default())).build();

    let mut file = SerializedFileWriter::new(Vec::new(), schema.into(), properties.into())?;
    let mut row_group = file.next_row_group()?;
    for (_name, column) in columns {
        let Some(mut writer) = row_group.next_column()? else { break };
        column.write_values(&mut writer, rows)?;
        writer.close()?;
    }
    row_group.close()?;
    file.into_inner()
}

/// The definition of one column of an exported Parquet file: its type, and the function that gets its value from a row
/// of the type `T`.
enum ParquetColumn<T> {
    /// A column of 32-bit integers. A value that doesn't fit is written as `i32::MAX`.
    Int32(fn(&T) -> i64),
    Int64(fn(&T) -> i64),
    Double(fn(&T) -> f64),
    Text(fn(&T) -> &str),
    Bytes(fn(&T) -> Vec<u8>),
}

impl<T> ParquetColumn<T> {
    /// Returns the column's line in Parquet's language for schemas.
    fn declaration(&self, name: &str) -> String {
        match self {
            Int32(_) => format!("required int32 {name};"),
            Int64(_) => format!("required int64 {name};"),
            Double(_) => format!("required double {name};"),
            Text(_) => format!("required binary {name} (UTF8);"),
            Bytes(_) => format!("required binary {name};"),
        }
    }

    fn write_values(&self, writer: &mut SerializedColumnWriter<'_>, rows: &[T]) -> Result<(), ParquetError> {
        match self {
            Int32(value_of) => {
                let values: Vec<i32> = rows.iter().map(|row| value_of(row).try_into().unwrap_or(i32::MAX)).collect();
                writer.typed::<Int32Type>().write_batch(&values, None, None)?;
            }
            Int64(value_of) => {
                let values: Vec<i64> = rows.iter().map(value_of).collect();
                writer.typed::<Int64Type>().write_batch(&values, None, None)?;
            }
            Double(value_of) => {
                let values: Vec<f64> = rows.iter().map(value_of).collect();
                writer.typed::<DoubleType>().write_batch(&values, None, None)?;
            }
            Text(value_of) => {
                let values: Vec<ByteArray> = rows.iter().map(value_of).map(ByteArray::from).collect();
                writer.typed::<ByteArrayType>().write_batch(&values, None, None)?;
            }
            Bytes(value_of) => {
                let values: Vec<ByteArray> = rows.iter().map(value_of).map(ByteArray::from).collect();
                writer.typed::<ByteArrayType>().write_batch(&values, None, None)?;
            }
        }
        Ok(())
    }
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}
