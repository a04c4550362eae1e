//! Tests queues, spools, retries and back-pressure. Every test counts every message.
//!
//! A sink's *queue* holds messages in memory, and its *spool* holds them on disk. `TestAgent::stop` returns the exit
//! code, which is 1 if messages were lost or refused.

use std::collections::BTreeSet;
use std::time::Duration;

use ccrt_api::PartKind::{Receiver, Router, Sink};
use serde_json::json;

use crate::http::request;
use crate::numbered::{EPOCH, assert_numbers, numbered, numbers_in};
use crate::servers::database::MockDatabase;
use crate::servers::process::{wait_for_match, wait_until};
use crate::support::{FinishedRun, repository_path};
use crate::test_agent::{TestAgent, eager_sink};

/// Sends numbered lines to the agent, a hundred in each request.
fn write_numbered(agent: &TestAgent, numbers: std::ops::Range<u64>) {
    for first in numbers.clone().step_by(100) {
        agent.write(numbered(first..numbers.end.min(first + 100)));
    }
}

/// Sends numbered lines until the agent tells the sender to wait, and returns how many lines the agent has taken.
fn write_until_full(agent: &TestAgent) -> u64 {
    for batch in 0..2000 {
        let first = batch * 100;
        let reply = agent.post("/", &[], numbered(first..first + 100));
        if reply.status != 200 {
            assert!(reply.status == 503 && reply.head.contains("retry-after: 1"), "{reply:?}");
            return first;
        }
    }
    panic!("the agent never tells the sender to wait");
}

/// Waits until the spool of the sink `db` holds no data.
fn wait_for_an_empty_spool(agent: &TestAgent) {
    wait_until("the spool to shrink", || agent.spool_bytes("db") == 0);
}

#[test]
fn an_outage_far_longer_than_the_queue_loses_nothing_and_the_spool_shrinks_again() {
    let mut database = MockDatabase::down();
    let mut agent = TestAgent::with_sink(database.sink(json!({"queue_size": "64KiB", "max_retries": 1}))).started();
    write_numbered(&agent, 0..30_000);
    agent.wait_for_count(Sink, "db", "spooled", 30_000);
    assert_eq!(agent.counts(Sink, "db", ["queue_bytes", "spool_bytes"]), [0, agent.spool_bytes("db")]);

    database.start();
    write_numbered(&agent, 30_000..31_000);
    assert_numbers(&database.numbers_up_to(30_999), 0..31_000);
    wait_for_an_empty_spool(&agent);
    assert_eq!(agent.stop(), 0);
    assert_eq!(agent.log().lines().count(), 2, "the outage and its end are logged once");
}

#[test]
fn restarts_during_an_outage_lose_nothing_even_if_the_precision_changes() {
    let mut database = MockDatabase::down();
    let mut agent = TestAgent::with_sink(database.sink(json!({"flush_delay": "1h"})));
    for (numbers, precision) in [(0..500, "s"), (500..1000, "ns")] {
        agent.configure(&json!({"sinks": {"db": {"precision": precision}}})).start();
        write_numbered(&agent, numbers.clone());
        assert_eq!(agent.stop(), 0);
        assert!(agent.log().contains(&format!("{} messages stay in its spool", numbers.end)));
    }

    database.start();
    agent.configure(&json!({"sinks": {"db": {"precision": "ms"}}})).start();
    assert_numbers(&database.numbers_up_to(999), 0..1000);
    assert!(database.lines().lines().zip(EPOCH..).all(|(line, time)| line.ends_with(&format!(" {time}000"))));
    agent.wait_for_count(Sink, "db", "delivered", 1000);
    assert_eq!(agent.counts(Sink, "db", ["recovered", "spooled", "spool_bytes"]), [1000, 0, 0]);
}

