//! Measures a job's page with its plots: its time, and how its bytes grow with the number of nodes.

use std::fmt::Write;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{MeasuredServer, add_user, cluster_definition, time_trivial_request, timed_get};
use crate::http_client::BenchmarkConnection;
use crate::measure::median;
use crate::run::BenchmarkRun;
use crate::support::wait_until;

const MINUTES_PER_DAY: i64 = 24 * 60;

/// The number of times that a page is timed.
const REPETITIONS: usize = 21;

/// The `monitoringStatus` of a job that has been archived.
const STATUS_ARCHIVED: u8 = 3;

/// Each metric of a job without accelerators: its name, its `type` tag, and the number of its series on a node.
const METRICS: [(&str, &str, u32); 7] = [
    ("cpu_load", "node", 1),
    ("mem_used", "node", 1),
    ("net_bw", "node", 1),
    ("node_power", "node", 1),
    ("mem_bw", "socket", 2),
    ("flops_any", "hwthread", 8),
    ("cpu_user", "hwthread", 8),
];

/// A made-up job on the server, whose page is measured. It has random samples for each metric.
struct SampledJob {
    /// The job's id in the server's database.
    id: i64,
    /// The time of the last samples, in Unix seconds.
    end: i64,
}

/// The cost of loading a job's page and its plots once.
struct PageLoadCost {
    bytes: f64,
    seconds: f64,
}

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let folder = bench.path("pages");
    let server = MeasuredServer::start(bench, &folder, &[cluster_definition("c", "n[0000-1999]")?])?;
    let token = add_user(bench, &folder, "root", &["--roles", "admin,api"])?;
    let connection = &mut server.connect(&token)?;

    let job = SampledJob::start(connection, 0..32, MINUTES_PER_DAY)?;
    job.report_time(bench, connection, "32 nodes for 24 hours, running")?;
    job.archive(connection)?;
    job.report_time(bench, connection, "the same, archived")?;

    let small_job = SampledJob::start(connection, 100..200, MINUTES_PER_DAY / 6)?;
    let large_job = SampledJob::start(connection, 1000..2000, MINUTES_PER_DAY / 6)?;
    small_job.archive(connection)?;
    large_job.archive(connection)?;

    let small = small_job.load_page(connection)?;
    let large = large_job.load_page(connection)?;
    bench.report("1,000 nodes for four hours, beside 100: bytes", large.bytes / small.bytes, "x", Some(2.0));
    bench.report("their time", large.seconds / small.seconds, "x", None);
    Ok(())
}

impl SampledJob {
    /// Sends samples of the nodes for the last `minutes`, and starts a job that has run on the nodes for that long.
    fn start(connection: &mut BenchmarkConnection, nodes: Range<u32>, minutes: i64) -> Result<Self> {
        let end = ccrt_system::now_in_seconds() / 60 * 60;
        let start = end - 60 * minutes;
        let hosts: Vec<_> = nodes.clone().map(|node| format!("n{node:04}")).collect();

        let mut random = fastrand::Rng::with_seed(1);
        for time in (start..=end).step_by(60) {
            connection.call("POST /api/write", random_samples(&hosts, time, &mut random)?.as_bytes())?;
        }

        let job = json!({
            "jobId": nodes.end, "cluster": "c", "user": "alice", "startTime": start, "numNodes": hosts.len(),
            "resources": hosts.iter().map(|host| json!({"hostname": host})).collect::<Value>(),
        });
        let reply = connection.call("POST /api/jobs/start_job", job.to_string().as_bytes())?;
        let reply: Value = serde_json::from_slice(&reply)?;
        Ok(Self { id: reply["id"].as_i64().context("the job has no id")?, end })
    }

    /// Stops the job, and waits until the server has archived it.
    fn archive(&self, connection: &mut BenchmarkConnection) -> Result<()> {
        let stop = json!({"stopTime": self.end});
        connection.call(&format!("POST /api/jobs/stop_job/{}", self.id), stop.to_string().as_bytes())?;

        wait_until("the archiver", || {
            let Ok(reply) = connection.call(&format!("GET /api/jobs/{}", self.id), b"") else { return false };
            serde_json::from_slice::<Value>(&reply).is_ok_and(|job| job["monitoringStatus"] == STATUS_ARCHIVED)
        })
    }

    fn load_page(&self, connection: &mut BenchmarkConnection) -> Result<PageLoadCost> {
        let path = format!("/monitoring/job/{}", self.id);
        let page = timed_get(connection, &path)?;
        let plots = timed_get(connection, &format!("{path}/plots"))?;

        let reply: Value = serde_json::from_slice(&plots.body)?;
        let count = reply["plots"].as_array().map_or(0, Vec::len);
        ensure!(count == METRICS.len(), "{path} has {count} plots");
        Ok(PageLoadCost { bytes: (page.body.len() + plots.body.len()) as f64, seconds: page.seconds + plots.seconds })
    }

    fn report_time(&self, bench: &mut BenchmarkRun, connection: &mut BenchmarkConnection, label: &str) -> Result<()> {
        let mut loads = Vec::new();
        for _ in 0..REPETITIONS {
            loads.push(self.load_page(connection)?);
        }
        let mut trivial_seconds = Vec::new();
        for _ in 0..REPETITIONS {
            trivial_seconds.push(time_trivial_request(connection)?);
        }

        let seconds = median(loads.iter().map(|load| load.seconds).collect());
        bench.report(&format!("{label}: the page and its plots"), seconds * 1e3, "ms", None);
        bench.report("the same, beside a request that touches no data", seconds / median(trivial_seconds), "x", None);
        bench.report("its bytes", loads[0].bytes / 1024.0, "KiB", None);
        Ok(())
    }
}

/// Returns one line for each series of the hosts.
fn random_samples(hosts: &[String], time: i64, random: &mut fastrand::Rng) -> Result<String> {
    let mut lines = String::new();
    for host in hosts {
        for (name, scope, series_count) in METRICS {
            for index in 0..series_count {
                let id_tag = if scope == "node" { String::new() } else { format!(",type-id={index}") };
                let value = 100.0 * random.f64();
                writeln!(lines, "{name},cluster=c,hostname={host},type={scope}{id_tag} value={value:.2} {time}")?;
            }
        }
    }
    Ok(lines)
}
