//! Jobs and node states that the retention moves out, as Parquet files with cc-backend's columns.

use parquet::basic::{Compression, ZstdLevel};
use parquet::data_type::{ByteArray, ByteArrayType, DoubleType, Int32Type, Int64Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use serde::Serialize;

use super::{ArchiveKey, JobArchive, Objects};
use crate::{Job, NodeRecord, Result, ServiceError, Shared};

/// How to get a column's value from a row.
enum Column<T> {
    Int(fn(&T) -> i64),
    Long(fn(&T) -> i64),
    Double(fn(&T) -> f64),
    Text(fn(&T) -> &str),
    Bytes(fn(&T) -> Vec<u8>),
}

use Column::{Bytes, Double, Int, Long, Text};

/// An archived job.
pub(crate) struct JobRow {
    job: Job,
    /// Its `meta.json`, so that no field is lost that has no column.
    meta: Vec<u8>,
    /// In gzip's format.
    data: Vec<u8>,
}

impl JobRow {
    pub(crate) fn read(archive: &JobArchive, key: &ArchiveKey) -> Result<Self> {
        Ok(Self { job: archive.job(key)?, meta: archive.meta(key)?, data: archive.data(key)?.compressed()?.bytes })
    }

    pub(crate) fn size(&self) -> usize {
        self.meta.len() + self.data.len()
    }
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

/// Writes jobs of one cluster, with its `cluster.json` beside them.
pub(crate) fn write_jobs(source: &JobArchive, target: &dyn Objects, rows: &[JobRow]) -> Result<()> {
    let Some(JobRow { job: Job { cluster, .. }, .. }) = rows.first() else { return Ok(()) };
    let exclusive =
        |row: &JobRow| (0..3).find(|&number| Shared::from_exclusive(number) == Some(row.job.shared)).unwrap_or(1);
    let columns: &[(&str, Column<JobRow>)] = &[
        ("job_id", Long(|row| row.job.job_id)),
        ("cluster", Text(|row| &row.job.cluster)),
        ("sub_cluster", Text(|row| &row.job.sub_cluster)),
        ("partition", Text(|row| &row.job.partition)),
        ("project", Text(|row| &row.job.project)),
        ("user", Text(|row| &row.job.user)),
        ("job_state", Text(|row| row.job.state.as_str())),
        ("start_time", Long(|row| row.job.start_time)),
        ("duration", Int(|row| row.job.duration)),
        ("walltime", Long(|row| row.job.walltime)),
        ("num_nodes", Int(|row| row.job.num_nodes.into())),
        ("num_hwthreads", Int(|row| row.job.num_hwthreads.into())),
        ("num_acc", Int(|row| row.job.num_acc.into())),
        ("exclusive", Int(exclusive)),
        ("energy", Double(|row| row.job.energy)),
        ("smt", Int(|row| row.job.smt.into())),
        ("resources_json", Bytes(|row| json(&row.job.resources))),
        ("statistics_json", Bytes(|row| json(&row.job.statistics))),
        ("tags_json", Bytes(|row| json(&row.job.tags))),
        ("meta_data_json", Bytes(|row| json(&row.job.meta_data))),
        ("footprint_json", Bytes(|row| json(&row.job.footprint))),
        ("energy_footprint_json", Bytes(|row| json(&row.job.energy_footprint))),
        ("metric_data_gz", Bytes(|row| row.data.clone())),
        ("meta_json", Bytes(|row| row.meta.clone())),
    ];
    for (name, text) in source.backend.clusters()?.iter().filter(|(name, _)| name == cluster) {
        target.put(&format!("{name}/cluster.json"), text)?;
    }
    write(target, &format!("{cluster}/cc-archive"), columns, rows)
}

pub(crate) fn write_node_states(target: &dyn Objects, rows: &[NodeRecord]) -> Result<()> {
    let columns: &[(&str, Column<NodeRecord>)] = &[
        ("time_stamp", Long(|node| node.state.time)),
        ("node_state", Text(|node| node.state.scheduler.as_str())),
        ("health_state", Text(|node| node.state.health.as_str())),
        ("health_metrics", Text(|node| &node.state.health_metrics)),
        ("cpus_allocated", Int(|node| node.state.cpus_allocated)),
        ("memory_allocated", Long(|node| node.state.memory_allocated)),
        ("gpus_allocated", Int(|node| node.state.gpus_allocated)),
        ("jobs_running", Int(|node| node.state.jobs_running)),
        ("hostname", Text(|node| &node.hostname)),
        ("cluster", Text(|node| &node.cluster)),
        ("subcluster", Text(|node| &node.sub_cluster)),
    ];
    write(target, "cc-nodestate", columns, rows)
}

/// The name has the time to the nanosecond, so that no file replaces another.
fn write<T>(target: &dyn Objects, prefix: &str, columns: &[(&str, Column<T>)], rows: &[T]) -> Result<()> {
    let name = format!("{prefix}-{}.parquet", jiff::Timestamp::now().strftime("%Y-%m-%d-%H%M%S%N"));
    target.put(&name, &encode(columns, rows).map_err(ServiceError::unavailable)?)
}

fn encode<T>(columns: &[(&str, Column<T>)], rows: &[T]) -> parquet::errors::Result<Vec<u8>> {
    let field = |(name, column): &(&str, Column<T>)| match column {
        Int(_) => format!("required int32 {name};"),
        Long(_) => format!("required int64 {name};"),
        Double(_) => format!("required double {name};"),
        Text(_) => format!("required binary {name} (UTF8);"),
        Bytes(_) => format!("required binary {name};"),
    };
    let schema = parse_message_type(&format!("message row {{ {} }}", columns.iter().map(field).collect::<String>()))?;
    let properties = WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default())).build();
    let mut file = SerializedFileWriter::new(Vec::new(), schema.into(), properties.into())?;
    let mut group = file.next_row_group()?;
    for (_, column) in columns {
        let Some(mut writer) = group.next_column()? else { break };
        let rows = rows.iter();
        match column {
            Int(get) => writer.typed::<Int32Type>().write_batch(
                &rows.map(|row| get(row).try_into().unwrap_or(i32::MAX)).collect::<Vec<_>>(),
                None,
                None,
            ),
            Long(get) => writer.typed::<Int64Type>().write_batch(&rows.map(get).collect::<Vec<_>>(), None, None),
            Double(get) => writer.typed::<DoubleType>().write_batch(&rows.map(get).collect::<Vec<_>>(), None, None),
            Text(get) => writer.typed::<ByteArrayType>().write_batch(
                &rows.map(get).map(ByteArray::from).collect::<Vec<_>>(),
                None,
                None,
            ),
            Bytes(get) => writer.typed::<ByteArrayType>().write_batch(
                &rows.map(get).map(ByteArray::from).collect::<Vec<_>>(),
                None,
                None,
            ),
        }?;
        writer.close()?;
    }
    group.close()?;
    file.into_inner()
}
