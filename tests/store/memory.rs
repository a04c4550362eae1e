//! The retention, the cap, and running jobs.

use std::collections::HashSet;
use std::time::Duration;

use ccrt_store::{
    Aggregation, MetricQuery, QueryRequest, RunningJobs, StoreHooks, StoreOptions, StoredMetric, UsedNodes, WriteBatch,
};
use serde_json::json;

use super::harness::{Store, load_of, minutes, now, tenths, with_archive};
use crate::server::{Server, reply};
use crate::servers::process::wait_for;

#[test]
fn the_flag_for_a_clean_up_deletes_what_is_beyond_the_retention() {
    let mut store = Store::running(&json!({}));
    let start = now() - 50 * 3600;
    store.write(minutes(&load_of("a"), start, 0..60) + &minutes(&load_of("a"), start, 180..190));
    store.kill().site.run(&["store", "-cleanup-checkpoints"]).expect(0, &["have left memory"]);
    store.start();
    assert_eq!(store.load("a", start), tenths(180..190));
}

#[test]
fn the_backend_says_which_nodes_keep_their_samples() {
    let route = "/b/api/jobs/used_nodes?*";
    let answers = [(200, r#"{"usedNodes": {"alex": ["busy"]}}"#, 1), (200, r#"{"alex": ["busy"]}"#, 1), (401, "{}", 2)];
    for (status, body, series) in answers {
        let backend = Server::start(vec![(route, reply(status, "X: y", body))]);
        let mut store =
            Store::running(&json!({"main": {"backend-url": backend.url("/b/"), "backend-token": "secret"}}));
        store.write(
            minutes(&load_of("busy"), now() - 300_000, 0..3) + &minutes(&load_of("idle"), now() - 300_000, 0..3),
        );
        store.stop().site.run(&["store", "-cleanup-checkpoints"]).expect(if status == 200 { 0 } else { 2 }, &[]);
        store.start();
        assert_eq!((store.count("series"), store.load("busy", now() - 400_000)), (series, tenths(0..3)));
        assert!(backend.requests()[0].contains("authorization: bearer secret"));
    }
}

/// A day of values that hardly compress.
fn noise(host: &str, start: i64) -> String {
    (0..1440).map(|step| format!("{} value={} {}\n", load_of(host), (step as f64).sin(), start + 60 * step)).collect()
}

#[test]
fn over_the_cap_the_oldest_samples_move_to_the_archive_and_new_series_are_refused() {
    let mut store = Store::new(&with_archive());
    let start = now() - 86_400;
    store.configure(&json!({"metric-store": {"memory-cap": "64KiB"}})).start();
    for host in 0..8 {
        wait_for("room", || {
            (store.call("POST /api/write", noise(&format!("h{host}"), start)).status == 200).then_some(())
        });
    }
    wait_for("memory to shrink", || (store.count("memory-bytes") <= 64 << 10).then_some(()));
    store.wait_for_log("\"memory-cap\" of 64 KiB is reached");
    assert!(store.count("archived") > 0);
    assert!((0..8).all(|host| store.load(&format!("h{host}"), start).as_array().unwrap().len() == 1440));
    let flood = store
        .call("POST /api/write", (0..100).map(|host| load_of(&format!("f{host}")) + " value=1\n").collect::<String>());
    assert!(flood.status == 400 && flood.body.contains("no room for another series") && store.count("series") == 16);
}

#[test]
fn samples_from_the_future_leave_half_of_the_cap_to_the_past() {
    let store = Store::running(&json!({"metric-store": {"memory-cap": "64KiB", "max-future": "72h"}}));
    let replies: Vec<_> =
        (0..8).map(|host| store.call("POST /api/write", noise(&format!("h{host}"), now() + 3600))).collect();
    assert!(replies[0].status == 200 && replies[7].body.contains("too far in the future"), "{replies:?}");
    store.write(minutes(&load_of("a"), now() - 3600, 0..5));
}

#[test]
fn a_directory_for_an_archive_that_is_off_gets_a_warning() {
    let store = Store::new(&json!({"metric-store": {"cleanup": {"directory": "archive"}}}));
    store.site.run(&["store", "check"]).expect(0, &["old samples are deleted"]);
}

struct Busy;

impl RunningJobs for Busy {
    fn used_nodes(&self, _: i64) -> Result<UsedNodes, String> {
        Ok([("alex".into(), HashSet::from(["busy".into()]))].into())
    }
}

#[test]
fn the_cap_takes_from_idle_nodes_first() {
    let folder = tempfile::tempdir().unwrap();
    let start = now() - 86_400;
    let options = StoreOptions::new(
        folder.path(),
        [("load".into(), StoredMetric { frequency: 60, aggregation: Aggregation::None })],
    );
    let options = StoreOptions { memory_cap: 64 << 10, retention: Duration::from_secs(40_000), ..options };
    let store =
        ccrt_store::MetricStore::open(options, StoreHooks { running_jobs: Some(Box::new(Busy)), rules: None }).unwrap();
    store
        .write(WriteBatch::of(["busy", "a", "b", "c", "d", "e"].map(|host| noise(host, start)).concat()))
        .wait()
        .unwrap();
    wait_for("memory to shrink", || (store.status().checkpoints > 0).then_some(()));
    let queries =
        ["busy", "a"].map(|host| MetricQuery { metric: "load".into(), host: host.into(), ..MetricQuery::default() });
    let reply = store.query(&QueryRequest::new("alex", start..now(), queries.into())).unwrap();
    assert!(reply.results[0][0].from == start && reply.results[1][0].from > start);
}
