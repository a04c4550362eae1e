//! Tests the sink and the receiver `nats` against a real NATS server.
//!
//! In these tests a node is an agent that publishes, and a relay is an agent that receives from NATS. JetStream is
//! NATS's persistent storage of messages, and a spool is a sink's queue on disk.

use std::collections::BTreeSet;

use ccrt_api::PartKind::{Receiver, Sink};
use serde_json::{Value, json};

use crate::numbered::{assert_numbers, numbered, numbers_in};
use crate::servers::database::MockDatabase;
use crate::servers::nats::{NatsTestServer, credentials};
use crate::servers::process::{wait_for_match, wait_until};
use crate::test_agent::{TestAgent, eager_sink};

/// Returns an agent that doesn't run yet, with `receiver` as its receiver `bus`.
fn relay_agent(receiver: Value) -> TestAgent {
    TestAgent::new(json!({"receivers": {"bus": receiver}}))
}

/// Returns the keys that make a sink publish to the JetStream stream `METRICS`.
fn stream_keys() -> Value {
    json!({
        "jetstream": {
            "stream": "METRICS",
            "subjects": ["metrics.>"],
            "max_age": "1h",
            "max_size": "100MiB",
            "replicas": 1,
        },
    })
}

/// Returns the keys that make a receiver read the stream `METRICS` as the shared consumer `relays`.
fn consumer_keys() -> Value {
    crate::support::merged(stream_keys(), &json!({"jetstream": {"consumer": "relays", "ack_wait": "3s"}}))
}

#[test]
fn plain_nats_loses_nothing_to_a_late_subscriber_a_small_limit_or_a_restart() {
    let mut nats = NatsTestServer::start("max_payload: 8192");
    let node = TestAgent::with_sink(nats.sink(json!({"subject": null, "database": "metrics.a"}))).started();
    node.write(numbered(0..1000));
    node.wait_for_log("nobody subscribes to the subject");

    let mut relay = relay_agent(nats.receiver(json!({})));
    relay.configure(&json!({"sinks": {"out": {"meta_as_tags": ["source"]}}})).start();
    assert!(
        relay.wait_for_lines(1000).starts_with("n,hostname=h,source=NatsReceiver(bus) value=0i 1700000000000000000\n")
    );
    node.wait_for_count(Sink, "db", "delivered", 1000);

    nats.0.kill();
    node.write(numbered(1000..2000));
    node.wait_for_count(Sink, "db", "spooled", 1000);
    nats.restart();
    assert_numbers(&numbers_in(&relay.wait_for_lines(2000)), 0..2000);
    assert_eq!(relay.stop(), 0);
}

#[test]
fn a_queue_group_shares_the_messages() {
    let nats = NatsTestServer::start("");
    let relays = [(); 2].map(|()| relay_agent(nats.receiver(json!({"queue_group": "relays"}))).started());
    let node = TestAgent::with_sink(nats.sink(json!({"batch_size": 10}))).started();

    let mut sent = 0;
    wait_until("both to have had some", || {
        node.write(numbered(sent..sent + 100));
        sent += 100;
        relays.iter().all(|relay| !relay.dir.read("out.lp").is_empty())
    });
    let all = || relays.iter().map(|relay| relay.wait_for_lines(1)).collect::<String>();
    let lines = wait_for_match("all lines", all, |lines| lines.lines().count() as u64 >= sent);
    let mut numbers = numbers_in(&lines);
    numbers.sort_unstable();
    assert_numbers(&numbers, 0..sent);
}

