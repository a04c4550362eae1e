//! Tests what the retention does with old jobs and node states.
//!
//! The retention is the server's periodic task that deletes, copies or moves what has reached a configured age. In
//! `wait_for_status`, 3 means that the job is archived.

use serde_json::{Value, json};

use super::backends::{moto, s3};
use super::harness::{TestBackend, job, now, samples};
use crate::server_under_test::run_python;
use crate::servers::process::wait_for_match;
use crate::support::merged;

/// Returns a stopped server that has four jobs, and will apply `retention` from its next start. Job 1 is old, job 2 is
/// old and tagged, job 3 is old and running, and job 4 is new.
fn backend_with_jobs(retention: Value) -> TestBackend {
    let mut backend = TestBackend::running(&json!({}));
    let old = now() - 86_400 - 3600;
    backend.write(samples("n01", old, 0) + &samples("n01", now() - 3600, 0));
    backend.run_job(&job(1, old, &["n01"], &json!({"shared": "single_user"})));
    backend.run_job(&job(2, old, &["n01"], &json!({"tags": [{"type": "keep", "name": "x"}]})));
    backend.start_job(&job(3, old, &["n01"], &json!({})));
    backend.run_job(&job(4, now() - 3600, &["n01"], &json!({})));
    for id in [1, 2, 4] {
        backend.wait_for_status(id, 3);
    }

    let retention = merged(json!({"age": 1, "omit-tagged": "user", "interval": "100ms"}), &retention);
    backend.stop().configure(&json!({"archive": {"retention": retention}}));
    backend
}

/// Returns the number of jobs in the archive in `folder`.
fn count_jobs_in(backend: &TestBackend, folder: &str) -> usize {
    backend.files("meta.json").iter().filter(|path| path.starts_with(backend.dir.path(folder))).count()
}

#[test]
fn delete_copy_and_move() {
    // Each case has a retention, the jobs that stay listed, and the numbers of jobs in `archive` and in `cold`.
    let cases: [(Value, &[i64], [usize; 2]); 4] = [
        (json!({"policy": "delete"}), &[4, 3, 2], [2, 0]),
        (json!({"policy": "delete", "include-db": false}), &[4, 3, 2, 1], [2, 0]),
        (json!({"policy": "copy", "target-path": "cold"}), &[4, 3, 2, 1], [3, 1]),
        (json!({"policy": "move", "location": "cold", "omit-tagged": false}), &[4, 3], [1, 2]),
    ];
    for (retention, listed, files) in cases {
        let mut backend = backend_with_jobs(retention);
        backend.start();
        backend.wait_for_log("the retention has applied");
        assert_eq!(
            (backend.job_ids("/api/jobs/"), ["archive", "cold"].map(|folder| count_jobs_in(&backend, folder))),
            (listed.into(), files)
        );
        if files[1] > 0 {
            backend.dir.run(&["archive", "validate", "cold"]).expect(0, &[]);
        }

        backend.stop().start();
        assert_eq!(backend.stop().log().matches("the retention has applied").count(), 1);
    }
}

#[test]
fn nothing_leaves_while_the_target_fails() {
    let mut backend = backend_with_jobs(json!({"policy": "move", "target-path": "cold"}));
    backend.dir.write("cold/test/0", "a file, where a folder should be");
    backend.start();
    backend.wait_for_log("the retention leaves job 1");
    // All four jobs are still listed, and the three stopped ones are still in the archive.
    assert_eq!((backend.job_ids("/api/jobs/").len(), count_jobs_in(&backend, "archive")), (4, 3));
}

#[test]
fn what_has_been_copied_can_still_be_deleted() {
    let mut backend = backend_with_jobs(json!({"policy": "copy", "target-path": "cold"}));
    backend.start();
    backend.wait_for_log("the retention has applied \"copy\"");
    backend.stop().configure(&json!({"archive": {"retention": {"policy": "delete", "include-db": false}}})).start();
    backend.wait_for_log("the retention has applied \"delete\"");
    assert_eq!(["archive", "cold"].map(|folder| count_jobs_in(&backend, folder)), [2, 1]);
}

#[test]
fn nothing_leaves_the_database_while_the_archive_is_away() {
    let mut backend = backend_with_jobs(json!({"policy": "move", "target-path": "cold", "age": 2}));
    backend.start();
    std::fs::rename(backend.dir.path("archive"), backend.dir.path("away")).unwrap();
    let older = "UPDATE job SET start_time = start_time - 86400";
    rusqlite::Connection::open(backend.dir.path("job.db")).unwrap().execute(older, []).unwrap();
    backend.wait_for_log("the archive is gone");
    assert_eq!(backend.job_ids("/api/jobs/").len(), 4);
}

#[test]
fn node_states_are_not_copied() {
    let backend =
        TestBackend::new(&json!({"main": {"nodestate-retention": {"policy": "copy", "target-path": "states"}}}));
    backend.dir.run(&["server", "check"]).expect(2, &["delete or move"]);
}

#[test]
fn a_move_to_a_bucket() {
    let moto = moto();
    let target = json!({"target-kind": "s3", "target-endpoint": moto.url(), "target-bucket": "jobs", "target-access-key": "a", "target-secret-key": "b"});
    let mut backend = backend_with_jobs(merged(json!({"policy": "move"}), &target));
    backend.start();
    backend.wait_for_log("the retention has applied");
    assert_eq!((s3(&moto, "GET /jobs").body.matches("meta.json").count(), count_jobs_in(&backend, "archive")), (1, 2));
}

/// A Python script that prints some columns of a Parquet file of jobs and of one of node states.
const READ_PARQUET_SCRIPT: &str = "
import gzip, json, sys, pyarrow.parquet as pq
jobs, states = (pq.read_table(path).to_pylist() for path in sys.argv[1:])
data = json.loads(gzip.decompress(jobs[0]['metric_data_gz']))
print(json.dumps([
    [[job[key] for key in ('job_id', 'user', 'duration', 'exclusive')] for job in jobs],
    data['flops_any']['node']['series'][0]['statistics']['avg'],
    [[state[key] for key in ('hostname', 'node_state', 'time_stamp')] for state in states],
]))";

#[test]
fn pyarrow_reads_moved_jobs_and_node_states() {
    let mut backend = backend_with_jobs(json!({"policy": "move", "format": "parquet", "target-path": "cold"}));
    backend
        .configure(
            &json!({"main": {"nodestate-retention": {"policy": "move", "target-path": "states", "interval": "100ms"}}}),
        )
        .start();
    backend
        .send("POST /api/nodestate/", &json!({"cluster": "test", "nodes": [{"hostname": "n01", "states": ["idle"]}]}));

    let older = "INSERT INTO node_state SELECT node, 5, 'down', health, '', 0, 0, 0, 0 FROM node_state";
    rusqlite::Connection::open(backend.dir.path("job.db")).unwrap().execute(older, []).unwrap();

    let files = wait_for_match("both files", || backend.files(".parquet"), |files| files.len() == 2);
    let found =
        run_python(&backend.dir, READ_PARQUET_SCRIPT, &[files[0].to_str().unwrap(), files[1].to_str().unwrap()]);
    assert_eq!(found, json!([[[1, "alice", 600, 2]], 28.0, [["n01", "down", 5]]]));
    assert_eq!(backend.get("/api/nodestate")["nodes"][0]["state"], "idle");
}
