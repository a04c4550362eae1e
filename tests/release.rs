//! Tests that the guests, configuration, uploads and state of the first release still work as they are.
//!
//! Nothing in `tests/data/release-1`, `tests/data/guest-1.1` or `tests/data/agent-state-1` may ever be regenerated.
//!
//! A guest is a running WebAssembly module. An upload is a version of a module that was pushed to a running agent.

use serde_json::{Value, json};

use crate::lines::without_times;
use crate::node::node_directory;
use crate::support::{TestDirectory, guest_path, repository_path};
use crate::test_agent::TestAgent;

/// Returns a made-up node with the files of the first release.
fn first_release_directory() -> TestDirectory {
    let dir = node_directory();
    dir.copy_in(&repository_path("tests/data/release-1"), ".").write("proc/uptime", "3600.5 7000.1\n");
    dir
}

#[test]
fn a_built_guest_of_each_kind_passes_its_cases() {
    let dir = first_release_directory();
    for kind in ["processor", "aggregator", "collector"] {
        let run = dir.run(&["test-guest", &format!("guests/{kind}.wasm"), "--cases", &format!("guests/{kind}")]);
        assert!(run.expect_clean().starts_with("ok   case: "));
    }
}

#[test]
fn a_processor_that_was_built_with_samples_and_shared_plans_passes_its_case() {
    let dir = TestDirectory::new();
    dir.copy_in(&repository_path("tests/data/guest-1.1"), ".");
    let report = dir.run(&["test-guest", "processor.wasm", "--cases", "cases"]).expect_clean();
    assert!(report.starts_with("ok   case: ") && report.contains("numbers: 2 series"), "{report}");
    assert!(!report.contains("each series is planned by itself"), "{report}");
}

#[test]
fn the_configuration_runs_with_its_upload_and_its_state() {
    let dir = first_release_directory();
    let run = dir.run(&["run", "--config", "config.json", "--once", "--root", "."]).expect(0, &["runs version 2"]);
    assert!(!run.stderr.contains("warning"), "{}", run.stderr);

    let mut lines = without_times(&run.stdout);
    lines.sort_unstable();
    let expected = [
        r#"list,hostname=node01 answer="dev",value=1i"#,
        "load_5,hostname=node01,type=node value=1.25",
        "load_max,busy=yes,hostname=node01,type=node value=1.5",
        "load_one,busy=yes,hostname=node01,type=node value=1.5",
        "power,hostname=node01,type=socket,type-id=0 value=40",
        "power_total,hostname=node01,type=node value=40",
        r#"readings,hostname=node01 answer="load_one load_five proc_run",value=1i"#,
        // The guest's stored state has two of these plus signs.
        r#"remember,hostname=node01 answer="+++",value=1i"#,
        r#"run,hostname=node01 answer="0 hello",value=1i"#,
        r#"statfs,hostname=node01 answer="true",value=1i"#,
        "uptime,hostname=node01,type=node,unit=s value=3600.5",
    ];
    assert_eq!(lines, expected);

    // The stored state of the guest `stamp` has counted one message.
    let stamped = r"load_one,busy=yes,by=version\ 2,hostname=node01,type=node seen=1i,value=1.5";
    assert_eq!(without_times(&dir.read("stamped.lp")), [stamped]);
}

#[test]
fn a_signature_is_accepted_and_earlier_uploads_can_come_back() {
    let mut agent = TestAgent::new(json!({}));
    agent.dir.copy_in(&repository_path("tests/data/release-1"), ".");
    let config = ccrt_config::ConfigNode::read(&agent.dir.path("config.json"), &Default::default()).unwrap().to_json();
    let config: Value = serde_json::from_str(&config).unwrap();
    let router = json!({"process_messages": {"modules": ["uploaded"]}});
    agent
        .configure(&json!({"trusted_keys": config["trusted_keys"], "modules": {"uploaded": {}}, "router": router}))
        .start();

    let version = || agent.module().active.unwrap().release.version;
    agent.run_admin_command(&["module", "rollback", "uploaded"]).expect(0, &[]);
    assert_eq!(version(), 1);

    let code = agent.dir.path(&format!("var/modules/uploaded/{}.wasm", agent.module().active.unwrap().release.digest));
    agent.dir.write("upload", std::fs::read(code).unwrap()).write("settings.json", r#"{"label": "version 2"}"#);
    agent.run_admin_command(&["module", "push", "uploaded", "upload", "--settings", "settings.json"]).expect(0, &[]);
    assert_eq!(version(), 3);
}

#[test]
fn a_saved_backlog_window_and_alert_of_format_1_go_on() {
    let frozen = repository_path("tests/data/agent-state-1");
    let config = serde_json::from_slice(&std::fs::read(frozen.join("config.json")).unwrap()).unwrap();
    let mut agent = TestAgent::new(config);
    agent.dir.copy_in(&frozen.join("state"), "var/state");
    agent.configure(&json!({"modules": {"m": {"path": guest_path("slow")}}}));
    agent.start();

    let lines_of = |start| without_times(&agent.wait_for_lines_starting(start, 1).join("\n")).join("\n");
    assert_eq!(lines_of("rack_power"), "rack_power,rack=r1 value=30");
    assert_eq!(lines_of("waiting"), r#"waiting,hostname=a,unit=W note="two\nlines",value=1i"#);
    assert_eq!(agent.client().alerts().unwrap().len(), 1);
    agent.write("temp,hostname=a value=20");
    assert!(lines_of("hot").contains("status=\"resolved\""));
}
