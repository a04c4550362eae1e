//! The sink and the receiver `nats`, on a real server.

use std::collections::BTreeSet;

use ccrt_api::PartKind::{Receiver, Sink};
use serde_json::{Value, json};

use crate::numbered::{assert_numbers, numbered, numbers_in};
use crate::running::{Agent, eager};
use crate::servers::database::Database;
use crate::servers::nats::{Nats, credentials};
use crate::servers::process::wait_for;

fn relay(receiver: Value) -> Agent {
    Agent::new(json!({"receivers": {"bus": receiver}}))
}

fn stream() -> Value {
    json!({"jetstream": {"stream": "METRICS", "subjects": ["metrics.>"], "max_age": "1h", "max_size": "100MiB", "replicas": 1}})
}

fn consumer() -> Value {
    crate::support::merged(stream(), &json!({"jetstream": {"consumer": "relays", "ack_wait": "3s"}}))
}

#[test]
fn plain_nats_loses_nothing_to_a_late_subscriber_a_small_limit_or_a_restart() {
    let mut nats = Nats::start("max_payload: 8192");
    let node = Agent::with_sink(nats.sink(json!({"subject": null, "database": "metrics.a"}))).started();
    node.write(numbered(0..1000));
    node.wait_for_log("nobody subscribes to the subject");
    let mut relay = relay(nats.receiver(json!({})));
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
    let nats = Nats::start("");
    let relays = [(); 2].map(|()| relay(nats.receiver(json!({"queue_group": "relays"}))).started());
    let node = Agent::with_sink(nats.sink(json!({"batch_size": 10}))).started();
    let mut sent = 0;
    wait_for("both to have had some", || {
        node.write(numbered(sent..sent + 100));
        sent += 100;
        relays.iter().all(|relay| !relay.site.read("out.lp").is_empty()).then_some(())
    });
    let all = || relays.iter().map(|relay| relay.wait_for_lines(1)).collect::<String>();
    let mut numbers =
        numbers_in(&wait_for("all lines", || Some(all()).filter(|all| all.lines().count() as u64 >= sent)));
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
    let nats = Nats::start(&format!("authorization {{ users: [{users}] }}"));
    let mut relay = relay(nats.receiver(json!({"nkey_file": "seed"})));
    relay.site.write("seed", key.seed().unwrap() + "\r\n");
    relay.start();

    let mut node = Agent::with_sink(nats.sink(json!({"user": "ada", "password": "hunter3"}))).started();
    node.write(numbered(0..10));
    node.wait_for_log("authorization violation");
    assert!(node.configure(&json!({"sinks": {"db": {"user": "eve", "password": "hunter2"}}})).reload());
    node.wait_for_log("Permissions Violation for Publish");
    assert!(node.configure(&json!({"sinks": {"db": {"user": "ada"}}})).reload());
    relay.wait_for_lines(10);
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
    let site = crate::support::Site::new();
    let (file, accounts) = credentials();
    crate::http::certify(&site);
    site.write("user.creds", file);
    let certificate = site.path("cert.pem");
    let key = site.path("key.pem");
    let nats = Nats::start(&format!("{accounts}\ntls {{ cert_file: {certificate:?}, key_file: {key:?} }}"));
    let login = json!({"nkey_file": site.path("user.creds"), "ssl": true, "ca_file": site.path("cert.pem"), "servers": [nats.0.address()]});
    let lone = Agent::with_sink(nats.sink(json!({"cert_file": site.path("cert.pem")})));
    lone.site.run(&["check", "--config", "c.json"]).expect(2, &["give both"]);
    let relay = relay(nats.receiver(login.clone())).started();
    let node = Agent::with_sink(nats.sink(login)).started();
    node.write(numbered(0..10));
    assert_numbers(&numbers_in(&relay.wait_for_lines(10)), 0..10);
}

#[test]
fn without_the_need_for_a_subscriber_it_publishes_into_the_void() {
    let nats = Nats::start("authorization { token: hunter2 }");
    let node = Agent::with_sink(nats.sink(json!({"require_subscriber": false, "token": "hunter2"}))).started();
    node.write(numbered(0..10));
    node.wait_for_count(Sink, "db", "delivered", 10);
    assert_eq!(node.log(), "");
}

