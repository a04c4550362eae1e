//! Tests the limits of line protocol, configurations, modules, collectors and receivers.
//!
//! The cap on memory is `MEMORY_CAP`, the limit under which the tests run the binary.

use std::io::{Read, Seek, SeekFrom, Write};
use std::net::TcpListener;

use serde_json::{Value, json};

use super::{MIB, gzip_bomb};
use crate::http::request;
use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::support::{FinishedRun, MEMORY_CAP, RUNTIME_BINARY, TestDirectory, guest_path};
use crate::test_agent::TestAgent;

/// Creates a file of `bytes` zeros that takes no blocks on disk.
fn create_sparse_file(dir: &TestDirectory, name: &str, bytes: usize) {
    std::fs::File::create(dir.path(name)).unwrap().set_len(bytes as u64).unwrap();
}

#[test]
fn the_cap_on_memory_is_in_force() {
    let dir = TestDirectory::new();
    dir.write("m.json", json!({"limits": {"memory": "3GiB", "call": "60s"}}).to_string());
    let run =
        dir.process(&["--module", guest_path("faulty"), "--module-settings", "m.json"], "a,fault=memory value=1 0\n");
    assert!(!run.expect(0, &["failed on 1 of 1"]).stderr.contains("more than 3 GiB"));
    assert_eq!(dir.command_of(RUNTIME_BINARY, &["run"]).get_program(), "prlimit");
}

#[test]
fn a_line_has_a_mebibyte_and_1024_tags_and_fields() {
    let entries = |count: usize| (0..count).map(|number| format!("k{number:04}=1")).collect::<Vec<_>>().join(",");
    // The rest of the line takes 10 bytes.
    let long = |bytes: usize| format!("a log=\"{}\" 0", "x".repeat(bytes - 10));
    let joined = |lines: usize| format!("a log=\"{}\" 0", vec!["x"; lines].join("\n"));
    // Each case is a line within a limit, and one beyond it.
    let cases = [
        (long(MIB), long(MIB + 1)),
        (format!("a,{} value=1 0", entries(1024)), format!("a,{} value=1 0", entries(1025))),
        (format!("a {} 0", entries(1024)), format!("a {} 0", entries(1025))),
        (joined(1000), joined(1002)),
    ];
    for (within, beyond) in cases {
        assert_eq!(TestDirectory::new().process(&[], within + "\nb value=1 0\n").expect_clean().lines().count(), 2);
        assert_eq!(
            TestDirectory::new().process(&[], beyond + "\nb value=1 0\n").expect(1, &["input.lp: line 1"]).stdout,
            "b value=1 0\n"
        );
    }
}

#[test]
fn a_line_that_is_longer_than_memory_costs_only_itself() {
    let dir = TestDirectory::new();
    create_sparse_file(&dir, "huge.lp", MEMORY_CAP + 100 * MIB);
    let mut file = std::fs::File::options().write(true).open(dir.path("huge.lp")).unwrap();
    file.write_all(b"a value=1 0\n").unwrap();
    file.seek(SeekFrom::End(0)).unwrap();
    file.write_all(b"\nb value=1 0\n").unwrap();
    assert_eq!(dir.run(&["process", "huge.lp"]).expect(1, &["huge.lp: line 2"]).stdout, "a value=1 0\nb value=1 0\n");
}

#[test]
fn a_file_without_end_is_refused_wherever_one_is_named() {
    let dir = node_directory();
    dir.run(&["check", "--config", "/dev/zero"]).expect(2, &["/dev/zero", "16 MiB"]);
    dir.run(&["process", "--rules", "/dev/zero"]).expect(2, &["/dev/zero", "16 MiB"]);
    dir.run(&["process", "--module", "/dev/zero"]).expect(2, &["/dev/zero"]);
    dir.run(&["guest", "inspect", "/dev/null"]).expect(2, &["/dev/null"]);

    let http = |keys: Value| {
        let sink = crate::support::merged(json!({"type": "http", "url": "https://127.0.0.1:1"}), &keys);
        json!({"sinks": {"db": sink}})
    };
    let places = [
        json!({"sinks": "/dev/zero"}),
        json!({"modules": {"m": {"path": "/dev/zero"}}, "router": {"process_messages": {"modules": ["m"]}}}),
        http(json!({"jwt": {"file": "/dev/zero"}})),
        http(json!({"ca_file": "/dev/zero"})),
    ];
    for place in places {
        dir.write("c.json", config_text(&place)).run(&["check", "--config", "c.json"]).expect(2, &["c.json:1:"]);
    }
}

