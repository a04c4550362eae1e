//! Tests how the agent reloads its configuration on SIGHUP.
//!
//! A part is a collector, receiver, router, guest (a running WebAssembly module) or sink of the agent. A spool is a
//! sink's queue on disk. `stamp` is a test module that tags each message with the `label` in its settings, and is the
//! module `m` here.

use std::io::{Read, Write};

use ccrt_api::PartKind::{Collector, Guest, Sink};
use serde_json::json;

use crate::http::request;
use crate::mock_http::MockHttpServer;
use crate::numbered::{assert_numbers, numbered, numbers_in};
use crate::servers::database::MockDatabase;
use crate::servers::process::{free_port, wait_until};
use crate::stamp_guest::{agent_with_stamp, running_label, stamp_variant, upload_metadata};
use crate::support::guest_path;
use crate::test_agent::{TestAgent, eager_sink};

#[test]
fn reloads_of_every_part_under_load_lose_double_and_reorder_nothing() {
    let database = MockDatabase::up();
    let mut agent = agent_with_stamp(json!({"sinks": {"db": eager_sink(&database.sink(json!({})))}})).started();
    let sent = TestAgent::under_load(agent.port, || {
        for round in 1..=24 {
            let change = match round % 4 {
                0 => json!({"modules": {"m": {"config": {"label": round.to_string()}}}}),
                1 => {
                    json!({
                        "router": {
                            "process_messages": {
                                "add_tags_if": [{"if": "true", "key": "round", "value": round.to_string()}],
                            },
                        },
                    })
                }
                2 => json!({"sinks": {"db": {"batch_size": 100 + round}, "out": {"batch_size": 100 + round}}}),
                _ => json!({"receivers": {"in": {"max_connections": 100 + round}}}),
            };
            assert!(agent.configure(&change).reload());
        }
        wait_until("the last label", || agent.dir.read("out.lp").contains("by=24,hostname=h,round=21"));
    });

    assert_eq!(agent.stop(), 0);
    let lines = agent.dir.read("out.lp");
    assert_numbers(&numbers_in(&lines), 0..sent);
    // The guest counts its messages in the field `seen`, so this shows that no reload has lost its state.
    assert_numbers(&numbers_in(&lines.replace("value=", "").replace("seen=", "value=")), 0..sent);
    assert_numbers(&numbers_in(&database.lines()), 0..sent);
}

#[test]
fn a_broken_file_is_refused_and_the_old_configuration_runs_on() {
    let mut agent = agent_with_stamp(json!({})).started();
    let taken = MockHttpServer::start(Vec::new());
    let spare = free_port();
    agent.dir.write("c.json", "{");
    assert!(!agent.reload());

    let listeners = json!({
        "a": {"type": "http", "address": "127.0.0.1", "port": spare},
        "b": {"type": "http", "address": "127.0.0.1", "port": taken.port},
    });
    let cases = [
        (
            json!({"router": {"drop_metrics_if": ["name =="]}}),
            json!({"router": {"drop_metrics_if": null}}),
            "router.drop_metrics_if[0]",
        ),
        (
            json!({"modules": {"m": {"config": {"label": 5}}}}),
            json!({"modules": {"m": {"config": {"label": "new"}}}}),
            "expected a string",
        ),
        (json!({"collectors": {"x": {"module": "m"}}}), json!({"collectors": null}), "wrong interface"),
        (json!({"receivers": listeners}), json!({"receivers": {"a": null, "b": null}}), "can't listen on"),
    ];

    for (mistake, correction, words) in cases {
        assert!(!agent.configure(&mistake).reload() && agent.log().contains(words), "{words}");
        assert_eq!(running_label(&agent), "file");
        agent.configure(&correction);
    }

    // A refused configuration leaves no listener behind.
    assert!(request(spare, "GET /ping", &[], "").is_none());

    agent.client().push("m", &upload_metadata(&stamp_variant(0), json!({})), &stamp_variant(0)).unwrap();
    // `false` removes every upload, and not only a shadow (a candidate version that has no effect).
    agent.client().remove("m", false).unwrap();
    assert!(agent.configure(&json!({"main": {"max_series": 5000}})).reload());
    assert!(
        running_label(&agent) == "new"
            && agent.log().contains("the change to \"max_series\" takes effect at the next start")
    );
}

