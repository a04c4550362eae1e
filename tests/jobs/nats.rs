//! Tests the job service's NATS API, on a real NATS server.
//!
//! In `wait_for_status`, 3 means that the job is archived.

use serde_json::{Value, json};

use super::harness::{TestBackend, job};
use crate::servers::nats::NatsTestServer;
use crate::servers::process::wait_until;

/// Returns a line of `series` whose field `event` holds the JSON of `body`.
fn event_line(series: &str, body: &Value) -> String {
    format!("{series} event={} 1700000000000000000\n", json!(body.to_string()))
}

/// Publishes one message, and waits until it has been sent.
fn publish(nats: &NatsTestServer, subject: &'static str, text: String) {
    ccrt_network::runtime().unwrap().block_on(async {
        let client = async_nats::connect(nats.0.address()).await.unwrap();
        client.publish(subject, text.into()).await.unwrap();
        client.flush().await.unwrap();
    });
}

/// Starts a server with these `api-subjects`, and waits until it has subscribed to `cc.job`. To find that out, it
/// publishes an invalid line until the server logs a refusal.
fn backend_on(nats: &NatsTestServer, subjects: &Value) -> TestBackend {
    let backend = TestBackend::running(
        &json!({"nats": {"address": format!("nats://{}", nats.0.address())}, "main": {"api-subjects": subjects}}),
    );
    wait_until("the subscription", || {
        publish(nats, "cc.job", "probe value=1".into());
        backend.log().contains("is refused")
    });
    backend
}

#[test]
fn jobs_and_node_states_come_as_events() {
    let nats = NatsTestServer::start("");
    let backend = backend_on(&nats, &json!({"subjectJobEvent": "cc.job", "subject-node-state": "cc.node"}));
    let started = job(1, 1_700_000_000, &["n01"], &json!({"metaData": {"jobScript": "echo \"a\\b\"\nls"}}));
    let start = event_line("job,function=start_job", &started);
    let stop = event_line("job,function=stop_job", &json!({"jobId": 1, "stopTime": 1_700_000_600}));
    publish(
        &nats,
        "cc.job",
        [&start, "bad\n", &start, &event_line("job,function=start_job", &json!({"jobId": 2})), &stop].concat(),
    );
    wait_until("the stop", || backend.job_ids("/api/jobs/?state=completed") == [1]);
    assert_eq!(backend.wait_for_status(1, 3)["metaData"], started["metaData"]);
    assert!(
        ["is repeated", "startTime: this field is required", "line 2"]
            .iter()
            .all(|words| backend.log().contains(words)),
        "{}",
        backend.log()
    );

    let report = |host: &str| json!({"cluster": "test", "nodes": [{"hostname": host, "states": ["idle"]}]});
    wait_until("both nodes", || {
        publish(&nats, "cc.node", report("n01").to_string());
        publish(&nats, "cc.node", event_line("nodestate", &report("n02")));
        backend.get("/api/nodestate")["nodes"].as_array().is_some_and(|nodes| nodes.len() == 2)
    });
    backend.start_job(&job(3, 1_700_000_000, &["n01"], &json!({})));
}

#[test]
fn with_jetstream_events_wait_for_a_server_that_is_down() {
    let nats = NatsTestServer::with_jetstream();
    let mut backend =
        backend_on(&nats, &json!({"subject-job-event": "cc.job", "jetstream": {"stream": "jobs", "ack_wait": "1s"}}));
    backend.kill();
    publish(&nats, "cc.job", event_line("job,function=start_job", &job(1, 1_700_000_000, &["n01"], &json!({}))));
    backend.start();
    wait_until("the job", || backend.job_ids("/api/jobs/") == [1]);
}
