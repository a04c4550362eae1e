//! Tests that a guest reaches what it was granted, and nothing else.
//!
//! A *guest* is a running WebAssembly module. A *grant* is the operator's permission for it to reach something outside
//! the sandbox. The test guest `prober` makes the calls that its configuration lists. A *round* is one call of a
//! collector. The first argument of `expect` is the exit code.

use std::os::unix::fs::symlink;

use ccrt_message::ValueRef;
use serde_json::{Value, json};

use crate::lines::parse;
use crate::mock_http::{MockHttpServer, closed_port, reply_text};
use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::servers::process::wait_until;
use crate::support::{FinishedRun, TestDirectory, guest_path};

/// Writes `c.json`, in which the guest `prober` is the collector `probe`, beside the collectors in `others`. `module`
/// holds the guest's grants and limits, and each of `calls` is a host call and its argument.
fn configure_prober(dir: &TestDirectory, mut module: Value, calls: &[(&str, &str)], others: Value) {
    module["path"] = guest_path("prober").into();
    module["config"] = json!(calls);
    let mut collectors = others;
    collectors["probe"] = json!({"module": "prober"});
    let main = json!({"state_directory": dir.path("var"), "interval": "100ms"});
    dir.write("c.json", config_text(&json!({"main": main, "modules": {"prober": module}, "collectors": collectors})));
}

/// Returns the text that `prober` has reported for each of its calls in the agent's `output`.
fn answers(output: &str) -> Vec<String> {
    let answer = |message: &ccrt_message::Message| match message.values().next() {
        Some(ValueRef::Text(text)) => Some(text.to_owned()),
        _ => None,
    };
    parse(output).iter().filter_map(answer).collect()
}

/// Runs one round in which `prober` makes `calls`. Each is a host call, its argument and the expected answer, in which
/// `…` stands for any text.
#[track_caller]
fn check_calls(dir: &TestDirectory, module: Value, calls: &[(&str, &str, &str)]) -> FinishedRun {
    let requests: Vec<_> = calls.iter().map(|&(call, argument, _)| (call, argument)).collect();
    configure_prober(dir, module, &requests, json!({"loadavg": {}, "cpustat": {}}));
    let run = dir.run(RUN_ONCE).expect(0, &[]);

    let answers = answers(&run.stdout);
    assert_eq!(answers.len(), calls.len(), "{run:?}");
    for ((call, argument, expected), answer) in calls.iter().zip(answers) {
        let fits = match expected.split_once('…') {
            Some((start, end)) => answer.starts_with(start) && answer.ends_with(end),
            None => answer == *expected,
        };
        assert!(fits, "{call} {argument}: expected {expected:?}, found {answer:?}");
    }
    run
}

#[test]
fn nothing_is_allowed_without_a_grant_and_each_denial_is_named_and_counted() {
    let server = MockHttpServer::start(Vec::new());
    let calls = [
        ("read", "/proc/loadavg", "ErrorKind::Denied: /proc/loadavg is denied: grants.files lacks \"/proc/loadavg\""),
        ("list", "/", "ErrorKind::Denied…grants.files lacks \"/\""),
        ("statfs", "/proc", "ErrorKind::Denied…grants.statfs lacks \"/proc\""),
        ("run", "true", "ErrorKind::Denied…grants.commands lacks \"true\""),
        ("get", &server.url("/"), &format!("ErrorKind::Denied…grants.http lacks \"{}\"", server.url(""))),
        (
            "probe",
            &server.port.to_string(),
            &format!("ErrorKind::Denied…grants.tcp lacks \"127.0.0.1:{}\"", server.port),
        ),
        ("readings", "loadavg", "ErrorKind::Denied…grants.collectors lacks \"loadavg\""),
        ("node", "", "node01 0"),
    ];
    check_calls(&node_directory(), json!({}), &calls)
        .expect(0, &["warning: module prober: /proc/loadavg is denied", "7 calls were denied"]);
    assert!(server.request_heads().is_empty());
}

