//! Tests the prolog and epilog hooks, and the socket over which they reach the daemon.
//!
//! A hook is a short run of `runtime slurm` that slurmctld starts when a job begins (prolog) or ends (epilog). It
//! passes the job's id to the adapter's daemon, which reports the job to the job service.

use std::io::Write;
use std::os::unix::net::UnixStream;

use serde_json::json;

use super::adapter::AdapterUnderTest;
use super::records::FakeSlurmJob;
use super::stand_in::MockJobService;
use crate::servers::process::{free_port, wait_until};
use crate::support::FinishedRun;

/// Starts an adapter, and waits for its first poll. It doesn't poll again during a test.
fn idle_adapter(service: &MockJobService, changes: serde_json::Value) -> AdapterUnderTest {
    let mut adapter = AdapterUnderTest::new(&service.config(json!({"slurmPollInterval": 3600})));
    adapter.configure(&changes).start();
    service.bodies("nodestate", 1);
    adapter
}

/// Runs a hook until it gets through. On a busy machine a hook may give up, as it should.
fn run_hook(adapter: &AdapterUnderTest, context: &str, job: &str) {
    wait_until("a hook gets through", || adapter.hook(context, job).expect(0, &[]).stderr.is_empty());
}

#[test]
fn hooks_bring_a_job_without_a_poll_over_either_socket() {
    let tcp = format!("tcp:127.0.0.1:{}", free_port());
    for sockets in [json!({}), json!({"prepSockListenPath": tcp, "prepSockConnectPath": tcp})] {
        let service = MockJobService::start();
        let job = FakeSlurmJob::running(7);
        let adapter = idle_adapter(&service, sockets);

        run_hook(&adapter, "prolog_slurmctld", "7");
        wait_until("Slurm is asked in vain", || adapter.calls("squeue").iter().any(|call| call.contains("--jobs=7 ")));
        adapter.set_jobs(std::slice::from_ref(&job), &[]);
        assert_eq!(service.bodies("start_job", 1)[0]["resources"], FakeSlurmJob::resources());

        run_hook(adapter.set_jobs(&[], &[job.ended("CANCELLED")]), "epilog_slurmctld", "7");
        assert_eq!(service.bodies("stop_job", 1)[0]["jobState"], "cancelled");
    }
}

#[test]
fn only_a_number_and_a_known_cluster_reach_a_command() {
    let service = MockJobService::start();
    let adapter = idle_adapter(&service, json!({"slurmMaxRetries": 1}));
    let connect = || UnixStream::connect(adapter.dir.path("run/daemon.sock")).unwrap();
    let _silent = connect();

    let message = |job: &str, cluster: &str| {
        json!({"SLURM_JOB_ID": job, "SLURM_CLUSTER_NAME": cluster, "SLURM_JOB_USER": "ada"}).to_string()
    };
    let jobs =
        ["71 --odd", "-72", "+73", "74,75", "0", "", "76\nerror: odd", "99999999999"].map(|job| message(job, "alex"));
    let clusters = ["odd", "--odd", "alex,odd", ""].map(|cluster| message("77", cluster));
    let others = ["odd".to_owned(), r#"{"SLURM_JOB_ID": 78}"#.to_owned(), "[".repeat(100_000)];
    let bad: Vec<_> = jobs.into_iter().chain(clusters).chain(others).collect();

    for text in bad.iter().chain([&message("9", "alex")]) {
        // The daemon hangs up on what is too long.
        let _ = connect().write_all(text.as_bytes());
    }

    adapter.wait_for_log("it didn't end in time");
    // The one further warning is about the silent connection.
    wait_until("all are refused", || adapter.logged_problems().len() == bad.len() + 1);

    let asked = || Vec::from_iter(adapter.calls("").into_iter().filter(|call| call.contains("--jobs")));
    wait_until("Slurm is asked twice", || asked().len() >= 2);
    assert_eq!(asked(), ["squeue --local --noheader --all --states=all --jobs=9 --json"; 2]);
    assert!(!adapter.calls("").concat().contains("odd"));
}

#[test]
fn a_hook_succeeds_whatever_the_daemon_and_the_configuration_do() {
    let adapter = AdapterUnderTest::new(&json!({}));
    let complaint = || adapter.hook("prolog_slurmctld", "7").expect(0, &[]).stderr;
    wait_until("a hook finds no daemon", || complaint().contains("can't reach the daemon at unix:"));

    // A daemon that accepts nothing, and whose queue of connections is full.
    let socket = adapter.dir.write("run/empty", "").path("run/daemon.sock");
    let deaf = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    rustix::net::listen(&deaf, 0).unwrap();
    let _waiting = UnixStream::connect(&socket).unwrap();
    adapter.hook("prolog_slurmctld", "7").expect(0, &["the daemon wasn't reached within 1s"]);

    adapter.dir.write("config.json", "{");
    adapter.hook("epilog_slurmctld", "7").expect(0, &["the job is left to the daemon's next poll"]);
    let by_hand = FinishedRun::of(adapter.command(&["slurm", "-config", "config.json"]).env_remove("SLURM_JOB_ID"));
    by_hand.expect(2, &["the daemon needs -daemon"]);
}
