//! Runs a store as a process, and makes the lines and queries that tests send it.

use std::collections::BTreeMap;
use std::path::PathBuf;

pub(super) use ccrt_system::now_in_seconds as now;
use serde_json::{Value, json};

use crate::http::{RawHttpReply, request};
use crate::server_under_test::ServerUnderTest;
pub(super) use crate::server_under_test::run_python;
use crate::servers::process::{free_port, wait_until};
use crate::support::{SCRATCH_DIRECTORY, merged, repository_path};

/// Returns one line of `series` for each step. Step `n` is `n` minutes after `start`, and has the value `n.1`.
pub(super) fn minute_lines(series: &str, start: i64, steps: std::ops::Range<i64>) -> String {
    steps.map(|step| format!("{series} value={step}.1 {}\n", start + 60 * step)).collect()
}

/// Returns the values that [`minute_lines`] writes for these steps, as a JSON array.
pub(super) fn minute_values(steps: std::ops::Range<i64>) -> Value {
    steps.map(|step| format!("{step}.1").parse::<f64>().unwrap()).collect()
}

/// Returns the series of the metric `load` on a host of the cluster `alex`.
pub(super) fn load_series(host: &str) -> String {
    format!("load,cluster=alex,hostname={host}")
}

/// Returns the path of a file or a folder in `tests/data/store`.
pub(super) fn fixture(name: &str) -> PathBuf {
    repository_path("tests/data/store").join(name)
}

/// Returns the values of a query's answer, keyed by their times in Unix seconds. The answer must have no padding (nulls
/// that fill the time before its first sample).
pub(super) fn values_by_time(answer: &Value) -> BTreeMap<i64, f64> {
    let from = answer["from"].as_i64().unwrap_or(0);
    let step = answer["resolution"].as_i64().unwrap_or(0);

    let mut values = BTreeMap::new();
    for (value, index) in answer["data"].as_array().into_iter().flatten().zip(0..) {
        if let Some(value) = value.as_f64() {
            values.insert(from + index * step, value);
        }
    }
    values
}

/// Returns the usual configuration of a store that listens on `port`.
pub(super) fn config(port: u16) -> Value {
    json!({
        "main": {"addr": format!("127.0.0.1:{port}")},
        "metrics": {
            "load": {"frequency": 60, "aggregation": null},
            "flops": {"frequency": 60, "aggregation": "sum"},
            "clock": {"frequency": 60, "aggregation": "avg"},
            "fast": {"frequency": 1, "aggregation": "sum"},
        },
        "metric-store": {"checkpoints": {"directory": "data"}, "retention-in-memory": "48h", "memory-cap": 1},
    })
}

/// Returns the changes to the configuration that make a store archive old samples.
pub(super) fn archive_config() -> Value {
    json!({"metric-store": {"cleanup": {"mode": "archive", "directory": "archive"}}})
}

/// The client through which tests write samples to a `runtime store` on loopback and query them, over HTTP.
#[derive(Clone, Copy)]
pub(super) struct StoreApiClient {
    pub(super) port: u16,
}

impl StoreApiClient {
    /// Sends a request, and returns the reply, whatever its status is. `route` is the method and the path.
    pub(super) fn call(self, route: &str, body: impl AsRef<[u8]>) -> RawHttpReply {
        request(self.port, route, &[], body).unwrap()
    }

    /// Sends a request, asserts that it succeeds, and returns the reply's JSON.
    #[track_caller]
    pub(super) fn json(self, route: &str, body: impl AsRef<[u8]>) -> Value {
        let reply = self.call(route, body);
        assert_eq!(reply.status, 200, "{reply:?}");
        serde_json::from_str(&reply.body).unwrap()
    }

    /// Sends line protocol, and asserts that the store accepts all of it.
    #[track_caller]
    pub(super) fn write(self, lines: impl AsRef<[u8]>) {
        let reply = self.call("POST /api/write", lines);
        assert_eq!((reply.status, &*reply.body), (200, ""));
    }

    /// Sends a query request, which is for the cluster `alex` unless it names another, and returns the reply.
    #[track_caller]
    pub(super) fn query(self, request: &Value) -> Value {
        self.json("GET /api/query", merged(json!({"cluster": "alex"}), request).to_string())
    }

    /// Sends one query for the Unix seconds from `from` to `to`, and returns its first answer, without padding.
    #[track_caller]
    pub(super) fn answer(self, query: &Value, from: i64, to: i64) -> Value {
        let reply = self.query(&json!({"from": from, "to": to, "with-padding": false, "queries": [query]}));
        reply["results"][0][0].clone()
    }

    /// Returns a host's values of `load` in the 30 days after `from`, or null if the answer has no data.
    #[track_caller]
    pub(super) fn load(self, host: &str, from: i64) -> Value {
        let answer = self.answer(&json!({"metric": "load", "host": host}), from, from + 30 * 86_400);
        answer.get("data").cloned().unwrap_or_default()
    }

    /// Removes from memory the samples before `to` that are below each of the paths, and returns the reply's text. A
    /// path is a list such as `[cluster, host]`, and an empty path selects everything.
    #[track_caller]
    pub(super) fn free(self, to: i64, paths: &Value) -> String {
        let reply = self.call(&format!("POST /api/free?to={to}"), paths.to_string());
        assert_eq!(reply.status, 200, "{reply:?}");
        reply.body
    }

    /// Returns one of the counts in `/api/status`.
    pub(super) fn count(self, key: &str) -> u64 {
        self.json("GET /api/status", "")[key].as_u64().unwrap()
    }

    /// Waits until a count in `/api/status` is at least `least`.
    #[track_caller]
    pub(super) fn wait_for_count(self, key: &str, least: u64) {
        wait_until(&format!("{key} to reach {least}"), || self.count(key) >= least);
    }
}

/// A `runtime store` that a test configures, starts and stops.
pub(super) type TestStore = ServerUnderTest<StoreApiClient>;

impl TestStore {
    /// Returns a store that doesn't run yet, with `changes` merged into the usual configuration.
    pub(super) fn new(changes: &Value) -> Self {
        let port = free_port();
        Self::of("store", port, StoreApiClient { port }, &merged(config(port), changes))
    }

    /// Starts a store that is made as by [`new`](Self::new).
    pub(super) fn running(changes: &Value) -> Self {
        let mut store = Self::new(changes);
        store.start();
        store
    }

    /// Starts a store that uses the cache of compiled modules that all tests share.
    pub(super) fn with_guests(changes: &Value) -> Self {
        Self::running(&merged(json!({"main": {"state_directory": format!("{SCRATCH_DIRECTORY}/state")}}), changes))
    }
}