#[test]
fn files_are_checked_as_given_and_as_they_resolve() {
    let dir = node_directory();
    dir.write("open/a.txt", "A").write("open/deep/b.txt", "B").write("open/c.key", "C").write("shut/s.txt", "S");
    dir.write("open/big.txt", "x".repeat(70_000));
    for (link, target) in
        [("open/in.txt", "a.txt"), ("open/out.txt", "../shut/s.txt"), ("open/door", "../shut"), ("alias", "open")]
    {
        symlink(target, dir.path(link)).unwrap();
    }
    rustix::fs::mkfifoat(rustix::fs::CWD, dir.path("open/pipe.txt"), 0o600.into()).unwrap();

    let absolute = |path: &str| dir.path("").canonicalize().unwrap().join(path).display().to_string();
    let outside = &format!("ErrorKind::Denied…grants.files lacks \"{}\"", absolute("shut/s.txt"));
    let grants = json!({"files": [absolute("open/**/*.txt"), absolute("alias/*.key")], "statfs": [absolute("open/*")]});
    let calls = [
        ("read", &*absolute("open/a.txt"), "A"),
        ("read", &absolute("open/deep/../deep/./b.txt"), "B"),
        ("read", &absolute("open/in.txt"), "A"),
        ("read", &absolute("alias/c.key"), "C"),
        ("read", &absolute("shut/s.txt"), outside),
        ("read", &absolute("open/../shut/s.txt"), outside),
        ("read", &absolute("open/out.txt"), outside),
        ("read", &absolute("open/door/s.txt"), outside),
        ("read", &absolute("shut/none.txt"), "ErrorKind::Denied…"),
        ("read", "open/a.txt", "ErrorKind::Denied…absolute paths"),
        ("read", &absolute("open/none.txt"), "ErrorKind::NotFound…"),
        ("read", &absolute("open/big.txt"), "ErrorKind::TooLarge…64 KiB (limits.input)"),
        ("read", &absolute("open/pipe.txt"), "ErrorKind::Other…it isn't a regular file"),
        ("list", &absolute(""), "alias open"),
        ("list", &absolute("open/door"), "ErrorKind::Denied…"),
        ("statfs", &absolute("open/deep"), "true"),
        ("statfs", &absolute("open/door"), "ErrorKind::Denied…"),
    ];
    check_calls(&dir, json!({"grants": grants, "limits": {"input": "64KiB"}}), &calls);
}

#[test]
fn a_grant_for_a_class_of_devices_covers_those_devices_alone() {
    let dir = node_directory();
    dir.write("sys/devices/chip/hwmon/hwmon0/temp1_input", "42000")
        .write("sys/devices/chip/secret", "S")
        .write("sys/class/hwmon/.keep", "");
    symlink("../../devices/chip/hwmon/hwmon0", dir.path("sys/class/hwmon/hwmon0")).unwrap();
    symlink("../..", dir.path("sys/devices/chip/hwmon/hwmon0/device")).unwrap();

    let calls = [
        ("list", "/sys/class/hwmon/hwmon0", "device temp1_input"),
        ("read", "/sys/class/hwmon/hwmon0/temp1_input", "42000"),
        ("read", "/sys/class/hwmon/hwmon0/device/secret", "ErrorKind::Denied…lacks \"/sys/devices/chip/secret\""),
    ];
    check_calls(&dir, json!({"grants": {"files": ["/sys/class/hwmon/**"]}}), &calls);
}

#[test]
fn commands_are_fixed_and_limited_and_leave_nothing_behind() {
    let dir = node_directory();
    let commands = json!({
        "hello": ["echo", "a  b", "$HOME"], "fail": {"run": ["sh"], "input": "echo no; exit 3"}, "flood": ["yes"],
        "missing": ["./none"], "hang": ["sh", "-c", "sleep 600 & echo $! > child; wait"],
    });
    let calls = [
        ("run", "hello", "0 a  b $HOME"),
        ("run", "fail", "3 no"),
        ("run", "echo", "ErrorKind::Denied…"),
        ("run", "flood", "ErrorKind::TooLarge…"),
        ("run", "missing", "ErrorKind::NotFound…"),
        ("run", "hang", "ErrorKind::TimedOut…and was killed"),
    ];
    check_calls(&dir, json!({"grants": {"commands": commands}, "limits": {"call": "6s", "input": "64KiB"}}), &calls);

    // The child of the command that hung must be gone too, or be a zombie.
    let child = format!("/proc/{}/stat", dir.read("child").trim());
    wait_until("the child has gone", || match std::fs::read_to_string(&child) {
        Ok(stat) => stat.contains(") Z"),
        Err(_) => true,
    });
}

