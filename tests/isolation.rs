//! Tests that a slow module delays only the messages that must pass it.
//!
//! The module `m` is the test guest `slow`. At a message called `pause` it waits for a [`Gate`], which the test opens
//! only after it has seen the rest of the agent work. A backlog is the messages that wait for a chain's modules.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use ccrt_api::PartKind::{self, Guest, Receiver, Router, Sink};
use serde_json::{Value, json};

use crate::http::request;
use crate::mock_http::{MockHttpServer, reply_text};
use crate::numbered::{EPOCH, assert_numbers, numbered, numbers_in};
use crate::servers::process::{free_port, wait_for_match, wait_until};
use crate::stamp_guest::upload_metadata;
use crate::support::{guest_path, merged};
use crate::test_agent::TestAgent;

/// A server that answers no request until it is opened.
struct Gate {
    server: MockHttpServer,
    arrivals: Arc<AtomicUsize>,
    is_open: Arc<AtomicBool>,
}

impl Gate {
    fn closed() -> Self {
        let arrivals = Arc::<AtomicUsize>::default();
        let is_open = Arc::<AtomicBool>::default();
        let server = MockHttpServer::answering({
            let arrivals = arrivals.clone();
            let is_open = is_open.clone();
            move |_, _| {
                arrivals.fetch_add(1, SeqCst);
                while !is_open.load(SeqCst) {
                    std::thread::sleep(Duration::from_millis(5));
                }
                Some(reply_text(200, "X: y", ""))
            }
        });
        Self { server, arrivals, is_open }
    }

    /// Returns the entry of a module that pauses at this gate for as long as it takes.
    fn module(&self) -> Value {
        json!({
            "path": guest_path("slow"),
            "config": {"url": self.server.url("/")},
            "grants": {"http": [self.server.url("")]},
            "limits": {"call": "10m"},
        })
    }

    fn wait_for_guest(&self) {
        wait_until("the guest to pause", || self.arrivals.load(SeqCst) > 0);
    }

    fn open(&self) {
        self.is_open.store(true, SeqCst);
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.open();
    }
}

/// Returns the keys that give a receiver, a sink or the router the module `m`.
fn with_module() -> Value {
    json!({"process_messages": {"modules": ["m"]}})
}

/// Returns a sink that writes to `slow.lp` through the module `m`.
fn slow_sink() -> Value {
    merged(with_module(), &json!({"type": "stdout", "output_file": "slow.lp"}))
}

fn http_receiver(port: u16) -> Value {
    json!({"type": "http", "address": "127.0.0.1", "port": port})
}

/// Returns the numbered line 0 under the name `pause`.
fn pause_line() -> String {
    format!("pause,hostname=h value=0i {EPOCH}\n")
}

fn post(port: u16, lines: String) -> u16 {
    request(port, "POST /", &[], lines).unwrap().status
}

fn wait_until_behind(agent: &TestAgent, kind: PartKind, name: &str) {
    wait_until("a backlog", || agent.failure_of(kind, name).as_deref() == Some("its modules are behind"));
}

/// Returns the values of the lines of `file` that start with `start`.
fn numbers_of(agent: &TestAgent, file: &str, start: &str) -> Vec<u64> {
    let text = agent.dir.read(file);
    let lines = text.split_inclusive('\n').filter(|line| line.starts_with(start) && line.ends_with('\n'));
    numbers_in(&lines.collect::<String>())
}

fn module_threads(agent: &TestAgent) -> usize {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", agent.pid().as_raw_nonzero())).unwrap().flatten();
    tasks.filter(|task| std::fs::read(task.path().join("comm")).is_ok_and(|name| name == b"module\n")).count()
}

