//! A relay with many senders, on two threads beside one.

use std::time::Instant;

use anyhow::Result;

use crate::daemon::Relay;
use crate::measure::{Bench, ROUNDS, median};
use crate::workload::{Body, NODE_LINES, STANDARD_NODES, new_series, standard};

const SENDERS: usize = 20;
const LINES: usize = STANDARD_NODES / SENDERS * NODE_LINES;

/// For the two threads, the relay's sockets, and the senders with the database.
const CORES_NEEDED: usize = 4;

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let has_room = std::thread::available_parallelism()?.get() >= CORES_NEEDED;
    if !has_room {
        println!("no target: with fewer than {CORES_NEEDED} cores, the senders and the database take the relay's");
    }
    let known = standard(STANDARD_NODES, 100, LINES)?;
    let new = new_series(0..ROUNDS * 200_000, LINES);
    compare(bench, "the standard workload", vec![&known[..]; ROUNDS], has_room.then_some(1.6))?;
    compare(bench, "every line a new series", new.chunks(new.len() / ROUNDS).collect(), None)
}

fn compare(bench: &mut Bench, work: &str, turns: Vec<&[Body]>, target: Option<f64>) -> Result<()> {
    let start = |threads: usize| {
        Relay::start(bench, bench.runtime(), |config| {
            config["main"]["threads"] = threads.into();
            // The wait for a last, partial batch isn't work.
            for (_, sink) in config["sinks"].as_object_mut().into_iter().flatten() {
                sink["flush_delay"] = "5ms".into();
            }
        })
    };
    let relays = [start(1)?, start(2)?];
    let mut ratios = [Vec::new(), Vec::new()];
    for bodies in turns {
        let [one, two] = relays.each_ref().map(|relay| {
            let began = Instant::now();
            relay.pass_on_from(SENDERS, bodies).map(|cpu| (began.elapsed().as_secs_f64(), cpu))
        });
        let one = one?;
        let two = two?;
        ratios[0].push(one.0 / two.0);
        ratios[1].push(two.1 / one.1);
    }
    let [speed, cpu] = ratios.map(median);
    let [one, two] = relays.map(|relay| relay.process.cpu_by_thread().map(|all| all.into_iter().fold(0.0, f64::max)));
    bench.report_lead(&format!("{work}: lines a second on two threads"), speed, "x one", target);
    bench.report("CPU of the whole process", cpu, "x one", None);
    bench.report("CPU of its busiest thread", two? / one?, "x one", None);
    Ok(())
}
