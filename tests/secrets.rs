//! Tests a module's `secrets`, and the counters that it keeps itself.
//!
//! The module `m` is the test guest `site`. A message called `leak` makes it log its secret and trap with it.

use ccrt_api::PartKind::Guest;
use serde_json::{Value, json};

use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::stamp_guest::upload_metadata;
use crate::support::{guest_path, merged};
use crate::test_agent::TestAgent;

const SECRET: &str = "s3cr\"et-token";

fn with_module(entry: &Value) -> Value {
    let module = merged(json!({"path": guest_path("site"), "config": {"login": {"user": "ops"}}}), entry);
    json!({"modules": {"m": module}, "router": {"process_messages": {"modules": ["m"]}}})
}

#[test]
fn a_secret_reaches_the_guest_and_its_uploads_but_no_log_or_listing() {
    for source in [json!({"env": "SITE_TOKEN"}), json!({"file": "token"})] {
        let mut agent = TestAgent::new(with_module(&json!({"secrets": {"login.token": source}})));
        agent.dir.write("token", format!("{SECRET}\n"));
        agent.start_with(&[("SITE_TOKEN", SECRET)]);
        agent.write("leak value=1");
        agent.wait_for_log("ops has 13 bytes: (secret)");

        let code = std::fs::read(guest_path("site")).unwrap();
        let refusal = agent.client().push("m", &upload_metadata(&code, json!({"refuses": true})), &code).unwrap_err();
        assert!(refusal.to_string().contains(r#""token":"(secret)""#), "{refusal}");
        agent.client().push("m", &upload_metadata(&code, json!({"login": {"user": "new"}})), &code).unwrap();
        agent.write("leak value=1");
        agent.wait_for_log("new has 13 bytes: (secret)");

        let mut shown = agent.run_admin_command(&["module", "list"]).expect(0, &[]).stdout;
        shown +=
            &serde_json::to_string(&(agent.client().modules().unwrap(), agent.client().status().unwrap())).unwrap();
        agent.stop();
        for file in crate::support::files_below(&agent.dir.path("var/modules")) {
            shown += &String::from_utf8_lossy(&std::fs::read(agent.dir.path("var/modules").join(file)).unwrap());
        }
        assert!(!(shown + &agent.log()).contains("s3cr"));
    }
}

#[test]
fn a_reload_gives_the_guest_a_renewed_secret() {
    let agent = TestAgent::new(with_module(&json!({"secrets": {"login.token": {"file": "token"}}})));
    agent.dir.write("token", SECRET);
    let agent = agent.started();
    agent.dir.write("token", "renewed");
    assert!(agent.reload());
    agent.write("leak value=1");
    agent.wait_for_log("ops has 7 bytes: (secret)");
}

#[test]
fn faults_in_secrets_are_named_with_their_place() {
    for (entry, code, message) in [
        (json!({"secrets": {"token": {"env": "NO_SUCH"}}}), 2, "secrets.token: the variable NO_SUCH isn't set"),
        (json!({"secrets": {"login.user.x": "y"}}), 2, r#"config.login.user: "secrets" adds the key "x" here"#),
        (json!({"config": {"token": {"env": "HOME"}}}), 0, r#"for a secret, move it to "secrets""#),
    ] {
        let dir = node_directory();
        dir.write("c.json", config_text(&with_module(&entry)));
        dir.run(RUN_ONCE).expect(code, &[message]);
    }
}

#[test]
fn a_guests_own_counters_are_shown_while_it_runs() {
    let (mut agent, port) = crate::admin::agent_with_admin_port(json!({}));
    let changes = json!({"main": {"interval": "100ms"}, "collectors": {"self": {}}, "admin": {"public_metrics": true}});
    agent.configure(&merged(with_module(&json!({"grants": {"tables": ["jobs"]}})), &changes)).start();
    agent.write("power,hostname=a value=1\npower,hostname=b value=1\n");
    assert_eq!(agent.counts(Guest, "m@router", ["counter_decisions"]), [2]);

    let line = &agent.wait_for_lines_starting("ccrt_guest_counter_decisions", 1)[0];
    assert!(line.contains("stype-id=m@router") && line.contains(" value=2i "), "{line}");
    let page = agent.run_admin_command(&["top", "--once"]).expect_clean();
    assert!(page.lines().any(|row| row.split_whitespace().eq(["m@router", "decisions", "2"])), "{page}");
    let metrics = crate::http::request(port, "GET /metrics", &[], "").unwrap().body;
    assert!(metrics.contains("ccrt_guest_counter_decisions_total{name=\"m@router\"} 2\n"), "{metrics}");
}
