//! The NATS API, on a real server.

use serde_json::{Value, json};

use super::harness::{Backend, job};
use crate::servers::nats::Nats;
use crate::servers::process::wait_for;

fn event(series: &str, body: &Value) -> String {
    format!("{series} event={} 1700000000000000000\n", json!(body.to_string()))
}

fn publish(nats: &Nats, subject: &'static str, text: String) {
    ccrt_network::runtime().unwrap().block_on(async {
        let client = async_nats::connect(nats.0.address()).await.unwrap();
        client.publish(subject, text.into()).await.unwrap();
        client.flush().await.unwrap();
    });
}

fn backend_on(nats: &Nats, subjects: &Value) -> Backend {
    let backend = Backend::running(
        &json!({"nats": {"address": format!("nats://{}", nats.0.address())}, "main": {"api-subjects": subjects}}),
    );
    wait_for("the subscription", || {
        publish(nats, "cc.job", "probe value=1".into());
        backend.log().contains("is refused").then_some(())
    });
    backend
}

#[test]
fn jobs_and_node_states_come_as_events() {
    let nats = Nats::start("");
    let backend = backend_on(&nats, &json!({"subjectJobEvent": "cc.job", "subject-node-state": "cc.node"}));
    let started = job(1, 1_700_000_000, &["n01"], &json!({"metaData": {"jobScript": "echo \"a\\b\"\nls"}}));
    let start = event("job,function=start_job", &started);
    let stop = event("job,function=stop_job", &json!({"jobId": 1, "stopTime": 1_700_000_600}));
    publish(
        &nats,
        "cc.job",
        [&start, "bad\n", &start, &event("job,function=start_job", &json!({"jobId": 2})), &stop].concat(),
    );
    wait_for("the stop", || (backend.job_ids("/api/jobs/?state=completed") == [1]).then_some(()));
    assert_eq!(backend.wait_for_status(1, 3)["metaData"], started["metaData"]);
    assert!(
        ["is repeated", "startTime: this field is required", "line 2"]
            .iter()
            .all(|words| backend.log().contains(words)),
        "{}",
        backend.log()
    );

    let report = |host: &str| json!({"cluster": "test", "nodes": [{"hostname": host, "states": ["idle"]}]});
    wait_for("both nodes", || {
        publish(&nats, "cc.node", report("n01").to_string());
        publish(&nats, "cc.node", event("nodestate", &report("n02")));
        (backend.get("/api/nodestate")["nodes"].as_array()?.len() == 2).then_some(())
    });
    backend.start_job(&job(3, 1_700_000_000, &["n01"], &json!({})));
}

#[test]
fn with_jetstream_events_wait_for_a_server_that_is_down() {
    let nats = Nats::with_jetstream();
    let mut backend =
        backend_on(&nats, &json!({"subject-job-event": "cc.job", "jetstream": {"stream": "jobs", "ack_wait": "1s"}}));
    backend.kill();
    publish(&nats, "cc.job", event("job,function=start_job", &job(1, 1_700_000_000, &["n01"], &json!({}))));
    backend.start();
    wait_for("the job", || (backend.job_ids("/api/jobs/") == [1]).then_some(()));
}
