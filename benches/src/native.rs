//! Measures the native collectors that report on each hardware thread, on nodes of three sizes.
//!
//! A native collector is compiled into the agent, and a round is one call of a collector.

use std::cell::Cell;
use std::fmt::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use ccrt_agent::ScheduledCollector;
use ccrt_pipeline::ModuleRegistry;

use crate::measure::cpu_per_call;
use crate::run::BenchmarkRun;
use crate::support::parse_config;

const COLLECTORS: [&str; 5] = ["cpustat", "schedstat", "cpufreq", "cpufreq_cpuinfo", "numastats"];

/// The number of collector rounds in one measurement.
const CALLS_PER_MEASUREMENT: usize = 20;

/// The cost and the output of one round of all five collectors.
struct CollectorRoundCost {
    cpu_seconds: f64,
    messages: usize,
}

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let small = measure_node(bench, 64)?;
    let usual = measure_node(bench, 256)?;
    let large = measure_node(bench, 1024)?;

    let label = format!("five collectors, 256 threads, {} messages: CPU per round", usual.messages);
    bench.report(&label, usual.cpu_seconds * 1e6, "us", None);
    for (threads, cost) in [(64, small), (1024, large)] {
        let ratio = cost.cpu_seconds / f64::from(threads) / (usual.cpu_seconds / 256.0);
        bench.report(&format!("CPU per thread at {threads} threads"), ratio, "x", Some(1.5));
    }
    Ok(())
}

/// Measures the collectors on the files of a made-up node with this many hardware threads.
fn measure_node(bench: &BenchmarkRun, threads: usize) -> Result<CollectorRoundCost> {
    let root = bench.path(&format!("node-{threads}"));
    write_node_files(&root, threads)?;
    let modules = ModuleRegistry::new(bench.process_context(&root));
    let mut collectors = Vec::new();
    for name in COLLECTORS {
        collectors.push(ScheduledCollector::read(name, &parse_config("{}")?, &[], &modules)?);
    }

    // Each round needs a new `/proc/stat`. Writing that file is also measured alone, and subtracted.
    let next_round = Cell::new(0);
    let write_next_stat = || {
        let round = next_round.get();
        next_round.set(round + 1);
        std::fs::write(root.join("proc/stat"), proc_stat(threads, round))
    };
    let mut counts = Vec::new();
    let mut only_write = || {
        let _ = write_next_stat();
    };
    let mut write_and_collect = || {
        if write_next_stat().is_ok() {
            counts = collectors.iter_mut().map(|collector| collector.collect().messages.len()).collect();
        }
    };
    let [writing_cpu, total_cpu] = cpu_per_call(CALLS_PER_MEASUREMENT, [&mut only_write, &mut write_and_collect]);

    // The first collector is `cpustat`, which has 11 metrics for each hardware thread.
    let is_complete = counts.len() == COLLECTORS.len() && counts[0] > 11 * threads && !counts.contains(&0);
    ensure!(is_complete, "the rounds have {counts:?} messages");
    Ok(CollectorRoundCost { cpu_seconds: total_cpu - writing_cpu, messages: counts.iter().sum() })
}

/// Writes the `/proc` and `/sys` files of a node with two sockets, two threads to a core, and 32 to a NUMA domain.
fn write_node_files(root: &Path, threads: usize) -> Result<()> {
    let flags = " flag".repeat(250);
    let numa_keys = ["numa_hit", "numa_miss", "numa_foreign", "interleave_hit", "local_node", "other_node"];
    let numastat = numa_keys.map(|key| format!("{key} 123456789\n")).concat();

    let mut schedstat = "version 15\n".to_owned();
    let mut cpuinfo = String::new();
    for cpu in 0..threads {
        let core = cpu / 2;
        let socket = core / (threads / 4);
        writeln!(schedstat, "cpu{cpu} 0 0 1 2 3 4 123456789012 12345678901 1234567")?;
        writeln!(cpuinfo, "processor\t: {cpu}\ncpu MHz\t\t: 2400.000")?;
        writeln!(cpuinfo, "physical id\t: {socket}\ncore id\t\t: {core}\nflags\t\t:{flags}\n")?;

        let folder = root.join(format!("sys/devices/system/cpu/cpu{cpu}"));
        write_file(&folder.join("topology/physical_package_id"), &socket.to_string())?;
        write_file(&folder.join("topology/core_id"), &core.to_string())?;
        write_file(&folder.join("cpufreq/scaling_cur_freq"), "2400000\n")?;
        write_file(&root.join(format!("sys/devices/system/node/node{}/numastat", cpu / 32)), &numastat)?;
    }

    write_file(&root.join("proc/schedstat"), &schedstat)?;
    write_file(&root.join("proc/cpuinfo"), &cpuinfo)?;
    write_file(&root.join("sys/devices/system/cpu/online"), &format!("0-{}\n", threads - 1))
}

/// Writes a file, and creates the folders above it.
fn write_file(path: &Path, content: &str) -> Result<()> {
    if let Some(folder) = path.parent() {
        std::fs::create_dir_all(folder)?;
    }
    Ok(std::fs::write(path, content)?)
}

/// Returns the `/proc/stat` for a round. Its counts grow with the rounds, or cpustat would have nothing to report.
fn proc_stat(threads: usize, round: usize) -> String {
    let user = 123_456_789 + 70 * round;
    let idle = 98_765_432 + 30 * round;
    let counts = format!(" {user} 1234 2345678 {idle} 56789 0 43210 0 0 0\n");

    let mut text = format!("cpu {counts}");
    for cpu in 0..threads {
        let _ = write!(text, "cpu{cpu}{counts}");
    }
    text
}
