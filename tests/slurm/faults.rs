//! Tests outages of the server, of Slurm and of the adapter. After each, the real server has every job once.
//!
//! The adapter is `runtime slurm`, which reports Slurm's jobs to the job service in `runtime server`. An event is a
//! job's start or stop, and the outbox is the adapter's queue of events on disk. The span is `slurmQueryMaxSpan`, the
//! furthest that the adapter looks back.

use serde_json::{Value, json};

use super::adapter::AdapterUnderTest;
use super::records::{FakeSlurmJob, SlurmJsonDialect, ago, job_list_output};
use super::service::RealJobService;
use crate::limits::ceilings::{show_peak, wait_long};
use crate::servers::process::wait_until;

/// Returns a running job service, and an adapter for it that doesn't run yet.
fn service_and_adapter(changes: Value) -> (RealJobService, AdapterUnderTest) {
    let service = RealJobService::running();
    let adapter = AdapterUnderTest::new(&service.config(changes));
    (service, adapter)
}

/// Waits until the jobs 1 to `count` are completed, and asserts that the service has each once, with its resources.
#[track_caller]
pub(super) fn assert_recorded_once(service: &RealJobService, count: u64) {
    wait_until("all jobs are stopped", || {
        service.jobs().iter().filter(|job| job["jobState"] == "completed").count() as u64 >= count
    });
    assert_eq!(service.ids(), Vec::from_iter(1..=count));
    for job in service.jobs() {
        assert_eq!(job["resources"], FakeSlurmJob::resources(), "{}", job["jobId"]);
    }
}

/// Returns a copy of each job, changed so that it has just completed.
pub(super) fn completed(jobs: &[FakeSlurmJob]) -> Vec<FakeSlurmJob> {
    jobs.iter().map(|job| job.ended("COMPLETED")).collect()
}

#[test]
fn jobs_keep_their_resources_while_the_server_is_down_and_slurm_forgets_them() {
    let (mut service, mut adapter) = service_and_adapter(json!({}));
    let jobs = [1, 2, 3].map(FakeSlurmJob::running);
    adapter.set_jobs(&jobs[..1], &[]);
    adapter.start();
    service.wait_for(1, "running");

    // While the server is down, two more jobs start, and all three end.
    service.backend.kill();
    adapter.set_jobs(&jobs, &jobs).wait_for_poll();
    adapter.kill();
    adapter.set_jobs(&[], &completed(&jobs));
    adapter.start().wait_for_poll();
    adapter.stop();

    // Slurm has forgotten the jobs when the server returns.
    adapter.set_jobs(&[], &[]);
    adapter.start();
    service.backend.start();
    assert_recorded_once(&service, 3);
}

#[test]
#[ignore = "cargo xtask ceilings"]
fn a_gibibyte_of_events_waits_and_slurm_keeps_the_rest() {
    let mut service = RealJobService::new(&json!({}));
    let mut adapter = AdapterUnderTest::new(&service.config(json!({})));
    let jobs = Vec::from_iter((1..=800).map(FakeSlurmJob::running));
    // In JSON, each of these bytes takes six.
    adapter.dir.write("slurm/script", [1; 250 << 10]);
    for FakeSlurmJob { id, .. } in &jobs {
        std::os::unix::fs::symlink("script", adapter.dir.path(&format!("slurm/{id}.sh"))).unwrap();
    }

    adapter.set_jobs(&jobs, &[]);
    adapter.start();
    wait_long("a full outbox", || adapter.log().contains("1 GiB of events is waiting"));

    service.backend.start();
    let ids = || service.backend.job_ids("/api/jobs/?items-per-page=1000");
    wait_long("all jobs", || ids().len() >= jobs.len());
    assert_eq!(ids(), Vec::from_iter((1..=800).rev()));
    show_peak("a gibibyte of events", adapter.pid());
}

