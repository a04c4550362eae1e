//! Tests the archive in SQLite, and in an S3 bucket that moto serves.
//!
//! In `wait_for_status`, 3 means that the job is archived, and 2 that archiving it has failed.

use serde_json::{Value, json};

use super::harness::{TestBackend, cluster, job, now, samples};
use crate::http::request;
use crate::servers::process::{ExternalServer, wait_until};

/// Starts moto, a stand-in for S3, with the bucket `jobs`.
pub(super) fn moto() -> ExternalServer {
    let tools = ccrt_devkit::python_tools(&["moto[s3]==5.1.14", "flask==3.1.2", "flask-cors==6.0.1"]).unwrap();
    let mut server = ExternalServer::new(tools.join("python").to_str().unwrap());
    let port = server.port.to_string();
    server.command().args(["-m", "moto.server", "--host", "127.0.0.1", "--port", &port]);
    server.start().wait_for_tcp();
    assert_eq!(s3(&server, "PUT /jobs").status, 200);
    server
}

/// Sends a request to moto. `route` is the method and the path. moto wants a signature, but doesn't check it.
pub(super) fn s3(moto: &ExternalServer, route: &str) -> crate::http::RawHttpReply {
    let signature = "Authorization: AWS4-HMAC-SHA256 Credential=a/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";
    request(moto.port, route, &[signature], "").unwrap()
}

/// Returns the `archive` section of a configuration for one of moto's buckets.
fn bucket_config(moto: &ExternalServer, name: &str) -> Value {
    json!({"kind": "s3", "path": null, "endpoint": moto.url(), "bucket": name, "access-key": "a", "secret-key": "hunter2", "use-path-style": true})
}

#[test]
fn an_imported_cluster_is_plain_json_however_it_was_written() {
    let backend = TestBackend::without_clusters(&json!({}));
    backend
        .dir
        .write("C.JSON", format!("\u{feff}// Ours.\r\n{}", cluster()))
        .run(&["archive", "import", "C.JSON"])
        .expect(0, &[]);
    assert_eq!(serde_json::from_str::<Value>(&backend.dir.read("archive/test/cluster.json")).unwrap(), cluster());
}

/// Archives a job, and asserts that a server with an empty database and an empty store gets it back from the archive.
/// Returns that server, which still runs.
fn round_trip(archive: &Value) -> TestBackend {
    let mut backend = TestBackend::without_clusters(&json!({"archive": archive}));
    let start = now() - 3600;
    backend
        .dir
        .write("c.json", cluster().to_string())
        .run(&["archive", "import", "c.json"])
        .expect(0, &["has the cluster test"]);

    backend.start();
    backend.write(samples("n01", start, 0));
    backend.wait_for_status(backend.run_job(&job(1007, start, &["n01"], &json!({}))), 3);
    backend.send("POST /api/jobs/tag_job/1", &json!([{"type": "a", "name": "b"}]));

    let database = rusqlite::Connection::open(backend.dir.path("job.db")).unwrap();
    wait_until("an empty queue", || {
        database.query_one("SELECT count(*) = 0 FROM archive_queue", [], |row| row.get::<_, bool>(0)).unwrap()
    });

    backend
        .stop()
        .configure(&json!({"main": {"db": "new.db"}, "metric-store": {"checkpoints": {"directory": "empty"}}}));
    backend.dir.run(&["archive", "validate"]).expect(0, &["1 clusters and 1 jobs are valid"]);
    backend
        .dir
        .run(&["server", "-init-db", "-dev", "-gops", "-no-server", "-migrate-db"])
        .expect(0, &["1 jobs were imported"]);

    backend.start();
    assert_eq!(backend.get("/api/jobs/1")["tags"][0]["name"], "b");
    assert_eq!(backend.averages(1, "metric=mem_bw&scope=socket"), ["mem_bw socket n01 0 10", "mem_bw socket n01 1 20"]);
    backend
}

#[test]
fn a_bucket_has_the_layout_of_a_folder() {
    let mut moto = moto();
    let mut backend = round_trip(&bucket_config(&moto, "jobs"));
    let listing = s3(&moto, "GET /jobs").body;
    // Digits are masked, since the paths contain times.
    let keys: Vec<_> = listing
        .split("<Key>")
        .skip(1)
        .map(|rest| rest.split('<').next().unwrap().replace(|c: char| c.is_ascii_digit(), "#"))
        .collect();
    assert_eq!(
        keys,
        ["test/#/###/##########/data.json.gz", "test/#/###/##########/meta.json", "test/cluster.json", "version.txt"]
    );

    backend.stop().configure(&json!({"archive": {"bucket": "none"}})).dir.run(&["server"]).expect(2, &["s3://none"]);

    // A job that stops while the bucket is away is archived once the bucket is back.
    backend.configure(&json!({"archive": {"bucket": "jobs"}})).start();
    moto.kill();
    backend.wait_for_status(backend.run_job(&job(2, now() - 3600, &["n01"], &json!({}))), 2);
    moto.start().wait_for_tcp();
    s3(&moto, "PUT /jobs");
    backend.wait_for_status(2, 3);
    assert!(!backend.log().contains("hunter2"));
}

#[test]
fn a_sqlite_file_is_an_archive_and_a_source_for_imports() {
    let backend = round_trip(&json!({"kind": "sqlite", "path": null, "db-path": "archive.db"}));
    let other = TestBackend::without_clusters(&json!({}));
    other
        .dir
        .run(&["archive", "import", backend.dir.path("archive.db").to_str().unwrap()])
        .expect(0, &["1 jobs were imported"]);
    assert_eq!(other.files("meta.json").len(), 1);
    other.dir.run(&["archive", "import", "job.db"]).expect(2, &["isn't a job archive"]);
}