#[test]
fn a_blocked_receiver_refuses_its_own_senders_and_delays_nobody_else() {
    let gate = Gate::closed();
    let port = free_port();
    let slow = merged(http_receiver(port), &with_module());
    let mut agent = TestAgent::new(json!({"modules": {"m": gate.module()}, "receivers": {"slow": slow}})).started();

    // The module has the first request, so that is confirmed rather than left to time out. Later ones are refused.
    let reply = request(port, "POST /", &[], pause_line() + "junk\n").unwrap();
    assert_eq!((reply.status, reply.header_values("ccrt-refused")), (400, vec!["1"]));
    wait_until_behind(&agent, Receiver, "slow");
    std::thread::scope(|scope| {
        let senders: Vec<_> = (0..20).map(|_| scope.spawn(|| post(port, "refused value=1i".into()))).collect();
        agent.write("other value=7i");
        assert!(agent.configure(&json!({"collectors": {"loadavg": {}}})).reload());
        agent.wait_for_lines(6);
        assert!(senders.into_iter().all(|sender| sender.join().unwrap() == 503));
    });
    assert_eq!(agent.counts(Receiver, "slow", ["received", "refused", "backlog"]), [1, 1, 1]);

    gate.open();
    assert_eq!(post(port, "later value=8i".into()), 200);
    assert_eq!((agent.failure_of(Receiver, "slow"), agent.stop()), (None, 0));
    let counts = ["other", "pause", "refused", "later"].map(|name| numbers_of(&agent, "out.lp", name).len());
    assert_eq!(counts, [1, 1, 0, 1]);
}

#[test]
fn every_request_behind_a_slow_module_is_taken_once_or_refused() {
    let module = json!({"path": guest_path("slow"), "config": {"sleep_ms": 400}, "limits": {"call": "60s"}});
    for place in [json!({"receivers": {"in": with_module()}}), json!({"router": with_module()})] {
        let mut agent = TestAgent::new(merged(json!({"modules": {"m": module}}), &place)).started();
        let port = agent.port;
        let start = Barrier::new(30);
        let statuses: Vec<_> = std::thread::scope(|scope| {
            let send = |number| {
                start.wait();
                post(port, format!("pause value={number}i\nsecond value={number}i\n"))
            };
            let senders: Vec<_> = (0..30).map(|number| scope.spawn(move || send(number))).collect();
            senders.into_iter().map(|sender| sender.join().unwrap()).collect()
        });
        assert_eq!(agent.stop(), 0);

        assert!(statuses.contains(&200) && statuses.contains(&503), "{statuses:?}");
        let taken: Vec<u64> = (0..30).filter(|&number| statuses[number as usize] == 200).collect();
        for name in ["pause", "second"] {
            let mut numbers = numbers_of(&agent, "out.lp", name);
            numbers.sort_unstable();
            assert_eq!(numbers, taken);
        }
    }
}

#[test]
fn a_blocked_sink_delays_no_other_and_catches_up_in_order() {
    let gate = Gate::closed();
    let mut agent = TestAgent::new(json!({"modules": {"m": gate.module()}, "sinks": {"slow": slow_sink()}})).started();
    agent.write(pause_line());
    gate.wait_for_guest();
    wait_until_behind(&agent, Sink, "slow");
    for first in (1..1000).step_by(10) {
        agent.write(numbered(first..first + 10));
    }
    assert_numbers(&numbers_in(&agent.wait_for_lines(1001)), 0..1001);
    assert_eq!(agent.counts(Sink, "slow", ["backlog", "received", "queued", "lost"]), [1001, 1001, 1001, 0]);

    gate.open();
    assert_eq!(agent.stop(), 0);
    assert_numbers(&numbers_in(&agent.dir.read("slow.lp")), 0..1001);
}

#[test]
fn a_full_backlog_loses_whole_requests_to_its_own_sink_and_counts_them() {
    let gate = Gate::closed();
    let sink = merged(slow_sink(), &json!({"queue_size": "64KiB"}));
    let mut agent = TestAgent::new(json!({"modules": {"m": gate.module()}, "sinks": {"slow": sink}})).started();
    agent.write(pause_line());
    for first in (1..10_000).step_by(500) {
        agent.write(numbered(first..first + 500));
    }
    agent.wait_for_log("sink slow: its modules are behind, so new messages are lost");
    let [backlog, received, lost] = agent.counts(Sink, "slow", ["backlog", "received", "lost"]);
    assert!(backlog % 500 == 1 && backlog < 3000, "{backlog}");
    assert_eq!([received, lost], [10_001, 10_001 - backlog]);

    gate.open();
    assert_eq!(agent.stop(), 1);
    assert_numbers(&numbers_in(&agent.dir.read("out.lp")), 0..10_001);
    assert_numbers(&numbers_in(&agent.dir.read("slow.lp")), 0..backlog);
}

