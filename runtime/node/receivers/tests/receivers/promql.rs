//! The receiver `promql`, and with it the schedule and the mapping that the bridges share.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use ccrt_message::Message;
use serde_json::{Value, json};

use crate::harness::{Run, assert_every_step, assert_problems, brisk, example, has, value_of, with};
use crate::mock::{Answer, Call, Mock, answer, post};
use crate::process::{Server, wait_for};
use crate::servers;

const KIND: &str = "PromQLReceiver";

/// Asks for a series whose value is its time.
fn clock(url: &str) -> Value {
    json!({"type": "promql", "url": url, "timeout": "2m", "tags": {"hostname": "n1"}, "metrics": {"clock": "vector(time())"}})
}

fn wait_for_the_present(run: &Run) -> Vec<Message> {
    let now = ccrt_system::now();
    run.wait(|messages| messages.last().is_some_and(|last| last.time > now))
}

/// The steps of a request, in milliseconds.
fn steps_of(call: &Call) -> Vec<i64> {
    let form = call.form();
    let [start, end] = ["start", "end"].map(|key| form[key].replace('.', "").parse::<i64>().unwrap());
    (start..=end).step_by(form["step"].trim_end_matches("ms").parse().unwrap()).collect()
}

/// A series for each set of labels, with the value 2 at each step.
fn matrix(call: &Call, labels: &[Value]) -> Answer {
    let values: Vec<_> = steps_of(call).into_iter().map(|step| json!([step as f64 / 1e3, "2"])).collect();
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
    let run = Run::start(&with(&brisk(&example("prometheus")), json!({"url": server.url()})));
    run.wait(|messages| {
        ["cpu_load", "cpu_user", "mem_used", "net_bw", "cpu_power"].iter().all(|name| has(messages, name))
    });
    let tags = "cluster=mycluster,hostname=127.0.0.1,type=node";
    assert!(run.lines(KIND).iter().all(|line| line.contains(tags)));
    assert!(run.lines(KIND).contains(&format!("net_bw,{tags} [unit=bytes/s] 0")));
    assert_eq!(run.refused(), 0);
}

fn survives_an_outage(mut server: Server, entry: &Value) {
    let run = Run::start(&with(&brisk(&clock(&server.url())), entry.clone()));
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
    survives_an_outage(servers::prometheus(&[], json!({})), &json!({}));
}

#[test]
fn an_outage_of_victoria_metrics_costs_no_step_and_repeats_none() {
    survives_an_outage(servers::victoria_metrics(), &json!({"delay": "1m"}));
}

#[test]
fn backfills_from_victoria_metrics() {
    let server = servers::victoria_metrics();
    let start = (ccrt_system::now() / 60_000_000_000 - 100) * 60_000;
    let sample = |minute: i64| format!("node_load1{{instance=\"n1:9100\"}} {minute} {}\n", start + minute * 60_000);
    assert_eq!(post(server.port, "/api/v1/import/prometheus", &[], String::from_iter((0..80).map(sample))).0, 204);
    let entry = json!({"type": "promql", "url": server.url(), "backfill": "3h", "metrics": {"cpu_load": "node_load1"}});
    let messages = wait_for("the samples to be searchable", || {
        server.get("/internal/force_flush");
        Some(Run::once(&entry).messages()).filter(|all| all.len() >= 80 && all[0].time == start * 1_000_000)
    });
    for (minute, message) in (0..80).zip(&messages) {
        assert_eq!((message.time, value_of(message)), ((start + minute * 60_000) * 1_000_000, minute as f64));
        assert_eq!(message.series().to_string(), "cpu_load,hostname=n1,type=node");
    }
}

#[test]
fn a_query_that_prometheus_refuses_costs_no_other() {
    let server = servers::prometheus(&[], json!({}));
    let run = Run::once(&with(&clock(&server.url()), json!({"metrics": {"bad": "sum(", "good": "1 + 1 # & ="}})));
    assert_eq!(run.lines(KIND), ["good,hostname=n1,type=node 2"]);
    run.assert_failure("bad: 400 Bad Request");
    run.assert_failure("parse error");
}