#[test]
fn jetstream_loses_nothing_when_the_server_is_killed_under_load() {
    let mut nats = Nats::with_jetstream();
    let node = Agent::with_sink(nats.sink(stream())).started();
    let relay = relay(nats.receiver(consumer())).started();
    let sent = Agent::under_load(node.port, || {
        relay.wait_for_lines(1000);
        nats.0.kill();
        node.wait_for_count(Sink, "db", "spooled", 1000);
        nats.restart();
        node.wait_for_log("works again");
    });
    // The server forgets acknowledgements that it hadn't stored, so those messages come twice.
    let distinct = || numbers_in(&relay.wait_for_lines(1)).into_iter().collect::<BTreeSet<_>>();
    let numbers = wait_for("every number", || Some(distinct()).filter(|numbers| numbers.len() as u64 >= sent));
    assert_numbers(&Vec::from_iter(numbers), 0..sent);
}

#[test]
fn jetstream_drops_what_a_sink_sends_again() {
    let mut nats = Nats::with_jetstream();
    nats.0.kill();
    let mut node = Agent::with_sink(nats.sink(crate::support::merged(stream(), &json!({"batch_size": 100})))).started();
    node.write(numbered(0..1000));
    node.stop();
    let files = node.site.path("var/spool/db").read_dir().unwrap().flatten();
    let spool: Vec<_> = files.map(|file| (file.path(), std::fs::read(file.path()).unwrap())).collect();
    nats.restart();
    // As after a crash, between delivering and noting that.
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
    let relay = relay(nats.receiver(consumer())).started();
    assert_numbers(&numbers_in(&relay.wait_for_lines(1001)), 0..1001);
}

#[test]
fn when_one_of_two_relays_is_killed_the_other_delivers_what_it_held() {
    let nats = Nats::with_jetstream();
    let database = Database::up();
    let dead = Database::down();
    let start_relay = |database: &Database| {
        let mut relay = relay(nats.receiver(consumer()));
        relay.configure(&json!({"sinks": {"out": null, "db": eager(&database.sink(json!({"spool": false})))}}));
        relay.started()
    };
    let node = Agent::with_sink(nats.sink(stream())).started();
    let mut doomed = start_relay(&dead);
    let mut survivor = None;
    let sent = Agent::under_load(node.port, || {
        doomed.wait_for_count(Receiver, "bus", "received", 1);
        survivor = Some(start_relay(&database));
        wait_for("the second to work", || (!database.lines().is_empty()).then_some(()));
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
    let nats = Nats::start("");
    let mut database = Database::down();
    let mut relay = relay(nats.receiver(json!({})));
    relay.configure(&json!({"sinks": {"out": null, "db": eager(&database.sink(json!({"spool": false, "queue_size": "8KiB"})))}})).start();
    let node = Agent::with_sink(nats.sink(json!({"batch_size": 100}))).started();
    node.write(numbered(0..3000));
    node.wait_for_count(Sink, "db", "delivered", 3000);
    relay.wait_for_count(Receiver, "bus", "waits", 1);
    assert!(relay.configure(&json!({"receivers": {"bus": {"precision": "s"}}})).reload());
    database.start();
    assert_numbers(&database.numbers_up_to(2999), 0..3000);
}

#[test]
fn a_full_work_queue_makes_the_sink_wait() {
    let nats = Nats::with_jetstream();
    let queue = json!({"jetstream": {"stream": "Q", "work_queue": true, "max_size": "20KiB"}});
    let mut node = Agent::with_sink(nats.sink(queue.clone()));
    node.configure(&json!({"sinks": {"db": {"batch_size": 100}}})).start();
    node.write(numbered(0..1500));
    node.wait_for_log("maximum bytes exceeded");
    let relay = relay(crate::support::merged(nats.receiver(queue), &json!({"subject": "metrics.a"}))).started();
    assert_numbers(&numbers_in(&relay.wait_for_lines(1500)), 0..1500);
}

#[test]
fn a_consumer_of_another_subject_is_named() {
    let nats = Nats::with_jetstream();
    let receiver = |subject| crate::support::merged(nats.receiver(consumer()), &json!({"subject": subject}));
    let node = Agent::with_sink(nats.sink(stream())).started();
    node.write(numbered(0..1));
    let mut relay = relay(receiver("metrics.a")).started();
    relay.wait_for_lines(1);
    assert!(relay.configure(&json!({"receivers": {"other": receiver("metrics.b")}})).reload());
    relay.wait_for_log("receiver other: consumer relays: it exists for the subject metrics.a");
}