#[test]
fn senders_wait_for_a_blocked_module_that_every_message_must_pass() {
    let only_sink = json!({"sinks": {"out": with_module()}});
    for (place, kind, name) in [(only_sink, Sink, "out"), (json!({"router": with_module()}), Router, "router")] {
        let gate = Gate::closed();
        let mut agent = TestAgent::new(merged(json!({"modules": {"m": gate.module()}}), &place)).started();
        agent.write(pause_line());
        wait_until_behind(&agent, kind, name);
        assert_eq!(post(agent.port, numbered(1..10)), 503);
        assert_eq!(agent.counts(Sink, "out", ["received", "queued", "delivered"]), [1, 1, 0]);

        gate.open();
        agent.write(numbered(1..10));
        assert_eq!(agent.stop(), 0);
        assert_numbers(&numbers_in(&agent.dir.read("out.lp")), 0..10);
    }
}

#[test]
fn a_durable_sender_is_answered_only_when_its_lines_have_passed_the_modules() {
    let in_sink = json!({"sinks": {"slow": slow_sink()}});
    for (place, file) in [(in_sink, "slow.lp"), (json!({"receivers": {"in": with_module()}}), "out.lp")] {
        let gate = Gate::closed();
        let config = json!({"modules": {"m": gate.module()}, "receivers": {"in": {"durable": true}}});
        let agent = TestAgent::new(merged(config, &place)).started();
        std::thread::scope(|scope| {
            let sender = scope.spawn(|| (post(agent.port, pause_line()), agent.dir.read(file)));
            gate.wait_for_guest();
            // These take longer than the time after which a sender that isn't durable has its answer.
            wait_until("a refusal", || {
                agent.client().status().unwrap().parts.iter().any(|part| part.failure.is_some())
            });
            assert_eq!([post(agent.port, numbered(1..2)), post(agent.port, numbered(1..2))], [503; 2]);
            assert!(!sender.is_finished());

            gate.open();
            let (status, written) = sender.join().unwrap();
            assert_eq!((status, numbers_in(&written)), (200, vec![0]));
        });
    }
}

#[test]
fn a_blocked_aggregator_delays_no_sender_and_no_other_aggregator() {
    for trigger in ["pause", "pause_in_select"] {
        let gate = Gate::closed();
        let aggregates = json!([
            {"module": "m", "include_received": true},
            {"module": "quick", "include_received": true},
            {"name": "builtin", "if": "name == 'n'", "function": "len(values)", "include_received": true},
        ]);
        let mut agent = TestAgent::new(json!({
            "main": {"interval": "1s"},
            "modules": {"m": gate.module(), "quick": {"path": guest_path("slow"), "config": {"label": "quick"}}},
            "router": {"interval_aggregates": aggregates, "process_messages": {"drop_messages": ["n"]}},
        }))
        .started();
        let total = |agent: &TestAgent, name| numbers_of(agent, "out.lp", name).iter().sum::<u64>();

        agent.write(format!("{trigger} value=1i"));
        gate.wait_for_guest();
        agent.write(numbered(0..100));
        wait_until("the others", || total(&agent, "quick") == 101 && agent.dir.read("out.lp").contains("builtin"));
        assert_eq!(total(&agent, "samples"), 0);

        gate.open();
        wait_until("the late results", || total(&agent, "samples") == 101);
        assert_eq!((agent.counts(Guest, "m@aggregates.received", ["failed"]), agent.stop()), ([0], 0));
    }
}

#[test]
fn an_aggregator_that_is_far_behind_skips_whole_intervals_and_recovers() {
    let gate = Gate::closed();
    let router = json!({"interval_aggregates": [{"module": "m", "include_received": true}]});
    let config = json!({"main": {"interval": "20ms"}, "modules": {"m": gate.module()}, "router": router});
    let agent = TestAgent::new(config).started();
    agent.write(pause_line());
    gate.wait_for_guest();
    agent.wait_for_log("m@aggregates.received: it is behind");
    agent.wait_for_count(Guest, "m@aggregates.received", "failed", 1);
    agent.write(numbered(0..5));

    gate.open();
    wait_until("the recovery", || agent.failure_of(Guest, "m@aggregates.received").is_none());
    wait_until("new results", || {
        agent.write(numbered(0..1000));
        numbers_of(&agent, "out.lp", "samples").len() > 1
    });
    let results = numbers_of(&agent, "out.lp", "samples");
    assert!(results[0] == 1 && results[1].is_multiple_of(1000), "{results:?}");
}

