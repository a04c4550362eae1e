//! Compares a job's metrics from another store, from Prometheus and from InfluxDB with those from the embedded store.
//!
//! In `wait_for_status`, 3 means that the job is archived, and 2 that archiving it has failed. cc-metric-store is the
//! program that `runtime store` replaces.

use serde_json::{Value, json};

use super::harness::{GPUS, TestBackend, job, now, samples};
use crate::mock_http::{MockHttpServer, reply_text};
use crate::servers::process::wait_until;
use crate::support::merged;
use crate::test_agent::TestAgent;

/// Returns a start time, which isn't on a full minute, and lines for `n01` and `n02`. The lines end now, so that their
/// nodes are healthy.
fn recent_samples() -> (i64, String) {
    let start = now() - 590;
    // A minute has 24 lines, so these are the first eight minutes.
    let second_host = samples("n02", start + 120, 5).lines().take(192).collect::<Vec<_>>().join("\n");
    (start, samples("n01", start, 0) + &second_host + "\n")
}

/// Asserts that a server with `source`, which holds `lines` already, answers as a server does that has the same lines
/// in its embedded store.
fn assert_like_embedded(source: Value, start: i64, lines: String) {
    let embedded = TestBackend::running(&json!({}));
    let external =
        TestBackend::running(&json!({"metric-store-external": [merged(json!({"scope": "test-main"}), &source)]}));
    embedded.write(lines);

    let part = json!({"shared": "multi_user", "numAcc": 1, "resources": [{"hostname": "n01", "hwthreads": [1, 5, 6], "accelerators": [GPUS[1]]}]});
    let nodes = json!({"cluster": "test", "nodes": [{"hostname": "n01"}, {"hostname": "n03"}]});
    let start_jobs = |backend: &TestBackend| {
        let ids = [job(1, start, &["n01", "n02", "n03"], &json!({})), job(2, start, &["n01"], &part)]
            .map(|job| backend.start_job(&job));
        let query = "scope=node&scope=core&scope=hwthread&scope=accelerator";
        ids.map(|id| format!("/api/jobs/metrics/{id}?{query}"))
    };
    let paths = [start_jobs(&embedded), start_jobs(&external)];
    assert_eq!(paths[0], paths[1]);

    wait_until("the last sample", || external.averages(1, "metric=net_bw").len() == 2);
    for path in &paths[0] {
        let [ours, theirs] = [&embedded, &external].map(|backend| backend.get(path));
        assert!(ours["metrics"].as_array().unwrap().len() > 10);
        for (ours, theirs) in ours["metrics"].as_array().unwrap().iter().zip(theirs["metrics"].as_array().unwrap()) {
            assert_eq!(ours, theirs);
        }
        assert_eq!(ours, theirs);
    }

    external.send("POST /api/nodestate", &nodes);
    let nodes = external.get("/api/nodestate")["nodes"].take();
    assert_eq!([&nodes[0]["health"], &nodes[1]["health"]], ["full", "failed"]);

    external.stop_job(2, start + 580);
    assert_eq!(external.wait_for_status(2, 3)["footprint"]["flops_any_avg"], 12.0);
}

/// Sends lines through one of our sinks, and waits until all are delivered.
fn deliver(sink: Value, lines: &str) {
    let mut agent = TestAgent::with_sink(sink).started();
    assert_eq!(crate::http::request(agent.port, "POST /write", &[], lines).unwrap().status / 100, 2);
    agent.wait_for_count(ccrt_api::PartKind::Sink, "db", "delivered", lines.lines().count() as u64);
    assert_eq!(agent.stop(), 0);
}

#[test]
fn another_store() {
    let (start, lines) = recent_samples();
    let other = TestBackend::running(&json!({}));
    other.write(lines.clone());
    assert_like_embedded(
        json!({"url": format!("http://127.0.0.1:{}", other.port), "token": other.token}),
        start,
        lines,
    );
}

