//! The Slurm adapter's first sync of 10,000 jobs, and its polls after that.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ccrt_network::{BodyBudget, ContentEncoding, Handler, Request, Response, reply};
use hyper::StatusCode;
use serde_json::{Value, json};

use crate::daemon::{serve, wait_for};
use crate::measure::Bench;
use crate::running::Running;

const JOBS: u64 = 10_000;
const NODES: u64 = 1000;
const CORES_PER_SOCKET: u64 = 32;

/// Takes everything, and keeps each start that has its resources and each stop.
#[derive(Default)]
struct JobService(Mutex<Vec<(u64, bool)>>);

impl Handler for JobService {
    async fn handle(&self, request: &mut Request) -> Response {
        let body = BodyBudget::new(1 << 30, Duration::from_secs(60)).read(request, ContentEncoding::Identity).await;
        let body: Value = body.ok().and_then(|body| serde_json::from_slice(&body).ok()).unwrap_or_default();
        let has_resources = ["hwthreads", "accelerators"].iter().all(|key| body["resources"][0][key].is_array());
        let is_stop = body["stopTime"].is_i64();
        let event = body["jobId"].as_u64().filter(|_| is_stop || has_resources).map(|id| (id, is_stop));
        self.0.lock().unwrap_or_else(PoisonError::into_inner).extend(event);
        reply(StatusCode::OK, r#"{"jobs": []}"#)
    }
}

fn number(number: i64) -> Value {
    json!({"set": true, "infinite": false, "number": number})
}

/// The job's records in `squeue` and in `sacct`. Every second job has ended, and every tenth has four nodes.
fn records(id: u64, now: i64) -> [Value; 2] {
    let start = now - 200;
    let has_ended = id.is_multiple_of(2);
    let (state, end) = if has_ended { ("COMPLETED", now - 10) } else { ("RUNNING", 0) };
    let hosts = Vec::from_iter((0..if id % 10 == 1 { 4 } else { 1 }).map(|node| format!("n{}", (id + node) % NODES)));
    let sockets = [0, 1].map(|socket| {
        let status = if socket == id % 2 { "ALLOCATED" } else { "UNALLOCATED" };
        let cores = (0..CORES_PER_SOCKET).map(|core| json!({"index": core, "status": [status]}));
        json!({"index": socket, "cores": Vec::from_iter(cores)})
    });
    let allocation = Vec::from_iter(hosts.iter().map(|host| json!({"name": host, "sockets": sockets})));
    let queued = json!({
        "job_id": id, "job_state": [state], "name": "job", "user_name": "user", "account": "project", "partition": "work",
        "submit_time": number(start), "start_time": number(start), "end_time": number(end), "time_limit": number(60),
        "nodes": hosts.join(","), "gres_detail": vec!["gpu:h100:2(IDX:0-1)"; hosts.len()],
        "job_resources": {"nodes": {"allocation": allocation}},
    });
    let accounted = json!({
        "job_id": id, "state": {"current": [state]}, "name": "job", "user": "user", "account": "project",
        "partition": "work", "nodes": hosts.join(","), "time": {"submission": start, "start": start, "end": end},
    });
    [queued, accounted]
}

/// Returns the size of `squeue`'s answer.
fn write_slurm(folder: &Path) -> Result<u64> {
    fs::create_dir_all(folder)?;
    for program in ["sacct", "sacctmgr", "scontrol", "sdiag", "sinfo", "squeue"] {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/data/slurm/commands.sh");
        std::os::unix::fs::symlink(script, folder.join(program))?;
    }
    fs::write(folder.join("clusters"), "alex\n")?;
    let nodes = json!({
        "nodes": {"nodes": Vec::from_iter((0..NODES).map(|node| format!("n{node}")))}, "node": {"state": ["MIXED"]},
        "sockets": {"maximum": 2}, "cores": {"maximum": CORES_PER_SOCKET}, "threads": {"maximum": 2},
    });
    fs::write(folder.join("alex.sinfo"), json!({"sinfo": [nodes]}).to_string())?;
    let now = ccrt_system::now_in_seconds();
    for (index, name) in ["alex.squeue", "alex.sacct"].into_iter().enumerate() {
        let mut file = BufWriter::new(File::create(folder.join(name))?);
        for id in 1..=JOBS {
            write!(file, "{}{:#}", if id == 1 { r#"{"jobs": ["# } else { "," }, records(id, now)[index])?;
        }
        file.write_all(b"]}").and_then(|()| file.flush())?;
    }
    Ok(fs::metadata(folder.join("alex.squeue"))?.len())
}

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let folder = bench.path("slurm");
    let service = Arc::<JobService>::default();
    let bytes = write_slurm(&folder)?;
    let (port, _serving) = serve(service.clone())?;
    let config = json!({
        "ccRestUrl": format!("http://127.0.0.1:{port}"), "ccRestJwt": "token", "gpuPciAddrs": {"": ["g0", "g1"]},
        "pidFilePath": "pid", "lastRunPath": "lastrun", "prepSockListenPath": "socket",
        "slurmPollInterval": 1, "slurmQueryMaxSpan": 3600,
    });
    fs::write(folder.join("config.json"), config.to_string())?;
    let mut command = bench.runtime();
    let began = Instant::now();
    command.args(["slurm", "-daemon", "-config", "config.json", "-debug", "2"]).current_dir(&folder);
    command.env("SLURM_ANSWERS", &folder).env("PATH", format!("{}:/usr/bin:/bin", folder.display()));
    let adapter = Running::start(&mut command)?;

    let events = || service.0.lock().unwrap_or_else(PoisonError::into_inner);
    wait_for("all jobs", || (events().len() as u64 >= JOBS + JOBS / 2).then_some(()))?;
    let time = began.elapsed();
    let cpu = adapter.cpu()?;
    let after_polls = |count| {
        let polls = || fs::read_to_string(folder.join("calls")).unwrap_or_default().matches("\nsinfo ").count();
        let goal = polls() + count;
        wait_for("a poll", || (polls() >= goal).then_some(())).and_then(|()| adapter.cpu())
    };
    let before = after_polls(1)?;
    let after = after_polls(3)?;
    let all = events().clone();
    let count = all.len();
    let distinct = HashSet::<_>::from_iter(all).len();
    ensure!(count == distinct, "{} events have come twice", count - distinct);

    bench.report("JSON in one answer of squeue", bytes as f64 / f64::from(1 << 20), "MiB", None);
    bench.report("First sync of 10,000 jobs, with 20,000 runs of scontrol", time.as_secs_f64(), "s", None);
    bench.report("The adapter's own CPU time for that", cpu, "s", None);
    bench.report("The adapter's own CPU time for each later poll", (after - before) / 3.0, "s", None);
    bench.report("Peak resident memory", adapter.peak_mib()?, "MiB", Some(50.0));
    Ok(())
}