#[test]
fn jobs_arrive_after_each_part_of_slurm_has_been_down() {
    let (service, mut adapter) = service_and_adapter(json!({}));
    let jobs = [1, 2, 3].map(FakeSlurmJob::running);
    let all = ["sacct.fails", "sacctmgr.fails", "scontrol.fails", "sinfo.fails", "squeue.fails"];
    for switch in all {
        adapter.set_switch(switch, true);
    }
    adapter.set_jobs(&jobs[..1], &[]);
    adapter.spawn();
    adapter.wait_for_log("can't list the clusters, and will keep trying: sacctmgr ended with exit status: 1");

    // The controller is back, and slurmdbd isn't.
    for switch in &all[2..] {
        adapter.set_switch(switch, false);
    }
    service.wait_for(1, "running");
    adapter.wait_for_log("can't read the accounting of alex");
    assert!(adapter.last_run() < ago(3600));

    // Now slurmdbd is back, and the controller isn't. Jobs that only the accounting lists wait until `squeue` can tell
    // their allocations.
    adapter.dir.write("slurm/alex.squeue", r#"{"errors": [{"error": "Unspecified error"}], "jobs": []}"#);
    let accounts = completed(&jobs).into_iter().map(|job| job.accounted(SlurmJsonDialect::V25));
    adapter.dir.write("slurm/alex.sacct", job_list_output(accounts));
    adapter.set_switch(all[0], false).set_switch(all[1], false);
    service.wait_for(1, "completed");
    adapter.dir.write("slurm/alex.squeue", r#"{"jobs": [{"job_id": 2"#);
    adapter.wait_for_log("squeue has printed no complete JSON");
    assert_eq!(service.ids(), [1]);

    adapter.set_jobs(&completed(&jobs), &completed(&jobs));
    assert_recorded_once(&service, 3);
}

#[test]
fn a_cluster_that_hangs_delays_no_other_and_no_stop() {
    let (service, mut adapter) = service_and_adapter(json!({"slurmCommandTimeout": 3600}));
    let jobs = [1, 2].map(FakeSlurmJob::running);
    adapter.dir.write("slurm/clusters", "alex\nfritz\n");
    adapter.set_switch("fritz.squeue.hangs", true).set_jobs(&completed(&jobs[..1]), &[]);
    adapter.start();
    assert_recorded_once(&service, 1);
    adapter.stop();

    adapter
        .set_switch("fritz.squeue.hangs", false)
        .set_switch("alex.squeue.hangs", true)
        .set_jobs(&completed(&jobs), &[]);
    adapter.configure(&json!({"slurmCommandTimeout": 3})).start();
    adapter.wait_for_log("alex, and will keep trying: squeue: it didn't end within 3.0s, and was killed");
    adapter.set_switch("alex.squeue.hangs", false);
    assert_recorded_once(&service, 2);
}

#[test]
fn killing_the_adapter_at_any_moment_loses_and_doubles_nothing() {
    let (service, mut adapter) = service_and_adapter(json!({}));
    let jobs = Vec::from_iter((1..=60).map(FakeSlurmJob::running));

    for round in 1..=6 {
        let (ended, running) = jobs[..round * 10].split_at(round * 10 - 10);
        let known = [&completed(ended), running].concat();
        let before = adapter.calls("scontrol --local").len();
        adapter.set_jobs(&known, &known);
        adapter.start();
        let moment = before + fastrand::usize(1..=20);
        wait_until("it is at work", || adapter.calls("scontrol --local").len() >= moment);
        adapter.kill();
    }

    adapter.set_jobs(&completed(&jobs), &completed(&jobs));
    adapter.start();
    assert_recorded_once(&service, 60);
}

#[test]
fn records_that_slurmdbd_gets_late_are_waited_for() {
    let (service, mut adapter) = service_and_adapter(json!({}));
    // With this switch, `sdiag` says that the controller still holds records for slurmdbd.
    adapter.set_switch("backlog", true).set_last_run(ago(3 * 3600));
    adapter.start().wait_for_poll();

    let job = FakeSlurmJob {
        submission: ago(9000),
        start: ago(9000),
        end: ago(8000),
        state: "FAILED",
        ..FakeSlurmJob::running(1)
    };
    adapter.set_jobs(&[], &[job]).set_switch("backlog", false);
    assert_eq!(service.wait_for(1, "failed")["duration"], 1000);
    wait_until("the last run moves on", || adapter.last_run() >= ago(0));
}

#[test]
fn the_runs_of_a_requeued_job_arrive_in_order_whatever_was_missed() {
    let (service, mut adapter) = service_and_adapter(json!({}));
    let rerun = |id| FakeSlurmJob {
        submission: ago(500),
        start: ago(400),
        in_queue: json!({"restart_cnt": 1}),
        ..FakeSlurmJob::running(id)
    };
    let broken = |id| FakeSlurmJob { state: "NODE_FAIL", end: ago(505), ..FakeSlurmJob::running(id) };

    adapter.set_jobs(&[1, 2].map(FakeSlurmJob::running), &[]);
    adapter.start();
    service.wait_for(2, "running");
    adapter.stop();

    // The accounting doesn't tell of job 2, and the adapter never saw the first run of job 3.
    adapter.set_jobs(&[1, 2, 3].map(rerun), &[broken(1), broken(3)]);
    adapter.start();
    for (id, state, duration) in [(1, "node_fail", 495), (2, "preempted", 500), (3, "node_fail", 495)] {
        assert_eq!(service.wait_for(id, state)["duration"], duration);
        assert_eq!(service.wait_for(id, "running")["startTime"], ago(400));
    }
    assert_eq!(service.ids(), [1, 1, 2, 2, 3, 3]);
}

#[test]
fn reconciliation_stops_stuck_jobs_and_restores_lost_ones() {
    let (service, mut adapter) = service_and_adapter(json!({"ccPollInterval": 1}));
    // Another adapter has started this one, which ended long before the span.
    let stuck = FakeSlurmJob {
        submission: ago(900_100),
        start: ago(900_000),
        end: ago(800_000),
        state: "TIMEOUT",
        ..FakeSlurmJob::running(1)
    };
    let start = json!({
        "jobId": 1, "cluster": "alex", "user": "ada", "project": "physics", "startTime": stuck.start - 30,
        "numNodes": 1, "shared": "none", "resources": [{"hostname": "a1"}],
    });
    service.backend.start_job(&start);

    adapter.set_jobs(&[FakeSlurmJob::running(2)], &[stuck]);
    adapter.start();
    assert_eq!(service.wait_for(1, "timeout")["duration"], 100_030);

    let lost = service.wait_for(2, "running");
    service.backend.send(&format!("DELETE /api/jobs/delete_job/{}", lost["id"]), &Value::Null);
    assert_eq!(service.wait_for(2, "running")["resources"], FakeSlurmJob::resources());
    assert_eq!(service.ids(), [1, 2]);
}
