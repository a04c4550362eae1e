//! Tests the adapter on other people's recordings of Slurm 24.05 to 25.11.
//!
//! The adapter is `runtime slurm`. A recording is the JSON that `squeue` or `sacct` has printed for one job, and its
//! case is the end of its file's name, such as `gpus-gres`. A ledger is the file in which the adapter notes its
//! progress on one cluster.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use super::adapter::AdapterUnderTest;
use super::records::ago;
use super::stand_in::MockJobService;
use crate::servers::process::{wait_for, wait_until};
use crate::support::{TestDirectory, compatibility_data};

/// The addresses that the adapter is given for the GPUs of every host.
const GPUS: [&str; 6] = ["g0", "g1", "g2", "g3", "g4", "g5"];

/// The cases with GPUs: the name of each, its job's GPUs on each host, and the same in the recordings of 24.11, whose
/// nodes have two types of GPU.
const GPU_CASES: [(&str, &[usize], &[usize]); 8] = [
    ("gpus-gres", &[0, 1, 2, 3], &[0, 1, 2, 3, 4, 5]),
    ("gpus-multi-nodes", &[0, 1, 2, 3], &[0, 1, 2, 3, 4, 5]),
    ("gpus-multi-types", &[0], &[0, 2]),
    ("gpus-per-node", &[0], &[0]),
    ("gpus-per-socket", &[0, 1], &[0, 1]),
    ("gpus-per-task", &[0, 1, 2, 3], &[0, 1, 2, 3]),
    ("gpus-running", &[0, 1, 2, 3], &[0, 1, 2, 3, 4, 5]),
    ("gpus-type", &[0], &[0]),
];

/// The cases without a job that has started.
const UNSTARTED_CASES: [&str; 3] = ["pending", "gpus-pending", "unfound"];

/// Reads a recording, and moves its times so that its job began an hour ago.
fn read_recording(path: &Path) -> Value {
    /// Adds `by` seconds to every number that looks like a time.
    fn shift_times(value: &mut Value, by: i64) {
        match value {
            Value::Array(items) => {
                for item in items {
                    shift_times(item, by);
                }
            }
            Value::Object(entries) => {
                for item in entries.values_mut() {
                    shift_times(item, by);
                }
            }
            _ if let Some(time @ 1_700_000_000..1_800_000_000) = value.as_i64() => *value = json!(time + by),
            _ => {}
        }
    }

    let mut recording: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    let start =
        ["/jobs/0/start_time/number", "/jobs/0/time/start"].iter().find_map(|at| recording.pointer(at)?.as_i64());
    shift_times(&mut recording, ago(3600) - start.unwrap_or(0));
    recording
}

/// Returns the cores that a node's record marks as allocated, numbered across its sockets.
fn allocated_cores(node: &Value) -> Vec<usize> {
    let cores = node["sockets"].as_array().unwrap().iter().flat_map(|socket| socket["cores"].as_array().unwrap());
    cores.enumerate().filter(|(_, core)| core["status"][0] != "UNALLOCATED").map(|(index, _)| index).collect()
}

