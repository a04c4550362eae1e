//! Runs a relay, which is an agent that receives lines over HTTP and sends them on over HTTP, and measures its CPU.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::http_client::BenchmarkConnection;
use crate::measure::median;
use crate::mock_database::LineCountingDatabase;
use crate::run::BenchmarkRun;
use crate::running_process::MeasuredProcess;
use crate::support::{LoopbackHttpServer, free_port, wait_until};
use crate::workload::{STANDARD_RULES, WorkloadBody, count_kept_lines};

/// A running relay under measurement, together with the mock database that it writes to. The relay is ccrt or a
/// program that ccrt is compared with.
pub(crate) struct RelayProcess {
    pub(crate) process: MeasuredProcess,
    /// The path of the relay's program, for errors.
    name: String,
    /// The port of the relay's receiver.
    port: u16,
    /// The relay's working directory.
    pub(crate) folder: PathBuf,
    pub(crate) database: Arc<LineCountingDatabase>,
    _database_server: LoopbackHttpServer,
}

/// A client that posts lines to a relay over one connection.
pub(crate) struct RelaySender(BenchmarkConnection);

impl RelaySender {
    fn connect(port: u16) -> Result<Self> {
        Ok(Self(BenchmarkConnection::persistent(port)?))
    }

    pub(crate) fn post(&mut self, body: &WorkloadBody) -> Result<()> {
        self.0.call("POST /write", body.text.as_bytes())?;
        Ok(())
    }
}

impl RelayProcess {
    /// Starts a relay with the standard rules. `program` must take cc-metric-collector's flags and configuration.
    pub(crate) fn start(bench: &BenchmarkRun, program: Command) -> Result<Self> {
        Self::start_edited(bench, program, |_| {})
    }

    /// Starts a relay as [`start`](Self::start) does, after `edit` has changed its configuration.
    pub(crate) fn start_edited(
        bench: &BenchmarkRun,
        mut program: Command,
        edit: impl FnOnce(&mut Value),
    ) -> Result<Self> {
        let rules: Value = serde_json::from_str(STANDARD_RULES)?;
        program.args(["-loglevel", "crit", "-config"]);
        Self::start_with_config(bench, program, |port, url| {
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

    /// Starts any program that takes a configuration file as its last argument.
    /// `make_config` returns the file's text, given the port to listen on and the database's URL.
    pub(crate) fn start_with_config(
        bench: &BenchmarkRun,
        mut program: Command,
        make_config: impl FnOnce(u16, &str) -> String,
    ) -> Result<Self> {
        let database = Arc::<LineCountingDatabase>::default();
        let database_server = LoopbackHttpServer::start(database.clone())?;
        let database_port = database_server.port;
        let port = free_port()?;

        let folder = bench.path(&format!("relay-{port}-{database_port}"));
        std::fs::create_dir(&folder)?;
        std::fs::write(folder.join("config"), make_config(port, &format!("http://127.0.0.1:{database_port}/")))?;

        let mut process = MeasuredProcess::start(program.arg("config").current_dir(&folder))?;
        process.wait_until_ready("the relay", || RelaySender::connect(port).is_ok())?;
        let name = program.get_program().to_string_lossy().into_owned();
        Ok(Self { process, name, port, folder, database, _database_server: database_server })
    }

    pub(crate) fn connect(&self) -> Result<RelaySender> {
        RelaySender::connect(self.port)
    }

    /// Posts the bodies, and waits until the lines that the rules keep have arrived. Returns the relay's CPU seconds.
    pub(crate) fn forward(&self, bodies: &[WorkloadBody]) -> Result<f64> {
        self.forward_from_senders(1, bodies)
    }

    /// Does what [`forward`](Self::forward) does, with the bodies dealt to several senders that post at once.
    pub(crate) fn forward_from_senders(&self, sender_count: usize, bodies: &[WorkloadBody]) -> Result<f64> {
        self.cpu_until_delivered(count_kept_lines(bodies), || post_concurrently(self.port, sender_count, bodies))
    }

    /// Returns the relay's CPU seconds from the start of `action` until exactly `lines` more lines have arrived.
    pub(crate) fn cpu_until_delivered(&self, lines: usize, action: impl FnOnce() -> Result<()>) -> Result<f64> {
        let cpu_before = self.process.cpu_seconds()?;
        let goal = self.database.line_count() + lines;

        action()?;
        wait_until("the lines", || self.database.line_count() >= goal)
            .with_context(|| format!("{} has delivered {} of {goal} lines", self.name, self.database.line_count()))?;

        let arrived = self.database.line_count();
        ensure!(arrived == goal, "{} lines too many have arrived", arrived - goal);
        Ok(self.process.cpu_seconds()? - cpu_before)
    }

    /// Returns the lines that the relay makes of these bodies.
    pub(crate) fn output_for(&self, bodies: &[WorkloadBody]) -> Result<String> {
        self.database.start_recording();
        self.forward(bodies)?;
        Ok(String::from_utf8(self.database.finish_recording())?)
    }
}

/// Deals the bodies to `sender_count` threads, each of which posts its share over a connection of its own.
fn post_concurrently(port: u16, sender_count: usize, bodies: &[WorkloadBody]) -> Result<()> {
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for first in 0..sender_count {
            threads.push(scope.spawn(move || -> Result<()> {
                let mut sender = RelaySender::connect(port)?;
                for body in bodies.iter().skip(first).step_by(sender_count) {
                    sender.post(body)?;
                }
                Ok(())
            }));
        }

        for thread in threads {
            let Ok(result) = thread.join() else { bail!("a sender has panicked") };
            result?;
        }
        Ok(())
    })
}

/// Has the relays take turns at each item of `rounds`, and returns each relay's median CPU seconds for an item.
pub(crate) fn median_cpu_per_round<'a, const N: usize>(
    relays: &[RelayProcess; N],
    rounds: impl IntoIterator<Item = &'a [WorkloadBody]>,
) -> Result<[f64; N]> {
    let mut measurements: [Vec<f64>; N] = std::array::from_fn(|_| Vec::new());
    for bodies in rounds {
        for (relay, cpu_seconds) in relays.iter().zip(&mut measurements) {
            cpu_seconds.push(relay.forward(bodies)?);
        }
    }
    Ok(measurements.map(median))
}
