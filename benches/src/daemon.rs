//! Agents that run during a benchmark, a database for them to write to, and a sender.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ccrt_network::{
    BodyBudget, ContentEncoding, Handler, HostPort, HttpListener, ListenAddress, Request, Response, ShutdownTrigger,
    reply,
};
use hyper::StatusCode;
use serde_json::{Value, json};

use crate::guests::node;
use crate::measure::{Bench, median};
use crate::running::Running;
use crate::workload::{Body, RULES, kept};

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

/// Counts the lines that it takes.
#[derive(Default)]
pub(crate) struct Database {
    pub(crate) lines: AtomicUsize,
    pub(crate) is_down: AtomicBool,
    /// Of what it takes, while someone wants one.
    copy: Mutex<Option<Vec<u8>>>,
}

impl Database {
    fn copy(&self) -> MutexGuard<'_, Option<Vec<u8>>> {
        self.copy.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Handler for Database {
    async fn handle(&self, request: &mut Request) -> Response {
        match BodyBudget::new(1 << 30, Duration::from_secs(60)).read(request, ContentEncoding::Identity).await {
            Ok(body) if !self.is_down.load(Relaxed) => {
                for copy in self.copy().iter_mut() {
                    copy.extend_from_slice(&body);
                }
                self.lines.fetch_add(memchr::memchr_iter(b'\n', &body).count(), Relaxed);
                reply(StatusCode::OK, "")
            }
            _ => reply(StatusCode::BAD_GATEWAY, ""),
        }
    }
}

/// Serves on the port that it returns, until the stopper is dropped.
pub(crate) fn serve(handler: Arc<impl Handler>) -> Result<(u16, ShutdownTrigger)> {
    let port = free_port()?;
    let stopper = ShutdownTrigger::default();
    let place = ListenAddress::Tcp(HostPort { host: "127.0.0.1".into(), port });
    let mut listener = HttpListener::read(&mut node("{}")?.table()?, place)?;
    listener.bind()?;
    ccrt_network::runtime()?.spawn(listener.serve(handler, stopper.subscribe()));
    Ok((port, stopper))
}

/// One connection to a relay, which closes it if it stays unused.
pub(crate) struct Sender(BufReader<TcpStream>);

impl Sender {
    pub(crate) fn connect(port: u16) -> std::io::Result<Self> {
        let connection = TcpStream::connect(("127.0.0.1", port))?;
        connection.set_nodelay(true).map(|()| Self(BufReader::new(connection)))
    }

    pub(crate) fn post(&mut self, body: &Body) -> Result<()> {
        let head = format!("POST /write HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.text.len());
        self.0.get_mut().write_all((head + &body.text).as_bytes())?;
        let head: Vec<_> = self.0.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        match head.first() {
            Some(status) if status.contains(" 200 ") || status.contains(" 204 ") => Ok(()),
            status => bail!("the relay says {status:?}"),
        }
    }
}

/// An agent from HTTP to HTTP, and its database.
pub(crate) struct Relay {
    pub(crate) process: Running,
    pub(crate) port: u16,
    pub(crate) folder: PathBuf,
    pub(crate) database: Arc<Database>,
    _serving: ShutdownTrigger,
}

impl Relay {
    /// With the standard rules. `program` takes cc-metric-collector's flags. `edit` completes its configuration.
    pub(crate) fn start(bench: &Bench, mut program: Command, edit: impl FnOnce(&mut Value)) -> Result<Self> {
        let rules: Value = serde_json::from_str(RULES)?;
        program.args(["-loglevel", "crit", "-config"]);
        Self::start_configured(bench, program, |port, url| {
            let mut config = json!({
                "main": {"interval": "1h", "duration": "1s"},
                "collectors": {},
                "receivers": {"in": {"type": "http", "address": "127.0.0.1", "port": port.to_string(), "path": "/write"}},
                "router": {"process_messages": rules},
                "sinks": {format!("db{port}"): {"type": "http", "url": url, "flush_delay": "100ms"}},
            });
            edit(&mut config);
            config.to_string()
        })
    }

    /// `program` takes a file as its last argument, which `configure` makes from its port and its database's URL.
    pub(crate) fn start_configured(
        bench: &Bench,
        mut program: Command,
        configure: impl FnOnce(u16, &str) -> String,
    ) -> Result<Self> {
        let database = Arc::<Database>::default();
        let (database_port, stopper) = serve(database.clone())?;
        let port = free_port()?;

        let folder = bench.path(&format!("relay-{port}-{database_port}"));
        std::fs::create_dir(&folder)?;
        std::fs::write(folder.join("config"), configure(port, &format!("http://127.0.0.1:{database_port}/")))?;
        let mut process = Running::start(program.arg("config").current_dir(&folder))?;
        let connected = wait_for("the relay", || {
            Sender::connect(port).ok().map(Ok).or_else(|| process.0.try_wait().ok().flatten().map(Err))
        })?;
        connected.map_err(|status| anyhow::anyhow!("the relay has ended: {status}"))?;
        Ok(Self { process, port, folder, database, _serving: stopper })
    }

    /// Posts all bodies, and waits until what they should keep has arrived. Returns the CPU time.
    pub(crate) fn pass_on(&self, bodies: &[Body]) -> Result<f64> {
        self.pass_on_from(1, bodies)
    }

    /// Like [`pass_on`](Self::pass_on), with the bodies dealt to so many senders, which post at once.
    pub(crate) fn pass_on_from(&self, senders: usize, bodies: &[Body]) -> Result<f64> {
        let port = self.port;
        let send = |first: usize| {
            let mut sender = Sender::connect(port)?;
            bodies.iter().skip(first).step_by(senders).try_for_each(|body| sender.post(body))
        };
        self.expect(kept(bodies), || {
            std::thread::scope(|scope| {
                let threads: Vec<_> = (0..senders).map(|first| scope.spawn(move || send(first))).collect();
                threads.into_iter().try_for_each(|thread| thread.join().ok().context("a sender has panicked")?)
            })
        })
    }

    /// The CPU time from the start of `cause` until exactly so many more lines have arrived.
    pub(crate) fn expect(&self, lines: usize, cause: impl FnOnce() -> Result<()>) -> Result<f64> {
        let cpu = self.process.cpu()?;
        let goal = self.database.lines.load(Relaxed) + lines;
        cause()?;
        let arrived = wait_for("the lines", || Some(self.database.lines.load(Relaxed)).filter(|&lines| lines >= goal))?;
        ensure!(arrived == goal, "{} lines too many have arrived", arrived - goal);
        Ok(self.process.cpu()? - cpu)
    }

    /// The lines that it makes of these bodies.
    pub(crate) fn output_for(&self, bodies: &[Body]) -> Result<String> {
        *self.database.copy() = Some(Vec::new());
        self.pass_on(bodies)?;
        Ok(String::from_utf8(self.database.copy().take().unwrap_or_default())?)
    }
}

/// The median CPU time of each relay, as they take turns to pass on a turn's bodies.
pub(crate) fn race<'a, const N: usize>(
    relays: &[Relay; N],
    turns: impl IntoIterator<Item = &'a [Body]>,
) -> Result<[f64; N]> {
    let mut runs: [Vec<f64>; N] = std::array::from_fn(|_| Vec::new());
    for bodies in turns {
        for (relay, runs) in relays.iter().zip(&mut runs) {
            runs.push(relay.pass_on(bodies)?);
        }
    }
    Ok(runs.map(median))
}
