//! Tests the receiver `promql`, and with it the schedule and the mapping that the bridges share.
//!
//! A bridge is a receiver that brings in another database's metrics. A step is one of the times, an interval apart, at
//! which a query is evaluated.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use ccrt_message::Message;
use serde_json::{Value, json};

use crate::harness::{
    ReceiverRun, assert_config_errors, assert_every_step, bridge_example, has_metric, value_of, with, with_fast_steps,
};
use crate::mock::{MockUpstream, UpstreamReply, UpstreamRequest, answer, post};
use crate::process::{ExternalServer, wait_for, wait_until};
use crate::servers;

/// The start of the meta `source` of the receiver's messages.
const SOURCE_PREFIX: &str = "PromQLReceiver";

/// Returns the configuration of a receiver that asks for a series whose value is its time.
fn clock_entry(url: &str) -> Value {
    json!({
        "type": "promql", "url": url, "timeout": "2m",
        "tags": {"hostname": "n1"}, "metrics": {"clock": "vector(time())"},
    })
}

/// Waits until the receiver has delivered a step that is still in the future, and returns all messages.
fn wait_for_the_present(run: &ReceiverRun) -> Vec<Message> {
    let now = ccrt_system::now();
    run.wait(|messages| messages.last().is_some_and(|last| last.time > now))
}

/// Returns the steps that a request asks for, in milliseconds since 1970.
fn steps_of(request: &UpstreamRequest) -> Vec<i64> {
    let form = request.form();
    // The times are seconds with three decimals, so without the point they are milliseconds.
    let start: i64 = form["start"].replace('.', "").parse().unwrap();
    let end: i64 = form["end"].replace('.', "").parse().unwrap();
    let interval = form["step"].trim_end_matches("ms").parse().unwrap();
    (start..=end).step_by(interval).collect()
}

/// Returns a reply that has a series for each set of labels, with the value 2 at each step.
fn matrix(request: &UpstreamRequest, labels: &[Value]) -> UpstreamReply {
    let values: Vec<_> = steps_of(request).into_iter().map(|step| json!([step as f64 / 1e3, "2"])).collect();
    let result: Vec<_> = labels.iter().map(|labels| json!({"metric": labels, "values": values})).collect();
    answer(200, json!({"status": "success", "data": {"resultType": "matrix", "result": result}}).to_string())
}

#[test]
fn the_example_reads_node_exporter_through_prometheus() {
    let exporter = servers::node_exporter(
        "node_network_receive_bytes_total{device=\"ib0\"} 1\nnode_network_transmit_bytes_total{device=\"ib0\"} 1\n\
         node_rapl_package_joules_total{index=\"0\"} 1\n",
    );
    let server = servers::prometheus(&[&exporter], json!({}));
    let run = ReceiverRun::start(&with(&with_fast_steps(&bridge_example("prometheus")), json!({"url": server.url()})));
    run.wait(|messages| {
        ["cpu_load", "cpu_user", "mem_used", "net_bw", "cpu_power"].iter().all(|name| has_metric(messages, name))
    });
    let tags = "cluster=mycluster,hostname=127.0.0.1,type=node";
    assert!(run.lines(SOURCE_PREFIX).iter().all(|line| line.contains(tags)));
    assert!(run.lines(SOURCE_PREFIX).contains(&format!("net_bw,{tags} [unit=bytes/s] 0")));
    assert_eq!(run.refused(), 0);
}

/// Checks that no step is lost or repeated when `server` restarts and the sinks are then full for a while.
fn assert_survives_an_outage(mut server: ExternalServer, changes: &Value) {
    let run = ReceiverRun::start(&with(&with_fast_steps(&clock_entry(&server.url())), changes.clone()));
    run.wait(|messages| !messages.is_empty());
    server.kill();
    run.wait_until_failing(true);
    server.start();
    run.while_full(|| ());
    let count = run.messages().len();
    let messages = run.wait(|messages| messages.len() > count + 10);
    assert_every_step(&messages);
    for message in messages.iter() {
        assert_eq!((value_of(message) * 1e3).round() as i64, message.time / 1_000_000);
    }
    run.wait_until_failing(false);
}

