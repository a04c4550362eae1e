//! Tests who may use the agent's admin API, and what the API shows.
//!
//! A *tap* copies the messages at one stage of processing to an operator. The agents run the test module `stamp`, which
//! tags each message with a label. The first argument of `expect` is the exit code.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use ccrt_auth::{PrivateKey, TokenClaims};
use serde_json::{Value, json};

use crate::http::request;
use crate::servers::database::MockDatabase;
use crate::servers::process::{free_port, wait_for};
use crate::stamp_guest::{agent_with_stamp, running_label};
use crate::support::{FinishedRun, guest_path};
use crate::test_agent::TestAgent;

/// Returns an agent that doesn't run yet, and the TCP port of its admin API. The agent has a key pair in its `.env`.
pub(crate) fn agent_with_admin_port(admin: Value) -> (TestAgent, u16) {
    let mut agent = agent_with_stamp(json!({"admin": admin}));
    let port = free_port();
    agent.dir.write(".env", agent.dir.run(&["keys"]).expect_clean());
    agent.configure(&json!({"admin": {"port": port}}));
    (agent, port)
}

/// Returns a token for the user `ada` that is signed with the agent's key. `roles` is separated by commas.
fn token(agent: &TestAgent, roles: &str) -> String {
    agent.dir.run(&["token", "ada", "--roles", roles]).expect_clean().trim().to_owned()
}

#[test]
fn tokens_that_are_missing_expired_forged_or_of_the_wrong_role_change_nothing() {
    let (mut agent, port) = agent_with_admin_port(json!({}));
    agent.start();

    // `.env` holds the public key and then the private key, each in quotes.
    let key: PrivateKey = agent.dir.read(".env").split('"').nth(3).unwrap().parse().unwrap();
    let claims = TokenClaims::new("ada", vec!["admin".into()], None);
    let good = claims.sign(&key).unwrap();
    let cases = [
        (None, "this needs a token"),
        (Some(TokenClaims { exp: Some(1_700_000_000), ..claims.clone() }.sign(&key).unwrap()), "the token has expired"),
        (Some(claims.sign(&PrivateKey::generate().unwrap()).unwrap()), "wasn't signed with the configured key"),
        // This token's header says that the token needs no signature.
        (Some(format!("eyJhbGciOiJub25lIn0.{}.", good.split('.').nth(1).unwrap())), "isn't an EdDSA JWT"),
        (Some(token(&agent, "api,support,user,manager")), "this needs the role admin"),
    ];
    let push = |token: Option<String>| {
        let mut command = agent.dir.command(&[
            "module",
            "push",
            "m",
            guest_path("stamp"),
            "--agent",
            &format!("http://127.0.0.1:{port}"),
        ]);
        command.env_remove("CCRT_TOKEN");
        if let Some(token) = token {
            command.env("CCRT_TOKEN", token);
        }
        FinishedRun::of(&mut command)
    };
    for (token, words) in cases {
        push(token).expect(1, &[words]);
    }
    assert_eq!(agent.module().active, None);

    push(Some(good.clone())).expect_clean();
    assert!(agent.log().contains("module m: ada at 127.0.0.1 pushed version 1") && !agent.log().contains(&good));

    // The role `api` may read but not tap, and no path may lead outside the modules.
    let status = |start: &str, role: &str| {
        request(port, start, &[&format!("X-Auth-Token: {}", token(&agent, role))], "{}").unwrap().status
    };
    assert_eq!(
        [status("GET /v1/status", "api"), status("GET /v1/modules", "user"), status("POST /v1/tap", "api")],
        [200, 403, 403]
    );
    assert_eq!(request(port, "GET /v1/status", &[&format!("Authorization: bearer {good}")], "").unwrap().status, 200);
    let paths = ["PUT /v1/modules/..", "PUT /v1/modules/..%2Fm", "DELETE /v1/modules/m/../m", "PUT /v1/modules/m"];
    assert_eq!(paths.map(|start| status(start, "admin")), [400, 400, 404, 400]);
}

#[test]
fn it_is_off_unless_configured_needs_a_key_on_a_port_and_speaks_tls() {
    TestAgent::new(json!({"admin": {"port": 1}}))
        .dir
        .run(&["check", "--config", "c.json"])
        .expect(2, &["a port needs \"jwt_public_key\""]);
    TestAgent::new(json!({}))
        .run_admin_command(&["module", "list"])
        .expect(2, &["can't talk to the agent at admin.sock"]);

    // The agent has only the public key, and serves the API with TLS.
    let (mut agent, port) = agent_with_admin_port(json!({"cert_file": "cert.pem", "key_file": "key.pem"}));
    crate::http::write_certificate(&agent.dir);
    agent.dir.write("token", token(&agent, "api") + "\n");
    let public = agent.dir.read(".env").split('"').nth(1).unwrap().to_owned();
    agent.dir.write(".env", "");
    agent.configure(&json!({"admin": {"jwt_public_key": public}})).start();
    let address = format!("https://127.0.0.1:{port}");
    let listed = agent
        .dir
        .run(&["module", "list", "--json", "--agent", &address, "--ca-file", "cert.pem", "--token-file", "token"])
        .expect_clean();
    assert_eq!(serde_json::from_str::<Value>(&listed).unwrap()[0]["modules"][0]["name"], "m");

    // The socket is for its owner alone, unless a group is configured.
    let mode = |agent: &TestAgent| agent.dir.path("admin.sock").metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&agent), 0o600);
    agent.dir.run(&["run", "--config", "c.json"]).expect(2, &["can't listen on admin.sock"]);
    agent.stop();
    agent.configure(&json!({"admin": {"group": rustix::process::getegid().as_raw().to_string()}})).start();
    assert_eq!(mode(&agent), 0o660);
}

