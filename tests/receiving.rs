//! Tests the receiver `http`, and what the agent does for every receiver.
//!
//! A relay is an agent that passes on the messages that it receives. A node is an agent that sends to a relay. The
//! header `X: y` is a placeholder without a meaning.

use std::io::{Read, Write};
use std::net::TcpStream;

use base64::prelude::{BASE64_STANDARD, Engine};
use ccrt_api::PartKind::Sink;
use serde_json::{Value, json};

use crate::http::{request, write_certificate};
use crate::lines::{parse, without_times};
use crate::mock_http::{MockHttpServer, reply_text};
use crate::node::RUN_ONCE;
use crate::numbered::{assert_numbers, numbered, numbers_in};
use crate::servers::process::{WAIT_LIMIT, free_port, wait_for};
use crate::support::repository_path;
use crate::test_agent::TestAgent;

/// Starts an agent with the keys in `receiver` added to its HTTP receiver `in`.
fn start_relay(receiver: Value) -> TestAgent {
    TestAgent::new(json!({"receivers": {"in": receiver}})).started()
}

/// Returns `bytes` compressed as one gzip member.
fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Opens a TCP connection to the agent's receiver.
fn connect(agent: &TestAgent) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", agent.port)).unwrap();
    stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    stream
}

/// Returns all that arrives until the agent closes the connection.
fn read_until_closed(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn good_lines_around_bad_ones_go_on_and_the_reply_names_the_bad() {
    let agent = start_relay(json!({}));
    let reply = agent.post("/", &[], format!("a value=1\nb value=\nc value=3\n{}d value=4", "junk\n".repeat(20)));
    assert_eq!(reply.status, 400);
    assert!(
        ["partial write", "line 2: ", "line 12: ", "and 11 more"].iter().all(|part| reply.body.contains(part)),
        "{reply:?}"
    );
    let expected = ["a,hostname=node01 value=1", "c,hostname=node01 value=3", "d,hostname=node01 value=4"];
    assert_eq!(without_times(&agent.wait_for_lines(3)), expected);
}

#[test]
fn times_hosts_and_the_source_are_right() {
    let mut agent = TestAgent::new(json!({"sinks": {"out": {"meta_as_tags": ["source"]}}}));
    agent.start();
    agent.write("t,hostname=far value=1 1700000000\nt,hostname=far value=1 1700000000000\nt,hostname=far value=1 1700000000000000000");
    assert_eq!(agent.post("/any/where?precision=ms", &[], "t,hostname=far value=1 5").status, 200);
    assert_eq!(agent.post("/?precision=fortnights", &[], "t value=1 5").status, 400);
    let before = ccrt_system::now();
    agent.write("t,hostname=far value=1");

    let lines = agent.wait_for_lines(5);
    assert_eq!(without_times(&lines), ["t,hostname=far,source=HttpReceiver(in) value=1"; 5]);
    let times: Vec<i64> = lines.lines().map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect();
    assert_eq!(
        times[..4],
        [1_700_000_000_000_000_000, 1_700_000_000_000_000_000, 1_700_000_000_000_000_000, 5_000_000]
    );
    assert!(times[4] >= before);

    let agent = start_relay(json!({"precision": "us"}));
    agent.write("t value=1 5");
    assert!(agent.wait_for_lines(1).ends_with(" 5000\n"));
}

#[test]
fn influxdbs_clients_find_their_paths_logins_and_replies() {
    let mut agent = TestAgent::new(
        json!({"receivers": {"in": {"path": "write", "username": "u", "password": {"env": "PW"}, "token": "tok"}}}),
    );
    agent.dir.write(".env", "PW=\"p$w\"\n");
    agent.start();

    let basic = format!("Authorization: Basic {}", BASE64_STANDARD.encode("u:p$w"));
    let cases = [
        ("POST /write", &*basic, 200),
        ("POST /write?db=x&precision=n", &basic, 204),
        ("POST /write?db=x&u=u&p=p%24w", "X: y", 204),
        ("POST /api/v2/write?org=o&bucket=b&precision=s", "Authorization: Token tok", 204),
        ("POST /api/v2/write?bucket=b", "Authorization: Token u:p$w", 204),
        ("POST /write", "Authorization: Bearer tok", 200),
        ("POST /write", "X: y", 401),
        ("POST /write", "Authorization: Basic dTp4", 401),
        ("POST /api/v2/write", "Authorization: Token to", 401),
        ("POST /write?db=x&u=u&p=", "X: y", 401),
        ("GET /write", &basic, 405),
        ("POST /other", &basic, 404),
        ("GET /ping", "X: y", 204),
        ("GET /health", "X: y", 200),
        ("POST /query?q=CREATE+DATABASE+x", &basic, 200),
        ("POST /query?q=SELECT+1", &basic, 400),
    ];

    for ((start, header, status), number) in cases.into_iter().zip(0..) {
        assert_eq!(
            request(agent.port, start, &[header], numbered(number..number + 1)).unwrap().status,
            status,
            "{start}"
        );
    }

    // Only the first six requests are accepted writes.
    assert_eq!(agent.stop(), 0);
    assert_numbers(&numbers_in(&agent.dir.read("out.lp")), 0..6);
}

#[test]
fn a_body_has_a_limit_before_and_after_decompression() {
    let agent = start_relay(json!({"max_body_size": "100KiB"}));
    let post = |encoding: &str, body: &[u8]| agent.post("/", &[&format!("Content-Encoding: {encoding}")], body).status;
    let small = numbered(0..1000);
    let large = numbered(0..4000);

    assert_eq!(post("identity", large.as_bytes()), 413);
    assert_eq!(post("gzip", &gzip(large.as_bytes())), 413);
    assert_eq!(post("gzip", &gzip(small.as_bytes())[..500]), 400);
    assert_eq!(post("br", small.as_bytes()), 415);

    let mut chunked = connect(&agent);
    write!(
        chunked,
        "POST / HTTP/1.1\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n{large}\r\n0\r\n\r\n",
        large.len()
    )
    .unwrap();
    assert!(read_until_closed(chunked).starts_with("HTTP/1.1 413"));

    assert_eq!(post("gzip", &[gzip(small.as_bytes()), gzip(numbered(1000..1001).as_bytes())].concat()), 200);
    assert_numbers(&numbers_in(&agent.wait_for_lines(1001)), 0..1001);
}

#[test]
fn connections_are_kept_but_not_for_slow_senders() {
    let one = "POST / HTTP/1.1\r\nContent-Length: 9\r\n\r\na value=1";
    // Sends `parts` on one connection, with pauses if there are several, and returns the status of each reply.
    let talk = |options: Value, parts: &[&str]| {
        let agent = start_relay(options);
        let mut stream = connect(&agent);
        for part in parts {
            // A closed connection shows in the replies.
            let _ = stream.write_all(part.as_bytes());
            std::thread::sleep(std::time::Duration::from_millis(if parts.len() > 1 { 1500 } else { 0 }));
        }
        read_until_closed(stream).split("HTTP/1.1 ").skip(1).map(|reply| reply[..3].to_owned()).collect::<Vec<_>>()
    };

    // The `header_timeout` of a request starts with its first byte.
    assert_eq!(talk(json!({"header_timeout": "1s", "idle_timeout": "1h"}), &[one, one, "POST /"]), ["200", "200"]);
    assert_eq!(talk(json!({"header_timeout": "1h", "idle_timeout": "100ms"}), &[one]), ["200"]);
    assert_eq!(talk(json!({"idle_timeout": "1h", "keep_alives_enabled": false}), &[one]), ["200"]);
    assert_eq!(talk(json!({"body_timeout": "100ms", "keep_alives_enabled": false}), &[&one[..one.len() - 1]]), ["408"]);
}

#[test]
fn connections_beyond_the_limit_are_refused_at_once() {
    let agent = start_relay(json!({"max_connections": 2, "header_timeout": "1h"}));
    let held = [connect(&agent), connect(&agent)];
    assert!(read_until_closed(connect(&agent)).starts_with("HTTP/1.1 503"));
    drop(held);
    wait_for("room", || request(agent.port, "POST /", &[], "a value=1").filter(|reply| reply.status == 200));
}

#[test]
fn tls_is_verified_unless_the_sink_says_otherwise() {
    let mut relay = TestAgent::new(json!({"receivers": {"in": {"cert_file": "cert.pem", "key_file": "key.pem"}}}));
    let certificate = write_certificate(&relay.dir);
    relay.start();

    // The node trusts a certificate of its own at first, which isn't the relay's.
    let mut node = TestAgent::with_sink(json!({
        "type": "influxdb",
        "host": "127.0.0.1",
        "port": relay.port,
        "database": "d",
        "ssl": true,
        "use_gzip": true,
    }));
    write_certificate(&node.dir);
    node.dir.write("relay.pem", certificate);
    node.configure(&json!({"sinks": {"db": {"ca_file": "cert.pem"}}})).start();
    node.write(numbered(0..10));
    node.wait_for_log(r#"name its authority in "ca_file", or set "insecure_skip_verify""#);

    assert!(node.configure(&json!({"sinks": {"db": {"ca_file": "relay.pem"}}})).reload());
    assert_numbers(&numbers_in(&relay.wait_for_lines(10)), 0..10);

    assert!(node.configure(&json!({"sinks": {"db": {"ca_file": null, "insecure_skip_verify": true}}})).reload());
    node.write(numbered(10..20));
    assert_numbers(&numbers_in(&relay.wait_for_lines(20)), 0..20);
}

#[test]
fn a_sink_splits_for_a_relay_with_a_small_limit() {
    let relay = start_relay(json!({"max_body_size": "20KiB"}));
    let node =
        TestAgent::with_sink(json!({"type": "http", "url": format!("http://127.0.0.1:{}/", relay.port)})).started();
    node.write(numbered(0..20_000));
    node.wait_for_count(Sink, "db", "delivered", 20_000);
    assert_numbers(&numbers_in(&relay.wait_for_lines(20_000)), 0..20_000);
}

#[test]
fn a_single_round_polls_and_opens_no_listener() {
    let exporter =
        MockHttpServer::start(vec![("/metrics", reply_text(200, "X: y", "temperature{sensor=\"a\"} 21.5\nup 1\n"))]);
    let scrape = json!({
        "type": "prometheus",
        "address": "127.0.0.1",
        "port": exporter.port,
        "path": "/metrics",
        "process_messages": [{"drop_messages": ["up"]}],
    });
    // The exporter has the port of the receiver `in`, so opening a listener would fail.
    let agent = TestAgent::new(json!({"receivers": {"in": {"port": exporter.port}, "scrape": scrape}}));
    agent.dir.run(RUN_ONCE).expect_clean();
    assert_eq!(without_times(&agent.dir.read("out.lp")), ["temperature,hostname=node01,sensor=a value=21.5"]);
}

#[test]
fn the_rules_of_a_redfish_entry_hold_for_its_hosts_alone() {
    let page = |json: Value| reply_text(200, "Content-Type: application/json", &json.to_string());
    let link = |path: &str| json!({"@odata.id": format!("/redfish/v1/{path}")});
    let bmc = MockHttpServer::start(vec![
        ("/redfish/v1/", page(json!({"Chassis": link("Chassis")}))),
        ("/redfish/v1/SessionService/Sessions", reply_text(405, "X: y", "")),
        ("/redfish/v1/Chassis", page(json!({"Members": [link("Chassis/1")]}))),
        ("/redfish/v1/Chassis/1", page(json!({"Id": "1", "Thermal": link("Chassis/1/Thermal")}))),
        (
            "/redfish/v1/Chassis/1/Thermal",
            page(json!({"Temperatures": [{"Name": "Inlet", "ReadingCelsius": 21, "Status": {"State": "Enabled"}}]})),
        ),
    ]);

    let rename = |from: &str, to: &str| json!({"rename_messages": {from: to}});
    let entries = json!([{"host_list": "n1"}, {"host_list": "n2", "process_messages": rename("temperature", "own")}]);
    let redfish = json!({
        "type": "redfish",
        "endpoint": bmc.url(""),
        "username": "u",
        "password": "p",
        "client_config": entries,
        "process_messages": rename("own", "both"),
    });
    let mut agent = TestAgent::new(json!({"receivers": {"in": null, "bmcs": redfish}}));

    agent.dir.run(RUN_ONCE).expect_clean();
    let messages = parse(&agent.dir.read("out.lp"));
    let mut found: Vec<_> =
        messages.iter().map(|message| (message.series().tag("hostname").unwrap(), message.series().name())).collect();
    found.sort_unstable();
    assert_eq!(found, [("n1", "temperature"), ("n2", "both")]);

    agent.start();
    agent.wait_for_count(ccrt_api::PartKind::Guest, "rules@receiver.bmcs.1", "received", 1);
}

#[test]
fn mistakes_are_named_and_show_no_secret() {
    let taken = MockHttpServer::start(Vec::new());
    let cases = [
        (json!({"receivers": {"in": {"type": null}}}), r#"receivers.in: the key "type" is missing; choose from "#),
        (json!({"receivers": {"in": {"port": 70000}}}), "receivers.in.port: expected a port from 1 to 65535"),
        (json!({"receivers": {"in": {"port": taken.port}}}), "can't listen on 127.0.0.1:"),
        (json!({"receivers": {"in": {"password": "hunter2"}}}), r#"needs both "username" and "password""#),
        (
            json!({"receivers": {"in": {"username": "u", "password": ["hunter2"]}}}),
            r#"{"file": PATH} or {"env": NAME}"#,
        ),
        (json!({"receivers": {"in": {"token": {"env": "CCRT_UNSET"}}}}), "the variable CCRT_UNSET isn't set"),
        (json!({"receivers": {"in": {"cert_file": "c.json", "key_file": "c.json"}}}), "holds no certificate"),
        (
            json!({"receivers": {"n": {"type": "nats", "port": free_port(), "subject": "a", "durable": true}}}),
            r#"add "jetstream""#,
        ),
        (
            json!({"sinks": {"s": {"type": "http", "url": "ftp://u:hunter2@127.0.0.1/"}}}),
            "starts with http:// or https://",
        ),
        (json!({"sinks": {"s": {"type": "http", "url": "127.0.0.1/write?u=a&p=hunter2"}}}), "starts with http://"),
        (
            json!({"sinks": {"s": {"type": "http", "url": "http://127.0.0.1/?precision=s", "precision": "ns"}}}),
            "isn't the precision",
        ),
        (json!({"sinks": {"s": {"type": "nats", "subject": "a.*"}}}), "sinks.s.subject: expected a subject"),
        (
            json!({"sinks": {"s": {"type": "influxdb", "host": "http://db", "database": "d"}}}),
            "without a scheme or a path",
        ),
        (json!({"sinks": {"out": {"spool": "yes"}}}), "expected true, false, or an object"),
    ];

    for (mistake, words) in cases {
        let run = TestAgent::new(mistake).dir.run(&["run", "--config", "c.json"]).expect(2, &[words]);
        assert!(!run.stderr.contains("hunter2"), "{}", run.stderr);
    }
}

#[test]
fn the_example_configurations_are_valid() {
    for name in ["bridge.json", "node.json", "relay.json"] {
        let dir = crate::node::node_directory();
        let mut check =
            dir.command(&["check", "--config", repository_path("configs").join(name).to_str().unwrap(), "--root", "."]);
        let text = std::fs::read_to_string(repository_path("configs").join(name)).unwrap();

        // Each variable that the file names as `"env": "NAME"` gets a value.
        for rest in text.split("\"env\": \"").skip(1) {
            check.env(rest.split('"').next().unwrap(), "secret");
        }
        assert!(!crate::support::FinishedRun::of(&mut check).expect(0, &[]).stderr.contains("unknown key"));
    }
}

#[test]
fn stalled_senders_keep_no_other_out() {
    let agent = start_relay(json!({"body_timeout": "1h"}));
    let stalled = [(); 4].map(|()| connect(&agent));
    for mut stream in stalled.iter() {
        write!(stream, "POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\na", 32 << 20).unwrap();
    }
    agent.write(numbered(0..50_000));
    assert_numbers(&numbers_in(&agent.wait_for_lines(50_000)), 0..50_000);
}
