//! Tests that a relay on several threads does what it does on one.
//!
//! A relay is an agent that passes on the messages that it receives.

use ccrt_api::PartKind::{Guest, Receiver, Router, Sink};
use serde_json::{Value, json};

use crate::http::request;
use crate::numbered::{EPOCH, assert_numbers, numbers_in};
use crate::support::guest_path;
use crate::test_agent::TestAgent;

/// The number of senders that write at the same time.
const SENDERS: u64 = 6;

/// The number of requests that each sender makes.
const REQUESTS: u64 = 20;

/// The number of lines in each request.
const LINES: u64 = 50;

/// Returns rules that drop the messages named `not_TAG`, and give the tag `tag` to those with even values.
fn rules(tag: &str) -> Value {
    json!({"process_messages": {
        "drop_messages": [format!("not_{tag}")],
        "add_tags_if": [{"if": "value % 2 == 0", "key": tag, "value": "even"}],
    }})
}

/// Returns an agent that doesn't run yet, with `threads` threads, a small series table, and rules in its receiver, its
/// router and its second sink `b`.
fn relay(threads: usize) -> TestAgent {
    let mut second = rules("sink");
    second["type"] = "stdout".into();
    second["output_file"] = "b.lp".into();
    second["meta_as_tags"] = json!(["source"]);

    let parts = json!({"receivers": {"in": rules("receiver")}, "router": rules("router"), "sinks": {"b": second}});
    let mut agent = TestAgent::new(parts);
    agent.configure(&json!({"main": {"threads": threads, "max_series": 200}}));
    agent
}

/// Returns the number of the agent's worker threads, which are named `lane`.
fn worker_threads(agent: &TestAgent) -> usize {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", agent.pid().as_raw_nonzero())).unwrap().flatten();
    tasks.filter(|task| std::fs::read(task.path().join("comm")).is_ok_and(|name| name == b"lane\n")).count()
}

/// Sends all requests of one sender. Each request is for another host, so that a sender's requests meet all threads.
fn send(port: u16, sender: u64) {
    for number in 0..REQUESTS {
        let line = |value| format!("s{sender},hostname=h{number} value={value}i {}\n", EPOCH + value);
        let body: String = (number * LINES..(number + 1) * LINES).map(line).collect();
        assert_eq!(request(port, "POST /", &[], body).unwrap().status, 200);
    }
}

#[test]
fn output_replies_and_counts_are_those_of_one_thread() {
    let outcome = |threads| {
        let mut agent = relay(threads).started();
        send(agent.port, 0);
        let odd = "not_receiver value=1 1\nnot_router value=1 1\nnot_sink value=2 1\njunk\ne event=\"x\" 2\n";
        let reply = agent.post("/", &[], odd);

        let counts = [
            agent.counts(Receiver, "in", ["received", "refused", "dropped"]),
            agent.counts(Router, "router", ["received", "dropped", "added"]),
            agent.counts(Guest, "rules@router", ["received", "dropped", "failed"]),
            agent.counts(Sink, "b", ["received", "dropped", "lost"]),
        ];
        assert_eq!((worker_threads(&agent), agent.stop()), (if threads == 1 { 0 } else { threads }, 0));
        (counts, reply.status, reply.body, agent.dir.read("out.lp"), agent.dir.read("b.lp"))
    };

    let alone = outcome(1);
    assert_eq!(alone.0, [[1005, 1, 1], [1003, 1, 0], [1003, 1, 0], [1001, 1, 0]]);
    assert!(outcome(3) == alone);
}

#[test]
fn no_senders_lines_are_lost_doubled_or_reordered_across_reloads() {
    let mut agent = relay(3);
    agent.configure(&json!({"receivers": {"in": {"durable": true}}})).start();
    let port = agent.port;
    std::thread::scope(|scope| {
        let senders: Vec<_> = (0..SENDERS).map(|sender| scope.spawn(move || send(port, sender))).collect();
        // The router is reloaded at least once, and then for as long as a sender is at work.
        for turn in 0..20 {
            if turn > 0 && senders.iter().all(|sender| sender.is_finished()) {
                break;
            }
            assert!(agent.configure(&json!({"router": rules(&format!("turn{turn}"))})).reload());
        }
    });
    assert_eq!(agent.counts(Router, "router", ["received"]), [SENDERS * REQUESTS * LINES]);
    assert_eq!(agent.stop(), 0);

    for file in ["out.lp", "b.lp"] {
        let text = agent.dir.read(file);
        for sender in 0..SENDERS {
            let name = format!("s{sender},");
            let own: String = text.split_inclusive('\n').filter(|line| line.starts_with(&name)).collect();
            assert_numbers(&numbers_in(&own), 0..REQUESTS * LINES);
        }
    }
}

#[test]
fn a_module_still_sees_every_sample_of_a_series() {
    let router = json!({"process_messages": {"modules": ["rate"]}});
    let config = json!({"main": {"threads": 2}, "modules": {"rate": {"path": guest_path("rate")}}, "router": router});
    let mut agent = TestAgent::new(config).started();
    agent.write("a,hostname=a value=1.5 1700000000\nbytes,hostname=h value=10i 1700000000");
    agent.write("b,hostname=b value=1.5 1700000010\nbytes,hostname=h value=60i 1700000010");
    assert_eq!(agent.stop(), 0);
    assert!(agent.dir.read("out.lp").contains("bytes_rate,hostname=h value=5 "), "{}", agent.dir.read("out.lp"));
}
