//! Measures a relay from HTTP through the standard rules to HTTP, beside cc-metric-collector.
//!
//! A relay is an agent that receives lines and sends them on, and cc-metric-collector is ClusterCockpit's agent. A
//! round is one repetition of a measurement. To plan a series is to work out once what the rules do to its lines.

use std::iter::repeat_n;

use anyhow::Result;

use super::PeerProgram;
use crate::measure::{ROUNDS, median};
use crate::relay_process::{RelayProcess, median_cpu_per_round};
use crate::run::BenchmarkRun;
use crate::workload::{NODE_LINES, NewSeriesKind, REQUEST_LINES, STANDARD_NODES, count_lines, standard_bodies};

pub(crate) fn standard_workload(bench: &mut BenchmarkRun) -> Result<()> {
    let Some(relays) = start_both(bench)? else { return Ok(()) };
    let intervals = 20;
    let bodies = standard_bodies(STANDARD_NODES, intervals, REQUEST_LINES)?;
    let cpu_seconds = median_cpu_per_round(&relays, repeat_n(&bodies[..], ROUNDS))?;
    let target_ratio = 25.0;
    report(bench, &relays, count_lines(&bodies), cpu_seconds, target_ratio)
}

/// Measures the whole life of a relay that gets 100 intervals of the standard workload: its start and planning count.
pub(crate) fn from_the_start(bench: &mut BenchmarkRun) -> Result<()> {
    // This start also fills the cache of compiled modules.
    if start_both(bench)?.is_none() {
        return Ok(());
    }
    let intervals = 100;
    let bodies = standard_bodies(STANDARD_NODES, intervals, REQUEST_LINES)?;

    let mut ratios = Vec::new();
    for _ in 0..3 {
        let Some([ours, theirs]) = start_both(bench)? else { return Ok(()) };
        ours.forward(&bodies)?;
        let our_cpu = ours.process.cpu_seconds()?;
        theirs.forward(&bodies)?;
        ratios.push(theirs.process.cpu_seconds()? / our_cpu);
    }
    let label = "cc-metric-collector, CPU for its start and 100 intervals";
    bench.report_at_least(label, median(ratios), "x ours", Some(100.0));
    Ok(())
}

/// Measures intervals of a million series each.
///
/// Our first two intervals are reported apart: ccrt plans every series in the first, and again in the second, in
/// which its table grows. cc-metric-collector keeps nothing from one interval to the next.
pub(crate) fn million_series(bench: &mut BenchmarkRun) -> Result<()> {
    const SERIES: usize = 1_000_000;
    let Some(relays) = start_both(bench)? else { return Ok(()) };
    let [ours, _] = &relays;
    let interval_count = 5;
    let bodies = standard_bodies(SERIES / NODE_LINES, interval_count, REQUEST_LINES)?;
    let mut intervals = bodies.chunks(SERIES / REQUEST_LINES);

    let mut planning_cpu = 0.0;
    for interval in intervals.by_ref().take(2) {
        planning_cpu += ours.forward(interval)? / 2.0;
    }

    let [our_cpu, their_cpu] = median_cpu_per_round(&relays, intervals)?;
    let target_ratio = 10.0;
    report(bench, &relays, SERIES, [our_cpu, their_cpu], target_ratio)?;
    let label = "cc-metric-collector, CPU, beside our first two intervals";
    bench.report_at_least(label, their_cpu / planning_cpu, "x ours", Some(1.0));
    Ok(())
}

/// Measures lines that each belong to a new series. The rounds begin once our table of series is full.
pub(crate) fn flood_of_new_series(bench: &mut BenchmarkRun) -> Result<()> {
    for kind in NewSeriesKind::ALL {
        println!("{kind}:");
        measure_flood(bench, kind)?;
    }
    Ok(())
}

fn measure_flood(bench: &mut BenchmarkRun, kind: NewSeriesKind) -> Result<()> {
    const ROUND_LINES: usize = 125_000;
    const ROUND_BODIES: usize = ROUND_LINES / REQUEST_LINES;
    let Some(relays) = start_both(bench)? else { return Ok(()) };
    let [ours, _] = &relays;
    // Four rounds fill the table. Seven more follow the measured ones, to reach two million series.
    let bodies = kind.bodies(0..(4 + ROUNDS + 7) * ROUND_LINES, REQUEST_LINES);
    let (filling_bodies, later_bodies) = bodies.split_at(4 * ROUND_BODIES);
    let (measured_bodies, last_bodies) = later_bodies.split_at(ROUNDS * ROUND_BODIES);

    ours.forward(filling_bodies)?;
    let early_peak_mib = ours.process.peak_mib()?;
    let cpu_seconds = median_cpu_per_round(&relays, measured_bodies.chunks(ROUND_BODIES))?;
    ours.forward(last_bodies)?;

    let target_ratio = 6.0;
    report(bench, &relays, ROUND_LINES, cpu_seconds, target_ratio)?;
    let growth = ours.process.peak_mib()? / early_peak_mib;
    bench.report("our peak after two million series, of that after 500,000", growth, "x", Some(1.1));
    Ok(())
}

/// Starts our relay and cc-metric-collector's, each with its defaults. Returns `None` if the peer isn't installed.
fn start_both(bench: &BenchmarkRun) -> Result<Option<[RelayProcess; 2]>> {
    let Some(peer) = PeerProgram::CcMetricCollector.find() else { return Ok(None) };
    Ok(Some([RelayProcess::start(bench, bench.runtime())?, RelayProcess::start(bench, peer)?]))
}

/// Reports the CPU that both relays have needed for a round of `lines`, and their memory.
/// The peer should need at least `target` times our CPU.
fn report(
    bench: &mut BenchmarkRun,
    [ours, theirs]: &[RelayProcess; 2],
    lines: usize,
    [our_cpu, their_cpu]: [f64; 2],
    target: f64,
) -> Result<()> {
    bench.report("ours, lines per CPU-second", lines as f64 / our_cpu / 1e6, "million", None);
    bench.report_at_least("cc-metric-collector, CPU", their_cpu / our_cpu, "x ours", Some(target));

    let our_peak_mib = ours.process.peak_mib()?;
    bench.report("ours, peak memory", our_peak_mib, "MiB", None);
    bench.report("the same, of that of cc-metric-collector", our_peak_mib / theirs.process.peak_mib()?, "x", None);
    Ok(())
}
