//! Measures the Slurm adapter's first sync of 10,000 jobs, and its polls after that.
//!
//! The adapter, `runtime slurm`, polls Slurm's commands and reports each job's start and stop to the server.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ccrt_network::{BodyBudget, ContentEncoding, Handler, Request, Response, reply};
use hyper::StatusCode;
use serde_json::{Value, json};

use crate::run::BenchmarkRun;
use crate::running_process::MeasuredProcess;
use crate::support::{LoopbackHttpServer, wait_until};

const JOBS: u64 = 10_000;
const NODES: u64 = 1000;
const CORES_PER_SOCKET: u64 = 32;

/// A start or a stop of the job with this Slurm id, as the adapter has reported it.
#[derive(Clone, PartialEq, Eq, Hash)]
enum ReportedJobEvent {
    Start(u64),
    Stop(u64),
}

/// A stand-in for the job service. It accepts every request, and records each stop and each start with resources.
#[derive(Default)]
struct RecordingJobService {
    events: Mutex<Vec<ReportedJobEvent>>,
}

impl RecordingJobService {
    fn events(&self) -> MutexGuard<'_, Vec<ReportedJobEvent>> {
        self.events.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Handler for RecordingJobService {
    async fn handle(&self, request: &mut Request) -> Response {
        let max_bytes = 1 << 30;
        let body = BodyBudget::new(max_bytes, Duration::from_secs(60)).read(request, ContentEncoding::Identity).await;
        if let Ok(body) = body
            && let Ok(job) = serde_json::from_slice::<Value>(&body)
            && let Some(id) = job["jobId"].as_u64()
        {
            let resources = &job["resources"][0];
            if job["stopTime"].is_i64() {
                self.events().push(ReportedJobEvent::Stop(id));
            } else if resources["hwthreads"].is_array() && resources["accelerators"].is_array() {
                self.events().push(ReportedJobEvent::Start(id));
            }
        }
        reply(StatusCode::OK, r#"{"jobs": []}"#)
    }
}

/// Returns a number in the form that Slurm's JSON gives to numbers that may be unset.
fn slurm_number(number: i64) -> Value {
    json!({"set": true, "infinite": false, "number": number})
}

/// Returns a job's record in `squeue` and its record in `sacct`. Every second job has ended, and every tenth has four
/// nodes.
fn job_records(id: u64, now: i64) -> [Value; 2] {
    let start = now - 200;
    let has_ended = id.is_multiple_of(2);
    let state = if has_ended { "COMPLETED" } else { "RUNNING" };
    let end = if has_ended { now - 10 } else { 0 };
    let node_count = if id % 10 == 1 { 4 } else { 1 };
    let hosts: Vec<_> = (0..node_count).map(|node| format!("n{}", (id + node) % NODES)).collect();

    let sockets = [0, 1].map(|socket| {
        let status = if socket == id % 2 { "ALLOCATED" } else { "UNALLOCATED" };
        let cores = (0..CORES_PER_SOCKET).map(|core| json!({"index": core, "status": [status]}));
        json!({"index": socket, "cores": Vec::from_iter(cores)})
    });
    let allocation = Vec::from_iter(hosts.iter().map(|host| json!({"name": host, "sockets": sockets})));

    let queued = json!({
        "job_id": id, "job_state": [state], "name": "job", "user_name": "user", "account": "project", "partition": "work",
        "submit_time": slurm_number(start), "start_time": slurm_number(start), "end_time": slurm_number(end), "time_limit": slurm_number(60),
        "nodes": hosts.join(","), "gres_detail": vec!["gpu:h100:2(IDX:0-1)"; hosts.len()],
        "job_resources": {"nodes": {"allocation": allocation}},
    });
    let accounted = json!({
        "job_id": id, "state": {"current": [state]}, "name": "job", "user": "user", "account": "project",
        "partition": "work", "nodes": hosts.join(","), "time": {"submission": start, "start": start, "end": end},
    });
    [queued, accounted]
}

/// Fills `folder` with stand-ins for Slurm's commands and with their answers. Returns the size of `squeue`'s answer.
fn write_fake_slurm(folder: &Path) -> Result<u64> {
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
            let prefix = if id == 1 { r#"{"jobs": ["# } else { "," };
            write!(file, "{prefix}{:#}", job_records(id, now)[index])?;
        }
        file.write_all(b"]}")?;
        file.flush()?;
    }
    Ok(fs::metadata(folder.join("alex.squeue"))?.len())
}

/// Waits until the adapter has polled `count` more times. Each poll runs `sinfo`, whose stand-in logs the call.
fn wait_for_polls(folder: &Path, count: usize) -> Result<()> {
    let polls_so_far = || fs::read_to_string(folder.join("calls")).unwrap_or_default().matches("\nsinfo ").count();
    let goal = polls_so_far() + count;
    wait_until("a poll", || polls_so_far() >= goal)
}

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let folder = bench.path("slurm");
    let squeue_bytes = write_fake_slurm(&folder)?;
    let service = Arc::<RecordingJobService>::default();
    let server = LoopbackHttpServer::start(service.clone())?;
    let port = server.port;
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
    let adapter = MeasuredProcess::start(&mut command)?;

    // Every job has a start, and every second job has a stop.
    wait_until("all jobs", || service.events().len() as u64 >= JOBS + JOBS / 2)?;
    let sync_time = began.elapsed();
    let sync_cpu = adapter.cpu_seconds()?;

    wait_for_polls(&folder, 1)?;
    let cpu_before_polls = adapter.cpu_seconds()?;
    wait_for_polls(&folder, 3)?;
    let cpu_per_poll = (adapter.cpu_seconds()? - cpu_before_polls) / 3.0;

    let events = service.events().clone();
    let count = events.len();
    let distinct = HashSet::<_>::from_iter(events).len();
    ensure!(count == distinct, "{} events have come twice", count - distinct);

    bench.report("JSON in one answer of squeue", squeue_bytes as f64 / f64::from(1 << 20), "MiB", None);
    bench.report("First sync of 10,000 jobs, with 20,000 runs of scontrol", sync_time.as_secs_f64(), "s", None);
    bench.report("The adapter's own CPU time for that", sync_cpu, "s", None);
    bench.report("The adapter's own CPU time for each later poll", cpu_per_poll, "s", None);
    bench.report("Peak resident memory", adapter.peak_mib()?, "MiB", Some(50.0));
    Ok(())
}