#[test]
fn every_login_works_and_a_wrong_one_is_retried() {
    let key = nkeys::KeyPair::new_user();
    let only_publishes = "permissions: {publish: [\"metrics.a\"], subscribe: {deny: \">\"}}";
    let users = format!(
        "{{user: ada, password: hunter2}}, {{user: bob, password: hunter2, {only_publishes}}}, \
         {{user: eve, password: hunter2, permissions: {{publish: {{deny: \"metrics.>\"}}}}}}, {{nkey: {}}}",
        key.public_key()
    );
    let nats = NatsTestServer::start(&format!("authorization {{ users: [{users}] }}"));
    let mut relay = relay_agent(nats.receiver(json!({"nkey_file": "seed"})));
    relay.dir.write("seed", key.seed().unwrap() + "\r\n");
    relay.start();

    // The password is wrong, then the user may not publish, and then all is right.
    let mut node = TestAgent::with_sink(nats.sink(json!({"user": "ada", "password": "hunter3"}))).started();
    node.write(numbered(0..10));
    node.wait_for_log("authorization violation");
    assert!(node.configure(&json!({"sinks": {"db": {"user": "eve", "password": "hunter2"}}})).reload());
    node.wait_for_log("Permissions Violation for Publish");
    assert!(node.configure(&json!({"sinks": {"db": {"user": "ada"}}})).reload());
    relay.wait_for_lines(10);

    // A user who may only publish can deliver too.
    assert!(node.configure(&json!({"sinks": {"db": {"user": "bob"}}})).reload());
    for first in [10, 20] {
        node.write(numbered(first..first + 10));
        assert_numbers(&numbers_in(&relay.wait_for_lines(first as usize + 10)), 0..first + 10);
    }
    assert_eq!(node.stop(), 0);
    assert!(!node.log().contains("hunter"));
}

#[test]
fn a_credentials_file_works_over_tls() {
    let dir = crate::support::TestDirectory::new();
    let (file, accounts) = credentials();
    crate::http::write_certificate(&dir);
    dir.write("user.creds", file);
    let certificate = dir.path("cert.pem");
    let key = dir.path("key.pem");
    let nats = NatsTestServer::start(&format!("{accounts}\ntls {{ cert_file: {certificate:?}, key_file: {key:?} }}"));

    let login = json!({
        "nkey_file": dir.path("user.creds"),
        "ssl": true,
        "ca_file": dir.path("cert.pem"),
        "servers": [nats.0.address()],
    });
    let lone = TestAgent::with_sink(nats.sink(json!({"cert_file": dir.path("cert.pem")})));
    lone.dir.run(&["check", "--config", "c.json"]).expect(2, &["give both"]);

    let relay = relay_agent(nats.receiver(login.clone())).started();
    let node = TestAgent::with_sink(nats.sink(login)).started();
    node.write(numbered(0..10));
    assert_numbers(&numbers_in(&relay.wait_for_lines(10)), 0..10);
}

#[test]
fn without_the_need_for_a_subscriber_it_publishes_into_the_void() {
    let nats = NatsTestServer::start("authorization { token: hunter2 }");
    let node = TestAgent::with_sink(nats.sink(json!({"require_subscriber": false, "token": "hunter2"}))).started();
    node.write(numbered(0..10));
    node.wait_for_count(Sink, "db", "delivered", 10);
    assert_eq!(node.log(), "");
}

#[test]
fn jetstream_loses_nothing_when_the_server_is_killed_under_load() {
    let mut nats = NatsTestServer::with_jetstream();
    let node = TestAgent::with_sink(nats.sink(stream_keys())).started();
    let relay = relay_agent(nats.receiver(consumer_keys())).started();
    let sent = TestAgent::under_load(node.port, || {
        relay.wait_for_lines(1000);
        nats.0.kill();
        node.wait_for_count(Sink, "db", "spooled", 1000);
        nats.restart();
        node.wait_for_log("works again");
    });

    // The server forgets acknowledgements that it hadn't stored, so those messages come twice.
    let distinct = || numbers_in(&relay.wait_for_lines(1)).into_iter().collect::<BTreeSet<_>>();
    let numbers = wait_for_match("every number", distinct, |numbers| numbers.len() as u64 >= sent);
    assert_numbers(&Vec::from_iter(numbers), 0..sent);
}

