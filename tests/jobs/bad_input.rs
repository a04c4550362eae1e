//! Tests the errors for malformed requests and configurations.
//!
//! In `wait_for_status`, 3 means that the job is archived.

use serde_json::{Value, json};

use super::harness::{TestBackend, cluster, job};
use crate::http::request;
use crate::support::merged;

#[test]
fn a_malformed_start_names_its_field() {
    let backend = TestBackend::running(&json!({}));
    let cases = [
        (json!({"jobId": null}), "jobId: this field is required"),
        (json!({"jobId": "1"}), "jobId: invalid type"),
        (json!({"jobId": -1}), "jobId"),
        (json!({"startTime": 1_700_000_000_000_i64}), "startTime"),
        (json!({"user": ""}), "user"),
        (json!({"user": "a\nb"}), "user"),
        (json!({"cluster": "tset"}), r#"did you mean \"test\""#),
        (json!({"cluster": "../test"}), "cluster"),
        (json!({"subCluster": "none"}), "subCluster"),
        (json!({"numNodes": 2}), "numNodes"),
        (json!({"numAcc": -1}), "numAcc"),
        (json!({"shared": "yes"}), "shared"),
        (json!({"resources": []}), "resources"),
        (json!({"resources": [{"hostname": "elsewhere"}]}), "elsewhere"),
        (json!({"resources": [{"hostname": "n01", "hwthreads": [0, "1"]}]}), "resources[0].hwthreads[1]"),
        (json!({"numNodes": 2, "resources": [{"hostname": "n01"}, {"hostname": "n01"}]}), "resources[1].hostname"),
        (json!({"metaData": {"a": 1}}), "metaData.a"),
        (json!({"tags": [{"type": "", "name": "n"}]}), "tags: type"),
        (json!({"wallTime": 5}), "wallTime: unknown field"),
    ];
    for (change, words) in cases {
        backend.refused("POST /api/jobs/start_job/", &job(1, 1_700_000_000, &["n01"], &change), 400, words);
    }
    assert!(backend.job_ids("/api/jobs/").is_empty());
}

#[test]
fn other_malformed_requests_do_too() {
    let backend = TestBackend::running(&json!({}));
    backend.start_job(&job(1, 1_700_000_000, &["n01"], &json!({})));
    let stop = |changes| merged(json!({"jobId": 1, "stopTime": 1_700_000_001}), &changes);
    let cases = [
        ("POST /api/jobs/start_job/", json!("{"), 400, "isn't JSON"),
        ("POST /api/jobs/start_job/", json!([]), 400, "expected a job"),
        ("POST /api/jobs/start_job/", json!("[".repeat(100_000)), 400, "isn't JSON"),
        ("POST /api/jobs/stop_job/", stop(json!({"jobId": null})), 400, "jobId"),
        ("POST /api/jobs/stop_job/", stop(json!({"stopTime": null})), 400, "stopTime"),
        ("POST /api/jobs/stop_job/", stop(json!({"stopTime": 5})), 400, "stopTime"),
        ("POST /api/jobs/stop_job/", stop(json!({"stopTime": i64::MAX})), 400, "stopTime"),
        ("POST /api/jobs/stop_job/", stop(json!({"jobState": "running"})), 400, "jobState"),
        ("POST /api/jobs/stop_job/", stop(json!({"jobState": "done"})), 400, "jobState"),
        ("POST /api/jobs/stop_job/1", stop(json!({"cluster": "other"})), 404, "no such job"),
        ("GET /api/jobs/x", Value::Null, 400, "id"),
        ("GET /api/jobs/2", Value::Null, 422, "no job"),
        ("POST /api/jobs/1", json!([1]), 400, "[0]"),
        ("GET /api/jobs/?state=busy", Value::Null, 400, "state"),
        ("GET /api/jobs/?start-time=a-b", Value::Null, 400, "start-time"),
        ("GET /api/jobs/?numNodes[from]=NaN", Value::Null, 400, "numNodes[from]"),
        ("GET /api/jobs/?footprint.a%22b=1", Value::Null, 400, "footprint"),
        ("GET /api/jobs/?items-per-page=0", Value::Null, 400, "items-per-page"),
        ("GET /api/jobs/?colour=red", Value::Null, 400, "colour"),
        ("GET /api/jobs/metrics/1?scope=rack", Value::Null, 400, "scope"),
        ("GET /api/jobs/metrics/2", Value::Null, 200, r#""error":{"message":"there is no job"#),
        ("GET /api/jobs/used_nodes", Value::Null, 400, "ts"),
        ("GET /api/clusters/?cluster=x", Value::Null, 400, "cluster"),
        ("PATCH /api/jobs/tag_job/1", json!([{"type": "a"}]), 400, "name"),
        ("PATCH /api/jobs/tag_job/2", json!([]), 404, "no job"),
        ("PATCH /api/jobs/edit_meta/1", json!({"note": 1}), 400, "note"),
        ("PATCH /api/jobs/edit_meta/1", json!({}), 400, "key"),
        ("DELETE /api/jobs/delete_job/", json!({}), 400, "jobId"),
        ("DELETE /api/jobs/delete_job_before/1700000000000", Value::Null, 400, "ts"),
        ("DELETE /api/jobs/delete_job_before/1?omit-tagged=some", Value::Null, 400, "omit-tagged"),
        ("POST /api/nodestate/", json!({"cluster": "test", "nodes": [{"states": []}]}), 400, "nodes[0].hostname"),
        ("GET /api/jobs/start_job/", Value::Null, 405, "POST, PUT"),
        ("GET /api/none", Value::Null, 404, "route"),
    ];
    for (route, body, status, words) in cases {
        backend.refused(route, &body, status, words);
    }

    let huge = request(
        backend.port,
        "POST /api/jobs/start_job/",
        &[&format!("X-Auth-Token: {}", backend.token)],
        vec![b' '; 33 << 20],
    );
    assert!(huge.is_none_or(|reply| reply.status == 413));
    assert_eq!(backend.job_ids("/api/jobs/?state=running"), [1]);
}

#[test]
fn a_job_of_decades_is_archived_without_its_series() {
    let backend = TestBackend::running(&json!({}));
    // The job starts at the first second of 1970.
    let id = backend.start_job(&job(1, 1, &["n01"], &json!({})));
    let reply = backend.get(&format!("/api/jobs/metrics/{id}"));
    assert!(reply["faults"]["cpu_load"].as_str().unwrap().contains("too many values"));
    backend.stop_job(id, 1_700_000_000);
    backend.wait_for_status(id, 3);
}

#[test]
fn only_running_jobs_come_in_pages_of_more_than_ten_thousand() {
    let backend = TestBackend::running(&json!({}));
    backend.start_job(&job(1, 1_700_000_000, &["n01"], &json!({})));

    // Ten thousand copies of the job go straight into the database, which is quicker than the API.
    let copies = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 10001)
        INSERT INTO copy SELECT i FROM n;
        INSERT INTO job SELECT i, i, cluster, sub_cluster, partition, project, user, name, state, shared, 0, 0, start_time,
            0, 0, 1, 0, 0, 0, 0, 1, 0, '{}', 0 FROM copy, job WHERE id = 1;
        INSERT INTO job_detail SELECT i, resources, '{}', '{}', '{}' FROM copy, job_detail WHERE id = 1";
    rusqlite::Connection::open(backend.dir.path("job.db"))
        .unwrap()
        .execute_batch(&format!("CREATE TEMP TABLE copy (i); {copies}"))
        .unwrap();

    assert_eq!(backend.job_ids("/api/jobs/?state=running&items-per-page=9999999").len(), 10_001);
    backend.refused("GET /api/jobs/?items-per-page=9999999", &Value::Null, 400, "items-per-page");
}

#[test]
fn faults_in_the_configuration_say_where() {
    let cases = [
        (json!({"main": {"api-allowed-ips": ["localhost"]}}), "main.api-allowed-ips[0]: expected an IP address"),
        (json!({"archive": {"kind": "S3"}}), "archive.kind: unknown kind"),
        (json!({"archive": {"retention": {"policy": "delete"}}}), "needs an \"age\""),
        (
            json!({"archive": {"retention": {"policy": "move", "age": 1, "location": "./archive"}}}),
            "the archive itself",
        ),
        (
            json!({"metric-store-external": [{"scope": "*", "kind": "influxdb", "url": "http://127.0.0.1:1"}]}),
            "\"database\" is missing",
        ),
        (json!({"auth": {"jwts": {"max-age": "soon"}}}), "auth.jwts.max-age: expected a duration"),
    ];
    for (changes, words) in cases {
        TestBackend::new(&changes).dir.run(&["server", "check"]).expect(2, &["config.json:1:", words]);
    }

    let backend = TestBackend::new(&json!({}));
    let changes = [
        ("/metricConfig/1/timestep", json!(0), "metricConfig[1].timestep: expected a timestep"),
        ("/metricConfig/2/scope", json!("cpu"), "metricConfig[2].scope: unknown variant"),
        ("/subClusters/0/nodes", json!("n[01-"), "subClusters[0].nodes"),
        ("/name", json!("../up"), "name"),
        ("/name", json!("other"), "that of its folder"),
    ];
    for (pointer, value, words) in changes {
        let mut changed = cluster();
        *changed.pointer_mut(pointer).unwrap() = value;
        backend
            .dir
            .write("archive/test/cluster.json", changed.to_string())
            .run(&["server"])
            .expect(2, &["test/cluster.json", words]);
    }
}
