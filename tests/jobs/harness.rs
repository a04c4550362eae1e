//! Runs a server with the cluster `test` as a process, and makes the jobs and samples that tests send it.

use std::io::Read;
use std::sync::LazyLock;

use ccrt_auth::{PrivateKey, TokenClaims};
pub(crate) use ccrt_system::now_in_seconds as now;
use serde_json::{Value, json};

use crate::http::{RawHttpReply, request};
use crate::server_under_test::{ServerUnderTest, run_python};
use crate::servers::process::{free_port, wait_for_match};
use crate::support::{TestDirectory, compatibility_data, merged, repository_path};

/// The key with which every server in these tests signs and checks tokens.
pub(crate) static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::generate().unwrap());

/// The ids of the two accelerators of each node.
pub(crate) const GPUS: [&str; 2] = ["0000:01:00.0", "0000:02:00.0"];

/// Returns a token without an expiry for `user`. `roles` are separated by commas.
pub(crate) fn token(user: &str, roles: &str) -> String {
    TokenClaims::new(user, roles.split(',').map(String::from).collect(), None).sign(&KEY).unwrap()
}

/// Returns the `cluster.json` of the cluster `test`.
pub(crate) fn cluster() -> Value {
    serde_json::from_slice(&std::fs::read(repository_path("tests/data/jobs/cluster.json")).unwrap()).unwrap()
}

/// Returns the request that starts a job of alice's in the project `p1`, with `changes` merged in. `job_id` is the
/// scheduler's id, and `start` is in Unix seconds.
pub(crate) fn job(job_id: i64, start: i64, hosts: &[&str], changes: &Value) -> Value {
    let resources: Value = hosts.iter().map(|host| json!({"hostname": host})).collect();
    let job = json!({"jobId": job_id, "startTime": start, "numNodes": hosts.len(), "resources": resources});
    let job = merged(job, &json!({"cluster": "test", "user": "alice", "project": "p1"}));
    merged(job, changes)
}

/// Returns the lines of every metric of a host, for the ten minutes from `start`, in Unix seconds. In minute `m`,
/// `cpu_load` is `m`, `flops_any` is the hwthread's id, `mem_bw` is 10 and 20 on the two sockets, and `acc_utilization`
/// is 30 and 40 on the two accelerators. `base` is added to every value.
pub(crate) fn samples(host: &str, start: i64, base: i64) -> String {
    let mut lines = String::new();
    for minute in 0..10 {
        let mut add = |metric: &str, part: &str, value: i64| {
            let time = start + 60 * minute;
            lines += &format!("{metric},cluster=test,hostname={host},type={part} value={} {time}\n", base + value);
        };
        for (metric, value) in [("cpu_load", minute), ("mem_used", 100 + minute), ("net_bw", 7), ("node_power", 600)] {
            add(metric, "node", value);
        }
        for id in 0..8 {
            add("flops_any", &format!("hwthread,type-id={id}"), id);
            add("cpu_user", &format!("hwthread,type-id={id}"), 10 * id);
        }
        for (id, gpu) in (0..).zip(GPUS) {
            add("mem_bw", &format!("socket,type-id={id}"), 10 + 10 * id);
            add("acc_utilization", &format!("accelerator,type-id={gpu}"), 30 + 10 * id);
        }
    }
    lines
}

/// Describes each series in a reply with metrics as `METRIC SCOPE HOST ID AVERAGE`.
pub(crate) fn averages(reply: &Value) -> Vec<String> {
    let metrics = reply["data"]["jobMetrics"].as_array().unwrap_or_else(|| panic!("{reply}"));
    let mut lines = Vec::new();
    for metric in metrics {
        for series in metric["metric"]["series"].as_array().unwrap() {
            let labels = [&metric["name"], &metric["scope"], &series["hostname"], &series["id"]];
            let labels = labels.map(|label| label.as_str().unwrap_or("-"));
            lines.push(format!("{} {}", labels.join(" "), series["statistics"]["avg"].as_f64().unwrap()));
        }
    }
    lines
}

/// Asserts that each value follows its schema in `CCRT_COMPAT_DATA`. A case is the name of a schema, and a value.
#[track_caller]
pub(crate) fn assert_valid(cases: &[(impl AsRef<str>, Value)]) {
    let folder = compatibility_data("api");
    let dir = TestDirectory::new();
    let cases: Value = cases.iter().map(|(name, value)| json!([name.as_ref(), value])).collect();
    dir.write("cases.json", cases.to_string());
    assert_eq!(run_python(&dir, include_str!("validate.py"), &[folder.to_str().unwrap()]), json!([]));
}

/// The client through which tests call the REST API of a `runtime server` on loopback, as one user.
#[derive(Clone)]
pub(crate) struct JobApiClient {
    port: u16,
    /// The bearer token of each request.
    pub(crate) token: String,
}

impl JobApiClient {
    /// Returns a client of the same server for another user. `roles` are separated by commas.
    pub(crate) fn of(&self, user: &str, roles: &str) -> Self {
        Self { port: self.port, token: token(user, roles) }
    }

    /// Sends a request, and returns the reply, whatever its status is. `route` is the method and the path. A string in
    /// `body` is sent as it is, and null sends no body.
    pub(crate) fn call(&self, route: &str, body: &Value) -> RawHttpReply {
        let body = match body {
            Value::String(text) => text.clone(),
            Value::Null => String::new(),
            other => other.to_string(),
        };
        request(self.port, route, &[&format!("Authorization: Bearer {}", self.token)], body).unwrap()
    }