#[test]
fn jetstream_drops_what_a_sink_sends_again() {
    let mut nats = NatsTestServer::with_jetstream();
    nats.0.kill();
    let mut node =
        TestAgent::with_sink(nats.sink(crate::support::merged(stream_keys(), &json!({"batch_size": 100})))).started();
    node.write(numbered(0..1000));
    node.stop();

    let files = node.dir.path("var/spool/db").read_dir().unwrap().flatten();
    let spool: Vec<_> = files.map(|file| (file.path(), std::fs::read(file.path()).unwrap())).collect();
    nats.restart();

    // The same spool is delivered twice, as after a crash between a delivery and the update of the spool's read
    // position.
    for _ in 0..2 {
        for (path, bytes) in spool.iter() {
            std::fs::write(path, bytes).unwrap();
        }
        node.start();
        node.wait_for_count(Sink, "db", "delivered", 1000);
        node.stop();
    }

    node.configure(&json!({"sinks": {"db": {"jetstream": true}}})).start();
    node.write(numbered(1000..1001));
    let relay = relay_agent(nats.receiver(consumer_keys())).started();
    assert_numbers(&numbers_in(&relay.wait_for_lines(1001)), 0..1001);
}

#[test]
fn when_one_of_two_relays_is_killed_the_other_delivers_what_it_held() {
    let nats = NatsTestServer::with_jetstream();
    let database = MockDatabase::up();
    let dead = MockDatabase::down();
    let start_relay = |database: &MockDatabase| {
        let mut relay = relay_agent(nats.receiver(consumer_keys()));
        relay.configure(&json!({"sinks": {"out": null, "db": eager_sink(&database.sink(json!({"spool": false})))}}));
        relay.started()
    };

    let node = TestAgent::with_sink(nats.sink(stream_keys())).started();
    // The first relay's database is down, so that relay holds its messages without acknowledging them.
    let mut doomed = start_relay(&dead);
    let mut survivor = None;
    let sent = TestAgent::under_load(node.port, || {
        doomed.wait_for_count(Receiver, "bus", "received", 1);
        survivor = Some(start_relay(&database));
        wait_until("the second to work", || !database.lines().is_empty());
        assert!(!database.lines().contains("value=0i"));
        doomed.kill();
    });

    let survivor = survivor.unwrap();
    survivor.wait_for_count(Sink, "db", "delivered", sent);
    let mut numbers = numbers_in(&database.lines());
    numbers.sort_unstable();
    assert_numbers(&numbers, 0..sent);
}

#[test]
fn what_a_plain_receiver_holds_for_a_full_sink_outlasts_its_reload() {
    let nats = NatsTestServer::start("");
    let mut database = MockDatabase::down();
    let mut relay = relay_agent(nats.receiver(json!({})));
    relay
        .configure(&json!({
            "sinks": {"out": null, "db": eager_sink(&database.sink(json!({"spool": false, "queue_size": "8KiB"})))},
        }))
        .start();

    let node = TestAgent::with_sink(nats.sink(json!({"batch_size": 100}))).started();
    node.write(numbered(0..3000));
    node.wait_for_count(Sink, "db", "delivered", 3000);
    relay.wait_for_count(Receiver, "bus", "waits", 1);

    assert!(relay.configure(&json!({"receivers": {"bus": {"precision": "s"}}})).reload());
    database.start();
    assert_numbers(&database.numbers_up_to(2999), 0..3000);
}

#[test]
fn a_full_work_queue_makes_the_sink_wait() {
    let nats = NatsTestServer::with_jetstream();
    let queue = json!({"jetstream": {"stream": "Q", "work_queue": true, "max_size": "20KiB"}});
    let mut node = TestAgent::with_sink(nats.sink(queue.clone()));
    node.configure(&json!({"sinks": {"db": {"batch_size": 100}}})).start();
    node.write(numbered(0..1500));
    node.wait_for_log("maximum bytes exceeded");

    let relay = relay_agent(crate::support::merged(nats.receiver(queue), &json!({"subject": "metrics.a"}))).started();
    assert_numbers(&numbers_in(&relay.wait_for_lines(1500)), 0..1500);
}

#[test]
fn a_consumer_of_another_subject_is_named() {
    let nats = NatsTestServer::with_jetstream();
    let receiver = |subject| crate::support::merged(nats.receiver(consumer_keys()), &json!({"subject": subject}));
    let node = TestAgent::with_sink(nats.sink(stream_keys())).started();
    node.write(numbered(0..1));
    let mut relay = relay_agent(receiver("metrics.a")).started();
    relay.wait_for_lines(1);
    assert!(relay.configure(&json!({"receivers": {"other": receiver("metrics.b")}})).reload());
    relay.wait_for_log("receiver other: consumer relays: it exists for the subject metrics.a");
}