#[test]
fn what_expands_in_a_configuration_is_bounded() {
    let check =
        |name: &str, text: String| node_directory().write(name, text).run(&["check", "--config", name, "--root", "."]);
    let doubling: String = (0..60).map(|level| format!("k{}: &k{0} [*k{level}, *k{level}]\n", level + 1)).collect();
    check("c.yml", format!("k0: &k0 x\n{doubling}")).expect(2, &["c.yml:"]);
    check("c.yml", "[".repeat(MIB)).expect(2, &["c.yml:"]);
    check("c.json", "[".repeat(MIB)).expect(2, &["c.json:"]);
    check("c.json", format!("[{}0]", "0,".repeat(8 * MIB - 2))).expect(2, &["c.json"]);
    check("c.yml", format!("[{}0]", "0,".repeat(8 * MIB - 2))).expect(2, &["c.yml"]);
    check("c.yml", format!("[{}0]", "0,".repeat(MIB / 2 - 2))).expect(2, &["c.yml"]);
    check("c.json", json!({"sinks": {"x".repeat(MIB): vec![0; 500_000]}}).to_string()).expect(2, &["c.json"]);
    let mut deep = json!(vec![0; 500_000]);
    for _ in 0..100 {
        deep = json!({"x".repeat(60): deep});
    }
    check("c.json", json!({"sinks": deep}).to_string()).expect(2, &["c.json"]);
    check("c.json", config_text(&json!({"main": {"threads": 17}}))).expect(2, &["threads"]);

    let hosts = |list: &str| {
        let client = json!({"host_list": list, "endpoint": "http://127.0.0.1:1/%h", "username": "u", "password": "p"});
        check("c.json", config_text(&json!({"receivers": {"bmc": {"type": "redfish", "client_config": [client]}}})))
    };
    hosts("n[00000-99999]").expect(0, &[]);
    hosts("n[0-99999]-[0-99999]-[0-99999]").expect(2, &["host_list", "100000"]);

    let rule = |condition: String| {
        check("c.json", config_text(&json!({"router": {"process_messages": {"drop_messages_if": [condition]}}})))
    };
    let nested = |depth: usize| format!("{}true{}", "(".repeat(depth), ")".repeat(depth));
    rule(nested(90)).expect(0, &[]);
    rule(format!("name == '{}'", "x".repeat((64 << 10) - 10))).expect(0, &[]);
    rule(nested(30_000)).expect(2, &["drop_messages_if"]);
    rule(nested(MIB)).expect(2, &["drop_messages_if"]);
}

#[test]
fn a_command_or_a_file_without_end_costs_only_its_own_lines() {
    let dir = node_directory();
    create_sparse_file(&dir, "huge.lp", 2 * MEMORY_CAP);
    let sources = json!({"commands": ["yes a value=1", "echo b value=1"], "files": ["huge.lp"]});
    dir.write("c.json", config_text(&json!({"collectors": {"customcmd": sources}})));
    let output = dir.run(RUN_ONCE).expect(0, &["yes", "huge.lp"]).stdout;
    assert!(output.starts_with("b,") && output.lines().count() == 1, "{output:.300}");
}

