//! Measures the built-in aggregator and collector guests, in this process.
//!
//! A guest is a running WebAssembly module, and a round is one call of a collector.

use std::cell::Cell;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ccrt_agent::ScheduledCollector;
use ccrt_message::line_protocol::{LineReader, LineWriter};
use ccrt_message::{Batch, SeriesTable};
use ccrt_pipeline::ModuleRegistry;
use ccrt_sandbox::{GuestAggregator, GuestSettings, HostContext};

use crate::measure::{ROUNDS, cpu_per_call};
use crate::run::BenchmarkRun;
use crate::support::parse_config;

/// The number of hardware threads of the made-up node.
const HWTHREADS: usize = 256;

/// The number of series that the aggregator sees: twelve metrics on 250 hardware threads.
const SERIES: usize = 3000;

/// The aggregator's configuration, which makes three results for each metric.
const AGGREGATES: &str = r#"[
    {"name": "{name}_socket", "if": "type == 'hwthread'", "function": "avg(values)", "group_by": "socket"},
    {"name": "{name}_p95", "if": "type == 'hwthread'", "function": "percentile(values, 95)", "group_by": "node"}
]"#;

/// Writes the topology of a node with two sockets of 64 cores with two threads each, and returns its root folder.
fn write_topology(bench: &BenchmarkRun) -> Result<PathBuf> {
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

pub(crate) fn aggregates(bench: &mut BenchmarkRun) -> Result<()> {
    let process_context = bench.process_context(&write_topology(bench)?);
    let host_context = HostContext { host: process_context.host.clone(), ..HostContext::default() };
    let component = Path::new(env!("CARGO_MANIFEST_DIR")).join("../guests/builtin/components/aggregates.wasm");
    let module = ModuleRegistry::new(process_context).load(&component).map_err(anyhow::Error::msg)?;
    let settings =
        GuestSettings { context: host_context, ..GuestSettings::new("aggregates", parse_config(AGGREGATES)?) };
    let mut aggregator = GuestAggregator::start(module, settings)?;

    let mut lines = String::new();
    for n in 0..SERIES {
        writeln!(lines, "m{},type=hwthread,type-id={} value={}.5 1700000000", n / 250, n % 250, n * 37 % 100)?;
    }
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    ensure!(LineReader::default().read_all(lines.as_bytes(), 0, &mut table, &mut batch).is_empty());

    let mut results = 0;
    let mut aggregate = || {
        aggregator.observe(batch.rows(), &batch, &table);
        results = aggregator.finish(0, 1).len();
    };
    let mut writer = LineWriter::default();
    let mut text = Vec::new();
    let mut print = || {
        text.clear();
        writer.write(&batch, &table, &mut text);
    };
    let calls_per_turn = 500;
    let [aggregating, printing] = cpu_per_call(calls_per_turn, [&mut aggregate, &mut print]);
    // Each of the twelve metrics has a mean for both sockets, and a percentile for the node.
    ensure!(results == 12 * 3, "there are {results} results");

    bench.report("3,000 series, mean by socket and 95th percentile: CPU per interval", aggregating * 1e6, "us", None);
    bench.report("the same, beside printing those 3,000 lines", aggregating / printing, "x", None);
    Ok(())
}

/// Returns `/proc/stat` after `round` rounds, with counts as long as a node's after some weeks.
fn proc_stat(round: usize) -> String {
    let user = 123_456_789 + 70 * round;
    let system = 2_345_678 + 5 * round;
    let idle = 98_765_432 + 25 * round;
    let counts = format!("{user} 1234 {system} {idle} 56789 0 43210 0 0 0");

    let mut text = format!("cpu  {counts}\n");
    for cpu in 0..HWTHREADS {
        let _ = writeln!(text, "cpu{cpu} {counts}");
    }
    text
}

/// Compares the guest `cpu` collector with the native `cpustat`.
pub(crate) fn collectors(bench: &mut BenchmarkRun) -> Result<()> {
    const CALLS_PER_ROUND: usize = 300;
    let root = write_topology(bench)?;
    let modules = ModuleRegistry::new(bench.process_context(&root));
    let mut native = ScheduledCollector::read("cpustat", &parse_config("{}")?, &[], &modules)?;
    let guest_config = parse_config(r#"{"per-core": true, "per-state": true}"#)?;
    let mut guest = ScheduledCollector::read("cpu", &guest_config, &[], &modules)?;

    // The counts must move, so each call first renames the next file into place. That is measured alone as well,
    // and subtracted. A second link to each file keeps a rename from freeing the file that it replaces.
    // Each of the three measured closures uses up one file per call.
    for number in 0..3 * ROUNDS * CALLS_PER_ROUND {
        let path = root.join(format!("proc/{number}"));
        std::fs::write(&path, proc_stat(number))?;
        std::fs::hard_link(&path, root.join(format!("proc/{number}.kept")))?;
    }
    let next_file = Cell::new(0);
    let has_failed = Cell::new(false);
    let rename_next_file = || {
        let number = next_file.get();
        next_file.set(number + 1);
        if std::fs::rename(root.join(format!("proc/{number}")), root.join("proc/stat")).is_err() {
            has_failed.set(true);
        }
    };

    let mut native_messages = 0;
    let mut guest_messages = 0;
    let mut only_rename = rename_next_file;
    let mut collect_natively = || {
        rename_next_file();
        native_messages = native.collect().messages.len();
    };
    let mut collect_in_guest = || {
        rename_next_file();
        guest_messages = guest.collect().messages.len();
    };
    let [renaming_cpu, native_cpu, guest_cpu] =
        cpu_per_call(CALLS_PER_ROUND, [&mut only_rename, &mut collect_natively, &mut collect_in_guest]);

    let counts = [native_messages, guest_messages];
    // For each hardware thread and for the node, `cpustat` has 11 metrics and the guest has 8. `cpustat` adds a count.
    let expected_counts = [11 * (HWTHREADS + 1) + 1, 8 * (HWTHREADS + 1)];
    ensure!(!has_failed.get() && counts == expected_counts, "the rounds have {counts:?} messages");

    let label = format!("native cpustat, 256 threads, {native_messages} messages: CPU per round");
    bench.report(&label, (native_cpu - renaming_cpu) * 1e6, "us", None);
    let label = format!("guest cpu source, per core and state, {guest_messages} messages");
    bench.report(&label, (guest_cpu - renaming_cpu) / (native_cpu - renaming_cpu), "x native", Some(3.0));
    Ok(())
}