#[test]
fn the_mapping() {
    let mock = Mock::start(|call| {
        let series =
            |cpu| json!({"instance": "n1.example.org:9100", "node": "m1.example.org", "cpu": cpu, "rack": "r7"});
        matrix(call, &[series("0"), series("1"), json!({"cpu": "2"})])
    });
    let run = Run::once(&json!({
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
        run.lines(KIND),
        [
            "alike,cluster=a,hostname=n1,rack=r7,type=node 2",
            "each,cluster=a,hostname=n1,rack=r7,type=hwthread,type-id=0 [unit=W] 0.5",
            "each,cluster=a,hostname=n1,rack=r7,type=hwthread,type-id=1 [unit=W] 0.5",
            "other,cluster=b,hostname=m1.example.org,rack=r7,type=node 2",
        ]
    );
    assert_eq!(run.refused(), 5, "three have no host, and two are like another");
    assert!(mock.calls().iter().all(|call| call.path == "/select/0/api/v1/query_range"));
    assert!(mock.calls().iter().any(|call| call.form()["query"] == "first\nsecond"));
    assert_eq!(mock.most_at_once(), 1);
}

#[test]
fn the_step_is_the_latest_multiple_of_the_interval_before_the_delay() {
    let mock = Mock::start(|call| matrix(call, &[json!({})]));
    let step_now = || (ccrt_system::now() / 1_000_000_000 - 3600) / 20 * 20 * 1_000_000_000;
    let before = step_now();
    let run = Run::once(&with(&clock(&mock.url()), json!({"interval": "20s", "delay": "1h"})));
    let [message] = &run.messages()[..] else { panic!("one poll gives one step") };
    assert!((before..=step_now()).contains(&message.time) && message.time % 20_000_000_000 == 0);
}

#[test]
fn steps_that_are_too_many_for_one_reply_come_one_by_one() {
    let mock = Mock::start(|call| matrix(call, &[json!({})]));
    let run = Run::once(&with(&brisk(&clock(&mock.url())), json!({"backfill": "2s", "max_body_size": 200})));
    assert_every_step(&run.messages());
    assert_eq!((run.messages().len(), run.is_failing()), (21, false));
}

#[test]
fn steps_beyond_the_catch_up_are_skipped_and_counted() {
    let is_up = Arc::new(AtomicBool::new(false));
    let switch = is_up.clone();
    let mock =
        Mock::start(move |call| if is_up.load(SeqCst) { matrix(call, &[json!({})]) } else { answer(200, "<html>") });
    let run = Run::start(&with(&brisk(&clock(&mock.url())), json!({"max_catch_up": "300ms"})));
    wait_for("a skipped step", || (run.refused() > 0).then_some(()));
    switch.store(true, SeqCst);
    wait_for_the_present(&run);
    let run = run.stop();
    let first = steps_of(&mock.calls()[0])[0];
    let last = run.messages().last().unwrap().time / 1_000_000;
    let steps = (last - first) as u64 / 100 + 1;
    assert!((run.messages().len() as u64) < steps && run.messages().len() as u64 + run.refused() >= steps);
    assert!(run.log()[0].contains("the reply isn't a query's result: <html>"));
}

#[test]
fn a_refused_step_is_skipped_only_if_the_server_answers_others() {
    let calls = AtomicUsize::new(0);
    let faulty = OnceLock::new();
    let mock = Mock::start(move |call| {
        let faulty = faulty.get_or_init(|| steps_of(call)[2]);
        // For three polls, each of which asks for all steps, for the first, and for the latest.
        let is_ill = calls.fetch_add(1, SeqCst) < 9;
        if is_ill || steps_of(call).contains(faulty) { answer(422, "no") } else { matrix(call, &[json!({})]) }
    });
    let run = Run::start(&with(&brisk(&clock(&mock.url())), json!({"backfill": "1s"})));
    let messages = wait_for_the_present(&run);
    let first = steps_of(&mock.calls()[0])[0];
    assert_eq!(Vec::from_iter(messages[..3].iter().map(|message| message.time / 1_000_000 - first)), [0, 100, 300]);
    assert_every_step(&messages[2..]);
    assert_eq!(run.refused(), 1);
}

#[test]
fn problems() {
    assert_problems(
        &clock("http://127.0.0.1:9090"),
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
