//! Tests the adapter's configuration, its PID file and its systemd unit.
//!
//! The adapter is `runtime slurm`. It keeps the keys and defaults of cc-slurm-adapter, the program that it replaces,
//! which a test's name calls the reference.

use serde_json::{Value, json};

use super::adapter::{AdapterUnderTest, DAEMON_ARGUMENTS};
use super::stand_in::MockJobService;
use crate::support::{FinishedRun, RUNTIME_BINARY, TestDirectory, merged, repository_path};

/// Runs `runtime slurm check` on a minimal configuration with `config` merged in, and asserts that it prints no secret.
fn check_config(config: &Value) -> FinishedRun {
    let config = merged(json!({"ccRestUrl": "http://localhost:1/cc/", "ccRestJwt": "hunter2"}), config);
    let run = TestDirectory::new().write("c.json", format!("{config:#}")).run(&["slurm", "check", "-config", "c.json"]);
    assert!(!run.stdout.contains("hunter2") && !run.stderr.contains("hunter2"), "{run:?}");
    run
}

/// Returns the words of `text`, separated by single blanks.
fn collapse_whitespace(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_defaults_are_those_of_the_reference() {
    let defaults = "pidFilePath /run/cc-slurm-adapter/daemon.pid lastRunPath /var/lib/cc-slurm-adapter/lastrun \
        prepSockListenPath unix:/run/cc-slurm-adapter/daemon.sock prepSockConnectPath unix:/run/cc-slurm-adapter/daemon.sock \
        slurmPollInterval 60s slurmQueryDelay 1s slurmQueryMaxSpan 604800s slurmMaxRetries 10 slurmCommandTimeout 120s \
        ccRestUrl http://localhost:1/cc ccRestSubmitJobs true ccPollInterval 21600s ccRequestTimeout 30s \
        natsSubject none ignoreHosts none";
    let blanks = json!({"natsServer": "", "natsUser": "", "natsCredsFile": "", "natsPort": 4222, "ignoreHosts": ""});
    assert_eq!(collapse_whitespace(&check_config(&blanks).expect_clean()), defaults);

    let shown = collapse_whitespace(
        &check_config(&json!({"slurmQueryMaxRetries": 5, "natsServer": "localhost"})).expect_clean(),
    );
    assert!(shown.contains("slurmMaxRetries 5") && shown.contains("natsSubject jobs"), "{shown}");
}

#[test]
fn mistakes_are_explained() {
    for (config, code, words) in [
        (json!({"ccRestUrl": null}), 2, "the key \"ccRestUrl\" is missing"),
        (json!({"ccRestUrl": "localhost"}), 2, "ccRestUrl: expected a URL"),
        (json!({"ccRestSubmitJobs": false}), 2, "jobs need a \"natsServer\""),
        (json!({"slurmPollInterval": "1m"}), 2, "slurmPollInterval: expected a whole number of seconds"),
        (json!({"ccPollInterval": u64::MAX}), 2, "expected a whole number of seconds"),
        (json!({"ignoreHosts": "("}), 2, "ignoreHosts: this isn't a regular expression: unclosed group"),
        (json!({"gpuPciAddrs": {"[": []}}), 2, "this isn't a regular expression"),
        (json!({"gpuPciAddrs": {"a": "b"}}), 2, "gpuPciAddrs.a: expected a list"),
        (json!({"prepSockListenPath": "udp:a:1"}), 2, "expected PATH, unix:PATH or tcp:HOST:PORT"),
        (json!({"natsServer": "a", "natsPort": 70_000}), 2, "natsPort: expected a port"),
        (json!({"natsServer": "a", "natsPassword": "hunter2"}), 2, "give both \"natsUser\" and \"natsPassword\""),
        (json!({"natsServer": "a", "natsCredsFile": "c.json"}), 2, "natsCredsFile: this file holds neither"),
        (json!({"natsSubject": "a b"}), 2, "natsSubject: expected a subject"),
        (json!({"slurmQueryDelay": -1}), 0, "so 1 counts"),
        (json!({"slurmPolInterval": 5}), 0, "did you mean \"slurmPollInterval\"?"),
        (json!({"ipcSockPath": "/a"}), 0, "use prepSockListenPath"),
        (json!({"ccRestJwt": ""}), 0, "without \"ccRestJwt\""),
    ] {
        check_config(&config).expect(code, &[words]);
    }
}

#[test]
fn the_example_and_the_unit_are_valid() {
    let dir = TestDirectory::new();
    let shipped = |name| std::fs::read_to_string(repository_path("configs").join(name)).unwrap();
    dir.write("etc/config.json", shipped("slurm.json")).write("etc/slurm.jwt", "token\n");
    assert!(dir.run(&["slurm", "check", "-config", "etc/config.json"]).expect_clean().contains("00000000:4F:00.0"));

    dir.write("ccrt-slurm.service", shipped("ccrt-slurm.service").replace("/usr/local/bin/runtime", RUNTIME_BINARY));
    let run = FinishedRun::of(&mut dir.command_of("systemd-analyze", &["verify", "--man=no", "./ccrt-slurm.service"]));
    assert!(run.code == Some(0) && !run.stderr.contains("ccrt-slurm.service"), "{run:?}");
}

#[test]
fn one_daemon_runs_at_a_time_and_cleans_up() {
    let service = MockJobService::start();
    let mut adapter = AdapterUnderTest::new(&service.config(json!({})));
    // The PID file names a process that lives, and is no adapter.
    adapter.dir.write("run/daemon.pid", std::process::id().to_string()).write("slurm/level", "None\n");
    adapter.start().wait_for_log("is no operator in Slurm");

    let id = adapter.id();
    FinishedRun::of(&mut adapter.command(DAEMON_ARGUMENTS))
        .expect(2, &[&format!("an adapter is running already, as process {id}")]);
    assert_eq!(adapter.dir.read("run/daemon.pid"), format!("{id}\n"));

    adapter.kill();
    adapter.start().stop();
    assert_eq!(adapter.dir.path("run").read_dir().unwrap().count(), 0);
}
