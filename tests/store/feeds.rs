//! Tests the ways into the store: rules on ingest, the sink `store`, NATS and JetStream.

use serde_json::{Value, json};

use super::harness::{TestStore, config, load_series, minute_lines, minute_values, now};
use crate::http::request;
use crate::servers::nats::NatsTestServer;
use crate::servers::process::{free_port, wait_until};
use crate::support::{guest_path, merged};
use crate::test_agent::TestAgent;

#[test]
fn rules_and_modules_run_on_what_is_written() {
    let store = TestStore::with_guests(&json!({
        "modules": {"smooth": {"path": guest_path("moving-average"), "config": {"window": 2}}},
        "metrics": {"load_avg": {"frequency": 60}},
        "metric-store": {"process_messages": {"rename_messages": {"old": "load"}, "drop_messages": ["clock"], "modules": ["smooth"]}},
    }));
    let start = now() - 600;
    store.write(format!(
        "old,cluster=alex,host=a value=1 {start}\nold,cluster=alex,host=a value=2 {}\nclock value=1",
        start + 60
    ));

    let smooth = store.answer(&json!({"metric": "load_avg", "host": "a"}), start, now());
    assert_eq!(
        (store.load("a", start), &smooth["data"], store.count("dropped")),
        (json!([1.0, 2.0]), &json!([1.0, 1.5]), 1)
    );
    assert!(
        store
            .call("POST /api/write", "old,cluster=alex value=1")
            .body
            .contains("load,cluster=alex: there is no hostname")
    );
}

#[test]
fn an_agent_with_the_sink_is_a_store_across_reloads_and_kills() {
    let port = free_port();
    let start = now() - 3600;
    let sink = json!({"type": "store", "config": config(port), "cluster": "alex"});
    let mut agent =
        TestAgent::new(json!({"receivers": {"in": {"durable": true}}, "sinks": {"out": null, "db": sink}})).started();
    let wait_for_load = |steps: std::ops::Range<i64>| {
        let query =
            json!({"cluster": "alex", "from": start, "to": now(), "queries": [{"metric": "load", "host": "a"}]});
        wait_until(&format!("the samples {steps:?}"), || {
            let Some(reply) = request(port, "GET /api/query", &[], query.to_string()) else { return false };
            let Ok(answer) = serde_json::from_str::<Value>(&reply.body) else { return false };
            answer["results"][0][0]["data"] == minute_values(steps.clone())
        });
    };

    agent.write(minute_lines("load,hostname=a", start, 0..5));
    wait_for_load(0..5);

    assert!(agent.configure(&json!({"sinks": {"db": {"config": {"metrics": {"more": {"frequency": 1}}}}}})).reload());
    agent.write(minute_lines("load,hostname=a", start, 5..9));
    agent.kill();
    agent.start();
    wait_for_load(0..9);
    assert_eq!(agent.stop(), 0);
}

/// Returns the changes to a store's configuration that subscribe it to `metrics.>`, with `subscription` merged into
/// that entry.
fn subscription_config(nats: &NatsTestServer, subscription: Value) -> Value {
    let subscription = merged(json!({"subscribe-to": "metrics.>", "cluster-tag": "alex"}), &subscription);
    let server = json!({"address": format!("nats://{}", nats.0.address()), "username": "", "creds-file-path": ""});
    json!({"nats": server, "metric-store": {"nats-subscriptions": [subscription]}})
}

#[test]
fn a_subscription_logs_in_and_gives_its_cluster() {
    let nats = NatsTestServer::start("authorization { user: ada, password: secret }");
    let start = now() - 600;
    let store = TestStore::running(&merged(
        subscription_config(&nats, json!({})),
        &json!({"nats": {"username": "ada", "password": "secret"}}),
    ));
    let node = TestAgent::with_sink(nats.sink(json!({"user": "ada", "password": "secret"}))).started();
    wait_until("the samples", || {
        node.write(minute_lines("load,hostname=a", start, 0..3));
        store.load("a", start) == minute_values(0..3)
    });
}

#[test]
fn replicas_fed_by_jetstream_miss_nothing_though_one_is_killed() {
    let nats = NatsTestServer::with_jetstream();
    let start = now() - 86_400;
    let stream = json!({"jetstream": {"stream": "METRICS", "subjects": ["metrics.>"]}});
    let replica = |name: &str| {
        TestStore::running(&subscription_config(
            &nats,
            merged(stream.clone(), &json!({"jetstream": {"consumer": name, "ack_wait": "1s"}})),
        ))
    };
    let steady = replica("steady");
    let mut killed = replica("shaky");
    let node = TestAgent::with_sink(nats.sink(merged(stream.clone(), &json!({"batch_size": 5})))).started();

    for round in 0..5 {
        node.write(minute_lines(&load_series("a"), start, 200 * round..200 * (round + 1)));
        killed.wait_for_count("stored", 1);
        killed.kill().start();
    }

    for store in [&steady, &killed] {
        wait_until("every sample", || store.load("a", start) == minute_values(0..1000));
    }
    killed
        .stop()
        .configure(&subscription_config(&nats, stream))
        .dir
        .run(&["store", "check"])
        .expect(2, &["name a \"consumer\""]);
}
