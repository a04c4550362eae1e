//! Tests the receiver `prometheus`, and with it the schedule and the requests that polling receivers share.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::harness::{ReceiverRun, assert_config_errors, has_metric, value_of, with};
use crate::mock::{BASIC_LOGIN, LoopbackCertificate, MockUpstream, answer};
use crate::process::{ExternalServer, wait_for};
use crate::servers;

/// The start of the meta `source` of the receiver's messages.
const SOURCE_PREFIX: &str = "PrometheusReceiver";

/// Returns the configuration of a receiver that scrapes `port` on loopback.
fn entry(port: u16) -> Value {
    json!({"type": "prometheus", "address": "127.0.0.1", "port": port.to_string(), "timeout": "2m"})
}

#[test]
fn scrapes_node_exporter() {
    let exporter = servers::node_exporter("rack_watts{rack=\"a, b\",note=\"\\\"}\"} 1.5e3\n");
    let run = ReceiverRun::once(&entry(exporter.port));
    assert!(run.lines(SOURCE_PREFIX).contains(&r#"rack_watts,note="},rack=a, b 1500"#.into()));
    assert!(has_metric(&run.messages(), "node_load1") && !run.is_failing());

    let filtered =
        ReceiverRun::once(&with(&entry(exporter.port), json!({"path": "/metrics?collect[]=textfile"}))).messages();
    assert!(has_metric(&filtered, "rack_watts") && !has_metric(&filtered, "node_load1"));
}

#[test]
fn scrapes_prometheus_and_refuses_only_its_nans() {
    let server = servers::prometheus(&[], json!({}));
    let run = ReceiverRun::once(&entry(server.port));
    assert!(run.lines(SOURCE_PREFIX).contains(&"prometheus_ready 1".into()));
    assert!(run.lines(SOURCE_PREFIX).iter().any(|line| line.contains("_bucket,") && line.contains("le=+Inf")));
    assert!(run.log().iter().all(|line| line.ends_with("the value is NaN")));
}

#[test]
fn a_bad_line_costs_no_other() {
    let page: &[u8] = b"# HELP a A.\n\na 1\r\n  b { x = \"1\" , empty=\"\", } -2 1700000000123\nc{p=\"a\\\\b\"} 3 # {id=\"e\"} 1\n\
        open{x=\"1} 1\nalone\nword one\nnan NaN\ninf +Inf\nlate 1 99999999999999999\nnl{x=\"\\n\"} 1\n\xff 1\n}{ 1\nd 4";
    let mock = MockUpstream::start(move |_| answer(200, page));
    let before = ccrt_system::now();
    let run = ReceiverRun::once(&entry(mock.port));
    assert_eq!(run.lines(SOURCE_PREFIX), ["a 1", "b,x=1 -2", r"c,p=a\b 3", "d 4"]);
    assert_eq!((run.refused(), run.is_failing(), mock.requests().len()), (9, false, 1));
    assert!(run.messages()[0].time >= before);
    assert_eq!(run.messages()[1].time, 1_700_000_000_123_000_000);
}

#[test]
fn polls_again_and_logs_a_failure_and_its_end_once() {
    let polls = AtomicUsize::new(0);
    let mock = MockUpstream::start(move |_| match polls.fetch_add(1, SeqCst) {
        1..=3 => answer(503, "busy"),
        poll => answer(200, format!("poll {poll}")),
    });
    let run = ReceiverRun::start(&with(&entry(mock.port), json!({"interval": "1ms"})));
    let messages = run.wait(|messages| messages.len() >= 3);
    assert_eq!(Vec::from_iter(messages[..3].iter().map(value_of)), [0.0, 4.0, 5.0]);
    let failure = format!("127.0.0.1:{}: 503 Service Unavailable: busy", mock.port);
    assert_eq!(run.stop().log(), [&failure, "works again"]);
    assert_eq!(mock.most_at_once(), 1);
}

#[test]
fn polls_at_once_and_stops_in_the_middle_of_a_request() {
    let mock = MockUpstream::start(|_| None);
    let run = ReceiverRun::start(&with(&entry(mock.port), json!({"interval": "1h", "timeout": "1h"})));
    wait_for("the request", || mock.requests().pop());
    assert!(run.stop().log().is_empty());
}

#[test]
fn requests_have_limits() {
    let mock = MockUpstream::start(
        |request| if request.path == "/silent" { None } else { answer(200, "a 1\n".repeat(20_000)) },
    );
    ReceiverRun::once(&with(&entry(mock.port), json!({"path": "silent", "timeout": "50ms"})))
        .assert_failure("no answer in time");
    ReceiverRun::once(&with(&entry(mock.port), json!({"max_body_size": "1KiB"}))).assert_failure("larger than 1 KiB");
    assert_eq!(ReceiverRun::once(&entry(mock.port)).messages().len(), 20_000);
}

#[test]
fn logs_in_and_keeps_the_secret_out_of_the_log() {
    let mock = MockUpstream::start(|request| match request.header("authorization") {
        BASIC_LOGIN | "Bearer sesame" => answer(200, "a 1"),
        other => answer(401, format!("who is {other}?")),
    });
    for login in [json!({"username": "me", "password": "sesame"}), json!({"token": "sesame"})] {
        assert_eq!(ReceiverRun::once(&with(&entry(mock.port), login)).lines(SOURCE_PREFIX), ["a 1"]);
    }
    let run = ReceiverRun::once(&with(&entry(mock.port), json!({"token": "barley"})));
    run.assert_failure("401 Unauthorized");
    assert!(!run.log().concat().contains("barley"));
}

#[test]
fn verifies_certificates() {
    let certificate = LoopbackCertificate::new();
    let mock = MockUpstream::start_with(&certificate.files, |_| answer(200, "a 1"));
    let secure = with(&entry(mock.port), json!({"ssl": true}));
    assert!(ReceiverRun::once(&secure).is_failing());
    for trust in [json!({"ca_file": certificate.files["cert_file"]}), json!({"insecure_skip_verify": true})] {
        assert_eq!(ReceiverRun::once(&with(&secure, trust)).lines(SOURCE_PREFIX), ["a 1"]);
    }
}

#[test]
fn shows_its_own_certificate() {
    let certificate = LoopbackCertificate::new();
    let mut exporter = ExternalServer::new("prometheus-node-exporter");
    let tls = with(&certificate.files, json!({"client_auth_type": "RequireAnyClientCert"}));
    let listen = format!("--web.listen-address={}", exporter.address());
    exporter.write("web.yml", json!({"tls_server_config": tls}).to_string());
    exporter.command().args([&listen, "--web.config.file=web.yml", "--collector.disable-defaults"]);
    exporter.start().wait_for_tcp();
    let secure = with(&entry(exporter.port), json!({"ssl": true, "ca_file": certificate.files["cert_file"]}));
    assert!(ReceiverRun::once(&secure).is_failing());
    assert!(has_metric(
        &ReceiverRun::once(&with(&secure, certificate.files.clone())).messages(),
        "node_exporter_build_info"
    ));
}

#[test]
fn configuration_errors() {
    assert_config_errors(
        &entry(9100),
        &[
            (json!({"address": null}), "\"address\" is missing"),
            (json!({"port": null}), "\"port\" is missing"),
            (json!({"interval": "often"}), "interval: expected a duration"),
            (json!({"cert_file": "a.pem"}), "give both \"cert_file\" and \"key_file\""),
        ],
    );
}
