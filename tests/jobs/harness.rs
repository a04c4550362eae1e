//! A server that runs as a process with the cluster `test`, and the jobs and samples that tests send it.

use std::io::Read;
use std::sync::LazyLock;

use ccrt_auth::{PrivateKey, TokenClaims};
pub(crate) use ccrt_system::now_in_seconds as now;
use serde_json::{Value, json};

use crate::http::{Reply, request};
use crate::servers::process::{free_port, wait_for};
use crate::serving::{Serving, python};
use crate::support::{Site, compatibility_data, merged, repository};

pub(crate) static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::generate().unwrap());

pub(crate) const GPUS: [&str; 2] = ["0000:01:00.0", "0000:02:00.0"];

/// `roles` are separated by commas.
pub(crate) fn token(user: &str, roles: &str) -> String {
    TokenClaims::new(user, roles.split(',').map(String::from).collect(), None).sign(&KEY).unwrap()
}

pub(crate) fn cluster() -> Value {
    serde_json::from_slice(&std::fs::read(repository("tests/data/jobs/cluster.json")).unwrap()).unwrap()
}

/// The start of a job of alice's, in the project `p1`.
pub(crate) fn job(job_id: i64, start: i64, hosts: &[&str], more: &Value) -> Value {
    let resources: Value = hosts.iter().map(|host| json!({"hostname": host})).collect();
    let job = json!({"jobId": job_id, "startTime": start, "numNodes": hosts.len(), "resources": resources});
    merged(merged(job, &json!({"cluster": "test", "user": "alice", "project": "p1"})), more)
}