/// Checks what the adapter reports for each recording of one Slurm version, and returns the number of recordings. Each
/// recording is the only answer of a cluster of its own.
fn check_version(folder: &Path) -> usize {
    let service = MockJobService::start();
    let config = json!({"gpuPciAddrs": {"": GPUS}, "slurmPollInterval": 3600, "slurmQueryMaxSpan": 7200});
    let mut adapter = AdapterUnderTest::new(&service.config(config));
    let mut recordings = Vec::new();
    for file in folder.read_dir().unwrap().map(|file| file.unwrap().path()) {
        let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
        let recording = read_recording(&file);
        let program = if name.starts_with("slurmdb") { "sacct" } else { "squeue" };
        adapter.dir.write(&format!("slurm/{name}.{program}"), format!("{recording:#}"));
        recordings.push((name, recording));
    }
    adapter.dir.write("slurm/clusters", recordings.iter().map(|(name, _)| format!("{name}\n")).collect::<String>());

    adapter.start();
    let has_polled = |name: &str| {
        let ledger = adapter.dir.read(&format!("state/lastrun.d/clusters/{name}.json"));
        serde_json::from_str::<Value>(&ledger).is_ok_and(|ledger| ledger["read_until"].as_i64() >= Some(ago(0)))
    };
    wait_until("all clusters are polled", || recordings.iter().all(|(name, _)| has_polled(name)));

    let mut starts = 0;
    let mut stops = 0;
    for (name, recording) in &recordings {
        let case = name.split_once("-job-").unwrap().1;
        let job = &recording["jobs"][0];
        let is_queued = !name.starts_with("slurmdb");

        if UNSTARTED_CASES.contains(&case) || is_queued && case.ends_with("archived") {
            let reason = format!("{name}: job {} is skipped, as it hasn't started", job["job_id"]);
            assert!(job.is_null() || adapter.log().contains(&reason), "{name}");
            continue;
        }
        if job["state"]["current"][0] == "PENDING" {
            assert_eq!(job["partition"], "", "{name} is more than a placeholder");
            let reason = format!("{name}: job {} is skipped, as its record is provisional", job["job_id"]);
            assert!(adapter.log().contains(&reason), "{name}");
            continue;
        }

        starts += 1;
        let body = |route| {
            let own = || service.bodies(route, 0).into_iter().find(|body| body["cluster"] == **name);
            wait_for(name, own)
        };
        let start = body("start_job");

        let gpus: &[usize] = match GPU_CASES.iter().find(|(known, ..)| *known == case) {
            Some((_, _, on_24_11)) if folder.ends_with("24.11") => on_24_11,
            Some((_, usual, _)) => usual,
            None => &[],
        };
        let pointers = if is_queued {
            ["/user_name", "/time_limit/number", "/node_count/number", "/job_state/0", "/end_time/number"]
        } else {
            ["/user", "/time/limit/number", "/allocation_nodes", "/state/current/0", "/time/end"]
        };
        let [user, minutes, hosts, state, end] = pointers.map(|pointer| job.pointer(pointer).unwrap());
        let reported = ["jobId", "user", "project", "partition", "startTime", "numNodes"].map(|key| &start[key]);
        assert_eq!(reported, [&job["job_id"], user, &job["account"], &job["partition"], &json!(ago(3600)), hosts]);
        assert_eq!(start["walltime"].as_i64().unwrap_or(0), minutes.as_i64().unwrap() * 60, "{name}");

        let names = ccrt_config::expand_host_list(job["nodes"].as_str().unwrap()).unwrap();
        for (index, host) in names.iter().enumerate() {
            let mut resource = json!({"hostname": host});
            if is_queued {
                resource["hwthreads"] = allocated_cores(&job["job_resources"]["nodes"]["allocation"][index]).into();
                if !gpus.is_empty() {
                    resource["accelerators"] = gpus.iter().map(|&gpu| GPUS[gpu]).collect();
                }
                assert_eq!(start["numAcc"].as_u64().unwrap_or(0), (gpus.len() * names.len()) as u64, "{name}");
                assert_eq!(start["numHwthreads"], job["job_resources"]["cpus"], "{name}");
            }
            assert_eq!(start["resources"][index], resource, "{name}");
        }

        if state != "RUNNING" {
            let stop = body("stop_job");
            let state = state.as_str().unwrap().to_lowercase();
            assert_eq!((&stop["jobState"], &stop["stopTime"]), (&json!(state), end), "{name}");
            stops += 1;
        }
    }

    assert_eq!((service.ids("start_job", 0).len(), service.ids("stop_job", 0).len()), (starts, stops));
    let logged_problems = adapter.logged_problems();
    assert!(
        logged_problems.iter().all(|line| line.contains("slurmdb") && line.contains("lacks some")),
        "{logged_problems:#?}"
    );
    recordings.len()
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn every_recording_gives_its_job_or_a_reason() {
    let archive = compatibility_data("slurm-json.tar.gz");
    let dir = TestDirectory::new();
    assert!(Command::new("tar").arg("xzf").arg(archive).current_dir(dir.path("")).status().unwrap().success());

    let versions =
        dir.path("slurm").read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir());
    assert_eq!(versions.map(|folder| check_version(&folder)).sum::<usize>(), 144);
}