/// Runs if `CCRT_REFERENCE_STORE` is the path of cc-metric-store.
#[test]
#[cfg_attr(not(has_cc_metric_store), ignore = "CCRT_REFERENCE_STORE isn't set")]
fn the_reference_store() {
    let program = crate::support::external_program("CCRT_REFERENCE_STORE");
    let (start, lines) = recent_samples();
    let mut other = TestBackend::new(&json!({}));
    let entry = |metric: &Value| {
        (metric["name"].as_str().unwrap().to_owned(), json!({"frequency": 60, "aggregation": metric["aggregation"]}))
    };
    let metrics: serde_json::Map<_, _> =
        super::harness::cluster()["metricConfig"].as_array().unwrap().iter().map(entry).collect();
    let main = json!({"db": null, "jwt-public-key": super::harness::KEY.public().to_string()});
    let engine = json!({"retention-in-memory": "48h", "memory-cap": 1});
    other
        .configure(&json!({"main": main, "archive": null, "metrics": metrics, "metric-store": engine}))
        .start_with(&program, &[]);

    other.send("POST /api/write/", &lines.clone().into());
    assert_like_embedded(
        json!({"url": format!("http://127.0.0.1:{}", other.port), "token": other.token}),
        start,
        lines,
    );
}

#[test]
fn prometheus() {
    let prometheus = crate::servers::peers::prometheus(&json!([]));
    let (start, lines) = recent_samples();
    deliver(json!({"type": "prometheus_remote_write", "url": prometheus.url() + "/api/v1/write"}), &lines);
    assert_like_embedded(json!({"kind": "prometheus", "url": prometheus.url()}), start, lines);

    let templates = json!({"net_bw": "2 * cpu_load{hostname=~\"{{.Nodes}}\"}", "cpu_load": "not PromQL"});
    let source = json!({"scope": "*", "kind": "prometheus", "url": prometheus.url(), "query-templates": templates});
    let backend = TestBackend::running(&json!({"metric-store-external": [source]}));
    let archived = backend.wait_for_status(backend.run_job(&job(1, start - 10, &["n01"], &json!({}))), 3);
    assert_eq!(
        [&archived["statistics"]["net_bw"]["max"], &archived["statistics"]["cpu_load"]],
        [&json!(18.0), &Value::Null]
    );
    backend.wait_for_log("lacks cpu_load: it says 400");
}

#[test]
fn influxdb() {
    let influxdb = crate::servers::peers::influxdb();
    let (start, lines) = recent_samples();
    deliver(
        json!({"type": "http", "url": influxdb.url() + "/write?db=cluster&precision=s", "precision": "s", "username": "ada", "password": "hunter2"}),
        &lines,
    );
    let source = json!({"kind": "influxdb", "url": influxdb.url(), "database": "cluster", "username": "ada", "password": "hunter2"});
    assert_like_embedded(source, start, lines);
}

#[test]
fn a_source_that_refuses_us_archives_nothing_and_the_others_go_on() {
    let source = MockHttpServer::start(vec![("/api/query/", reply_text(401, "X: y", "bad token"))]);
    let sources =
        json!([{"scope": "*", "url": source.url("")}, {"scope": "test-fat", "kind": "cc-metric-store-internal"}]);
    let backend = TestBackend::running(&json!({"metric-store-external": sources}));
    let start = now() - 3600;
    backend.write(samples("n40", start, 0));
    let refused = backend.run_job(&job(1, start, &["n01"], &json!({})));
    let embedded = backend.run_job(&job(2, start, &["n40"], &json!({})));

    assert_eq!(backend.wait_for_status(embedded, 3)["footprint"]["flops_any_avg"], 1.0);
    backend.wait_for_status(refused, 2);
    let reply = backend.get("/api/jobs/metrics/1");
    assert!(reply["error"]["message"].as_str().unwrap().contains("401 Unauthorized: bad token"));
}
