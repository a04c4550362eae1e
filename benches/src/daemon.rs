//! Agents that run during a benchmark, a database for them to write to, and a sender.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ccrt_network::{Address, Bodies, Encoding, Handler, Listener, Place, Request, Response, Stopper, reply};
use hyper::StatusCode;
use serde_json::{Value, json};

use crate::guests::node;
use crate::measure::Bench;

/// The lines of one node of the standard workload, in one interval.
pub(crate) const NODE_LINES: usize = 200;

pub(crate) fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Waits for up to five minutes.
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> Result<T> {
    let pause = || std::thread::sleep(Duration::from_millis(10));
    (0..30_000)
        .find_map(|_| probe().or_else(|| (pause(), None).1))
        .with_context(|| format!("waited in vain for {what}"))
}

/// So many intervals of the standard workload, in bodies of `lines` each.
pub(crate) fn bodies(intervals: usize, lines: usize) -> Result<Vec<Vec<u8>>> {
    let text = crate::process::workload(intervals).output().context("can't run python3")?.stdout;
    Ok(text.split_inclusive(|&byte| byte == b'\n').collect::<Vec<_>>().chunks(lines).map(<[_]>::concat).collect())
}

/// Counts the lines that it takes.
#[derive(Default)]
pub(crate) struct Database {
    pub(crate) lines: AtomicUsize,
    pub(crate) is_down: AtomicBool,
}

impl Handler for Database {
    async fn handle(&self, request: &mut Request) -> Response {
        match Bodies::new(1 << 30, Duration::from_secs(60)).read(request, Encoding::Identity).await {
            Ok(body) if !self.is_down.load(Relaxed) => {
                self.lines.fetch_add(body.iter().filter(|&&byte| byte == b'\n').count(), Relaxed);
                reply(StatusCode::OK, "")
            }
            _ => reply(StatusCode::BAD_GATEWAY, ""),
        }
    }
}

/// Serves on the port that it returns, until the stopper is dropped.
pub(crate) fn serve(handler: Arc<impl Handler>) -> Result<(u16, Stopper)> {
    let (port, stopper) = (free_port()?, Stopper::default());
    let place = Place::Tcp(Address { host: "127.0.0.1".into(), port });
    let mut listener = Listener::read(&mut node("{}")?.table()?, place)?;
    listener.bind()?;
    ccrt_network::runtime()?.spawn(listener.serve(handler, stopper.subscribe()));
    Ok((port, stopper))
}

/// An agent from HTTP to HTTP, and its database.
pub(crate) struct Relay {
    child: Child,
    connection: BufReader<TcpStream>,
    pub(crate) folder: PathBuf,
    pub(crate) database: Arc<Database>,
    _serving: Stopper,
}

impl Relay {
    /// `program` takes cc-metric-collector's flags. `edit` completes its configuration.
    pub(crate) fn start(bench: &Bench, mut program: Command, edit: impl FnOnce(&mut Value)) -> Result<Self> {
        let database = Arc::<Database>::default();
        let ((database_port, stopper), port) = (serve(database.clone())?, free_port()?);

        let mut config = json!({
            "main": {"interval": "1h", "duration": "1s"},
            "collectors": {},
            "receivers": {"in": {"type": "http", "address": "127.0.0.1", "port": port.to_string(), "path": "/write"}},
            "router": {"process_messages": serde_json::from_str::<Value>(crate::process::RULES)?},
            "sinks": {format!("db{port}"): {"type": "http", "url": format!("http://127.0.0.1:{database_port}/"), "flush_delay": "100ms"}},
        });
        edit(&mut config);
        let folder = bench.path(&format!("relay-{port}"));
        std::fs::create_dir(&folder)?;
        std::fs::write(folder.join("config.json"), config.to_string())?;
        let mut child = program.args(["-config", "config.json", "-loglevel", "crit"]).current_dir(&folder).spawn()?;
        let connected = wait_for("the relay", || {
            TcpStream::connect(("127.0.0.1", port)).ok().map(Ok).or_else(|| child.try_wait().ok().flatten().map(Err))
        })?;
        let connection = connected.map_err(|status| anyhow::anyhow!("the relay has ended: {status}"))?;
        connection.set_nodelay(true)?;
        Ok(Self { child, connection: BufReader::new(connection), folder, database, _serving: stopper })
    }

    pub(crate) fn post(&mut self, body: &[u8]) -> Result<()> {
        let head = format!("POST /write HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
        self.connection.get_mut().write_all(&[head.as_bytes(), body].concat())?;
        let head: Vec<_> =
            self.connection.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        match head.first() {
            Some(status) if status.contains(" 200 ") => Ok(()),
            status => bail!("the relay says {status:?}"),
        }
    }

    /// Posts all bodies, and waits until `expected` more lines have arrived. Returns the CPU time.
    pub(crate) fn pass_on(&mut self, bodies: &[Vec<u8>], expected: usize) -> Result<f64> {
        let (cpu, goal) = (self.cpu()?, self.database.lines.load(Relaxed) + expected);
        bodies.iter().try_for_each(|body| self.post(body))?;
        let arrived = wait_for("the lines", || Some(self.database.lines.load(Relaxed)).filter(|&lines| lines >= goal))?;
        ensure!(arrived == goal, "{} lines too many have arrived", arrived - goal);
        Ok(self.cpu()? - cpu)
    }

    /// Of all its threads so far, in seconds.
    pub(crate) fn cpu(&self) -> Result<f64> {
        cpu_seconds(&self.child)
    }

    /// Its peak resident memory so far, in MiB.
    pub(crate) fn peak_mib(&self) -> Result<f64> {
        peak_mib(&self.child)
    }
}

pub(crate) fn cpu_seconds(child: &Child) -> Result<f64> {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", child.id()))?.flatten();
    let times = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("schedstat")).ok());
    Ok(times.filter_map(|times| times.split(' ').next()?.parse::<f64>().ok()).sum::<f64>() / 1e9)
}

pub(crate) fn peak_mib(child: &Child) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id()))?;
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok());
    Ok(peak.context("the process has ended")? / 1024.0)
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// How many of the lines the standard rules keep.
pub(crate) fn kept_by_the_rules(bench: &Bench, bodies: &[Vec<u8>]) -> Result<usize> {
    std::fs::write(bench.path("rules.json"), crate::process::RULES)?;
    std::fs::write(bench.path("bodies.lp"), bodies.concat())?;
    let output = bench
        .runtime()
        .args(["process", "--rules"])
        .args([bench.path("rules.json"), bench.path("bodies.lp")])
        .output()?;
    ensure!(output.status.success(), "the workload has bad lines");
    Ok(output.stdout.iter().filter(|&&byte| byte == b'\n').count())
}
