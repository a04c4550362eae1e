//! A store that runs as a process, and the lines and queries that tests send it.

use std::collections::BTreeMap;
use std::path::PathBuf;

pub(super) use ccrt_system::now_in_seconds as now;
use serde_json::{Value, json};

use crate::http::{Reply, request};
use crate::servers::process::{free_port, wait_for};
use crate::serving::Serving;
pub(super) use crate::serving::python;
use crate::support::{SCRATCH, merged, repository};

/// One line for each step of a minute from `start`, whose value is its step and a tenth.
pub(super) fn minutes(series: &str, start: i64, steps: std::ops::Range<i64>) -> String {
    steps.map(|step| format!("{series} value={step}.1 {}\n", start + 60 * step)).collect()
}

/// The values of such lines.
pub(super) fn tenths(steps: std::ops::Range<i64>) -> Value {
    steps.map(|step| format!("{step}.1").parse::<f64>().unwrap()).collect()
}

/// The metric `load` of a host of `alex`.
pub(super) fn load_of(host: &str) -> String {
    format!("load,cluster=alex,hostname={host}")
}

pub(super) fn fixture(name: &str) -> PathBuf {
    repository("tests/data/store").join(name)
}

/// The values of an answer without padding, by their times.
pub(super) fn by_time(answer: &Value) -> BTreeMap<i64, f64> {
    let from = answer["from"].as_i64().unwrap_or(0);
    let step = answer["resolution"].as_i64().unwrap_or(0);
    let values = answer["data"].as_array().into_iter().flatten().zip(0..);
    values.filter_map(|(value, index)| Some((from + index * step, value.as_f64()?))).collect()
}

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

pub(super) fn with_archive() -> Value {
    json!({"metric-store": {"cleanup": {"mode": "archive", "directory": "archive"}}})
}

/// Speaks to a store on loopback.
#[derive(Clone, Copy)]
pub(super) struct Client(pub(super) u16);

impl Client {
    pub(super) fn call(self, start: &str, body: impl AsRef<[u8]>) -> Reply {
        request(self.0, start, &[], body).unwrap()
    }

    #[track_caller]
    pub(super) fn json(self, start: &str, body: impl AsRef<[u8]>) -> Value {
        let reply = self.call(start, body);
        assert_eq!(reply.status, 200, "{reply:?}");
        serde_json::from_str(&reply.body).unwrap()
    }

    #[track_caller]
    pub(super) fn write(self, lines: impl AsRef<[u8]>) {
        let reply = self.call("POST /api/write", lines);
        assert_eq!((reply.status, &*reply.body), (200, ""));
    }

    #[track_caller]
    pub(super) fn query(self, request: &Value) -> Value {
        self.json("GET /api/query", merged(json!({"cluster": "alex"}), request).to_string())
    }

    /// The first answer to one query, without padding.
    #[track_caller]
    pub(super) fn answer(self, query: &Value, from: i64, to: i64) -> Value {
        self.query(&json!({"from": from, "to": to, "with-padding": false, "queries": [query]}))["results"][0][0].clone()
    }

    /// A host's values of `load` from `from` on.
    #[track_caller]
    pub(super) fn load(self, host: &str, from: i64) -> Value {
        self.answer(&json!({"metric": "load", "host": host}), from, from + 30 * 86_400)
            .get("data")
            .cloned()
            .unwrap_or_default()
    }

    #[track_caller]
    pub(super) fn free(self, to: i64, paths: &Value) -> String {
        let reply = self.call(&format!("POST /api/free?to={to}"), paths.to_string());
        assert_eq!(reply.status, 200, "{reply:?}");
        reply.body
    }

    pub(super) fn count(self, key: &str) -> u64 {
        self.json("GET /api/status", "")[key].as_u64().unwrap()
    }

    #[track_caller]
    pub(super) fn wait_for_count(self, key: &str, least: u64) {
        wait_for(&format!("{key} to reach {least}"), || (self.count(key) >= least).then_some(()));
    }
}

pub(super) type Store = Serving<Client>;

impl Store {
    pub(super) fn new(more: &Value) -> Self {
        let port = free_port();
        Self::of("store", port, Client(port), &merged(config(port), more))
    }

    pub(super) fn running(more: &Value) -> Self {
        let mut store = Self::new(more);
        store.start();
        store
    }

    /// With the compiled modules that all tests share.
    pub(super) fn with_guests(more: &Value) -> Self {
        Self::running(&merged(json!({"main": {"state_directory": format!("{SCRATCH}/state")}}), more))
    }
}
