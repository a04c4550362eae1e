//! Tests how the retention, the memory cap and running jobs decide which samples stay in memory.
//!
//! The retention is the time for which samples stay in memory. The backend is the job service, which a store asks for
//! the nodes of running jobs, whose samples stay longer.

use std::collections::HashSet;
use std::time::Duration;

use ccrt_store::{
    Aggregation, MetricQuery, QueryRequest, RunningJobs, StoreHooks, StoreOptions, StoredMetric, UsedNodes, WriteBatch,
};
use serde_json::json;

use super::harness::{TestStore, archive_config, load_series, minute_lines, minute_values, now};
use crate::mock_http::{MockHttpServer, reply_text};
use crate::servers::process::wait_until;

#[test]
fn the_flag_for_a_clean_up_deletes_what_is_beyond_the_retention() {
    let mut store = TestStore::running(&json!({}));
    let start = now() - 50 * 3600;
    store.write(minute_lines(&load_series("a"), start, 0..60) + &minute_lines(&load_series("a"), start, 180..190));
    store.kill().dir.run(&["store", "-cleanup-checkpoints"]).expect(0, &["have left memory"]);
    store.start();
    assert_eq!(store.load("a", start), minute_values(180..190));
}

#[test]
fn the_backend_says_which_nodes_keep_their_samples() {
    let route = "/b/api/jobs/used_nodes?*";
    // Each case has the status and the body of the reply, and the number of series that stay.
    let answers = [(200, r#"{"usedNodes": {"alex": ["busy"]}}"#, 1), (200, r#"{"alex": ["busy"]}"#, 1), (401, "{}", 2)];
    for (status, body, series) in answers {
        let backend = MockHttpServer::start(vec![(route, reply_text(status, "X: y", body))]);
        let mut store =
            TestStore::running(&json!({"main": {"backend-url": backend.url("/b/"), "backend-token": "secret"}}));
        store.write(
            minute_lines(&load_series("busy"), now() - 300_000, 0..3)
                + &minute_lines(&load_series("idle"), now() - 300_000, 0..3),
        );

        store.stop().dir.run(&["store", "-cleanup-checkpoints"]).expect(if status == 200 { 0 } else { 2 }, &[]);
        store.start();
        assert_eq!((store.count("series"), store.load("busy", now() - 400_000)), (series, minute_values(0..3)));
        assert!(backend.request_heads()[0].contains("authorization: bearer secret"));
    }
}

/// Returns a day of lines of a host's `load`, whose values hardly compress.
fn noisy_lines(host: &str, start: i64) -> String {
    (0..1440)
        .map(|step| format!("{} value={} {}\n", load_series(host), (step as f64).sin(), start + 60 * step))
        .collect()
}

#[test]
fn over_the_cap_the_oldest_samples_move_to_the_archive_and_new_series_are_refused() {
    let mut store = TestStore::new(&archive_config());
    let start = now() - 86_400;
    store.configure(&json!({"metric-store": {"memory-cap": "64KiB"}})).start();
    for host in 0..8 {
        wait_until("room", || store.call("POST /api/write", noisy_lines(&format!("h{host}"), start)).status == 200);
    }

    wait_until("memory to shrink", || store.count("memory-bytes") <= 64 << 10);
    store.wait_for_log("\"memory-cap\" of 64 KiB is reached");
    assert!(store.count("archived") > 0);
    assert!((0..8).all(|host| store.load(&format!("h{host}"), start).as_array().unwrap().len() == 1440));

    let flood = store.call(
        "POST /api/write",
        (0..100).map(|host| load_series(&format!("f{host}")) + " value=1\n").collect::<String>(),
    );
    assert!(flood.status == 400 && flood.body.contains("no room for another series") && store.count("series") == 16);
}

#[test]
fn samples_from_the_future_leave_half_of_the_cap_to_the_past() {
    let store = TestStore::running(&json!({"metric-store": {"memory-cap": "64KiB", "max-future": "72h"}}));
    let replies: Vec<_> =
        (0..8).map(|host| store.call("POST /api/write", noisy_lines(&format!("h{host}"), now() + 3600))).collect();
    assert!(replies[0].status == 200 && replies[7].body.contains("too far in the future"), "{replies:?}");
    store.write(minute_lines(&load_series("a"), now() - 3600, 0..5));
}

#[test]
fn a_directory_for_an_archive_that_is_off_gets_a_warning() {
    let store = TestStore::new(&json!({"metric-store": {"cleanup": {"directory": "archive"}}}));
    store.dir.run(&["store", "check"]).expect(0, &["old samples are deleted"]);
}

/// A mock backend, which tells the store that only the host `busy` has a running job.
struct OneBusyNode;

impl RunningJobs for OneBusyNode {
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
        ccrt_store::MetricStore::open(options, StoreHooks { running_jobs: Some(Box::new(OneBusyNode)), rules: None })
            .unwrap();
    store
        .write(WriteBatch::of(["busy", "a", "b", "c", "d", "e"].map(|host| noisy_lines(host, start)).concat()))
        .wait()
        .unwrap();
    wait_until("memory to shrink", || store.status().checkpoints > 0);

    let queries =
        ["busy", "a"].map(|host| MetricQuery { metric: "load".into(), host: host.into(), ..MetricQuery::default() });
    let reply = store.query(&QueryRequest::new("alex", start..now(), queries.into())).unwrap();
    assert!(reply.results[0][0].from == start && reply.results[1][0].from > start);
}
