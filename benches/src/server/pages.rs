//! A job's page with its plots: its time, and how its bytes grow with the nodes.

use std::fmt::Write;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{Client, Server, add_user, cluster};
use crate::daemon::wait_for;
use crate::measure::{Bench, median};

const DAY: i64 = 24 * 60;
const TURNS: usize = 21;

/// Each metric of the cluster that a job without accelerators has, with its type and how many of those a node has.
const METRICS: [(&str, &str, u32); 7] = [
    ("cpu_load", "node", 1),
    ("mem_used", "node", 1),
    ("net_bw", "node", 1),
    ("node_power", "node", 1),
    ("mem_bw", "socket", 2),
    ("flops_any", "hwthread", 8),
    ("cpu_user", "hwthread", 8),
];

struct Job {
    id: i64,
    end: i64,
}

impl Job {
    /// It has had random samples for so many minutes.
    fn start(client: &mut Client, nodes: std::ops::Range<u32>, minutes: i64) -> Result<Self> {
        let end = ccrt_system::now_in_seconds() / 60 * 60;
        let mut random = fastrand::Rng::with_seed(1);
        let hosts: Vec<_> = nodes.clone().map(|node| format!("n{node:04}")).collect();
        for time in (end - 60 * minutes..=end).step_by(60) {
            let mut lines = String::new();
            for (host, (name, kind, parts)) in hosts.iter().flat_map(|host| METRICS.map(|metric| (host, metric))) {
                for part in 0..parts {
                    let id = if kind == "node" { String::new() } else { format!(",type-id={part}") };
                    let value = random.f64();
                    writeln!(
                        lines,
                        "{name},cluster=c,hostname={host},type={kind}{id} value={:.2} {time}",
                        100.0 * value
                    )?;
                }
            }
            client.call("POST /api/write", &lines)?;
        }
        let job = json!({
            "jobId": nodes.end, "cluster": "c", "user": "alice", "startTime": end - 60 * minutes, "numNodes": hosts.len(),
            "resources": hosts.iter().map(|host| json!({"hostname": host})).collect::<Value>(),
        });
        let reply: Value = serde_json::from_slice(&client.call("POST /api/jobs/start_job", &job.to_string())?)?;
        Ok(Self { id: reply["id"].as_i64().context("the job has no id")?, end })
    }

    fn archive(&self, client: &mut Client) -> Result<()> {
        client.call(&format!("POST /api/jobs/stop_job/{}", self.id), &json!({"stopTime": self.end}).to_string())?;
        wait_for("the archiver", || {
            let job: Value = serde_json::from_slice(&client.get(&format!("/api/jobs/{}", self.id)).ok()?).ok()?;
            (job["monitoringStatus"] == 3).then_some(())
        })
    }

    /// The bytes and the seconds of the page and its plots.
    fn view(&self, client: &mut Client) -> Result<(f64, f64)> {
        let path = format!("/monitoring/job/{}", self.id);
        let page = client.timed(&path)?;
        let plots = client.timed(&format!("{path}/plots"))?;
        let count = serde_json::from_slice::<Value>(&plots.0)?["plots"].as_array().map_or(0, Vec::len);
        ensure!(count == METRICS.len(), "{path} has {count} plots");
        Ok(((page.0.len() + plots.0.len()) as f64, page.1 + plots.1))
    }

    fn report_time(&self, bench: &mut Bench, client: &mut Client, what: &str) -> Result<()> {
        let views: Vec<_> = (0..TURNS).map(|_| self.view(client)).collect::<Result<_>>()?;
        let idle = median((0..TURNS).map(|_| client.idle_request()).collect::<Result<_>>()?);
        let time = median(views.iter().map(|view| view.1).collect());
        bench.report(&format!("{what}: the page and its plots"), time * 1e3, "ms", None);
        bench.report("the same, beside a request that touches no data", time / idle, "x", None);
        bench.report("its bytes", views[0].0 / 1024.0, "KiB", None);
        Ok(())
    }
}

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let folder = bench.path("pages");
    let server = Server::start(bench, &folder, &[cluster("c", "n[0000-1999]")?])?;
    let client = &mut Client::connect(server.port, &add_user(bench, &folder, "root", &["--roles", "admin,api"])?)?;

    let job = Job::start(client, 0..32, DAY)?;
    job.report_time(bench, client, "32 nodes for 24 hours, running")?;
    job.archive(client)?;
    job.report_time(bench, client, "the same, archived")?;

    let small = Job::start(client, 100..200, DAY / 6)?;
    let large = Job::start(client, 1000..2000, DAY / 6)?;
    small.archive(client).and_then(|()| large.archive(client))?;
    let small = small.view(client)?;
    let large = large.view(client)?;
    bench.report("1,000 nodes for four hours, beside 100: bytes", large.0 / small.0, "x", Some(2.0));
    bench.report("their time", large.1 / small.1, "x", None);
    Ok(())
}