#[test]
fn health_metrics_and_top_show_a_failing_sink() {
    let (mut agent, port) = agent_with_admin_port(json!({}));
    agent
        .configure(&json!({
            "sinks": {"db": crate::test_agent::eager_sink(&MockDatabase::down().sink(json!({})))},
        }))
        .start();
    let get = |path: &str| request(port, &format!("GET {path}"), &[], "").unwrap();
    assert_eq!((get("/health").body.trim(), get("/metrics").status), (r#"{"status":"ok","failing":0}"#, 401));
    agent.stop();

    agent.configure(&json!({"admin": {"public_metrics": true}})).start();
    agent.write("a value=1\nb value=2\n");
    agent.wait_for_count(ccrt_api::PartKind::Sink, "db", "spooled", 2);
    assert_eq!(get("/health").body.trim(), r#"{"status":"degraded","failing":1}"#);

    let metrics = get("/metrics").body;
    let lines = [
        "ccrt_sink_up{name=\"db\"} 0",
        "ccrt_sink_spooled{name=\"db\"} 2",
        "ccrt_guest_received_total{name=\"m@router\"} 2",
        "ccrt_router_received_total 2",
    ];
    assert!(lines.iter().all(|line| metrics.contains(&format!("\n{line}\n"))), "{metrics}");

    // promtool demands a HELP line for each metric, so each TYPE line gets one.
    let mut with_help = String::new();
    for line in metrics.lines() {
        if let Some(rest) = line.strip_prefix("# TYPE ") {
            with_help += &format!("# HELP {rest}\n");
        }
        with_help += &format!("{line}\n");
    }
    agent.dir.write("metrics", with_help);
    let mut promtool = agent.dir.command_of("promtool", &["check", "metrics"]);
    FinishedRun::of(promtool.stdin(std::fs::File::open(agent.dir.path("metrics")).unwrap())).expect(0, &[]);

    let table = agent.run_admin_command(&["top"]).expect_clean();
    let row = |name: &str| {
        table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>()).find(|row| row[1] == name).unwrap()
    };
    assert_eq!(
        (&row("m@router")[..6], row("m@router").pop()),
        (&["guest", "m@router", "2", "0.0", "0", "0"][..], Some("ok"))
    );
    assert!(row("db").join(" ").contains(" 0 B 2 (") && row("db").join(" ").contains("Connection refused"), "{table}");
}

#[test]
fn a_tap_shows_the_chosen_messages_before_or_after_a_stage() {
    let rules = json!({"rename_messages": {"raw": "cooked"}});
    let agent = agent_with_stamp(json!({"router": {"process_messages": rules}})).started();
    let cases: [(&[&str], &str); 4] = [
        (&["--before", "--name", "r*"], "raw,hostname=node01,meta.source=HttpReceiver(in),rack=a1 "),
        (&["m@router", "--before", "--tag", "rack=a*"], "cooked,hostname=node01,meta.oldname=raw,"),
        (&["sink.out", "--name", "x", "--name", "cooked"], "cooked,by=file,"),
        (&["receiver.in", "--tag", "rack=b?"], "other,meta.source=HttpReceiver(in),rack=b2 "),
    ];

    for (arguments, start) in cases {
        let mut command = agent.dir.command(&[&["tap", "--agent", "admin.sock", "--count", "2"], arguments].concat());
        let mut tap = command.stdout(Stdio::piped()).spawn().unwrap();
        wait_for("two lines", || {
            agent.write("raw,rack=a1 value=1\nother,rack=b2 value=2");
            tap.try_wait().unwrap()
        });
        let shown = String::from_utf8(tap.wait_with_output().unwrap().stdout).unwrap();
        assert!(shown.lines().count() == 2 && shown.lines().all(|line| line.starts_with(start)), "{shown}");
    }

    agent.run_admin_command(&["tap", "sink.db"]).expect(1, &["choose from receiver.in, router, m@router, sink.out"]);
    assert_eq!(running_label(&agent), "file");
}

#[test]
fn a_tap_that_nobody_reads_holds_nothing_up() {
    let agent = TestAgent::new(json!({})).started();
    let mut tap = agent.dir.command(&["tap", "--agent", "admin.sock"]).stdout(Stdio::piped()).spawn().unwrap();
    agent.wait_for_log("taps router");

    for batch in 0..400 {
        agent.write(crate::numbered::numbered(batch * 500..batch * 500 + 500));
    }
    agent.wait_for_lines(200_000);

    // Once the tap is read, it says how many messages it has left out.
    let mut lines = BufReader::new(tap.stdout.take().unwrap()).lines().map(Result::unwrap);
    TestAgent::under_load(agent.port, || {
        assert!(lines.any(|line| line.starts_with("# ") && line.ends_with(" messages not shown")))
    });
    tap.kill().unwrap();
    tap.wait().unwrap();
}
