//! Tests the format of the adapter's state, which is the folder beside the last-run file.
//!
//! The adapter is `runtime slurm`. Its state has the outbox (the queue of starts and stops that wait to be sent), and a
//! ledger for each cluster (the record of what has been put into the outbox).

use std::process::Command;

use serde_json::json;

use super::adapter::{AdapterUnderTest, DAEMON_ARGUMENTS};
use super::records::FakeSlurmJob;
use super::stand_in::MockJobService;
use crate::support::{FinishedRun, repository_path};

/// Returns an adapter with the state of the first release. That state has a refused start of job 1, and waiting starts
/// of the jobs 2 and 3 with a stop of job 2.
fn adapter_with_frozen_state(service: &MockJobService) -> AdapterUnderTest {
    let adapter = AdapterUnderTest::new(&service.config(json!({})));
    let sample = repository_path("tests/data/slurm/format-1");
    let state = adapter.dir.path("state");
    assert!(Command::new("cp").arg("-r").args([sample, state]).status().unwrap().success());
    adapter
}

#[test]
fn format_1_is_read() {
    let service = MockJobService::start();
    let mut adapter = adapter_with_frozen_state(&service);

    let ledger = adapter.dir.read("state/lastrun.d/clusters/alex.json");
    let start = serde_json::from_str::<serde_json::Value>(&ledger).unwrap()["runs"]["3"][0]["start"].as_i64().unwrap();
    adapter
        .set_jobs(&[], &[FakeSlurmJob { submission: start - 100, start, ..FakeSlurmJob::running(3) }.ended("TIMEOUT")]);

    adapter.start();
    assert_eq!((service.ids("stop_job", 2), service.ids("start_job", 3)), (vec![2, 3], vec![1, 2, 3]));
    assert!(service.bodies("start_job", 3).iter().all(|start| start["resources"] == FakeSlurmJob::resources()));
}

#[test]
fn a_later_format_is_refused() {
    let service = MockJobService::start();
    let adapter = adapter_with_frozen_state(&service);
    adapter.dir.write("state/lastrun.d/format", "2\n");
    FinishedRun::of(&mut adapter.command(DAEMON_ARGUMENTS))
        .expect(2, &["this is format 2, and this version of ccrt reads only 1"]);
}

#[test]
fn damage_costs_only_what_it_touches() {
    let service = MockJobService::start();
    let mut adapter = adapter_with_frozen_state(&service);

    // Damage the outbox's record of the stop, and cut the cluster's ledger short.
    let files = adapter.dir.path("state/lastrun.d/outbox").read_dir().unwrap().map(|file| file.unwrap().path());
    let segment = files.filter(|file| file.extension().is_some()).max().unwrap();
    let mut bytes = std::fs::read(&segment).unwrap();
    let stop = bytes.windows(8).position(|word| word == b"stop_job").unwrap();
    bytes[stop] ^= 1;
    std::fs::write(segment, bytes).unwrap();
    adapter.dir.write("state/lastrun.d/clusters/alex.json", "{\"runs");

    adapter.start().wait_for_log("1 events are lost to damage");
    assert_eq!(service.ids("start_job", 3), [1, 2, 3]);
    adapter.wait_for_log("so jobs are offered again");
}