#[test]
fn an_aggregator_skips_an_interval_only_while_too_many_samples_wait() {
    let gate = Gate::closed();
    let module = merged(gate.module(), &json!({"limits": {"memory": "4MiB"}}));
    let router = json!({
        "interval_aggregates": [{"module": "m", "include_received": true}],
        "process_messages": {"drop_messages": ["e"]},
    });
    let config = json!({"main": {"interval": "1h"}, "modules": {"m": module}, "router": router});
    let agent = TestAgent::new(config).started();
    let write_six_megabytes = || {
        for _ in 0..120 {
            agent.write(format!("e event=\"{}\"\n", "x".repeat(1000)).repeat(50));
        }
    };
    write_six_megabytes();
    assert_eq!(agent.failure_of(Guest, "m@aggregates.received"), None);

    agent.write("pause_in_select value=1");
    gate.wait_for_guest();
    write_six_megabytes();
    assert_eq!(agent.failure_of(Guest, "m@aggregates.received").as_deref(), Some("it is behind"));
}

#[test]
fn a_reload_replaces_or_removes_a_blocked_module_and_keeps_its_backlog() {
    let changes = [
        (json!({"modules": {"m": {"config": {"label": "new"}}}}), "n,by=new,", 1),
        (json!({"modules": {"m": {"parallel": true}}}), "n,hostname", 2),
        (json!({"sinks": {"slow": {"process_messages": null}}}), "n,hostname", 0),
    ];
    for (change, start, threads) in changes {
        let gate = Gate::closed();
        let config = json!({"main": {"threads": 2}, "modules": {"m": gate.module()}, "sinks": {"slow": slow_sink()}});
        let mut agent = TestAgent::new(config).started();
        agent.write(pause_line());
        gate.wait_for_guest();
        agent.write(numbered(1..100));
        assert!(agent.configure(&change).reload());
        agent.write(numbered(100..200));

        gate.open();
        agent.wait_for_count(Sink, "slow", "delivered", 200);
        wait_for_match("the threads", || module_threads(&agent), |&count| count == threads);
        assert_eq!(agent.stop(), 0);
        assert_numbers(&numbers_in(&agent.dir.read("slow.lp")), 0..200);
        assert_numbers(&numbers_of(&agent, "slow.lp", start), 1..200);
    }
}

#[test]
fn a_removed_sink_and_a_removed_receiver_still_finish_their_backlogs() {
    let gate = Gate::closed();
    let port = free_port();
    let receivers = json!({"slow": merged(http_receiver(port), &with_module())});
    let config = json!({"modules": {"m": gate.module()}, "receivers": receivers, "sinks": {"slow": slow_sink()}});
    let mut agent = TestAgent::new(config).started();
    agent.write(pause_line());
    assert_eq!(post(port, "pause value=1i".into()), 200);
    assert!(agent.configure(&json!({"receivers": {"slow": null}, "sinks": {"slow": null}})).reload());

    gate.open();
    assert_numbers(&numbers_in(&agent.wait_for_lines(2)), 0..2);
    wait_until("the threads to end", || module_threads(&agent) == 0);
    assert_eq!((agent.stop(), numbers_in(&agent.dir.read("slow.lp"))), (0, vec![0]));
}

#[test]
fn a_sink_that_is_removed_and_added_again_goes_on_behind_its_backlog() {
    for returning_sink in [slow_sink(), merged(slow_sink(), &json!({"process_messages": null}))] {
        let gate = Gate::closed();
        let config = json!({"modules": {"m": gate.module()}, "sinks": {"slow": slow_sink()}});
        let mut agent = TestAgent::new(config).started();
        agent.write(pause_line());
        gate.wait_for_guest();
        agent.write(numbered(1..100));
        assert!(agent.configure(&json!({"sinks": {"slow": null}})).reload());
        assert!(agent.configure(&json!({"sinks": {"slow": returning_sink}})).reload());
        agent.write(numbered(100..200));

        gate.open();
        agent.wait_for_count(Sink, "slow", "delivered", 200);
        assert_eq!(agent.stop(), 0);
        assert_numbers(&numbers_in(&agent.dir.read("slow.lp")), 0..200);
    }
}