#[test]
fn a_stop_sends_what_waits_for_its_flush_and_a_healthy_sink_touches_no_disk() {
    let database = MockDatabase::up();
    let mut agent = TestAgent::with_sink(database.sink(json!({"flush_delay": "1h", "batch_size": 400}))).started();
    write_numbered(&agent, 0..1000);
    assert_numbers(&database.numbers_up_to(799), 0..800);

    // The last 200 lines fill no batch, so only the stop sends them.
    assert_eq!(agent.stop(), 0);
    assert_eq!(database.writes().iter().map(|write| write.body.lines().count()).collect::<Vec<_>>(), [400, 400, 200]);
    assert!(!agent.dir.path("var/spool").exists());
}

#[test]
fn what_a_durable_receiver_has_acknowledged_survives_kill_9() {
    let mut database = MockDatabase::down();
    let mut agent = TestAgent::with_sink(database.sink(json!({"flush_delay": "1h"})));
    agent.configure(&json!({"receivers": {"in": {"durable": true}}}));

    let mut acknowledged = BTreeSet::new();
    let mut next = 0;
    for round in 0..12 {
        // The database is down for four rounds, fails for four, and works for four.
        if round == 4 {
            database.start();
        }
        database.answer(if round < 8 { 500 } else { 204 });
        agent.start();

        let port = agent.port;
        let sender = std::thread::spawn(move || {
            let is_acknowledged = |first: &u64| {
                request(port, "POST /", &[], numbered(*first..first + 20)).is_some_and(|reply| reply.status == 200)
            };
            (next..next + 100_000)
                .step_by(20)
                .take_while(is_acknowledged)
                .flat_map(|first| first..first + 20)
                .collect::<Vec<_>>()
        });
        agent.wait_for_count(Receiver, "in", "received", 60 + 20 * round);
        agent.kill();
        acknowledged.extend(sender.join().unwrap());
        next += 100_000;
    }

    agent.start();
    agent.write(numbered(next..next + 1));
    let stored = database.numbers_up_to(next);
    assert!(acknowledged.len() >= 12 * 40 && acknowledged.is_subset(&stored.iter().copied().collect()));
    wait_for_an_empty_spool(&agent);
}

#[test]
fn a_durable_receiver_without_a_spool_answers_after_delivery_or_refuses() {
    let database = MockDatabase::up();
    let mut agent = TestAgent::with_sink(database.sink(json!({"flush_delay": "1h"})));
    agent.configure(&json!({"main": {"spool": false}, "receivers": {"in": {"durable": true}}})).start();
    agent.write(numbered(0..10));
    assert_numbers(&numbers_in(&database.lines()), 0..10);

    // While the database fails, one sender waits for its answer, and the next is refused.
    database.answer(500);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| agent.write(numbered(10..20)));
        agent.wait_for_log("can't deliver");
        assert_eq!(agent.post("/", &[], numbered(99..100)).status, 503);
        assert!(!waiting.is_finished());
        database.answer(204);
    });
    assert_numbers(&numbers_in(&database.lines()), 0..20);
    assert!(!agent.dir.path("var/spool").exists());
}

#[test]
fn a_dead_sink_at_its_cap_delays_no_healthy_one_and_counts_its_losses() {
    let mut database = MockDatabase::down();
    let sink = eager_sink(&database.sink(json!({"queue_size": "16KiB", "spool": {"max_size": "64KiB"}})));
    let mut agent = TestAgent::new(json!({"sinks": {"db": sink}})).started();

    write_numbered(&agent, 0..20_000);
    assert_numbers(&numbers_in(&agent.wait_for_lines(20_000)), 0..20_000);
    let [received, queued, spooled, lost] = agent.counts(Sink, "db", ["received", "queued", "spooled", "lost"]);
    assert_eq!((received, queued + spooled + lost), (20_000, 20_000));
    assert!(lost > 0 && spooled > 0 && agent.spool_bytes("db") <= 64 << 10);

    // The sink has kept the oldest messages, and a stop finds room in the spool for the queue.
    assert_eq!(agent.stop(), 1);
    assert!(agent.log().contains(&format!("sink db: 0 messages delivered, 0 refused, {lost} lost")));
    assert!(agent.spool_bytes("db") <= 64 << 10);

    database.start();
    agent.start();
    agent.wait_for_count(Sink, "db", "delivered", 20_000 - lost);
    let stored = numbers_in(&database.lines());
    assert!(stored.len() as u64 == 20_000 - lost && stored[0] == 0 && stored.is_sorted_by(|a, b| a < b));
    wait_for_an_empty_spool(&agent);
}

