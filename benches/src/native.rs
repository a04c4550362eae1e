//! The native collectors that report on each hardware thread, on nodes of three sizes.

use std::path::Path;

use anyhow::{Result, ensure};
use ccrt_agent::ScheduledCollector;
use ccrt_pipeline::ModuleRegistry;

use crate::guests::node;
use crate::measure::{Bench, cpu_of_each};

const COLLECTORS: [&str; 5] = ["cpustat", "schedstat", "cpufreq", "cpufreq_cpuinfo", "numastats"];
const SIZES: [usize; 3] = [64, 256, 1024];
const TIMES: usize = 20;

/// Two threads to a core, and 32 to a NUMA domain.
fn write_node(root: &Path, threads: usize) -> Result<()> {
    let write = |path: String, content: String| {
        let path = root.join(path);
        path.parent().map_or(Ok(()), std::fs::create_dir_all).and_then(|()| std::fs::write(path, content))
    };
    let each = |line: &dyn Fn(usize) -> String| (0..threads).map(line).collect::<String>();
    let socket = |cpu| cpu / 2 / (threads / 4);
    write(
        "proc/schedstat".into(),
        "version 15\n".to_owned() + &each(&|cpu| format!("cpu{cpu} 0 0 1 2 3 4 123456789012 12345678901 1234567\n")),
    )?;
    let info = |cpu| {
        format!(
            "processor\t: {cpu}\ncpu MHz\t\t: 2400.000\nphysical id\t: {}\ncore id\t\t: {}\nflags\t\t:{}\n\n",
            socket(cpu),
            cpu / 2,
            " flag".repeat(250)
        )
    };
    write("proc/cpuinfo".into(), each(&info))?;
    write("sys/devices/system/cpu/online".into(), format!("0-{}\n", threads - 1))?;
    for cpu in 0..threads {
        let folder = format!("sys/devices/system/cpu/cpu{cpu}");
        write(format!("{folder}/topology/physical_package_id"), socket(cpu).to_string())?;
        write(format!("{folder}/topology/core_id"), (cpu / 2).to_string())?;
        write(format!("{folder}/cpufreq/scaling_cur_freq"), "2400000\n".into())?;
        let counts = ["numa_hit", "numa_miss", "numa_foreign", "interleave_hit", "local_node", "other_node"];
        write(
            format!("sys/devices/system/node/node{}/numastat", cpu / 32),
            counts.map(|key| format!("{key} 123456789\n")).concat(),
        )?;
    }
    Ok(())
}

/// Counts that have moved since the round before, or cpustat would have nothing to report.
fn stat(threads: usize, round: usize) -> String {
    let counts =
        format!(" {} 1234 2345678 {} 56789 0 43210 0 0 0\n", 123_456_789 + 70 * round, 98_765_432 + 30 * round);
    (0..threads).fold(format!("cpu {counts}"), |text, cpu| text + &format!("cpu{cpu}{counts}"))
}

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let mut costs = Vec::new();
    for threads in SIZES {
        let root = bench.path(&format!("node-{threads}"));
        write_node(&root, threads)?;
        let modules = ModuleRegistry::new(bench.surroundings(&root));
        let mut sources = COLLECTORS
            .iter()
            .map(|name| Ok(ScheduledCollector::read(name, &node("{}")?, &[], &modules)?))
            .collect::<Result<Vec<_>>>()?;
        let round = std::cell::Cell::new(0);
        let mut counts = Vec::new();
        // Writing the file is measured alone as well, and subtracted.
        let advance = || std::fs::write(root.join("proc/stat"), stat(threads, round.replace(round.get() + 1))).is_ok();
        let mut collect = || counts = sources.iter_mut().map(|source| source.collect().messages.len()).collect();
        let [writing, collecting] =
            cpu_of_each(TIMES, [&mut || _ = advance(), &mut || _ = advance().then(&mut collect)]);
        ensure!(
            counts.len() == COLLECTORS.len() && counts[0] > 11 * threads && !counts.contains(&0),
            "the rounds have {counts:?} messages"
        );
        costs.push((collecting - writing, counts.iter().sum::<usize>()));
    }
    let (cost, messages) = costs[1];
    bench.report(&format!("five collectors, 256 threads, {messages} messages: CPU per round"), cost * 1e6, "us", None);
    for (threads, (other, _)) in SIZES.into_iter().zip(costs).filter(|(threads, _)| *threads != 256) {
        let ratio = other / threads as f64 / (cost / 256.0);
        bench.report(&format!("CPU per thread at {threads} threads"), ratio, "x", Some(1.5));
    }
    Ok(())
}
