//! Tests what the adapter tells the job service about each kind of job.
//!
//! The adapter is `runtime slurm`. `set_jobs` takes the jobs that `squeue` lists, and then those that `sacct` lists.
//! The number passed to `bodies` and `ids` is the number of requests to wait for. A dialect is the form of one Slurm
//! version's JSON.

use serde_json::{Value, json};

use super::adapter::AdapterUnderTest;
use super::records::{FakeSlurmJob, SlurmJsonDialect, ago, job_list_output, now, on_host};
use super::stand_in::MockJobService;
use crate::servers::process::wait_until;

/// Returns a mock job service that accepts everything, and an adapter for it that doesn't run yet.
fn service_and_adapter(changes: Value) -> (MockJobService, AdapterUnderTest) {
    let service = MockJobService::start();
    let adapter = AdapterUnderTest::new(&service.config(changes));
    (service, adapter)
}

/// Returns an array with the value at a JSON pointer in each body, or null where a body has none.
fn values_at(bodies: &[Value], pointer: &str) -> Value {
    bodies.iter().map(|body| body.pointer(pointer).cloned().unwrap_or_default()).collect()
}

#[test]
fn every_dialect_gives_the_same_job_and_the_same_nodes() {
    let (service, mut adapter) = service_and_adapter(json!({"ignoreHosts": "^login$"}));
    let hosts =
        vec![on_host("a2", &[0, 3, 4], "gpu:a100:1(IDX:0),gpu:v100:2(IDX:2-3)"), on_host("a1", &[7], "gpu:1(IDX:1)")];
    let job = FakeSlurmJob { hosts, ..FakeSlurmJob::running(7) };
    let clusters = [("alex", SlurmJsonDialect::V22), ("emmy", SlurmJsonDialect::V23), ("fritz", SlurmJsonDialect::V25)];
    adapter.dir.write("slurm/clusters", "alex\nemmy\nfritz\n");
    for (cluster, dialect) in clusters {
        adapter.set_jobs_of(cluster, dialect, std::slice::from_ref(&job), &[]);
    }
    adapter.start();

    let starts = service.bodies("start_job", 3);
    let ended = job.ended("NODE_FAIL");
    for (cluster, dialect) in clusters {
        let start = json!({
            "jobId": 7, "cluster": cluster, "partition": "work", "project": "physics", "user": "ada",
            "startTime": job.start, "submitTime": job.submission, "walltime": 7200, "shared": "multi_user",
            "numNodes": 2, "numHwthreads": 8, "numAcc": 4,
            "resources": [
                {"hostname": "a2", "hwthreads": [0, 3, 4, 8, 11, 12], "accelerators": ["0:0A:0.0", "0:0C:0.0", "0:0D:0.0"]},
                {"hostname": "a1", "hwthreads": [7, 15], "accelerators": ["0:0B:0.0"]},
            ],
            "metaData": {
                "jobName": "test", "submitTime": job.submission.to_string(),
                "slurmInfo": "JobId=7 JobName=test", "jobScript": "#!/bin/sh\nsrun \"job 7\"\n",
            },
        });
        assert!(starts.contains(&start), "{start} isn't among {starts:#?}");

        let node = |name| {
            json!({
                "hostname": name, "states": ["MIXED", "DRAIN"],
                "cpusAllocated": 4, "memoryAllocated": 512, "gpusAllocated": 3, "jobsRunning": 1,
            })
        };
        let report = json!({"cluster": cluster, "nodes": [node("a1"), node("a2")]});
        wait_until("the nodes are reported", || service.bodies("nodestate", 1).contains(&report));

        adapter.set_jobs_of(cluster, dialect, &[], std::slice::from_ref(&ended));
    }

    let stops = service.bodies("stop_job", 3);
    for (cluster, _) in clusters {
        let stop = json!({"jobId": 7, "cluster": cluster, "startTime": job.start, "stopTime": ended.end, "jobState": "node_fail"});
        assert!(stops.contains(&stop), "{stops:?}");
    }

    // A further poll sends nothing again.
    adapter.wait_for_poll();
    assert_eq!((service.ids("start_job", 3).len(), service.ids("stop_job", 3).len()), (3, 3));
    assert!(service.requests("stop_job")[0].head.contains("x-auth-token: hunter2"));
    assert_eq!(adapter.logged_problems(), [""; 0]);
}