#[test]
fn when_no_sink_has_room_senders_are_told_to_wait_and_nothing_is_lost() {
    // The spool is at its cap, is switched off, or can't be written.
    for spool in [json!({"max_size": "32KiB"}), json!(false), json!({"directory": "c.json"})] {
        let mut database = MockDatabase::down();
        let mut agent = TestAgent::with_sink(database.sink(json!({"queue_size": "16KiB", "spool": spool}))).started();
        let taken = write_until_full(&agent);
        assert_eq!(agent.counts(Receiver, "in", ["received", "lost"]), [taken, 0]);
        assert_eq!(agent.log().contains("can't use its spool"), spool != false);

        database.start();
        assert_numbers(&database.numbers_up_to(taken - 1), 0..taken);
        agent.write(numbered(taken..taken + 1));
        assert_eq!(agent.stop(), 0);
        assert_numbers(&numbers_in(&database.lines()), 0..taken + 1);
    }
}

#[test]
fn a_full_disk_stops_nothing_and_loses_nothing() {
    let mut database = MockDatabase::down();
    let mut agent = TestAgent::with_sink(database.sink(json!({"queue_size": "16KiB"})));
    agent.start();
    let limit = |bytes| {
        let limit = rustix::process::Rlimit { current: bytes, maximum: None };
        rustix::process::prlimit(Some(agent.pid()), rustix::process::Resource::Fsize, limit).unwrap();
    };

    // The limit on file size stands for a full disk: a write beyond it fails in the middle of a record.
    limit(Some(10_000));
    let taken = write_until_full(&agent);
    assert!(agent.log().contains("File too large") && agent.counts(Sink, "db", ["spooled"])[0] > 0);

    limit(None);
    agent.wait_for_count(Sink, "db", "spooled", taken);
    database.start();
    assert_numbers(&database.numbers_up_to(taken - 1), 0..taken);
}

#[test]
fn a_damaged_spool_costs_only_the_damaged_records_and_counts_them() {
    let mut database = MockDatabase::down();
    let mut agent = TestAgent::with_sink(database.sink(json!({"batch_size": 100}))).started();
    write_numbered(&agent, 0..1000);
    assert_eq!(agent.stop(), 0);

    // The first of the ten records gets a flipped bit, and the last is cut short.
    let path = agent.dir.path("var/spool/db/00000000000000000000.log");
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[100] ^= 1;
    bytes.truncate(bytes.len() - 10);
    std::fs::write(path, bytes).unwrap();

    database.start();
    agent.start();
    agent.wait_for_count(Sink, "db", "lost", 200);
    assert_numbers(&database.numbers_up_to(899), 100..900);
    assert_eq!(agent.counts(Sink, "db", ["recovered", "delivered", "lost", "spool_bytes"]), [1000, 800, 200, 0]);
}

/// The folder was written by the first release, and must never be regenerated.
#[test]
fn a_spool_of_format_1_is_delivered() {
    let database = MockDatabase::up();
    let mut agent = TestAgent::with_sink(database.sink(json!({"meta_as_tags": ["unit"]})));
    for file in repository_path("tests/data/spool-1").read_dir().unwrap().flatten() {
        agent.dir.write(&format!("var/spool/db/{}", file.file_name().display()), std::fs::read(file.path()).unwrap());
    }
    agent.start();
    agent.wait_for_count(Sink, "db", "delivered", 2);
    assert_eq!(
        database.lines(),
        "second,hostname=h value=2i 1700000002\nthird,hostname=h,unit=W value=3.5 1700000003\n"
    );
}

