//! Tests that the server opens the first version of its database, as every release must, and cc-backend's database.
//!
//! cc-backend is the job server that `runtime server` replaces. In `wait_for_status`, 3 means that the job is archived.

use rusqlite::Connection;
use serde_json::json;

use super::harness::{TestBackend, job, samples};
use crate::support::repository_path;

#[test]
fn the_database_and_the_archive_of_the_first_release_are_read() {
    let mut backend = TestBackend::new(&json!({}));
    backend.copy_in(&repository_path("tests/data/jobs/format-1"), ".").start();
    let archived = backend.get("/api/jobs/1");
    let found = ["/jobId", "/state", "/tags/0/name", "/metaData/jobScript", "/footprint/cpu_load_avg"]
        .map(|pointer| archived.pointer(pointer));
    assert_eq!(json!(found), json!([1001, "completed", "good", "ls", 2.0]));
    assert_eq!(backend.averages(1, ""), ["cpu_load node n01 - 2"]);

    // Job 2 was waiting in the archiver's queue.
    backend.wait_for_status(2, 3);
    assert_eq!(backend.job_ids("/api/jobs/?state=running&node=n03"), [1003]);
    assert_eq!(backend.get("/api/nodestate")["nodes"][0]["state"], "idle");
    assert_eq!(backend.get("/api/users/")[0]["projects"], json!(["p1"]));
}

#[test]
fn a_later_or_foreign_database_stops_the_start() {
    let mut backend = TestBackend::running(&json!({}));
    let execute_sql =
        |backend: &TestBackend, sql| Connection::open(backend.dir.path("job.db")).unwrap().execute_batch(sql).unwrap();
    execute_sql(backend.stop(), "PRAGMA user_version = 2");
    backend.dir.run(&["server"]).expect(2, &["job.db: it has format 2, from a later release"]);

    execute_sql(&backend, "PRAGMA user_version = 0; PRAGMA application_id = 0");
    backend.dir.run(&["server"]).expect(2, &["another program's database"]);
    backend
        .dir
        .write("job.db", "text, and more of it than a header has")
        .run(&["user", "list"])
        .expect(2, &["job.db", "not a database"]);
}

/// SQL that makes tables with the names and columns of version 11 of cc-backend's database, and rows of our own.
pub(crate) const CC_BACKEND_TABLES: &str = r#"
    CREATE TABLE schema_migrations (version, dirty);
    CREATE TABLE job (id INTEGER PRIMARY KEY, job_id, cluster, subcluster, start_time, duration, hpc_user, project,
        cluster_partition, job_state, shared, num_nodes, num_acc, monitoring_status, resources, meta_data, footprint);
    CREATE TABLE job_cache AS SELECT * FROM job;
    INSERT INTO job VALUES
        (70, 1, 'test', 'main', 1700000000, 600, 'alice', 'p1', NULL, 'failed', 'single_user', 1, NULL, 0,
            CAST('[{"hostname": "n01", "hwthreads": null}]' AS BLOB), '{"jobName": "x", "empty": ""}', '{"cpu_load_avg": 2}'),
        (71, 2, 'test', 'main', 1700000000, 600, 'bob', 'p1', 'work', 'completed', 'none', 1, 0, 1, '[{"hostname": "n01"}]', 'null', NULL);
    INSERT INTO job_cache VALUES (1, 3, 'test', 'main', 1700000900, 0, 'bob', 'p2', '', 'running', 'none', 1, 0, 1, '[{"hostname": "n02"}]', NULL, NULL);
    CREATE TABLE tag (id, tag_type, tag_name, tag_scope);
    CREATE TABLE jobtag (job_id, tag_id);
    INSERT INTO tag VALUES (5, 'review', 'good', 'admin');
    INSERT INTO jobtag VALUES (70, 5), (99, 5);
    CREATE TABLE hpc_user (username, password, ldap, name, roles, email, projects);
    INSERT INTO hpc_user VALUES ('mia', NULL, 1, 'Mia', '["manager", "api"]', NULL, '["p2", ""]');
    CREATE TABLE node (id, hostname, cluster, subcluster, meta_data);
    CREATE TABLE node_state (node_id, time_stamp, node_state, health_state, health_metrics, jobs_running, cpus_allocated, memory_allocated, gpus_allocated);
    INSERT INTO node VALUES (4, 'n01', 'test', 'main', NULL);
    INSERT INTO node_state VALUES (4, 1700000000, 'mixed', 'full', NULL, 1, 2, 3, 4);
"#;

/// SQL that changes the tables of [`CC_BACKEND_TABLES`] into the form that they had in cc-backend 1.3.
const DOWNGRADE_TO_1_3: &str = "ALTER TABLE job RENAME hpc_user TO user; ALTER TABLE hpc_user RENAME TO user;
    ALTER TABLE job RENAME shared TO exclusive; UPDATE job SET exclusive = 2;";

#[test]
fn cc_backends_database_is_copied_once_and_stays_as_it_is() {
    for changes in ["", DOWNGRADE_TO_1_3] {
        let mut backend = TestBackend::new(&json!({}));
        Connection::open(backend.dir.path("job.db"))
            .unwrap()
            .execute_batch(&format!("{CC_BACKEND_TABLES}{changes}"))
            .unwrap();
        let before = std::fs::read(backend.dir.path("job.db")).unwrap();
        backend.start();

        let found = backend.get("/api/jobs/70");
        let found = ["/user", "/shared", "/metaData/empty", "/footprint/cpu_load_avg", "/tags/0/scope"]
            .map(|pointer| found.pointer(pointer));
        assert_eq!(json!(found), json!(["alice", "single_user", "", 2.0, "admin"]));
        assert_eq!(backend.client.of("mia", "api,manager").job_ids("/userapi/jobs/?state=running"), [3]);
        assert_eq!(backend.get("/api/users/")[0]["source"], "ldap");
        assert_eq!(backend.get("/api/nodestate")["nodes"][0]["gpusAllocated"], 4);

        backend.write(samples("n01", 1_700_000_000, 0));
        backend.wait_for_status(71, 3);
        assert_eq!(backend.start_job(&job(4, 1_700_001_000, &["n01"], &json!({}))), 73);

        backend.stop().start();
        assert_eq!(
            (backend.job_ids("/api/jobs/"), std::fs::read(backend.dir.path("job.db")).unwrap()),
            (vec![4, 3, 2, 1], before)
        );
    }
}

#[test]
fn the_configuration_of_version_1_4_loads() {
    let backend = TestBackend::new(&json!({}));
    let older = json!({
        "addr": "127.0.0.1:8088", "db": "old.db", "apiAllowedIPs": ["*"], "jwts": {"max-age": "2m"},
        "archive": {"kind": "file", "path": "archive", "compression": 7},
        "clusters": [{"name": "test", "metricDataRepository": {"kind": "cc-metric-store", "url": "http://127.0.0.1:1", "token": ""}, "filterRanges": {}}],
    });
    let shown = backend.dir.write("config.json", older.to_string()).run(&["server", "check"]).expect_clean();
    assert!(["127.0.0.1:8088", "old.db", "clusters  test"].iter().all(|part| shown.contains(part)), "{shown}");
}