#[test]
fn sharing_arrays_comments_and_limits() {
    let (service, mut adapter) = service_and_adapter(json!({}));
    let without_gpus =
        |id, in_queue| FakeSlurmJob { hosts: vec![on_host("a1", &[0], "")], in_queue, ..FakeSlurmJob::running(id) };
    let jobs = [
        without_gpus(1, json!({"shared": ["none"], "comment": "00000000:3B:00.0,0:0A:0.0"})),
        without_gpus(2, json!({"shared": "user", "comment": "my best, last try"})),
        without_gpus(3, json!({"exclusive": ["true"], "time_limit": {"set": false, "infinite": true}})),
        without_gpus(4, json!({"array_job_id": 4, "array_task_id": 0})),
        FakeSlurmJob { hosts: vec![on_host("a1", &[0], "gpu:2(IDX:3-4)")], ..FakeSlurmJob::running(5) },
    ];
    adapter.set_jobs(&jobs, &[]);
    adapter.start();

    let starts = service.bodies("start_job", 5);
    assert_eq!(values_at(&starts, "/shared"), json!(["none", "single_user", "none", "multi_user", "multi_user"]));
    let accelerators = json!([["00000000:3B:00.0", "0:0A:0.0"], null, null, null, ["0:0D:0.0"]]);
    assert_eq!(values_at(&starts, "/resources/0/accelerators"), accelerators);
    assert_eq!(values_at(&starts, "/walltime"), json!([7200, 7200, null, 7200, 7200]));
    assert_eq!(values_at(&starts, "/arrayJobId"), json!([null, null, null, 4, null]));
    assert_eq!(starts[3]["metaData"]["slurmInfo"], "JobId=4_0 JobName=test");
    adapter.wait_for_log("job 5 lacks some resources: gpuPciAddrs has 4 GPUs for a1, and the job has [3, 4]");
}

#[test]
fn only_jobs_that_have_run_on_a_host_of_interest_count() {
    let (service, mut adapter) = service_and_adapter(json!({"ignoreHosts": "^login"}));
    let booting = FakeSlurmJob { state: "RUNNING+CONFIGURING", ..FakeSlurmJob::running(5) };
    let mut jobs = vec![
        FakeSlurmJob { state: "PENDING", hosts: Vec::new(), start: now() + 900, ..FakeSlurmJob::running(1) },
        FakeSlurmJob { hosts: Vec::new(), ..FakeSlurmJob::running(2) }.ended("CANCELLED"),
        FakeSlurmJob { hosts: vec![on_host("login", &[0], "")], ..FakeSlurmJob::running(3) },
        FakeSlurmJob {
            hosts: vec![on_host("login", &[0], ""), on_host("a1", &[0], "")],
            state: "SUSPENDED",
            ..FakeSlurmJob::running(4)
        },
        booting.clone(),
    ];

    adapter.set_jobs(&jobs, &jobs);
    adapter.start().wait_for_poll();
    assert_eq!(service.ids("start_job", 1), [4]);

    jobs[4] = FakeSlurmJob { state: "RUNNING", start: ago(700), ..booting };
    adapter.set_jobs(&jobs, &jobs);
    assert_eq!(values_at(&service.bodies("start_job", 2), "/startTime"), json!([ago(1000), ago(700)]));
    assert_eq!(service.ids("stop_job", 0), [0; 0]);
}

#[test]
fn a_requeued_job_has_a_run_each_and_a_resized_job_has_one() {
    let (service, mut adapter) = service_and_adapter(json!({}));
    let first = FakeSlurmJob::running(1);
    let resized = FakeSlurmJob::running(2);
    adapter.set_jobs(&[first.clone(), resized.clone()], &[]);
    adapter.start();
    service.bodies("start_job", 2);

    let requeued = FakeSlurmJob { state: "REQUEUED", end: ago(500), ..first.clone() };
    let second = FakeSlurmJob { submission: ago(500), start: ago(400), hosts: vec![on_host("a2", &[0], "")], ..first };
    let before = FakeSlurmJob { state: "RESIZING", end: ago(300), ..resized.clone() };
    let after = FakeSlurmJob { submission: ago(300), start: ago(300), ..resized.clone() };

    adapter.set_jobs(&[second.clone(), resized], &[after.clone(), second.clone(), requeued.clone(), before.clone()]);
    service.bodies("stop_job", 1);
    adapter.wait_for_poll();
    adapter.set_jobs(&[], &[requeued, before, second.ended("COMPLETED"), after.ended("TIMEOUT")]);

    let stops = service.bodies("stop_job", 3);
    assert_eq!(values_at(&stops, "/jobState"), json!(["preempted", "completed", "timeout"]));
    assert_eq!(values_at(&stops, "/startTime"), json!([ago(1000), ago(400), ago(1000)]));
    assert_eq!(values_at(&service.bodies("start_job", 3), "/resources/0/hostname"), json!(["a1", "a1", "a2"]));
}