    /// Sends a request, asserts that it succeeds, and returns the reply's JSON. A body that isn't JSON is returned as a
    /// JSON string.
    #[track_caller]
    pub(crate) fn send(&self, route: &str, body: &Value) -> Value {
        let reply = self.call(route, body);
        assert!([200, 201].contains(&reply.status), "{route}: {reply:?}");
        serde_json::from_str(&reply.body).unwrap_or(reply.body.into())
    }

    /// Sends a GET request in the way of [`send`](Self::send).
    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.send(&format!("GET {path}"), &Value::Null)
    }

    /// Sends a request, and asserts that the reply has this status and contains these words.
    #[track_caller]
    pub(crate) fn refused(&self, route: &str, body: &Value, status: u16, words: &str) {
        let reply = self.call(route, body);
        assert!(reply.status == status && reply.body.contains(words), "{route} {body:.300}: {reply:?}");
    }

    /// Sends line protocol to the server's embedded store.
    #[track_caller]
    pub(crate) fn write(&self, lines: String) {
        self.send("POST /api/write", &lines.into());
    }

    /// Starts a job, and returns its id in the database.
    #[track_caller]
    pub(crate) fn start_job(&self, job: &Value) -> i64 {
        self.send("POST /api/jobs/start_job/", job)["id"].as_i64().unwrap()
    }

    /// Stops the job with this id in the database at `time`, and returns the stopped job.
    #[track_caller]
    pub(crate) fn stop_job(&self, id: i64, time: i64) -> Value {
        self.send(&format!("POST /api/jobs/stop_job/{id}"), &json!({"stopTime": time}))
    }

    /// Starts a job, stops it ten minutes after its start time, and returns its id in the database.
    #[track_caller]
    pub(crate) fn run_job(&self, job: &Value) -> i64 {
        let id = self.start_job(job);
        self.stop_job(id, job["startTime"].as_i64().unwrap() + 600);
        id
    }

    /// Returns the scheduler's ids of the jobs that the list at `path` has.
    #[track_caller]
    pub(crate) fn job_ids(&self, path: &str) -> Vec<i64> {
        self.get(path)["jobs"].as_array().unwrap().iter().map(|job| job["jobId"].as_i64().unwrap()).collect()
    }

    /// Waits until the job with this id in the database has the `monitoringStatus` `status`, and returns the job. 2
    /// means that the job couldn't be archived, and 3 that it is archived.
    #[track_caller]
    pub(crate) fn wait_for_status(&self, id: i64, status: u8) -> Value {
        wait_for_match(
            &format!("job {id} to have the monitoring status {status}"),
            || self.get(&format!("/api/jobs/{id}"))["Meta"].take(),
            |job| job["monitoringStatus"] == status,
        )
    }

    /// Queries a job's metrics, and describes the reply as the function [`averages`] does.
    #[track_caller]
    pub(crate) fn averages(&self, id: i64, query: &str) -> Vec<String> {
        averages(&self.get(&format!("/userapi/jobs/metrics/{id}?{query}")))
    }
}

/// A `runtime server` that a test configures, starts and stops. Its client acts as the administrator `root`.
pub(crate) type TestBackend = ServerUnderTest<JobApiClient>;

impl TestBackend {
    /// Returns a server with the cluster `test` that doesn't run yet, with `changes` merged into its configuration.
    pub(crate) fn new(changes: &Value) -> Self {
        let backend = Self::without_clusters(changes);
        backend.dir.write("archive/test/cluster.json", cluster().to_string());
        backend
    }

    /// Returns a server with an empty archive that doesn't run yet.
    pub(crate) fn without_clusters(changes: &Value) -> Self {
        let port = free_port();
        let config = json!({
            "main": {"addr": format!("127.0.0.1:{port}"), "db": "job.db"},
            "archive": {"path": "archive", "delay": "0s", "retry-interval": "1s"},
            "metric-store": {"checkpoints": {"directory": "data"}},
        });
        let client = JobApiClient { port, token: token("root", "admin,api") };
        let backend = Self::of("server", port, client, &merged(config, changes));
        backend.dir.write(".env", format!("JWT_PRIVATE_KEY={}\n", KEY.reveal()));
        backend
    }

    /// Starts a server that is made as by [`new`](Self::new).
    pub(crate) fn running(changes: &Value) -> Self {
        let mut backend = Self::new(changes);
        backend.start();
        backend
    }

    /// Returns a job's `meta.json` or `data.json` from the archive, where it may be compressed. `None` means that the
    /// file is missing or isn't JSON.
    pub(crate) fn archived(&self, job: &Value, name: &str) -> Option<Value> {
        let id = job["jobId"].as_i64().unwrap();
        let cluster = job["cluster"].as_str().unwrap();
        let path = format!("archive/{cluster}/{}/{:03}/{}/{name}", id / 1000, id % 1000, job["startTime"]);

        let mut text = String::new();
        if let Ok(file) = std::fs::File::open(self.dir.path(&format!("{path}.gz"))) {
            flate2::read::GzDecoder::new(file).read_to_string(&mut text).unwrap();
        } else {
            text = self.dir.read(&path);
        }
        serde_json::from_str(&text).ok()
    }
}
