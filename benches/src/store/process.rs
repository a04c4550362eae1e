//! Runs our metric store, or a peer (another store that ours is compared with), as a process on loopback.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::http_client::BenchmarkConnection;
use crate::peers::PeerProgram;
use crate::run::{BenchmarkRun, RuntimeBuild};
use crate::running_process::MeasuredProcess;
use crate::support::free_port;

/// The choice of the metric store that a benchmark starts: a build of ccrt, or a peer.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum StoreProgram {
    Ccrt(RuntimeBuild),
    Peer(PeerProgram),
}

impl StoreProgram {
    pub(super) fn this_build(bench: &BenchmarkRun) -> Self {
        Self::Ccrt(bench.this_build.clone())
    }

    /// Returns the command that starts the store in a folder that has its `config.json`.
    fn command(&self, address: &str) -> Result<Command> {
        match self {
            Self::Ccrt(build) => {
                let mut command = build.command();
                command.arg("store");
                Ok(command)
            }
            Self::Peer(peer) => {
                let mut command = peer.command()?;
                if *peer == PeerProgram::VictoriaMetrics {
                    command.args(["-storageDataPath=data", "-httpListenAddr", address]);
                }
                Ok(command)
            }
        }
    }
}

/// Returns the peers that are metric stores and are installed.
pub(super) fn installed_peers() -> Vec<PeerProgram> {
    let peers = [PeerProgram::VictoriaMetrics, PeerProgram::CcMetricStore];
    peers.into_iter().filter(|peer| peer.find().is_some()).collect()
}

/// A running metric store. Dropping this value kills the store, and removes its folder.
pub(crate) struct StoreProcess {
    pub(super) program: StoreProgram,
    /// The store's working directory, which holds its configuration and its data.
    pub(super) folder: PathBuf,
    /// The command that has started the store, kept for a restart.
    command: Command,
    pub(crate) process: MeasuredProcess,
    port: u16,
}

impl StoreProcess {
    /// Starts an empty store, and waits until it answers. `metrics` is the `metrics` section of its configuration.
    pub(super) fn start(bench: &BenchmarkRun, program: StoreProgram, metrics: &Value) -> Result<Self> {
        let port = free_port()?;
        let address = format!("127.0.0.1:{port}");
        let folder = bench.path(&format!("database-{port}"));
        let config = json!({
            "main": {"addr": address},
            "metrics": metrics,
            "metric-store": {
                "checkpoints": {"directory": "data"},
                "retention-in-memory": "48h",
                "memory-cap": 100,
                "cleanup": {"mode": "archive", "directory": "archive"},
            },
        });
        std::fs::create_dir_all(folder.join("data"))?;
        std::fs::write(folder.join("config.json"), config.to_string())?;

        let mut command = program.command(&address)?;
        command.current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null());
        let process = MeasuredProcess::start(&mut command)?;
        let mut store = Self { program, folder, command, process, port };
        store.wait_until_ready()?;
        Ok(store)
    }

    /// Starts the store again after it was stopped, and returns the seconds until it answers.
    pub(super) fn restart(&mut self) -> Result<f64> {
        let began = Instant::now();
        self.process = MeasuredProcess::start(&mut self.command)?;
        self.wait_until_ready()?;
        Ok(began.elapsed().as_secs_f64())
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        let port = self.port;
        self.process.wait_until_ready(&format!("{:?}", self.command), || {
            BenchmarkConnection::single_use(port).is_ok_and(|mut connection| connection.exchange("GET /", b"").is_ok())
        })
    }

    pub(super) fn is_victoria_metrics(&self) -> bool {
        self.program == StoreProgram::Peer(PeerProgram::VictoriaMetrics)
    }

    /// Sends a request over a new connection, and returns the body of its successful reply.
    pub(super) fn call(&self, route: &str, body: &[u8]) -> Result<Vec<u8>> {
        BenchmarkConnection::single_use(self.port)?.call(route, body)
    }

    /// Sends line protocol whose times are in seconds.
    pub(super) fn write(&self, lines: &[u8]) -> Result<()> {
        let route = if self.is_victoria_metrics() { "POST /write?precision=s" } else { "POST /api/write" };
        self.call(route, lines)?;
        Ok(())
    }

    /// Returns one of the counts in `/api/status`, which only our store has.
    pub(super) fn status_count(&self, key: &str) -> Result<f64> {
        let status: Value = serde_json::from_slice(&self.call("GET /api/status", b"")?)?;
        status[key].as_f64().context("there is no such count")
    }
}

impl Drop for StoreProcess {
    fn drop(&mut self) {
        if self.process.kill().is_ok() {
            let _ = std::fs::remove_dir_all(&self.folder);
        }
    }
}
