//! Tests the receiver `prometheus_remote_write`.

use ccrt_network::remote_write::{RemoteWriteLabel, RemoteWriteSample, TimeSeries, WriteRequest};
use prost::Message;
use serde_json::{Value, json};

use crate::harness::{ReceiverRun, assert_config_errors, bridge_example, has_metric, with};
use crate::mock::{BASIC_LOGIN, post};
use crate::process::free_port;
use crate::servers;

/// The start of the meta `source` of the receiver's messages.
const SOURCE_PREFIX: &str = "PrometheusRemoteWriteReceiver";

/// Returns the configuration of a receiver on `port` of loopback that keeps every series.
fn entry(port: u16) -> Value {
    json!({"type": "prometheus_remote_write", "port": port})
}

/// Returns a series with a sample for each value, all at the same time.
fn series(name: &str, other_labels: &[(&str, &str)], values: &[f64]) -> TimeSeries {
    let mut labels = vec![RemoteWriteLabel { name: "__name__".into(), value: name.into() }];
    for &(name, value) in other_labels {
        labels.push(RemoteWriteLabel { name: name.into(), value: value.into() });
    }
    let samples = values.iter().map(|&value| RemoteWriteSample { value, timestamp: 1_700_000_000_123 }).collect();
    TimeSeries { labels, samples }
}

fn compress(bytes: &[u8]) -> Vec<u8> {
    snap::raw::Encoder::new().compress_vec(bytes).unwrap()
}

/// Returns the compressed body of a request with these series.
fn request_body(timeseries: Vec<TimeSeries>) -> Vec<u8> {
    compress(&WriteRequest { timeseries }.encode_to_vec())
}

#[test]
fn the_example_takes_what_prometheus_pushes() {
    let port = free_port();
    let mut entry = with(&bridge_example("pushed"), json!({"port": port, "username": "me", "password": "sesame"}));
    entry["metrics"]["up"] = json!("up");
    let run = ReceiverRun::start(&entry);
    let mut exporter = servers::node_exporter("instance:cpu_power 250\n");
    let receiver = json!({
        "url": format!("http://127.0.0.1:{port}/receive"),
        "basic_auth": {"username": "me", "password": "sesame"},
        "queue_config": {"batch_send_deadline": "100ms", "max_shards": 1},
    });
    let _prometheus = servers::prometheus(&[&exporter], json!({"remote_write": [receiver]}));
    run.wait(|messages| has_metric(messages, "cpu_load") && has_metric(messages, "cpu_power"));
    assert!(
        run.lines(SOURCE_PREFIX)
            .contains(&"cpu_power,cluster=mycluster,hostname=127.0.0.1,type=node [unit=W] 250".into())
    );

    // The first failed scrape marks the exporter's series as stale.
    exporter.kill();
    let count = run.messages().len();
    run.wait(|messages| {
        messages.len() > count + 3 && messages.iter().rev().take(3).all(|last| last.series().name() == "up")
    });
    assert_eq!((run.refused(), run.log()), (0, vec![]));
}

#[test]
fn without_metrics_all_goes_on_with_its_labels() {
    let port = free_port();
    let run = ReceiverRun::start(&with(&entry(port), json!({"tags": {"cluster": "a"}})));
    let stale = f64::from_bits(0x7ff0_0000_0000_0002);
    let body = request_body(vec![
        series("load", &[("instance", "n1:9100"), ("empty", "")], &[1.0, stale, f64::NAN]),
        series("total", &[], &[2.0]),
        series("bad", &[("note", "two\nlines")], &[3.0]),
        series("", &[], &[4.0]),
    ]);
    assert_eq!(run.while_full(|| post(port, "/api/v1/write", &[], body.clone()).status), 503);
    assert_eq!(post(port, "/api/v1/write", &[("content-encoding", "snappy")], body).status, 204);
    assert_eq!(run.lines(SOURCE_PREFIX), ["load,cluster=a,hostname=n1,instance=n1:9100 1", "total,cluster=a 2"]);
    assert_eq!((run.refused(), run.messages()[0].time), (3, 1_700_000_000_123_000_000));
}

#[test]
fn selectors_choose_the_series() {
    let port = free_port();
    let metrics = json!({"user": r#"cpu{mode="user"}"#, "busy": {"query": r#"cpu{mode!="idle",gpu=""}"#, "scale": 10}});
    let run = ReceiverRun::start(&with(&entry(port), json!({"metrics": metrics, "hostname_label": "node"})));
    let cpu = |mode, value| series("cpu", &[("mode", mode), ("node", "n1")], &[value]);
    let body = request_body(vec![cpu("user", 1.0), cpu("idle", 2.0), cpu("nice", 3.0), series("other", &[], &[4.0])]);
    assert_eq!(post(port, "/", &[], body).status, 204);
    let lines = ["busy,hostname=n1,type=node 10", "busy,hostname=n1,type=node 30", "user,hostname=n1,type=node 1"];
    assert_eq!((run.lines(SOURCE_PREFIX), run.refused()), (lines.map(String::from).into(), 0));
}

#[test]
fn bad_requests_are_refused() {
    let port = free_port();
    let options = json!({"path": "/receive", "username": "me", "password": "sesame", "max_body_size": 1000});
    let run = ReceiverRun::start(&with(&entry(port), options));
    let login = ("authorization", BASIC_LOGIN);
    let good = request_body(vec![series("a", &[], &[1.0])]);
    let version_2 = ("content-type", "application/x-protobuf;proto=io.prometheus.write.v2.Request");
    assert_eq!(post(port, "/other", &[login], good.clone()).status, 404);
    assert_eq!(post(port, "/receive", &[], good.clone()).status, 401);
    assert_eq!(post(port, "/receive", &[login, version_2], good).status, 415);
    assert_eq!(post(port, "/receive", &[login], "not snappy").status, 400);
    assert_eq!(post(port, "/receive", &[login], compress(b"\x0a\x7f")).status, 400);
    assert_eq!(post(port, "/receive", &[login], compress(&[0; 2000])).status, 413);
    assert_eq!(post(port, "/receive", &[login], request_body(vec![])).status, 204);
    assert_eq!(run.stop().messages(), []);
}

#[test]
fn listens_on_loopback_by_default() {
    let port = free_port();
    let _run = ReceiverRun::start(&entry(port));
    let loopback = u32::from_ne_bytes([127, 0, 0, 1]);
    assert!(std::fs::read_to_string("/proc/net/tcp").unwrap().contains(&format!(" {loopback:08X}:{port:04X} ")));
}

#[test]
fn configuration_errors() {
    let cases =
        ["rate(a[1m])", r#"a{b=~"c"}"#, "a + b"].map(|query| (json!({"metrics": {"m": query}}), "recording rule"));
    assert_config_errors(&entry(9201), &cases);
}
