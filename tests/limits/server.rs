//! Tests the limits of the job service and its store.

use serde_json::{Value, json};

use super::{MIB, gzip_bomb};
use crate::http::request;
use crate::jobs::harness::{TestBackend, cluster, job, now};

/// The start time of the jobs, in seconds since the epoch.
const START: i64 = 1_700_000_000;

#[test]
fn a_job_on_ten_thousand_nodes_starts() {
    let mut backend = TestBackend::new(&json!({}));
    let mut large = cluster();
    let part = &mut large["subClusters"][0];
    let hwthreads = Vec::from_iter(0..384);
    part["nodes"] = "h[0-9999]".into();
    part["topology"] =
        json!({"node": hwthreads, "socket": [hwthreads], "memoryDomain": [hwthreads], "core": [hwthreads]});
    backend.dir.write("archive/test/cluster.json", large.to_string());
    backend.start();

    // The resources are spliced in as text, in place of the job's empty list.
    let hwthreads = json!(hwthreads);
    let resources: Vec<_> =
        (0..10_000).map(|node| format!(r#"{{"hostname":"h{node}","hwthreads":{hwthreads}}}"#)).collect();
    let start = job(1, START, &[], &json!({"numNodes": 10_000}))
        .to_string()
        .replace("[]", &format!("[{}]", resources.join(",")));
    backend.send("POST /api/jobs/start_job/", &start.into());
    assert_eq!(backend.job_ids("/api/jobs/?node=h9999"), [1]);
}

#[test]
fn the_densest_bodies_are_refused() {
    let backend = TestBackend::running(&json!({}));
    // Returns a JSON array of just under `bytes` that repeats `item`.
    let dense = |item: &str, bytes: usize| format!("[{}0]", item.repeat((bytes - 100) / item.len()));
    for item in ["0,", "[0],", r#"{"":0},"#] {
        backend.refused("POST /api/jobs/start_job/", &dense(item, 32 * MIB).into(), 400, "values");
    }

    let in_a_query =
        |key: &str, item: &str| format!(r#"{{"cluster":"test","from":0,"to":1,"{key}":{}}}"#, dense(item, 32 * MIB));
    backend.refused("POST /api/query", &in_a_query("for-all-nodes", r#""a","#).into(), 400, "values");
    backend.refused("POST /api/query", &in_a_query("queries", r#"{"metric":"","host":""},"#).into(), 400, "values");
    backend.refused("POST /api/free?to=1", &dense(r#"["a"],"#, 32 * MIB).into(), 400, "values");
    backend.refused("POST /api/write", &"x\n".repeat(16 * MIB).into(), 400, "more");

    let token = format!("X-Auth-Token: {}", backend.token);
    for start in ["POST /api/write", "POST /api/jobs/start_job", "POST /query", "POST /login"] {
        let reply = request(backend.port, start, &[&token, "Content-Encoding: gzip"], gzip_bomb());
        assert!(reply.is_none_or(|reply| reply.status == 413), "{start}");
    }
    assert_eq!(backend.start_job(&job(1, START, &["n01"], &json!({}))), 1);
}

#[test]
fn what_a_job_gathers_is_bounded() {
    let backend = TestBackend::running(&json!({}));
    backend.start_job(&job(1, START, &["n01"], &json!({})));
    let note = |key: &str| json!({key: ",\"[".repeat(3 * MIB)});
    backend.send("PATCH /api/jobs/edit_meta/1", &note("first"));
    backend.refused("PATCH /api/jobs/edit_meta/1", &note("second"), 400, "16 MiB");

    let tagged = |count: u32| {
        let tags: Value = (0..count).map(|name| json!({"type": "t", "name": name.to_string()})).collect();
        job(2, START, &["n01"], &json!({"tags": tags}))
    };
    backend.refused("POST /api/jobs/start_job/", &tagged(1001), 400, "tags");
    assert_eq!(backend.start_job(&tagged(1000)), 2);
    let another = json!([{"type": "t", "name": "another", "scope": "global"}]);
    backend.refused("POST /api/jobs/tag_job/2", &another, 400, "a job may have 1000");
}

#[test]
fn a_query_of_the_store_has_32_million_values() {
    let backend = TestBackend::running(&json!({}));
    let end = now();
    backend.write(format!("cpu_load,cluster=test,hostname=n01 value=1 {}", end - 60));
    let query = |series: usize| {
        let queries = vec![json!({"metric": "cpu_load", "host": "n01"}); series];
        backend.call(
            "POST /api/query",
            &json!({"cluster": "test", "from": end - 60 * 1_999_000, "to": end, "queries": queries}),
        )
    };

    // Each series has almost two million values.
    let within = query(16);
    let beyond = query(17);
    assert_eq!((within.status, beyond.status), (200, 400));
    assert!(within.body.len() > 16 * 1_998_000 * "null,".len());
}
