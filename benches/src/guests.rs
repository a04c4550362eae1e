//! The built-in aggregator and collector guests, in this process.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ccrt_agent::ScheduledCollector;
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::{LineReader, LineWriter};
use ccrt_message::{Batch, SeriesTable};
use ccrt_pipeline::ModuleRegistry;
use ccrt_sandbox::{GuestAggregator, GuestSettings, HostContext};

use crate::measure::{Bench, cpu_of_each};

const HWTHREADS: usize = 256;
const SERIES: usize = 3000;

const AGGREGATES: &str = r#"[
    {"name": "{name}_socket", "if": "type == 'hwthread'", "function": "avg(values)", "group_by": "socket"},
    {"name": "{name}_p95", "if": "type == 'hwthread'", "function": "percentile(values, 95)", "group_by": "node"}
]"#;

/// Two sockets of 64 cores with two threads each.
fn fixture(bench: &Bench) -> Result<PathBuf> {
    let root = bench.path("node");
    std::fs::create_dir_all(root.join("proc"))?;
    for cpu in 0..HWTHREADS {
        let topology = root.join(format!("sys/devices/system/cpu/cpu{cpu}/topology"));
        std::fs::create_dir_all(&topology)?;
        std::fs::write(topology.join("physical_package_id"), (cpu / 64 % 2).to_string())?;
        std::fs::write(topology.join("core_id"), (cpu % 64).to_string())?;
    }
    Ok(root)
}

pub(crate) fn node(json: &str) -> Result<ConfigNode> {
    Ok(ConfigNode::parse("bench.json", json, &ConfigWarnings::default())?)
}

pub(crate) fn aggregates(bench: &mut Bench) -> Result<()> {
    let surroundings = bench.surroundings(&fixture(bench)?);
    let world = HostContext { host: surroundings.host.clone(), ..HostContext::default() };
    let component = Path::new(env!("CARGO_MANIFEST_DIR")).join("../guests/builtin/components/aggregates.wasm");
    let module = ModuleRegistry::new(surroundings).load(&component).map_err(anyhow::Error::msg)?;
    let mut aggregator =
        GuestAggregator::start(module, GuestSettings { world, ..GuestSettings::new("aggregates", node(AGGREGATES)?) })?;

    let line =
        |n: usize| format!("m{},type=hwthread,type-id={} value={}.5 1700000000\n", n / 250, n % 250, n * 37 % 100);
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut writer = LineWriter::default();
    let mut text = Vec::new();
    ensure!(
        LineReader::default()
            .read_all((0..SERIES).map(line).collect::<String>().as_bytes(), 0, &mut table, &mut batch)
            .is_empty()
    );
    let mut results = 0;
    let mut aggregate = || {
        aggregator.observe(batch.rows(), &batch, &table);
        results = aggregator.finish(0, 1).len();
    };
    let mut print = || {
        text.clear();
        writer.write(&batch, &table, &mut text);
    };
    let [aggregating, printing] = cpu_of_each(500, [&mut aggregate, &mut print]);
    ensure!(results == 12 * 3, "there are {results} results");
    bench.report("3,000 series, mean by socket and 95th percentile: CPU per interval", aggregating * 1e6, "us", None);
    bench.report("the same, beside printing those 3,000 lines", aggregating / printing, "x", None);
    Ok(())
}

/// `/proc/stat` after `round` rounds, with counts as long as a node's after some weeks.
fn stat(round: usize) -> String {
    let names = std::iter::once("cpu ".into()).chain((0..HWTHREADS).map(|cpu| format!("cpu{cpu}")));
    names.fold(String::new(), |mut text, name| {
        let [user, system, idle] = [123_456_789 + 70 * round, 2_345_678 + 5 * round, 98_765_432 + 25 * round];
        let _ = writeln!(text, "{name} {user} 1234 {system} {idle} 56789 0 43210 0 0 0");
        text
    })
}

pub(crate) fn collectors(bench: &mut Bench) -> Result<()> {
    const TIMES: usize = 300;
    let root = fixture(bench)?;
    let modules = ModuleRegistry::new(bench.surroundings(&root));
    let mut native = ScheduledCollector::read("cpustat", &node("{}")?, &[], &modules)?;
    let mut guest = ScheduledCollector::read("cpu", &node(r#"{"per-core": true, "per-state": true}"#)?, &[], &modules)?;

    // The counts must move, so each round first renames the next file into place. That is measured
    // alone as well, and subtracted.
    let next = std::cell::Cell::new(0);
    let failed = std::cell::Cell::new(false);
    for round in 0..3 * 5 * TIMES {
        std::fs::write(root.join(format!("proc/{round}")), stat(round))?;
        std::fs::hard_link(root.join(format!("proc/{round}")), root.join(format!("proc/{round}.kept")))?;
    }
    let advance = || {
        failed.set(
            std::fs::rename(root.join(format!("proc/{}", next.replace(next.get() + 1))), root.join("proc/stat"))
                .is_err()
                || failed.get(),
        )
    };
    let mut counts = [0, 0];
    let [native_count, guest_count] = &mut counts;
    let round_of = |source: &mut ScheduledCollector| {
        advance();
        source.collect().messages.len()
    };
    let [renaming, native, guest] = cpu_of_each(
        TIMES,
        [&mut || advance(), &mut || *native_count = round_of(&mut native), &mut || *guest_count = round_of(&mut guest)],
    );
    ensure!(
        !failed.get() && counts == [11 * (HWTHREADS + 1) + 1, 8 * (HWTHREADS + 1)],
        "the rounds have {counts:?} messages"
    );
    bench.report(
        &format!("native cpustat, 256 threads, {} messages: CPU per round", counts[0]),
        (native - renaming) * 1e6,
        "us",
        None,
    );
    bench.report(
        &format!("guest cpu source, per core and state, {} messages", counts[1]),
        (guest - renaming) / (native - renaming),
        "x native",
        Some(3.0),
    );
    Ok(())
}
