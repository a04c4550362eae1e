//! Measures a relay from HTTP through the standard rules to HTTP: its CPU, and its memory during an outage.
//!
//! A relay is an agent that receives lines and sends them on. Its spool is the queue on disk in which lines wait
//! while the database is down. A round is one repetition of a measurement.

use std::path::Path;

use anyhow::Result;

use crate::measure::{ROUNDS, median};
use crate::relay_process::{RelayProcess, RelaySender};
use crate::run::BenchmarkRun;
use crate::workload::{NODE_LINES, REQUEST_LINES, STANDARD_NODES, WorkloadBody, count_kept_lines, standard_bodies};

/// The number of intervals that are sent in one round.
const INTERVALS: usize = 20;

/// The default size of a sink's queue in memory.
const QUEUE_BYTES: usize = 16 << 20;

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let small_bodies = standard_bodies(STANDARD_NODES, INTERVALS, NODE_LINES)?;
    let large_bodies = standard_bodies(STANDARD_NODES, INTERVALS, REQUEST_LINES)?;
    let relay = RelayProcess::start(bench, bench.runtime())?;
    let durable_relay = RelayProcess::start_edited(bench, bench.runtime(), |config| {
        config["receivers"]["in"]["durable"] = true.into();
    })?;

    let mut large_cpu = Vec::new();
    let mut small_cpu = Vec::new();
    let mut many_senders_cpu = Vec::new();
    let mut durable_cpu = Vec::new();
    for _ in 0..ROUNDS {
        large_cpu.push(relay.forward(&large_bodies)?);
        small_cpu.push(relay.forward(&small_bodies)?);
        many_senders_cpu.push(relay.forward_from_senders(STANDARD_NODES, &small_bodies)?);
        durable_cpu.push(durable_relay.forward(&large_bodies)?);
    }

    let large_cpu = median(large_cpu);
    bench.report("requests of 200 lines rather than 5,000, CPU", median(small_cpu) / large_cpu, "x", Some(1.5));
    bench.report("the same from 100 senders at once", median(many_senders_cpu) / large_cpu, "x", None);
    bench.report("a durable receiver, CPU", median(durable_cpu) / large_cpu, "x", None);
    measure_outage(bench, &relay, &large_bodies)
}

/// Reports the relay's memory and spool while its database is down, and checks that every line arrives afterwards.
fn measure_outage(bench: &mut BenchmarkRun, relay: &RelayProcess, bodies: &[WorkloadBody]) -> Result<()> {
    // The rules drop some of the lines and lengthen the others, so this is about the size that is queued.
    let bytes_per_pass: usize = bodies.iter().map(|body| body.text.len()).sum();
    let passes = QUEUE_BYTES.div_ceil(bytes_per_pass);

    relay.database.set_down(true);
    let mut sender = relay.connect()?;
    post_repeatedly(&mut sender, bodies, passes)?;
    let short_peak_mib = relay.process.peak_mib()?;
    post_repeatedly(&mut sender, bodies, 9 * passes)?;
    let long_peak_mib = relay.process.peak_mib()?;
    let spooled_bytes = bytes_in_spools(&bench.this_build.state_directory.join("spool"))?;

    let lines = 10 * passes * count_kept_lines(bodies);
    relay.cpu_until_delivered(lines, || {
        relay.database.set_down(false);
        Ok(())
    })?;
    let final_peak_mib = relay.process.peak_mib()?;

    let queues = (passes * bytes_per_pass) as f64 / QUEUE_BYTES as f64;
    bench.report(&format!("an outage of {queues:.1} queues, peak memory"), short_peak_mib, "MiB", None);
    bench.report("an outage ten times as long", long_peak_mib / short_peak_mib, "x", Some(1.2));
    bench.report("the same with its delivery, of every line", final_peak_mib / short_peak_mib, "x", Some(1.2));
    bench.report("the spool, for each line", spooled_bytes as f64 / lines as f64, "bytes", None);
    Ok(())
}

fn post_repeatedly(sender: &mut RelaySender, bodies: &[WorkloadBody], passes: usize) -> Result<()> {
    for _ in 0..passes {
        for body in bodies {
            sender.post(body)?;
        }
    }
    Ok(())
}

/// Returns the size of the files in all spools. `folder` has a subfolder for each sink.
fn bytes_in_spools(folder: &Path) -> Result<u64> {
    let mut bytes = 0;
    for spool in folder.read_dir()?.flatten() {
        let Ok(files) = spool.path().read_dir() else { continue };
        for file in files.flatten() {
            if let Ok(metadata) = file.metadata() {
                bytes += metadata.len();
            }
        }
    }
    Ok(bytes)
}
