//! Measures how a slow module delays the senders of a receiver that doesn't depend on it.
//!
//! The module is the test guest `slow`, which pauses for each message called `pause`. A relay is an agent that receives
//! lines over HTTP and sends them on.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use crate::http_client::BenchmarkConnection;
use crate::measure::{ROUNDS, median};
use crate::relay_process::RelayProcess;
use crate::run::BenchmarkRun;
use crate::support::free_port;
use crate::workload::{NODE_LINES, STANDARD_NODES, WorkloadBody, standard_bodies};

/// The most that a slow module may lengthen another receiver's median request, as a factor.
const MAX_SLOWDOWN: f64 = 2.0;

/// The pause between two timed requests, so that they are spread over several of the module's pauses.
const REQUEST_SPACING: Duration = Duration::from_millis(4);

/// The time between two messages that make the module pause.
const PAUSE_SPACING: Duration = Duration::from_millis(100);

/// A function that puts the module `slow` into a relay's configuration.
type PlaceModule = fn(&mut Value);

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let module = build_slow_guest(bench)?;
    let interval_count = 1;
    let bodies = standard_bodies(STANDARD_NODES, interval_count, NODE_LINES)?;
    let cases: [(&str, u64, PlaceModule); 3] = [
        ("a receiver's module that takes 100 ms", 100, place_in_receiver),
        ("a sink's module that takes 100 ms", 100, place_in_sink),
        ("an aggregator that blocks for 5 s", 5000, place_in_aggregates),
    ];
    for (label, pause_ms, place_module) in cases {
        let entry = json!({"path": module, "config": {"sleep_ms": pause_ms}, "limits": {"call": "60s"}});
        let slowdown = measure_slowdown(bench, &entry, place_module, &bodies)?;
        bench.report(&format!("{label}: another's median request"), slowdown, "x usual", Some(MAX_SLOWDOWN));
    }
    Ok(())
}

fn place_in_receiver(config: &mut Value) {
    config["receivers"]["pausing"]["process_messages"] = json!({"modules": ["slow"]});
}

/// Adds a sink whose module gets only the messages that make it pause. Otherwise the figure would show that the module
/// takes CPU from the other threads on a small machine.
fn place_in_sink(config: &mut Value) {
    let chain = json!({"drop_messages_if": ["name != 'pause'"], "modules": ["slow"]});
    config["sinks"]["slow"] = json!({"type": "stdout", "output_file": "slow.lp", "process_messages": chain});
}

fn place_in_aggregates(config: &mut Value) {
    config["main"] = json!({"interval": "200ms", "duration": "100ms"});
    config["router"]["interval_aggregates"] = json!([{"module": "slow", "include_received": true}]);
}

/// Returns the median request of the receiver `in` while the module pauses, divided by that in a relay of the same
/// configuration whose module never pauses.
fn measure_slowdown(
    bench: &BenchmarkRun,
    module_entry: &Value,
    place_module: PlaceModule,
    bodies: &[WorkloadBody],
) -> Result<f64> {
    let start_relay = || -> Result<(RelayProcess, u16)> {
        let port = free_port()?;
        let relay = RelayProcess::start_edited(bench, bench.runtime(), |config| {
            config["modules"] = json!({"slow": module_entry});
            config["receivers"]["pausing"] = json!({"type": "http", "address": "127.0.0.1", "port": port});
            place_module(config);
        })?;
        // The first requests plan their series.
        time_requests(&relay, bodies)?;
        Ok((relay, port))
    };
    let (usual_relay, _) = start_relay()?;
    let (slowed_relay, pausing_port) = start_relay()?;

    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let pauser = scope.spawn(|| keep_pausing(pausing_port, &is_done));
        let measure = || -> Result<f64> {
            // An aggregator begins to block only when the first interval with a pause has ended.
            std::thread::sleep(3 * PAUSE_SPACING);
            let mut usual = Vec::new();
            let mut slowed = Vec::new();
            for _ in 0..ROUNDS {
                usual.extend(time_requests(&usual_relay, bodies)?);
                slowed.extend(time_requests(&slowed_relay, bodies)?);
            }
            Ok(median(slowed) / median(usual))
        };
        let slowdown = measure();
        is_done.store(true, Relaxed);
        let Ok(paused) = pauser.join() else { bail!("a sender has panicked") };
        paused.and(slowdown)
    })
}

/// Keeps the module busy, by sending it a message called `pause` as often as it can take one.
fn keep_pausing(port: u16, is_done: &AtomicBool) -> Result<()> {
    let mut connection = BenchmarkConnection::persistent(port)?;
    while !is_done.load(Relaxed) {
        let began = Instant::now();
        connection.call("POST /", b"pause value=1")?;
        std::thread::sleep(PAUSE_SPACING.saturating_sub(began.elapsed()));
    }
    Ok(())
}

/// Posts the bodies to the receiver `in`, and returns the seconds that each request took.
fn time_requests(relay: &RelayProcess, bodies: &[WorkloadBody]) -> Result<Vec<f64>> {
    let mut sender = relay.connect()?;
    let mut seconds = Vec::new();
    for body in bodies {
        std::thread::sleep(REQUEST_SPACING);
        let began = Instant::now();
        sender.post(body)?;
        seconds.push(began.elapsed().as_secs_f64());
    }
    Ok(seconds)
}

/// Builds the guest, and returns the path of its component.
fn build_slow_guest(bench: &BenchmarkRun) -> Result<PathBuf> {
    let guests = Path::new(env!("CARGO_MANIFEST_DIR")).join("../guests");
    let components = ccrt_devkit::rust::build(&guests, &["slow"], &guests.join("target"))?;
    let (_, component) = components.into_iter().next().context("the guest wasn't built")?;
    let path = bench.path("slow.wasm");
    std::fs::write(&path, component)?;
    Ok(path)
}
