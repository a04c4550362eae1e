//! Other people's recordings of Slurm 24.05 to 25.11.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use super::adapter::Adapter;
use super::records::ago;
use super::stand_in::StandIn;
use crate::servers::process::wait_until;
use crate::support::{Site, compatibility_data};

const GPUS: [&str; 6] = ["g0", "g1", "g2", "g3", "g4", "g5"];

/// The GPUs on each host, in the cases that have any: of one type, and on the nodes of 24.11, which have two.
const GPU_CASES: [(&str, [&[usize]; 2]); 8] = [
    ("gpus-gres", [&[0, 1, 2, 3], &[0, 1, 2, 3, 4, 5]]),
    ("gpus-multi-nodes", [&[0, 1, 2, 3], &[0, 1, 2, 3, 4, 5]]),
    ("gpus-multi-types", [&[0], &[0, 2]]),
    ("gpus-per-node", [&[0], &[0]]),
    ("gpus-per-socket", [&[0, 1], &[0, 1]]),
    ("gpus-per-task", [&[0, 1, 2, 3], &[0, 1, 2, 3]]),
    ("gpus-running", [&[0, 1, 2, 3], &[0, 1, 2, 3, 4, 5]]),
    ("gpus-type", [&[0], &[0]]),
];

/// The cases without a job that has started.
const SKIPS: [&str; 3] = ["pending", "gpus-pending", "unfound"];

/// Moves the times of a recording, so that its job began an hour ago.
fn recent(path: &Path) -> Value {
    fn shift(value: &mut Value, by: i64) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| shift(item, by)),
            Value::Object(entries) => entries.values_mut().for_each(|item| shift(item, by)),
            _ if let Some(time @ 1_700_000_000..1_800_000_000) = value.as_i64() => *value = json!(time + by),
            _ => {}
        }
    }
    let mut recording: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    let start =
        ["/jobs/0/start_time/number", "/jobs/0/time/start"].iter().find_map(|at| recording.pointer(at)?.as_i64());
    shift(&mut recording, ago(3600) - start.unwrap_or(0));
    recording
}

/// The cores that are marked in a node's list, counted from its start.
fn marked_cores(node: &Value) -> Vec<usize> {
    let cores = node["sockets"].as_array().unwrap().iter().flat_map(|socket| socket["cores"].as_array().unwrap());
    cores.enumerate().filter(|(_, core)| core["status"][0] != "UNALLOCATED").map(|(index, _)| index).collect()
}

/// Each file is the only answer of a cluster of its own.
fn check_version(folder: &Path) -> usize {
    let service = StandIn::start();
    let config = json!({"gpuPciAddrs": {"": GPUS}, "slurmPollInterval": 3600, "slurmQueryMaxSpan": 7200});
    let mut adapter = Adapter::new(&service.config(config));
    let mut recordings = Vec::new();
    for file in folder.read_dir().unwrap().map(|file| file.unwrap().path()) {
        let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
        let recording = recent(&file);
        let program = if name.starts_with("slurmdb") { "sacct" } else { "squeue" };
        adapter.site.write(&format!("slurm/{name}.{program}"), format!("{recording:#}"));
        recordings.push((name, recording));
    }
    adapter.site.write("slurm/clusters", recordings.iter().map(|(name, _)| format!("{name}\n")).collect::<String>());
    adapter.start();
    let has_polled = |name: &str| {
        let ledger = adapter.site.read(&format!("state/lastrun.d/clusters/{name}.json"));
        serde_json::from_str::<Value>(&ledger).is_ok_and(|ledger| ledger["read_until"].as_i64() >= Some(ago(0)))
    };
    wait_until("all clusters are polled", || recordings.iter().all(|(name, _)| has_polled(name)));

    let mut starts = 0;
    let mut stops = 0;
    for (name, recording) in &recordings {
        let case = name.split_once("-job-").unwrap().1;
        let job = &recording["jobs"][0];
        let is_queued = !name.starts_with("slurmdb");
        if SKIPS.contains(&case) || is_queued && case.ends_with("archived") {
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
            crate::servers::process::wait_for(name, own)
        };
        let start = body("start_job");
        let gpus = GPU_CASES
            .iter()
            .find(|known| known.0 == case)
            .map_or(&[][..], |known| known.1[usize::from(folder.ends_with("24.11"))]);
        let [user, minutes, hosts, state, end] = match is_queued {
            true => ["/user_name", "/time_limit/number", "/node_count/number", "/job_state/0", "/end_time/number"],
            false => ["/user", "/time/limit/number", "/allocation_nodes", "/state/current/0", "/time/end"],
        }
        .map(|field| job.pointer(field).unwrap());
        let told = ["jobId", "user", "project", "partition", "startTime", "numNodes"].map(|key| &start[key]);
        assert_eq!(told, [&job["job_id"], user, &job["account"], &job["partition"], &json!(ago(3600)), hosts]);
        assert_eq!(start["walltime"].as_i64().unwrap_or(0), minutes.as_i64().unwrap() * 60, "{name}");
        let names = ccrt_config::expand_host_list(job["nodes"].as_str().unwrap()).unwrap();
        for (index, host) in names.iter().enumerate() {
            let mut resource = json!({"hostname": host});
            if is_queued {
                resource["hwthreads"] = marked_cores(&job["job_resources"]["nodes"]["allocation"][index]).into();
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
    let complaints = adapter.complaints();
    assert!(complaints.iter().all(|line| line.contains("slurmdb") && line.contains("lacks some")), "{complaints:#?}");
    recordings.len()
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn every_recording_gives_its_job_or_a_reason() {
    let archive = compatibility_data("slurm-json.tar.gz");
    let site = Site::new();
    assert!(Command::new("tar").arg("xzf").arg(archive).current_dir(site.path("")).status().unwrap().success());
    let versions =
        site.path("slurm").read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir());
    assert_eq!(versions.map(|folder| check_version(&folder)).sum::<usize>(), 144);
}
