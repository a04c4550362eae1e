//! Measures a relay with many senders, on two threads beside one.
//!
//! A relay is an agent that receives lines over HTTP and sends them on. A round is one repetition of a measurement.

use std::time::Instant;

use anyhow::Result;

use crate::measure::{ROUNDS, median};
use crate::relay_process::RelayProcess;
use crate::run::BenchmarkRun;
use crate::workload::{NODE_LINES, STANDARD_NODES, WorkloadBody, new_series_bodies, standard_bodies};

const SENDERS: usize = 20;
const LINES_PER_BODY: usize = STANDARD_NODES / SENDERS * NODE_LINES;

/// The number of cores below which the speed-up has no target: one for each of the two threads, one for the relay's
/// sockets, and one for the senders and the database.
const CORES_NEEDED: usize = 4;

/// The time that a relay has taken for one round.
struct RoundTime {
    elapsed_seconds: f64,
    cpu_seconds: f64,
}

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let target = if std::thread::available_parallelism()?.get() >= CORES_NEEDED {
        Some(1.6)
    } else {
        println!("no target: with fewer than {CORES_NEEDED} cores, the senders and the database take the relay's");
        None
    };

    let intervals = 100;
    let known_series = standard_bodies(STANDARD_NODES, intervals, LINES_PER_BODY)?;
    let lines_per_round = 200_000;
    let new_series = new_series_bodies(0..ROUNDS * lines_per_round, LINES_PER_BODY);
    compare(bench, "the standard workload", vec![&known_series[..]; ROUNDS], target)?;
    compare(bench, "every line a new series", new_series.chunks(new_series.len() / ROUNDS).collect(), None)
}

/// Sends each round's bodies to both relays. Two threads should be at least `target` times as fast as one.
fn compare(bench: &mut BenchmarkRun, work: &str, rounds: Vec<&[WorkloadBody]>, target: Option<f64>) -> Result<()> {
    let one_thread = start_relay(bench, 1)?;
    let two_threads = start_relay(bench, 2)?;

    let mut speedups = Vec::new();
    let mut cpu_ratios = Vec::new();
    for bodies in rounds {
        let with_one = time_round(&one_thread, bodies)?;
        let with_two = time_round(&two_threads, bodies)?;
        speedups.push(with_one.elapsed_seconds / with_two.elapsed_seconds);
        cpu_ratios.push(with_two.cpu_seconds / with_one.cpu_seconds);
    }
    let busiest_ratio = busiest_thread_cpu(&two_threads)? / busiest_thread_cpu(&one_thread)?;

    bench.report_at_least(&format!("{work}: lines a second on two threads"), median(speedups), "x one", target);
    bench.report("CPU of the whole process", median(cpu_ratios), "x one", None);
    bench.report("CPU of its busiest thread", busiest_ratio, "x one", None);
    Ok(())
}

fn start_relay(bench: &BenchmarkRun, threads: usize) -> Result<RelayProcess> {
    RelayProcess::start_edited(bench, bench.runtime(), |config| {
        config["main"]["threads"] = threads.into();
        // The wait for a last, partial batch isn't work.
        if let Some(sinks) = config["sinks"].as_object_mut() {
            for sink in sinks.values_mut() {
                sink["flush_delay"] = "5ms".into();
            }
        }
    })
}

fn time_round(relay: &RelayProcess, bodies: &[WorkloadBody]) -> Result<RoundTime> {
    let began = Instant::now();
    let cpu_seconds = relay.forward_from_senders(SENDERS, bodies)?;
    Ok(RoundTime { elapsed_seconds: began.elapsed().as_secs_f64(), cpu_seconds })
}

/// Returns the CPU seconds of the relay's thread that has used the most.
fn busiest_thread_cpu(relay: &RelayProcess) -> Result<f64> {
    Ok(relay.process.cpu_seconds_by_thread()?.into_iter().fold(0.0, f64::max))
}
