//! A relay from HTTP through the standard rules to HTTP: its cost, and an outage.

use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;

use crate::daemon::{NODE_LINES, Relay, bodies, kept_by_the_rules};
use crate::measure::{Bench, ROUNDS, median};

/// The path of cc-metric-collector, to run it beside ours.
const PEER: &str = "CCRT_BENCH_COLLECTOR";

const INTERVALS: usize = 20;
const LINES: f64 = (INTERVALS * 100 * NODE_LINES) as f64;

/// A sink's default.
const QUEUE_BYTES: usize = 16 << 20;

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let (small, large) = (bodies(INTERVALS, NODE_LINES)?, bodies(INTERVALS, 25 * NODE_LINES)?);
    let kept = kept_by_the_rules(bench, &small)?;
    let mut ours = Relay::start(bench, bench.runtime(), |_| {})?;
    let mut durable =
        Relay::start(bench, bench.runtime(), |config| config["receivers"]["in"]["durable"] = true.into())?;
    let mut peer = std::env::var_os(PEER).map(|path| Relay::start(bench, Command::new(path), |_| {})).transpose()?;
    let mut runs: [Vec<f64>; 4] = Default::default();
    for _ in 0..ROUNDS {
        runs[0].push(ours.pass_on(&small, kept)?);
        runs[1].push(ours.pass_on(&large, kept)?);
        runs[2].push(durable.pass_on(&large, kept)?);
        runs[3].push(peer.as_mut().map_or(Ok(0.0), |peer| peer.pass_on(&large, kept))?);
    }
    let [in_small, in_large, when_durable, of_peer] = runs.map(median);
    bench.report("requests of 5,000 lines: lines per CPU-second", LINES / in_large / 1e6, "million", None);
    bench.report("requests of 200 lines, CPU", in_small / in_large, "x", None);
    bench.report("a durable receiver, CPU", when_durable / in_large, "x", None);
    bench.report("peak memory", ours.peak_mib()?, "MiB", None);
    if let Some(peer) = &peer {
        bench.report("cc-metric-collector, requests of 5,000 lines, CPU", of_peer / in_large, "x ours", None);
        bench.report("cc-metric-collector, peak memory", peer.peak_mib()? / ours.peak_mib()?, "x ours", None);
    }
    outage(bench, ours, &large, kept)
}

fn outage(bench: &mut Bench, mut relay: Relay, bodies: &[Vec<u8>], kept: usize) -> Result<()> {
    // The rules drop some of the lines and lengthen the others, so this is about the size that is queued.
    let bytes: usize = bodies.iter().map(Vec::len).sum();
    let passes = QUEUE_BYTES.div_ceil(bytes);
    relay.database.is_down.store(true, Relaxed);
    let mut fill = |passes: usize| {
        (0..passes).flat_map(|_| bodies).try_for_each(|body| relay.post(body)).and_then(|()| relay.peak_mib())
    };
    let (short, long) = (fill(passes)?, fill(9 * passes)?);
    let spools =
        bench.path("state/spool").read_dir()?.flatten().flat_map(|spool| spool.path().read_dir()).flatten().flatten();
    let spooled: u64 = spools.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum();
    relay.database.is_down.store(false, Relaxed);
    relay.pass_on(&[], 10 * passes * kept)?;
    let queues = (passes * bytes) as f64 / QUEUE_BYTES as f64;
    bench.report(&format!("an outage of {queues:.1} queues, peak memory"), short, "MiB", None);
    bench.report("an outage ten times as long", long / short, "x", Some(1.2));
    bench.report("the same with its delivery, of every line", relay.peak_mib()? / short, "x", Some(1.2));
    bench.report("the spool, for each line", spooled as f64 / (10 * passes * kept) as f64, "bytes", None);
    Ok(())
}
