//! A relay from HTTP through the standard rules to HTTP: its cost, and an outage.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;

use crate::daemon::{Relay, Sender};
use crate::measure::{Bench, ROUNDS, median};
use crate::workload::{Body, NODE_LINES, REQUEST_LINES, STANDARD_NODES, kept, standard};

const INTERVALS: usize = 20;

/// A sink's default.
const QUEUE_BYTES: usize = 16 << 20;

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let small = standard(STANDARD_NODES, INTERVALS, NODE_LINES)?;
    let large = standard(STANDARD_NODES, INTERVALS, REQUEST_LINES)?;
    let ours = Relay::start(bench, bench.runtime(), |_| {})?;
    let durable = Relay::start(bench, bench.runtime(), |config| config["receivers"]["in"]["durable"] = true.into())?;
    let mut runs: [Vec<f64>; 4] = Default::default();
    for _ in 0..ROUNDS {
        runs[0].push(ours.pass_on(&large)?);
        runs[1].push(ours.pass_on(&small)?);
        runs[2].push(ours.pass_on_from(STANDARD_NODES, &small)?);
        runs[3].push(durable.pass_on(&large)?);
    }
    let [in_large, in_small, from_many, when_durable] = runs.map(median);
    bench.report("requests of 200 lines rather than 5,000, CPU", in_small / in_large, "x", None);
    bench.report("the same from 100 senders at once", from_many / in_large, "x", None);
    bench.report("a durable receiver, CPU", when_durable / in_large, "x", None);
    outage(bench, &ours, &large)
}

fn outage(bench: &mut Bench, relay: &Relay, bodies: &[Body]) -> Result<()> {
    // The rules drop some of the lines and lengthen the others, so this is about the size that is queued.
    let bytes: usize = bodies.iter().map(|body| body.text.len()).sum();
    let passes = QUEUE_BYTES.div_ceil(bytes);
    relay.database.is_down.store(true, Relaxed);
    let mut sender = Sender::connect(relay.port)?;
    let mut fill = |passes: usize| {
        (0..passes).flat_map(|_| bodies).try_for_each(|body| sender.post(body)).and_then(|()| relay.process.peak_mib())
    };
    let short = fill(passes)?;
    let long = fill(9 * passes)?;
    let spools =
        bench.path("state/spool").read_dir()?.flatten().flat_map(|spool| spool.path().read_dir()).flatten().flatten();
    let spooled: u64 = spools.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum();
    let lines = 10 * passes * kept(bodies);
    relay.expect(lines, || {
        relay.database.is_down.store(false, Relaxed);
        Ok(())
    })?;
    let queues = (passes * bytes) as f64 / QUEUE_BYTES as f64;
    bench.report(&format!("an outage of {queues:.1} queues, peak memory"), short, "MiB", None);
    bench.report("an outage ten times as long", long / short, "x", Some(1.2));
    bench.report("the same with its delivery, of every line", relay.process.peak_mib()? / short, "x", Some(1.2));
    bench.report("the spool, for each line", spooled as f64 / lines as f64, "bytes", None);
    Ok(())
}