#[test]
fn an_outage_of_prometheus_costs_no_step_and_repeats_none() {
    assert_survives_an_outage(servers::prometheus(&[], json!({})), &json!({}));
}

#[test]
fn an_outage_of_victoria_metrics_costs_no_step_and_repeats_none() {
    assert_survives_an_outage(servers::victoria_metrics(), &json!({"delay": "1m"}));
}

#[test]
fn backfills_from_victoria_metrics() {
    let server = servers::victoria_metrics();
    let start = (ccrt_system::now() / 60_000_000_000 - 100) * 60_000;
    let sample = |minute: i64| format!("node_load1{{instance=\"n1:9100\"}} {minute} {}\n", start + minute * 60_000);
    assert_eq!(post(server.port, "/api/v1/import/prometheus", &[], String::from_iter((0..80).map(sample))).status, 204);
    let entry = json!({"type": "promql", "url": server.url(), "backfill": "3h", "metrics": {"cpu_load": "node_load1"}});
    let messages = wait_for("the samples to be searchable", || {
        server.get("/internal/force_flush");
        let messages = ReceiverRun::once(&entry).messages();
        let is_complete = messages.len() >= 80 && messages[0].time == start * 1_000_000;
        is_complete.then_some(messages)
    });
    for (minute, message) in (0..80).zip(&messages) {
        assert_eq!((message.time, value_of(message)), ((start + minute * 60_000) * 1_000_000, minute as f64));
        assert_eq!(message.series().to_string(), "cpu_load,hostname=n1,type=node");
    }
}

#[test]
fn a_query_that_prometheus_refuses_costs_no_other() {
    let server = servers::prometheus(&[], json!({}));
    let run = ReceiverRun::once(&with(
        &clock_entry(&server.url()),
        json!({"metrics": {"bad": "sum(", "good": "1 + 1 # & ="}}),
    ));
    assert_eq!(run.lines(SOURCE_PREFIX), ["good,hostname=n1,type=node 2"]);
    run.assert_failure("bad: 400 Bad Request");
    run.assert_failure("parse error");
}

#[test]
fn labels_become_tags_as_the_mapping_says() {
    let mock = MockUpstream::start(|request| {
        let series =
            |cpu| json!({"instance": "n1.example.org:9100", "node": "m1.example.org", "cpu": cpu, "rack": "r7"});
        matrix(request, &[series("0"), series("1"), json!({"cpu": "2"})])
    });
    let run = ReceiverRun::once(&json!({
        "type": "promql",
        "url": mock.url() + "/select/0/",
        "fanout": 1,
        "strip_domain": true,
        "tags": {"cluster": "a"},
        "labels": {"rack": "rack"},
        "metrics": {
            "alike": ["first", "second"],
            "each": {"query": "q", "scale": 0.25, "unit": "W", "tags": {"type": "hwthread"}, "labels": {"cpu": "type-id"}},
            "other": {"query": "q", "hostname_label": "node", "strip_domain": false, "tags": {"cluster": "b"}},
        },
    }));
    assert_eq!(
        run.lines(SOURCE_PREFIX),
        [
            "alike,cluster=a,hostname=n1,rack=r7,type=node 2",
            "each,cluster=a,hostname=n1,rack=r7,type=hwthread,type-id=0 [unit=W] 0.5",
            "each,cluster=a,hostname=n1,rack=r7,type=hwthread,type-id=1 [unit=W] 0.5",
            "other,cluster=b,hostname=m1.example.org,rack=r7,type=node 2",
        ]
    );
    assert_eq!(run.refused(), 5, "three have no host, and two are like another");
    assert!(mock.requests().iter().all(|request| request.path == "/select/0/api/v1/query_range"));
    assert!(mock.requests().iter().any(|request| request.form()["query"] == "first\nsecond"));
    assert_eq!(mock.most_at_once(), 1);
}