#[test]
fn what_is_unchanged_keeps_its_connections_queue_and_state() {
    let mut database = MockDatabase::down();
    let sink =
        eager_sink(&database.sink(json!({"spool": false, "process_messages": {"drop_messages_if": ["name != 'n'"]}})));
    let mut agent =
        agent_with_stamp(json!({"main": {"interval": "20ms"}, "collectors": {"loadavg": {}}, "sinks": {"db": sink}}))
            .started();

    let mut connection = std::net::TcpStream::connect(("127.0.0.1", agent.port)).unwrap();
    let mut write = |lines: String| {
        write!(connection, "POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\n{lines}", lines.len()).unwrap();
        let mut reply = [0; 1000];
        assert!(connection.read(&mut reply).unwrap() > 0 && reply.starts_with(b"HTTP/1.1 200"));
    };

    write(numbered(0..10));
    agent.wait_for_count(Collector, "loadavg", "rounds", 20);
    let seen = agent.counts(Guest, "m@router", ["received"])[0];

    let change = json!({
        "main": {"interval": "1h"},
        "collectors": {"memstat": {}},
        "receivers": {"in": {"process_messages": {"drop_messages": ["x"]}}},
    });
    assert!(agent.configure(&change).reload());
    write(numbered(10..20));
    assert!(
        agent.counts(Collector, "loadavg", ["rounds"])[0] >= 20
            && agent.counts(Guest, "m@router", ["received"])[0] > seen
    );
    assert_eq!(agent.counts(Sink, "db", ["received", "queued"]), [20, 20]);
    agent.wait_for_count(Collector, "memstat", "rounds", 1);

    database.start();
    assert_numbers(&database.numbers_up_to(19), 0..20);
}

#[test]
fn a_sink_whose_address_is_corrected_delivers_its_backlog_in_order() {
    for spool in [true, false] {
        let wrong = MockDatabase::down();
        let right = MockDatabase::up();
        let mut agent = TestAgent::with_sink(wrong.sink(json!({"spool": spool}))).started();
        agent.write(numbered(0..100));
        agent.wait_for_log("can't deliver");

        assert!(agent.configure(&json!({"sinks": {"db": {"url": right.url()}}})).reload());
        agent.write(numbered(100..200));
        assert_numbers(&right.numbers_up_to(199), 0..200);
        agent.wait_for_count(Sink, "db", "delivered", 200);
        assert_eq!(agent.counts(Sink, "db", ["received", "recovered", "queued", "spooled"]), [200, 0, 0, 0]);
        assert_eq!(agent.stop(), 0);
    }
}

#[test]
fn what_is_removed_drains_and_ends() {
    let database = MockDatabase::up();
    let port = free_port();
    let extra = json!({"type": "http", "address": "127.0.0.1", "port": port});
    let mut agent = TestAgent::new(json!({
        "collectors": {"loadavg": {}},
        "receivers": {"extra": extra},
        "sinks": {"db": database.sink(json!({"flush_delay": "1h"}))},
    }))
    .started();
    // One call of `loadavg` gives five lines.
    agent.wait_for_lines(5);

    assert!(
        agent.configure(&json!({"collectors": null, "receivers": {"extra": null}, "sinks": {"db": null}})).reload()
    );
    let names = || agent.client().status().unwrap().parts.into_iter().map(|part| part.name).collect::<Vec<_>>();
    wait_until("the end", || names() == ["in", "router", "out"] && database.lines().lines().count() == 5);
    assert!(request(port, "GET /ping", &[], "").is_none());
}

#[test]
fn what_a_replaced_module_has_lost_still_decides_the_exit_code() {
    let mut agent =
        agent_with_stamp(json!({"modules": {"m": {"on_error": "drop", "config": {"traps": "bad"}}}})).started();
    agent.write("bad value=1");
    assert!(agent.configure(&json!({"modules": null, "router": null})).reload());
    assert_eq!(agent.stop(), 1);
}

#[test]
fn an_upload_stays_and_a_replaced_file_is_loaded() {
    let mut agent = agent_with_stamp(json!({"modules": {"m": {"path": "m.wasm"}}}));
    agent.dir.write("m.wasm", stamp_variant(0));
    agent.start();
    agent
        .client()
        .push("m", &upload_metadata(&stamp_variant(0), json!({"label": "upload"})), &stamp_variant(0))
        .unwrap();

    // The new file is a guest that sets no label. It runs only once the upload is removed.
    agent.dir.write("m.wasm", std::fs::read(guest_path("first")).unwrap());
    assert!(agent.reload());
    assert_eq!(running_label(&agent), "upload");
    // `false` removes every upload.
    agent.client().remove("m", false).unwrap();
    assert_eq!(running_label(&agent), "nobody");
}

#[test]
fn a_slow_peer_gets_no_batch_twice_from_a_reload_or_a_stop() {
    let database = MockDatabase::up();
    database.delay(std::time::Duration::from_millis(200));
    let mut agent = TestAgent::with_sink(database.sink(json!({"batch_size": 10, "timeout": "60s"}))).started();
    agent.write(numbered(0..1000));
    database.numbers_up_to(19);

    assert!(agent.configure(&json!({"sinks": {"db": {"timeout": "61s"}}})).reload());
    database.numbers_up_to(59);
    assert_eq!(agent.stop(), 0);

    database.delay(std::time::Duration::ZERO);
    agent.start();
    assert_numbers(&database.numbers_up_to(999), 0..1000);
}

#[test]
fn a_spool_that_a_reload_leaves_behind_is_reported_and_counted() {
    let mut agent = TestAgent::with_sink(MockDatabase::down().sink(json!({"spool": {"directory": "here"}}))).started();
    agent.write(numbered(0..100));
    assert!(agent.configure(&json!({"sinks": {"db": {"spool": {"directory": "there"}}}})).reload());
    agent.wait_for_log("100 messages stay in here/db");
    assert_eq!(agent.stop(), 1);
}
