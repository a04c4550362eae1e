//! The folder beside the last-run file.

use std::process::Command;

use serde_json::json;

use super::adapter::{Adapter, DAEMON};
use super::records::Job;
use super::stand_in::StandIn;
use crate::support::{Run, repository};

/// The frozen sample has a refused start of job 1, and waiting starts of the jobs 2 and 3 with a stop of job 2.
fn with_sample(service: &StandIn) -> Adapter {
    let adapter = Adapter::new(&service.config(json!({})));
    let sample = repository("tests/data/slurm/format-1");
    let state = adapter.site.path("state");
    assert!(Command::new("cp").arg("-r").args([sample, state]).status().unwrap().success());
    adapter
}

#[test]
fn format_1_is_read() {
    let service = StandIn::start();
    let mut adapter = with_sample(&service);
    let ledger = adapter.site.read("state/lastrun.d/clusters/alex.json");
    let start = serde_json::from_str::<serde_json::Value>(&ledger).unwrap()["runs"]["3"][0]["start"].as_i64().unwrap();
    adapter.tell(&[], &[Job { submission: start - 100, start, ..Job::running(3) }.ended("TIMEOUT")]);
    adapter.start();
    assert_eq!((service.ids("stop_job", 2), service.ids("start_job", 3)), (vec![2, 3], vec![1, 2, 3]));
    assert!(service.bodies("start_job", 3).iter().all(|start| start["resources"] == Job::resources()));
}

#[test]
fn a_later_format_is_refused() {
    let service = StandIn::start();
    let adapter = with_sample(&service);
    adapter.site.write("state/lastrun.d/format", "2\n");
    Run::of(&mut adapter.command(DAEMON)).expect(2, &["this is format 2, and this version of ccrt reads only 1"]);
}

#[test]
fn damage_costs_only_what_it_touches() {
    let service = StandIn::start();
    let mut adapter = with_sample(&service);
    let files = adapter.site.path("state/lastrun.d/outbox").read_dir().unwrap().map(|file| file.unwrap().path());
    let segment = files.filter(|file| file.extension().is_some()).max().unwrap();
    let mut bytes = std::fs::read(&segment).unwrap();
    let stop = bytes.windows(8).position(|word| word == b"stop_job").unwrap();
    bytes[stop] ^= 1;
    std::fs::write(segment, bytes).unwrap();
    adapter.site.write("state/lastrun.d/clusters/alex.json", "{\"runs");
    adapter.start().wait_for_log("1 events are lost to damage");
    assert_eq!(service.ids("start_job", 3), [1, 2, 3]);
    adapter.wait_for_log("so jobs are offered again");
}