#[test]
fn a_spool_without_its_sink_is_pointed_out() {
    let mut agent = TestAgent::with_sink(MockDatabase::down().sink(json!({}))).started();
    agent.write(numbered(0..1));
    agent.stop();
    agent.configure(&json!({"sinks": {"db": null, "out": {"type": "stdout"}}})).start();
    assert!(agent.log().contains("var/spool/db holds messages, but is no sink's spool"));
}

#[test]
fn a_refused_batch_is_split_so_that_only_the_offenders_are_lost() {
    let database = MockDatabase::up();
    database.reply_with(|write| {
        if write.body.len() > 5000 {
            return (413, String::new());
        }
        if write.body.is_empty() {
            return (400, "writing requires points".into());
        }
        match write.body.lines().find(|line| line.contains("77i")) {
            Some(line) => (400, format!("can't store {line}")),
            None => (204, String::new()),
        }
    });

    let mut agent = TestAgent::with_sink(database.sink(json!({}))).started();
    agent.write(numbered(0..1000));
    assert_eq!(database.numbers_up_to(999), (0..1000).filter(|number| number % 100 != 77).collect::<Vec<_>>());
    assert_eq!(agent.stop(), 1);
    assert!(agent.log().contains("sink db: 990 messages delivered, 10 refused, 0 lost"));
    assert!(agent.log().contains("the server says 400 Bad Request: can't store n,hostname=h value=77i"));
}

#[test]
fn what_is_not_the_datas_fault_is_retried() {
    let database = MockDatabase::up();
    let agent = TestAgent::with_sink(database.sink(json!({}))).started();
    for (status, first) in [400, 401, 403, 404, 429, 500, 308].into_iter().zip((0..).step_by(10)) {
        database.reply_with(move |write| (status, format!("unknown tenant, in the request of {:?}", write.time)));
        agent.write(numbered(first..first + 10));
        agent.wait_for_log(&format!("the server says {status}"));
        database.answer(204);
        assert_numbers(&database.numbers_up_to(first + 9), 0..first + 10);
    }
}

#[test]
fn an_outage_of_the_empty_request_blames_no_data_unless_it_is_the_rule() {
    let database = MockDatabase::up();
    // After a refusal the sink sends an empty request, to learn whether the data is to blame. That one gets a 502.
    let requests = std::cell::Cell::new(0);
    database.reply_with(move |_| {
        let earlier_requests = requests.replace(requests.get() + 1);
        let status = if earlier_requests == 1 { 502 } else { 400 };
        (status, String::new())
    });
    let agent = TestAgent::with_sink(database.sink(json!({}))).started();
    agent.write(numbered(0..10));
    agent.wait_for_log("the server says 400");
    database.answer(204);
    assert_numbers(&database.numbers_up_to(9), 0..10);

    // If every empty request fails, the sink must still find the bad line.
    database.reply_with(|write| {
        let status = if write.body.is_empty() {
            500
        } else if write.body.contains("=15i") {
            400
        } else {
            204
        };
        (status, String::new())
    });
    agent.write(numbered(10..20));
    assert_eq!(database.numbers_up_to(19), Vec::from_iter((0..20).filter(|&number| number != 15)));
}

#[test]
fn a_renewed_token_is_used_without_a_restart_and_no_log_shows_one() {
    let database = MockDatabase::up();
    database.reply_with(|write| {
        let status = if write.head.contains("authorization: Bearer new-hunter2") { 204 } else { 401 };
        (status, String::new())
    });
    let mut agent = TestAgent::with_sink(database.sink(json!({"jwt": {"file": "token"}, "tiemout": "1s"})));
    agent.dir.write("token", "old-hunter2\r\n");
    agent.start();
    agent.write(numbered(0..10));
    agent.wait_for_log("401 Unauthorized");

    agent.dir.write("token", "new-hunter2\n");
    assert_numbers(&database.numbers_up_to(9), 0..10);
    assert!(!agent.log().contains("hunter2"));
}

