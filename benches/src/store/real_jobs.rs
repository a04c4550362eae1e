//! Measures the store's compression, queries and archive on the samples of two real jobs.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use flate2::read::GzDecoder;
use rustix::process::Signal;
use serde_json::{Map, Value, json};

use super::process::{StoreProcess, StoreProgram, installed_peers};
use super::{bytes_in, first_sample_time};
use crate::measure::median;
use crate::peers::PeerProgram;
use crate::run::BenchmarkRun;

/// The folders of the two jobs in the job archive of cc-backend, ClusterCockpit's web server.
const JOB_FOLDERS: [&str; 2] = ["emmy/1403/244/1608923076", "emmy/1404/397/1609300556"];

/// The samples of two real HPC jobs, as the requests that write them to a store and query them. The jobs appear as the
/// clusters `job0` and `job1`.
#[derive(Default)]
struct RealJobWorkload {
    /// The time of each series' first sample, in Unix seconds.
    start: usize,
    /// The `metrics` section of the store's configuration.
    metrics: Map<String, Value>,
    /// The line protocol of each series.
    bodies: Vec<Vec<u8>>,
    /// A query for each series of the first job.
    queries: Vec<Value>,
    /// The number of samples in all series.
    samples: f64,
    /// The number of time steps in all series, including the steps without a sample.
    time_steps: f64,
}

pub(super) fn run(bench: &mut BenchmarkRun, archive: &Path) -> Result<()> {
    let jobs = RealJobWorkload::read(archive)?;

    let ours = jobs.load_into(bench, StoreProgram::this_build(bench))?;
    // A closed chunk is a compressed stretch of a series. It has a slot for each time step, even an empty one.
    let closed_samples = ours.status_count("closed-slots")? * jobs.samples / jobs.time_steps;
    let bytes_per_sample = ours.status_count("closed-bytes")? / closed_samples;
    bench.report("real jobs: closed chunks, for each sample", bytes_per_sample, "bytes", Some(2.0));

    let from_memory_ms = jobs.median_query_ms(&ours)?;
    let label = format!("a query for 32 nodes and 24 hours, {} series", jobs.queries.len());
    bench.report(&label, from_memory_ms, "ms", None);
    for peer in installed_peers() {
        let mut theirs = jobs.load_into(bench, StoreProgram::Peer(peer))?;
        if peer == PeerProgram::VictoriaMetrics {
            // A restart makes all of its samples visible.
            theirs.process.stop(Signal::TERM)?;
            theirs.restart()?;
        }
        let ratio = jobs.median_query_ms(&theirs)? / from_memory_ms;
        bench.report(&format!("the same from {}", peer.name()), ratio, "x ours", None);
    }

    // Freeing the samples moves them to the archive.
    let cpu_before = ours.process.cpu_seconds()?;
    ours.call(&format!("POST /api/free?to={}", 2 * jobs.end()), b"[[]]")?;
    let archiving_cpu = ours.process.cpu_seconds()? - cpu_before;
    bench.report("archiving: samples per CPU-second", jobs.samples / archiving_cpu / 1e6, "million", None);

    let archive_bytes = bytes_in(&ours.folder.join("archive/job0"))? + bytes_in(&ours.folder.join("archive/job1"))?;
    bench.report("the archive, for each sample", archive_bytes / jobs.samples, "bytes", None);
    bench.report("the same query from the archive", jobs.median_query_ms(&ours)? / from_memory_ms, "x", None);
    Ok(())
}

impl RealJobWorkload {
    fn read(archive: &Path) -> Result<Self> {
        let mut workload = Self { start: first_sample_time(), ..Self::default() };
        for (job_number, folder) in JOB_FOLDERS.into_iter().enumerate() {
            let file = File::open(archive.join(folder).join("data.json.gz"))?;
            let data: Map<String, Value> = serde_json::from_reader(BufReader::new(GzDecoder::new(file)))?;
            for (metric, scopes) in data {
                workload.add_metric(job_number, metric, &scopes["node"])?;
            }
        }
        Ok(workload)
    }

    /// Adds the series of one metric of one job. `data` is the metric's node scope in the job's `data.json`.
    fn add_metric(&mut self, job_number: usize, metric: String, data: &Value) -> Result<()> {
        let step = data["timestep"].as_u64().context("a metric has no timestep")? as usize;
        for series in data["series"].as_array().into_iter().flatten() {
            let host = series["hostname"].as_str().unwrap_or_default();
            let mut body = Vec::new();
            for (index, value) in series["data"].as_array().into_iter().flatten().enumerate() {
                self.time_steps += 1.0;
                if let Some(value) = value.as_f64() {
                    let time = self.start + index * step;
                    writeln!(body, "{metric},cluster=job{job_number},hostname={host} value={value} {time}")?;
                    self.samples += 1.0;
                }
            }

            self.bodies.push(body);
            if job_number == 0 {
                self.queries.push(json!({"metric": metric, "host": host}));
            }
        }
        self.metrics.insert(metric, json!({"frequency": step, "aggregation": "avg"}));
        Ok(())
    }

    /// Returns the end of the queried period, in Unix seconds.
    fn end(&self) -> usize {
        self.start + 86_400
    }

    /// Starts a store, and sends it all samples.
    fn load_into(&self, bench: &BenchmarkRun, program: StoreProgram) -> Result<StoreProcess> {
        let store = StoreProcess::start(bench, program, &self.metrics.clone().into())?;
        for body in &self.bodies {
            store.write(body)?;
        }
        Ok(store)
    }

    /// Returns the median time of a query for all of the first job, in milliseconds.
    fn median_query_ms(&self, store: &StoreProcess) -> Result<f64> {
        let start = self.start;
        let end = self.end();
        let route;
        let body;
        if store.is_victoria_metrics() {
            route = format!("GET /api/v1/export?match[]=%7Bcluster=%22job0%22%7D&start={start}&end={end}");
            body = String::new();
        } else {
            route = "GET /api/query".to_owned();
            body = json!({"cluster": "job0", "from": start, "to": end, "queries": self.queries}).to_string();
        }

        let mut milliseconds = Vec::new();
        let repetitions = 15;
        let minutes_per_day = 1440;
        for _ in 0..repetitions {
            let began = Instant::now();
            let reply_bytes = store.call(&route, body.as_bytes())?.len();
            ensure!(reply_bytes > minutes_per_day * self.queries.len(), "the reply lacks values");
            milliseconds.push(began.elapsed().as_secs_f64() * 1e3);
        }
        Ok(median(milliseconds))
    }
}