#[test]
fn a_stop_saves_what_waits_for_blocked_modules_and_the_next_start_delivers_it_in_order() {
    let gate = Gate::closed();
    let mut agent = TestAgent::new(json!({
        "main": {"interval": "100ms", "max_series": 4},
        "modules": {"m": gate.module(), "first": gate.module()},
        "receivers": {"in": {"process_messages": {"modules": ["first"]}}},
        "router": {
            "process_messages": {"rename_messages": {"later": "pause"}},
            "interval_aggregates": [{"module": "m", "include_received": true}],
        },
        "sinks": {"slow": slow_sink(), "out": {"flush_delay": "1h"}},
    }))
    .started();
    let other_series = |numbers: std::ops::Range<u64>| -> String {
        numbers.map(|number| format!("e{number},hostname=h value={number}i,note=\"a\\nb\" {EPOCH}\n")).collect()
    };
    agent.write(numbered(0..5));
    agent.wait_for_count(Sink, "slow", "received", 5);
    agent.write(format!("later,hostname=h value=5i {EPOCH}\n") + &numbered(6..10));
    agent.write(other_series(10..20));
    agent.write(other_series(20..30));
    wait_until("the aggregator to block", || agent.failure_of(Guest, "m@aggregates.received").is_some());
    agent.write(format!("pause,hostname=h value=30i {EPOCH}\n") + &numbered(31..40));

    assert_eq!(agent.stop(), 0);
    let log = agent.log();
    assert!(
        log.contains("sink slow: its modules didn't finish, so 2")
            && log.contains("receiver in: its modules didn't finish, so 10")
    );
    assert!(log.contains("intervals have no results, because it didn't finish"));

    gate.open();
    agent.configure(&json!({"router": {"interval_aggregates": null}})).start();
    agent.write(numbered(40..50));
    assert_eq!(agent.stop(), 0);
    let without_aggregates = |file| {
        let text = agent.dir.read(file);
        text.lines().filter(|line| !line.starts_with("samples")).map(|line| format!("{line}\n")).collect::<String>()
    };
    assert_numbers(&numbers_in(&without_aggregates("slow.lp")), 0..50);
    assert_eq!(without_aggregates("slow.lp"), without_aggregates("out.lp"));
    assert_eq!(agent.dir.path("var/state/backlog").read_dir().unwrap().count(), 0);
}

#[test]
fn a_backlog_that_cannot_be_saved_is_counted_as_lost() {
    let gate = Gate::closed();
    let mut agent = TestAgent::new(json!({"modules": {"m": gate.module()}, "sinks": {"slow": slow_sink()}}));
    let later_format = "# ccrt saved messages, format 2\n";
    agent.dir.write("var/state/backlog/sink.slow.lp", later_format);
    agent.start();
    agent.write(pause_line() + &numbered(1..10));
    gate.wait_for_guest();

    assert_eq!(agent.stop(), 1);
    assert!(agent.log().contains("sink slow: 10 messages that wait for its modules are lost"));
    assert_eq!(agent.dir.read("var/state/backlog/sink.slow.lp"), later_format);
}

#[test]
fn once_waits_for_slow_modules_and_prints_aggregates_in_their_order() {
    let module =
        |label, sleep_ms| json!({"path": guest_path("slow"), "config": {"label": label, "sleep_ms": sleep_ms}});
    let rules = json!({"rename_messages": {"load_one": "pause"}, "modules": ["m"]});
    let agent = TestAgent::new(json!({
        "admin": null,
        "collectors": {"loadavg": {}},
        "modules": {
            "m": module(Value::Null, 200),
            "first": module("first".into(), 200),
            "second": module("second".into(), 0),
        },
        "router": {"process_messages": rules, "interval_aggregates": [{"module": "first"}, {"module": "second"}]},
        "sinks": {"out": with_module()},
    }));
    agent.dir.run(&["run", "--config", "c.json", "--root", ".", "--once"]).expect(0, &[]);
    let text = agent.dir.read("out.lp");
    let names: Vec<_> = text.lines().map(|line| line.split(',').next().unwrap()).collect();
    assert_eq!((names.len(), &names[5..]), (7, &["first", "second"][..]));
}

#[test]
fn only_modules_get_threads() {
    let rules = json!({"process_messages": {"drop_messages": ["x"]}});
    let aggregates = json!({"interval_aggregates": [{"name": "all", "if": "true", "function": "sum(values)"}]});
    let config = json!({"receivers": {"in": rules}, "router": merged(aggregates, &rules), "sinks": {"out": rules}});
    let mut agent = TestAgent::new(config).started();
    agent.write(numbered(0..1));
    assert_eq!(module_threads(&agent), 0);

    let change = json!({"modules": {"m": {"path": guest_path("slow")}}, "sinks": {"out": with_module()}});
    assert!(agent.configure(&change).reload());
    wait_until("the module's thread", || module_threads(&agent) == 1);
}