#[test]
fn the_step_is_the_latest_multiple_of_the_interval_before_the_delay() {
    let mock = MockUpstream::start(|request| matrix(request, &[json!({})]));
    let step_now = || (ccrt_system::now() / 1_000_000_000 - 3600) / 20 * 20 * 1_000_000_000;
    let before = step_now();
    let run = ReceiverRun::once(&with(&clock_entry(&mock.url()), json!({"interval": "20s", "delay": "1h"})));
    let [message] = &run.messages()[..] else { panic!("one poll gives one step") };
    assert!((before..=step_now()).contains(&message.time) && message.time % 20_000_000_000 == 0);
}

#[test]
fn steps_that_are_too_many_for_one_reply_come_one_by_one() {
    let mock = MockUpstream::start(|request| matrix(request, &[json!({})]));
    let run = ReceiverRun::once(&with(
        &with_fast_steps(&clock_entry(&mock.url())),
        json!({"backfill": "2s", "max_body_size": 200}),
    ));
    assert_every_step(&run.messages());
    assert_eq!((run.messages().len(), run.is_failing()), (21, false));
}

#[test]
fn steps_beyond_the_catch_up_are_skipped_and_counted() {
    let is_up = Arc::new(AtomicBool::new(false));
    let switch = is_up.clone();
    let mock =
        MockUpstream::start(
            move |request| if is_up.load(SeqCst) { matrix(request, &[json!({})]) } else { answer(200, "<html>") },
        );
    let run = ReceiverRun::start(&with(&with_fast_steps(&clock_entry(&mock.url())), json!({"max_catch_up": "300ms"})));
    wait_until("a skipped step", || run.refused() > 0);
    switch.store(true, SeqCst);
    wait_for_the_present(&run);
    let run = run.stop();
    let first = steps_of(&mock.requests()[0])[0];
    let last = run.messages().last().unwrap().time / 1_000_000;
    let steps = (last - first) as u64 / 100 + 1;
    assert!((run.messages().len() as u64) < steps && run.messages().len() as u64 + run.refused() >= steps);
    assert!(run.log()[0].contains("the reply isn't a query's result: <html>"));
}

#[test]
fn a_refused_step_is_skipped_only_if_the_server_answers_others() {
    let request_count = AtomicUsize::new(0);
    let faulty = OnceLock::new();
    let mock = MockUpstream::start(move |request| {
        let faulty = faulty.get_or_init(|| steps_of(request)[2]);
        // The server refuses everything for three polls. Each asks for all steps, for the first, and for the latest.
        let is_unhealthy = request_count.fetch_add(1, SeqCst) < 9;
        if is_unhealthy || steps_of(request).contains(faulty) {
            answer(422, "no")
        } else {
            matrix(request, &[json!({})])
        }
    });
    let run = ReceiverRun::start(&with(&with_fast_steps(&clock_entry(&mock.url())), json!({"backfill": "1s"})));
    let messages = wait_for_the_present(&run);
    let first = steps_of(&mock.requests()[0])[0];
    assert_eq!(Vec::from_iter(messages[..3].iter().map(|message| message.time / 1_000_000 - first)), [0, 100, 300]);
    assert_every_step(&messages[2..]);
    assert_eq!(run.refused(), 1);
}

#[test]
fn configuration_errors() {
    assert_config_errors(
        &clock_entry("http://127.0.0.1:9090"),
        &[
            (json!({"url": "localhost:9090"}), "url: expected a URL"),
            (json!({"metrics": null}), "\"metrics\" is missing"),
            (json!({"metrics": {}}), "at least one metric"),
            (json!({"metrics": {"a": " "}}), "metrics.a: the query is empty"),
            (json!({"metrics": {"a": {"unit": "W"}}}), "\"query\" is missing"),
            (json!({"metrics": {"a": {"query": "q", "scale": "2"}}}), "scale: expected a number"),
            (json!({"metrics": {"": "q"}}), "the name is empty"),
            (json!({"tags": {"cluster": ""}}), "tags.cluster: the value of tag \"cluster\" is empty"),
        ],
    );
}