#[test]
fn a_reply_without_end_is_cut_off() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let dir = node_directory();
    let scraper = json!({"type": "prometheus", "address": "127.0.0.1", "port": listener.local_addr().unwrap().port()});
    // The exporter sends a mebibyte at a time until the agent hangs up, and returns how many it has sent.
    let exporter = std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        let lines = "a 1\n".repeat(MIB / 4);
        assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
        stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n").unwrap();
        let mut sent = 0;
        while sent < 2 * MEMORY_CAP / MIB && stream.write_all(lines.as_bytes()).is_ok() {
            sent += 1;
        }
        sent
    });
    dir.write("c.json", config_text(&json!({"receivers": {"in": scraper}}))).run(RUN_ONCE).expect(0, &["32 MiB"]);
    assert!((32..256).contains(&exporter.join().unwrap()));
}

#[test]
fn bodies_share_their_memory() {
    let agent = TestAgent::new(json!({})).started();
    let comments = format!("#{}\n", "x".repeat(1022)).repeat(32 << 10);
    let bomb = gzip_bomb();
    assert_eq!(agent.post("/", &[], &comments).status, 200);
    assert_eq!(agent.post("/", &["Content-Encoding: gzip"], &bomb).status, 413);

    // Together, the bodies that are sent at once are larger than the cap on memory.
    std::thread::scope(|scope| {
        for (header, body) in [("Content-Encoding: identity", comments.as_bytes()), ("Content-Encoding: gzip", &bomb)] {
            for _ in 0..MEMORY_CAP / comments.len() + 8 {
                scope.spawn(move || {
                    let status = request(agent.port, "POST /", &[header], body).map(|reply| reply.status);
                    assert!(matches!(status, None | Some(200 | 408 | 413 | 503)), "{status:?}");
                });
            }
        }
    });

    agent.write("a value=1 0");
    assert_eq!(agent.wait_for_lines(1).lines().count(), 1);
}

#[test]
fn remote_writes_of_empty_samples_share_their_memory() {
    let agent = TestAgent::new(json!({"receivers": {"in": {"type": "prometheus_remote_write"}}})).started();
    let post = |samples: usize| {
        let mut body = Vec::new();
        // Field 1 of a request is a series. The two bytes are an empty sample: field 2, with the length 0.
        prost::encoding::bytes::encode(1, &[0x12, 0].repeat(samples), &mut body);
        agent.post("/", &["Content-Encoding: identity"], body).status
    };
    assert_eq!([post(MIB), post(15 * MIB)], [413; 2]);
    assert_eq!(post(MIB - 1), 204);
}

#[test]
fn beyond_a_gibibyte_the_cache_forgets_what_was_used_longest_ago() {
    let dir = TestDirectory::new();
    dir.write("state/cache/new", "").write("in.lp", "");
    for (name, age) in [("old", 2000), ("new", 1000)] {
        create_sparse_file(&dir, &format!("state/cache/{name}"), 600 * MIB);
        let used = std::time::SystemTime::now() - std::time::Duration::from_secs(age);
        std::fs::File::open(dir.path(&format!("state/cache/{name}"))).unwrap().set_modified(used).unwrap();
    }
    std::fs::set_permissions(dir.path("state/cache"), std::os::unix::fs::PermissionsExt::from_mode(0o700)).unwrap();

    let mut command = dir.command(&["process", "--module", guest_path("first"), "in.lp"]);
    FinishedRun::of(command.env("STATE_DIRECTORY", dir.path("state"))).expect_clean();
    assert_eq!(["old", "new"].map(|name| dir.path("state/cache").join(name).exists()), [false, true]);
}

#[test]
fn an_upload_has_64_mebibytes() {
    let agent =
        TestAgent::new(json!({"modules": {"m": {}}, "router": {"process_messages": {"modules": ["m"]}}})).started();
    for bytes in [64 * MIB + 1, 2 * MEMORY_CAP] {
        create_sparse_file(&agent.dir, "huge.wasm", bytes);
        let FinishedRun { code, stderr, .. } = agent.run_admin_command(&["module", "push", "m", "huge.wasm"]);
        assert!(matches!(code, Some(1 | 2)) && stderr.contains("64 MiB"), "{code:?}: {stderr}");
    }
    assert!(agent.module().active.is_none());
}