/// Sends one line for each of 16 hosts in each of `rounds`. The hosts take turns at coming first in a request.
fn write_all_hosts(agent: &TestAgent, rounds: std::ops::Range<u64>) {
    for round in rounds {
        let line = |index| format!("n,hostname=h{} value={round}i {}\n", (round + index) % 16, EPOCH + round);
        agent.write((0..16).map(line).collect::<String>());
    }
}

/// Returns the field `key` of each line of `host` in `out.lp`.
fn field_of_host(agent: &TestAgent, host: u64, key: &str) -> Vec<u64> {
    let text = agent.dir.read("out.lp");
    let lines = text.lines().filter(|line| line.contains(&format!("hostname=h{host} ")));
    lines.map(|line| line.split_once(key).unwrap().1[1..].split('i').next().unwrap().parse().unwrap()).collect()
}

#[test]
fn a_parallel_module_keeps_each_series_on_one_instance_and_its_state_for_any_number_of_threads() {
    let places = [
        json!({"receivers": {"in": with_module()}}),
        json!({"router": with_module()}),
        json!({"sinks": {"out": with_module()}}),
    ];
    for place in places {
        let module = json!({"path": guest_path("slow"), "config": {"label": "a"}, "parallel": true});
        let mut agent =
            TestAgent::new(merged(json!({"main": {"threads": 3}, "modules": {"m": module}}), &place)).started();
        write_all_hosts(&agent, 0..20);
        assert_eq!((module_threads(&agent), agent.stop()), (3, 0));
        for host in 0..16 {
            assert_numbers(&field_of_host(&agent, host, "value"), 0..20);
            assert_numbers(&field_of_host(&agent, host, "in_memory"), 1..21);
        }

        agent.dir.write("out.lp", "");
        agent.configure(&json!({"main": {"threads": 2}})).start();
        write_all_hosts(&agent, 20..30);
        assert_eq!(agent.stop(), 0);
        for host in 0..16 {
            assert_numbers(&field_of_host(&agent, host, "in_state"), 21..31);
        }
    }
}

#[test]
fn the_instances_of_a_parallel_module_work_at_the_same_time() {
    // The server answers nothing, so a second request can only come from a second instance.
    let server = MockHttpServer::start(Vec::new());
    let pausing = json!({"config": {"url": server.url("/")}, "grants": {"http": [server.url("")]}, "parallel": true});
    let module = merged(json!({"path": guest_path("slow"), "limits": {"call": "10m"}}), &pausing);
    let config = json!({"main": {"threads": 2}, "modules": {"m": module}, "sinks": {"slow": slow_sink()}});
    let agent = TestAgent::new(config).started();
    agent.write((0..64).map(|host| format!("pause,hostname=h{host} value=1i\n")).collect::<String>());
    wait_until("both instances to pause", || server.received().len() == 2);
}

#[test]
fn the_instances_of_a_parallel_module_take_uploads_shadows_and_taps_together() {
    let module = json!({"path": guest_path("slow"), "config": {"label": "file"}, "parallel": true});
    let config = json!({"main": {"threads": 2}, "modules": {"m": module}, "router": with_module()});
    let mut agent = TestAgent::new(config).started();

    let code = std::fs::read(guest_path("slow")).unwrap();
    let shadow = ccrt_api::UploadMetadata { shadow: true, ..upload_metadata(&code, json!({"label": "upload"})) };
    agent.client().push("m", &shadow, &code).unwrap();
    write_all_hosts(&agent, 0..4);
    wait_until("the shadows", || agent.module().shadow.is_some_and(|(_, report)| report.compared == 64));

    agent.run_admin_command(&["module", "promote", "m"]).expect(0, &[]);
    let mut tap = agent.dir.command(&["tap", "--agent", "admin.sock", "m@router", "--count", "16"]);
    let tap = tap.stdout(std::process::Stdio::piped()).spawn().unwrap();
    agent.wait_for_log("taps m@router");
    write_all_hosts(&agent, 4..5);
    let shown = String::from_utf8(tap.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(shown.matches("by=upload").count(), 16, "{shown}");
    assert_eq!((agent.counts(Guest, "m@router", ["received", "version"]), agent.stop()), ([80, 1], 0));
}