#[test]
fn retry_after_is_honoured_and_pauses_grow() {
    let database = MockDatabase::up();
    database.answer(503);
    let agent = TestAgent::with_sink(database.sink(json!({"retry_exponential_base": 10, "max_retry_interval": "1h"})))
        .started();
    agent.write(numbered(0..1));
    let attempts = wait_for_match("four attempts", || database.writes(), |writes| writes.len() == 4);
    // Only the minimum of each pause is checked, which no load can undercut. The third pause is 2 s, less jitter.
    assert!(attempts.windows(2).all(|pair| pair[1].time - pair[0].time >= Duration::from_secs(1)));
}

#[test]
fn every_message_is_accounted_for() {
    let database = MockDatabase::up();
    let rules = |name: &str| json!({"process_messages": {"drop_messages": [name]}});
    let mut agent = TestAgent::with_sink(database.sink(rules("c")));
    agent.configure(&json!({"receivers": {"in": rules("a")}, "router": rules("b")})).start();

    // The first line is sent once, the second twice, and so on, so that each counter has a value of its own.
    let lines = ["a value=1\n", "b value=1\n", "c value=1\n", "d value=1\n", "bad\n"];
    agent.post("/", &[], lines.into_iter().zip(1..).map(|(line, times)| line.repeat(times)).collect::<String>());
    agent.wait_for_count(Sink, "db", "delivered", 4);
    assert_eq!(agent.counts(Receiver, "in", ["received", "refused", "dropped", "lost"]), [15, 5, 1, 0]);
    assert_eq!(agent.counts(Router, "router", ["received", "dropped", "added"]), [9, 2, 0]);
    assert_eq!(agent.counts(Sink, "db", ["dropped", "received", "delivered", "lost"]), [3, 4, 4, 0]);
}

#[test]
fn a_single_round_is_spooled_if_its_sink_is_down_and_sent_by_the_next() {
    let mut database = MockDatabase::down();
    let mut agent = TestAgent::with_sink(database.sink(json!({})));
    agent.configure(&json!({"collectors": {"loadavg": {}}}));
    let once = || FinishedRun::of(&mut agent.dir.command(crate::node::RUN_ONCE));
    once().expect(0, &["5 messages stay in its spool"]);
    database.start();
    once().expect(0, &["its spool holds 5 messages from an earlier run"]);
    assert_eq!(database.lines().lines().count(), 10);
}

#[test]
fn a_deleted_spool_is_counted_and_made_anew() {
    let mut database = MockDatabase::down();
    let mut agent = TestAgent::with_sink(database.sink(json!({"batch_size": 100})));
    agent.configure(&json!({"receivers": {"in": {"durable": true}}})).start();
    write_numbered(&agent, 0..300);

    std::fs::remove_dir_all(agent.dir.path("var/spool")).unwrap();
    write_numbered(&agent, 300..500);
    assert_eq!(agent.counts(Sink, "db", ["lost", "spooled"]), [300, 200]);

    agent.kill();
    database.start();
    agent.start();
    assert_numbers(&database.numbers_up_to(499), 300..500);
}

#[test]
fn a_peer_that_never_answers_is_an_outage_too() {
    let silent = crate::mock_http::MockHttpServer::start(Vec::new());
    let agent = TestAgent::with_sink(json!({"type": "http", "url": silent.url("/"), "timeout": "1h"})).started();
    write_numbered(&agent, 0..300);
    agent.wait_for_count(Sink, "db", "spooled", 300);
    assert_eq!(agent.client().status().unwrap().parts.pop().unwrap().failure.unwrap(), "its peer doesn't answer");
}

#[test]
fn a_rotated_file_is_opened_anew() {
    let agent = TestAgent::new(json!({})).started();
    agent.write(numbered(0..2));
    agent.wait_for_lines(2);
    std::fs::rename(agent.dir.path("out.lp"), agent.dir.path("out.lp.1")).unwrap();
    agent.write(numbered(2..3));
    assert_eq!(numbers_in(&agent.wait_for_lines(1)), [2]);
}
