//! Our store and its peers, as processes on loopback.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde_json::{Value, json};

use crate::daemon::{free_port, wait_for};
use crate::measure::Bench;
use crate::peers::Peer;
use crate::running::Running;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Ours,
    Peer(Peer),
}

impl Kind {
    pub(crate) const VICTORIA_METRICS: Self = Self::Peer(Peer::VictoriaMetrics);

    /// Those that are here, with their names.
    pub(crate) fn peers() -> Vec<(Self, &'static str)> {
        let present = [Peer::VictoriaMetrics, Peer::Store].into_iter().filter(|peer| peer.find().is_some());
        present.map(|peer| (Self::Peer(peer), peer.name())).collect()
    }
}

pub(crate) struct Database {
    pub(crate) kind: Kind,
    pub(crate) folder: PathBuf,
    command: Command,
    pub(crate) process: Running,
    port: u16,
}

impl Database {
    /// `metrics` is that section of the stores' configuration.
    pub(crate) fn start(bench: &Bench, kind: Kind, metrics: &Value) -> Result<Self> {
        let port = free_port()?;
        let folder = bench.path(&format!("database-{port}"));
        let address = format!("127.0.0.1:{port}");
        let cleanup = json!({"mode": "archive", "directory": "archive"});
        let store = json!({"checkpoints": {"directory": "data"}, "retention-in-memory": "48h", "memory-cap": 100, "cleanup": cleanup});
        std::fs::create_dir_all(folder.join("data"))?;
        let config = json!({"main": {"addr": address}, "metrics": metrics, "metric-store": store});
        std::fs::write(folder.join("config.json"), config.to_string())?;
        let (mut command, arguments) = match kind {
            Kind::Ours => (bench.runtime(), vec!["store"]),
            Kind::Peer(peer @ Peer::VictoriaMetrics) => {
                (peer.command()?, vec!["-storageDataPath=data", "-httpListenAddr", &address])
            }
            Kind::Peer(peer) => (peer.command()?, Vec::new()),
        };
        command.args(arguments).current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null());
        let process = Running::start(&mut command)?;
        let mut database = Self { kind, folder, command, process, port };
        database.wait_until_ready().map(|()| database)
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        let has_ended = wait_for("the database", || match self.exchange("GET /", b"") {
            Ok(_) => Some(false),
            Err(_) => self.process.0.try_wait().ok().flatten().map(|_| true),
        })?;
        ensure!(!has_ended, "{:?} has ended", self.command);
        Ok(())
    }

    fn exchange(&self, start: &str, body: &[u8]) -> Result<Vec<u8>> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port))?;
        let mut reply = Vec::new();
        stream.set_read_timeout(Some(Duration::from_secs(300)))?;
        stream.write_all(
            &[format!("{start} HTTP/1.0\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat(),
        )?;
        ensure!(stream.read_to_end(&mut reply)? > 0, "there is no reply");
        Ok(reply)
    }

    /// The body of a reply that says success.
    pub(crate) fn call(&self, start: &str, body: &[u8]) -> Result<String> {
        let reply = String::from_utf8(self.exchange(start, body)?)?;
        let body = reply.split_once("\r\n\r\n").filter(|(head, _)| head.get(8..11) == Some(" 20"));
        Ok(body.with_context(|| format!("{start}: {reply:.300}"))?.1.to_owned())
    }

    pub(crate) fn write(&self, lines: &[u8]) -> Result<()> {
        let start = if self.kind == Kind::VICTORIA_METRICS { "POST /write?precision=s" } else { "POST /api/write" };
        self.call(start, lines).map(drop)
    }

    /// One count of our store's.
    pub(crate) fn count(&self, key: &str) -> Result<f64> {
        serde_json::from_str::<Value>(&self.call("GET /api/status", b"")?)?[key]
            .as_f64()
            .context("there is no such count")
    }

    /// Ends it, and returns all the CPU time that it has used, in seconds.
    pub(crate) fn end(&mut self, signal: Signal) -> Result<f64> {
        let pid = Pid::from_child(&self.process.0);
        kill_process(pid, signal)?;
        waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)?;
        let cpu = self.process.cpu();
        self.process.0.wait()?;
        cpu
    }

    /// Starts it after its end, and returns the seconds until it answers.
    pub(crate) fn restart(&mut self) -> Result<f64> {
        let began = Instant::now();
        self.process = Running::start(&mut self.command)?;
        self.wait_until_ready().map(|()| began.elapsed().as_secs_f64())
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let _ = self
            .process
            .0
            .kill()
            .and_then(|()| self.process.0.wait())
            .and_then(|_| std::fs::remove_dir_all(&self.folder));
    }
}
