//! A relay from HTTP through the standard rules to HTTP, beside cc-metric-collector.

use std::iter::repeat_n;

use anyhow::Result;

use super::Peer;
use crate::daemon::{Relay, race};
use crate::measure::{Bench, ROUNDS};
use crate::workload::{self, NODE_LINES, REQUEST_LINES, STANDARD_NODES, count_lines, new_series};

/// Ours and theirs, each with its defaults.
fn start(bench: &Bench) -> Result<Option<[Relay; 2]>> {
    let Some(peer) = Peer::Collector.find() else { return Ok(None) };
    Ok(Some([Relay::start(bench, bench.runtime(), |_| {})?, Relay::start(bench, peer, |_| {})?]))
}

fn report(bench: &mut Bench, relays: &[Relay; 2], lines: f64, [ours, theirs]: [f64; 2], target: f64) -> Result<()> {
    let own = &relays[0].process;
    let other = &relays[1].process;
    bench.report("ours, lines per CPU-second", lines / ours / 1e6, "million", None);
    bench.report_lead("cc-metric-collector, CPU", theirs / ours, "x ours", Some(target));
    bench.report("ours, peak memory", own.peak_mib()?, "MiB", None);
    bench.report("the same, of that of cc-metric-collector", own.peak_mib()? / other.peak_mib()?, "x", None);
    Ok(())
}

pub(crate) fn standard(bench: &mut Bench) -> Result<()> {
    let Some(relays) = start(bench)? else { return Ok(()) };
    let bodies = workload::standard(STANDARD_NODES, 20, REQUEST_LINES)?;
    let cpu = race(&relays, repeat_n(&bodies[..], ROUNDS))?;
    report(bench, &relays, count_lines(&bodies), cpu, 25.0)
}

/// Ours plans every series in the first interval, and again in the second, in which its table grows.
/// The peer keeps nothing from one to the next.
pub(crate) fn a_million_series(bench: &mut Bench) -> Result<()> {
    const SERIES: usize = 1_000_000;
    let Some(relays) = start(bench)? else { return Ok(()) };
    let bodies = workload::standard(SERIES / NODE_LINES, 5, REQUEST_LINES)?;
    let mut intervals = bodies.chunks(SERIES / REQUEST_LINES);
    let first = intervals.by_ref().take(2).map(|interval| relays[0].pass_on(interval)).sum::<Result<f64>>()? / 2.0;
    let cpu = race(&relays, intervals)?;
    report(bench, &relays, SERIES as f64, cpu, 10.0)?;
    bench.report_lead("cc-metric-collector, CPU, beside our first two intervals", cpu[1] / first, "x ours", Some(1.0));
    Ok(())
}

/// Every line is a new series. The turns begin once our table is full.
pub(crate) fn flood(bench: &mut Bench) -> Result<()> {
    const TURN: usize = 125_000;
    let Some(relays) = start(bench)? else { return Ok(()) };
    let bodies = new_series(0..(4 + ROUNDS + 7) * TURN, REQUEST_LINES);
    let (filling, rest) = bodies.split_at(4 * TURN / REQUEST_LINES);
    let (raced, rest) = rest.split_at(ROUNDS * TURN / REQUEST_LINES);
    let early = relays[0].pass_on(filling).and_then(|_| relays[0].process.peak_mib())?;
    let cpu = race(&relays, raced.chunks(TURN / REQUEST_LINES))?;
    relays[0].pass_on(rest)?;
    report(bench, &relays, TURN as f64, cpu, 1.0)?;
    bench.report(
        "our peak after two million series, of that after 500,000",
        relays[0].process.peak_mib()? / early,
        "x",
        Some(1.1),
    );
    Ok(())
}