#[test]
fn http_stays_within_the_granted_origins() {
    let ok = |body: &str| reply_text(200, "X: y", body);
    let redirect_to = |url: &str| reply_text(302, &format!("Location: {url}"), "");
    let friend = MockHttpServer::start(vec![("/", ok("friend"))]);
    let stranger = MockHttpServer::start(Vec::new());
    let (closed, _held) = closed_port();
    let home = MockHttpServer::start(vec![
        ("/", ok("home")),
        ("/here", redirect_to("/")),
        ("/friend", redirect_to(&friend.url("/"))),
        ("/away", redirect_to(&stranger.url("/"))),
        ("/loop", redirect_to("/loop")),
        ("/big", ok(&"x".repeat(70_000))),
    ]);

    let denied = &format!("ErrorKind::Denied…grants.http lacks \"{}\"", stranger.url(""));
    let calls = [
        ("get", &*home.url("/"), "home"),
        ("get", &home.url("/here"), "home"),
        ("get", &home.url("/friend"), "friend"),
        ("get", &stranger.url("/"), denied),
        ("get", &home.url("/away"), denied),
        ("get", &format!("{}@127.0.0.1:{}/", home.url(""), stranger.port), denied),
        ("get", &home.url("/loop"), "ErrorKind::Other…more than 5 redirects"),
        ("get", &home.url("/big"), "ErrorKind::TooLarge…"),
        ("probe", &home.port.to_string(), "open"),
        ("probe", &closed.to_string(), "ErrorKind::Other: Connection refused…"),
        ("get", &home.url("/never"), "ErrorKind::TimedOut…"),
    ];

    let grants = json!({
        "http": [home.url(""), friend.url("/")],
        "tcp": [format!("127.0.0.1:{}", home.port), format!("127.0.0.1:{closed}")],
    });
    check_calls(&node_directory(), json!({"grants": grants, "limits": {"call": "6s", "input": "64KiB"}}), &calls);

    // A redirect reaches no origin without a grant, and takes no credentials to another origin.
    assert!(stranger.request_heads().is_empty());
    assert!(
        home.request_heads()[0].contains("authorization: secret")
            && home.request_heads()[0].contains("host: 127.0.0.1")
    );
    assert!(!friend.request_heads()[0].contains("secret"));
}

#[test]
fn readings_wait_for_the_round_in_progress() {
    check_calls(
        &node_directory(),
        json!({"grants": {"collectors": ["cpustat"]}}),
        &[("readings", "cpustat", "cpu_user cpu_nice…cpu_used num_cpus")],
    );
}

#[test]
fn state_survives_a_restart_and_check_leaves_it_alone() {
    let dir = node_directory();
    check_calls(&dir, json!({}), &[("remember", "a", "a"), ("remember", "b", "ab")]);
    dir.run(&["check", "--config", "c.json"]).expect(0, &[]);
    check_calls(&dir, json!({}), &[("remember", "c", "abc")]);
    assert!(dir.path("var/state/prober@collector.probe.state").exists());
}

#[test]
fn a_stuck_collector_delays_no_other_and_a_leaking_one_misses_no_round() {
    let dir = node_directory();
    let hang = json!({
        "grants": {"commands": {"hang": ["sh", "-c", "echo $$ > child; exec sleep 600"]}},
        "limits": {"call": "1h"},
    });
    configure_prober(&dir, hang, &[("run", "hang")], json!({"loadavg": {}}));
    let agent = dir.start(&["run", "--config", "c.json", "--root", "."]);
    wait_until("the other has had five rounds", || {
        dir.read("stdout").matches("load_one").count() >= 5 && dir.read("child").ends_with('\n')
    });
    assert!(!dir.read("stdout").contains("answer"));
    agent.stop().expect(0, &[]);
    assert!(!std::path::Path::new(&format!("/proc/{}", dir.read("child").trim())).exists());

    // A guest that leaks is restarted without a failed round.
    configure_prober(&dir, json!({"limits": {"memory": "4MiB"}}), &[("leak", "")], json!({}));
    let agent = dir.start(&["run", "--config", "c.json"]);
    wait_until("it has had eight rounds", || dir.read("stdout").lines().count() >= 8);
    let run = agent.stop().expect(0, &["restarting, because it needs more than 4 MiB"]);
    assert!(!run.stderr.contains("collector probe: it needs"));

    // A guest that spins costs only its own round.
    configure_prober(&dir, json!({"limits": {"call": "200ms"}}), &[("spin", "")], json!({"loadavg": {}}));
    assert!(
        dir.run(RUN_ONCE).expect(0, &["collector probe: it didn't return within 200ms"]).stdout.contains("load_one")
    );
}

#[test]
fn a_grant_that_would_mislead_is_refused() {
    let dir = node_directory();
    for (grants, complaint) in [
        (json!({"files": ["proc/*"]}), "grants.files[0]: expected an absolute path"),
        (json!({"files": ["/a/[b"]}), "unclosed character class"),
        (json!({"http": ["http://localhost:1/health"]}), "a grant is for a whole origin; write \"http://localhost:1\""),
        (json!({"tcp": ["localhost"]}), "expected a host and a port"),
        (json!({"commands": {"a": "ls -l"}}), "expected a program and its arguments"),
        (json!({"collectors": ["probe"]}), "there is no such native collector"),
    ] {
        configure_prober(&dir, json!({"grants": grants}), &[], json!({}));
        dir.run(&["check", "--config", "c.json"]).expect(2, &[complaint]);
    }

    dir.process(&["--module", guest_path("prober")], "")
        .expect(2, &["its kind is aggregator, and processor is needed here"]);
}
