//! Runs `runtime server` as a process on loopback, for the benchmarks of its job lists and its pages.

pub(crate) mod jobs;
pub(crate) mod pages;

use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::http_client::BenchmarkConnection;
use crate::run::BenchmarkRun;
use crate::running_process::MeasuredProcess;
use crate::support::free_port;

/// The `cluster.json` of the end-to-end tests.
const TEST_CLUSTER: &str = include_str!("../../../tests/data/jobs/cluster.json");

/// Returns the tests' `cluster.json` with another name and another range of nodes.
fn cluster_definition(name: &str, nodes: &str) -> Result<Value> {
    let mut cluster: Value = serde_json::from_str(TEST_CLUSTER)?;
    cluster["name"] = name.into();
    cluster["subClusters"][0]["nodes"] = nodes.into();
    Ok(cluster)
}

/// A running `runtime server` that a benchmark sends requests to. It is killed when this value is dropped.
struct MeasuredServer {
    process: MeasuredProcess,
    port: u16,
}

impl MeasuredServer {
    /// Starts a server in `folder`, and waits until it answers. Its database is `job.db`, which may be there already.
    fn start(bench: &BenchmarkRun, folder: &Path, clusters: &[Value]) -> Result<Self> {
        for cluster in clusters {
            let cluster_folder = folder.join("archive").join(cluster["name"].as_str().unwrap_or_default());
            std::fs::create_dir_all(&cluster_folder)?;
            std::fs::write(cluster_folder.join("cluster.json"), cluster.to_string())?;
        }

        let port = free_port()?;
        let config = json!({
            "main": {"addr": format!("127.0.0.1:{port}"), "db": "job.db"},
            "archive": {"path": "archive", "delay": "0s"},
            "metric-store": {"retention-in-memory": "48h", "checkpoints": {"directory": "data"}},
        });
        std::fs::write(folder.join("config.json"), config.to_string())?;

        let mut command = bench.runtime();
        command.args(["server", "-loglevel", "err"]).current_dir(folder).stdout(Stdio::null());
        let mut process = MeasuredProcess::start(&mut command)?;
        process.wait_until_ready("the server", || {
            BenchmarkConnection::persistent(port).is_ok_and(|mut connection| connection.call("GET /login", b"").is_ok())
        })?;
        Ok(Self { process, port })
    }

    /// Opens a connection whose requests carry `token`.
    fn connect(&self, token: &str) -> Result<BenchmarkConnection> {
        Ok(BenchmarkConnection::persistent(self.port)?.with_token(token))
    }
}

/// Adds a user with these flags of `runtime user add`, and returns a token of that user.
fn add_user(bench: &BenchmarkRun, folder: &Path, name: &str, flags: &[&str]) -> Result<String> {
    run_user_command(bench, folder, &[&["add", name], flags].concat())?;
    run_user_command(bench, folder, &["token", name])
}

/// Runs `runtime user` in `folder`, and returns its trimmed output.
fn run_user_command(bench: &BenchmarkRun, folder: &Path, arguments: &[&str]) -> Result<String> {
    let output = bench.runtime().arg("user").args(arguments).current_dir(folder).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

/// The body of a successful reply, and the time that its request took.
struct TimedReply {
    body: Vec<u8>,
    seconds: f64,
}

fn timed_get(connection: &mut BenchmarkConnection, path: &str) -> Result<TimedReply> {
    let began = Instant::now();
    let body = connection.call(&format!("GET {path}"), b"")?;
    Ok(TimedReply { body, seconds: began.elapsed().as_secs_f64() })
}

/// Returns the seconds of a request that is authenticated like any other, and touches no data.
fn time_trivial_request(connection: &mut BenchmarkConnection) -> Result<f64> {
    Ok(timed_get(connection, "/config/roles")?.seconds)
}