#[test]
fn a_strange_record_is_named_once_and_stops_no_other() {
    let (service, mut adapter) = service_and_adapter(json!({}));
    let with = |id, in_queue| FakeSlurmJob { in_queue, ..FakeSlurmJob::running(id) }.queued(SlurmJsonDialect::V25);
    let records = [
        with(1, json!({"user_name": null})),
        with(2, json!({"job_id": "two"})),
        with(3, json!({"start_time": {"number": -1}})),
        with(4, json!({"job_resources": null, "nodes": "a[9-1]"})),
        with(5, json!({"job_state": null})),
        with(6, json!({"job_resources": {"nodes": {"allocation": 5}}, "nodes": "a[1-2]"})),
        with(
            7,
            json!({"name": "BYTES", "account": {}, "time_limit": [], "gres_detail": 1, "tres_alloc_str": "cpu=,="}),
        ),
        with(8, json!({})),
    ];

    // Job 7 gets a name that isn't UTF-8.
    let text = format!("CLUSTER: alex\n{}", job_list_output(records));
    let (before, after) = text.split_once("BYTES").unwrap();
    adapter.dir.write("slurm/alex.squeue", [before.as_bytes(), b"caf\xe9", after.as_bytes()].concat());

    let account = |id, in_accounting| {
        FakeSlurmJob { in_accounting, ..FakeSlurmJob::running(id) }.ended("NEW_STATE").accounted(SlurmJsonDialect::V25)
    };
    let accounts = [account(9, json!({"time": 5})), account(10, json!({"tres": "x", "time": {"end": ago(1001)}}))];
    adapter.dir.write("slurm/alex.sacct", job_list_output(accounts));
    adapter.start().wait_for_poll();

    let starts = service.bodies("start_job", 4);
    assert_eq!(values_at(&starts, "/jobId"), json!([6, 7, 8, 10]));
    assert_eq!(starts[0]["resources"], json!([{"hostname": "a1"}, {"hostname": "a2"}]));
    assert_eq!(starts[1]["metaData"]["jobName"], "caf\u{fffd}");
    let stop = &service.bodies("stop_job", 1)[0];
    assert_eq!((&stop["jobState"], &stop["stopTime"]), (&json!("failed"), &json!(ago(1000))));

    for complaint in [
        "job 1 is skipped: it has no user",
        "a job is skipped: it has no id",
        "job 3 is skipped: it has no start time",
        "job 4 is skipped: its nodes can't be read",
        "job 5 is skipped: it has no state",
        "job 6 lacks some resources",
        "job 9 is skipped: it has no start time",
    ] {
        assert_eq!(adapter.log().matches(complaint).count(), 1, "{complaint}");
    }
}

#[test]
fn the_last_run_and_the_span_bound_the_past() {
    let (service, mut adapter) = service_and_adapter(json!({"slurmQueryMaxSpan": 24 * 3600}));
    let old = |id, hours: i64| {
        let end = ago(hours * 3600);
        FakeSlurmJob { submission: end - 20, start: end - 10, end, state: "COMPLETED", ..FakeSlurmJob::running(id) }
    };
    adapter.set_jobs(&[], &[old(1, 30), old(2, 20), old(3, 2)]).set_last_run(ago(3 * 3600));
    adapter.environment.push(("TZ", "Asia/Tokyo".into()));

    adapter.start().wait_for_poll();
    assert_eq!(service.ids("stop_job", 1), [3]);
    let from = jiff::Timestamp::from_second(ago(3 * 3600 + 600)).unwrap().strftime("--starttime=%FT%T ").to_string();
    assert!(adapter.calls("sacct ")[0].contains(&from), "{from} {:?}", adapter.calls("sacct "));
    assert!(adapter.last_run() >= ago(0));

    adapter.stop();
    adapter.set_last_run(ago(100 * 3600));
    adapter.start().wait_for_poll();
    assert_eq!(service.ids("stop_job", 3), [3, 2, 3]);
    adapter.wait_for_log("jobs that ended longer ago than slurmQueryMaxSpan are left out");
}