/// Every metric of a host, for ten minutes. In minute `m`, with `base` added to each:
/// `cpu_load` is `m`, `flops_any` a hwthread's id, `mem_bw` 10 and 20, and `acc_utilization` 30 and 40.
pub(crate) fn samples(host: &str, start: i64, base: i64) -> String {
    let mut lines = String::new();
    for minute in 0..10 {
        let mut add = |metric: &str, part: &str, value: i64| {
            lines += &format!(
                "{metric},cluster=test,hostname={host},type={part} value={} {}\n",
                base + value,
                start + 60 * minute
            );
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

/// Each series of a reply with metrics, as `METRIC SCOPE HOST ID AVERAGE`.
pub(crate) fn averages(reply: &Value) -> Vec<String> {
    let of_metric = |one: &Value| {
        let series = one["metric"]["series"].as_array().unwrap().iter();
        let show = |series: &Value| {
            let words = [&one["name"], &one["scope"], &series["hostname"], &series["id"]]
                .map(|word| word.as_str().unwrap_or("-"));
            format!("{} {}", words.join(" "), series["statistics"]["avg"].as_f64().unwrap())
        };
        series.map(show).collect::<Vec<_>>()
    };
    reply["data"]["jobMetrics"].as_array().unwrap_or_else(|| panic!("{reply}")).iter().flat_map(of_metric).collect()
}

/// Checks each value against the schema that it names, in `CCRT_COMPAT_DATA`.
#[track_caller]
pub(crate) fn assert_valid(cases: &[(impl AsRef<str>, Value)]) {
    let folder = compatibility_data("api");
    let site = Site::new();
    site.write(
        "cases.json",
        cases.iter().map(|(name, value)| json!([name.as_ref(), value])).collect::<Value>().to_string(),
    );
    assert_eq!(python(&site, include_str!("validate.py"), &[folder.to_str().unwrap()]), json!([]));
}

/// Speaks to a server on loopback, with a token.
#[derive(Clone)]
pub(crate) struct Client {
    port: u16,
    pub(crate) token: String,
}

impl Client {
    pub(crate) fn of(&self, user: &str, roles: &str) -> Self {
        Self { port: self.port, token: token(user, roles) }
    }

    /// `start` is the method and the path. A string is sent as it is.
    pub(crate) fn call(&self, start: &str, body: &Value) -> Reply {
        let body =
            body.as_str().map_or_else(|| if body.is_null() { String::new() } else { body.to_string() }, String::from);
        request(self.port, start, &[&format!("Authorization: Bearer {}", self.token)], body).unwrap()
    }

    #[track_caller]
    pub(crate) fn send(&self, start: &str, body: &Value) -> Value {
        let reply = self.call(start, body);
        assert!([200, 201].contains(&reply.status), "{start}: {reply:?}");
        serde_json::from_str(&reply.body).unwrap_or(reply.body.into())
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.send(&format!("GET {path}"), &Value::Null)
    }

    /// Checks the status, and that the reply has these words.
    #[track_caller]
    pub(crate) fn refused(&self, start: &str, body: &Value, status: u16, words: &str) {
        let reply = self.call(start, body);
        assert!(reply.status == status && reply.body.contains(words), "{start} {body:.300}: {reply:?}");
    }

    #[track_caller]
    pub(crate) fn write(&self, lines: String) {
        self.send("POST /api/write", &lines.into());
    }

    /// Returns its id in the database.
    #[track_caller]
    pub(crate) fn start_job(&self, job: &Value) -> i64 {
        self.send("POST /api/jobs/start_job/", job)["id"].as_i64().unwrap()
    }

    #[track_caller]
    pub(crate) fn stop_job(&self, id: i64, time: i64) -> Value {
        self.send(&format!("POST /api/jobs/stop_job/{id}"), &json!({"stopTime": time}))
    }

    /// Starts a job, and stops it after ten minutes.
    #[track_caller]
    pub(crate) fn run_job(&self, job: &Value) -> i64 {
        let id = self.start_job(job);
        self.stop_job(id, job["startTime"].as_i64().unwrap() + 600);
        id
    }

    /// The scheduler's ids of the jobs that a query finds.
    #[track_caller]
    pub(crate) fn job_ids(&self, path: &str) -> Vec<i64> {
        self.get(path)["jobs"].as_array().unwrap().iter().map(|job| job["jobId"].as_i64().unwrap()).collect()
    }

    /// Waits for a job's `monitoringStatus`, and returns the job.
    #[track_caller]
    pub(crate) fn wait_for_status(&self, id: i64, status: u8) -> Value {
        wait_for(&format!("job {id} to have the monitoring status {status}"), || {
            Some(self.get(&format!("/api/jobs/{id}"))["Meta"].take()).filter(|job| job["monitoringStatus"] == status)
        })
    }

    #[track_caller]
    pub(crate) fn averages(&self, id: i64, query: &str) -> Vec<String> {
        averages(&self.get(&format!("/userapi/jobs/metrics/{id}?{query}")))
    }
}

/// Its client is an administrator, `root`.
pub(crate) type Backend = Serving<Client>;

impl Backend {
    pub(crate) fn new(more: &Value) -> Self {
        let backend = Self::without_clusters(more);
        backend.site.write("archive/test/cluster.json", cluster().to_string());
        backend
    }

    pub(crate) fn without_clusters(more: &Value) -> Self {
        let port = free_port();
        let config = json!({
            "main": {"addr": format!("127.0.0.1:{port}"), "db": "job.db"},
            "archive": {"path": "archive", "delay": "0s", "retry-interval": "1s"},
            "metric-store": {"checkpoints": {"directory": "data"}},
        });
        let backend =
            Self::of("server", port, Client { port, token: token("root", "admin,api") }, &merged(config, more));
        backend.site.write(".env", format!("JWT_PRIVATE_KEY={}\n", KEY.reveal()));
        backend
    }

    pub(crate) fn running(more: &Value) -> Self {
        let mut backend = Self::new(more);
        backend.start();
        backend
    }

    /// A job's `meta.json` or `data.json` in the archive, which may be compressed.
    pub(crate) fn archived(&self, job: &Value, name: &str) -> Option<Value> {
        let id = job["jobId"].as_i64().unwrap();
        let mut text = String::new();
        let path = format!(
            "archive/{}/{}/{:03}/{}/{name}",
            job["cluster"].as_str().unwrap(),
            id / 1000,
            id % 1000,
            job["startTime"]
        );
        match std::fs::File::open(self.site.path(&format!("{path}.gz"))) {
            Ok(file) => drop(flate2::read::GzDecoder::new(file).read_to_string(&mut text).unwrap()),
            Err(_) => text = self.site.read(&path),
        }
        serde_json::from_str(&text).ok()
    }
}
