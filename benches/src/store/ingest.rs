//! Fills stores with random samples, and measures their CPU, their memory and their next start.

use anyhow::{Result, ensure};
use rustix::process::Signal;
use serde_json::json;

use super::process::{StoreProcess, StoreProgram, installed_peers};
use super::{bytes_in, first_sample_time};
use crate::peers::PeerProgram;
use crate::run::BenchmarkRun;

const METRICS: usize = 8;
const CORES: usize = 25;
const SERIES_PER_NODE: usize = METRICS * CORES;

/// The number of nodes in the usual workload, which has 10,000 series.
pub(crate) const NODES: usize = 50;

/// The length of the usual workload. It is twelve hours, which is the time between two checkpoints.
pub(crate) const MINUTES: usize = 720;

/// The number of lines in the usual workload.
const LINES: f64 = (NODES * SERIES_PER_NODE * MINUTES) as f64;

/// The number of nodes whose lines make one large request.
pub(crate) const NODES_PER_REQUEST: usize = 25;

/// The resources that a store has used from its start to the end of a graceful stop, and the time of its next start.
struct StoreUsage {
    peak_mib: f64,
    cpu_seconds: f64,
    restart_seconds: f64,
}

/// Compares our store with the other stores that are installed, on large requests and on small ones.
pub(crate) fn compare_with_peers(bench: &mut BenchmarkRun) -> Result<()> {
    let peers = installed_peers();
    let mut programs = vec![(StoreProgram::this_build(bench), NODES)];
    programs.extend(peers.iter().map(|peer| (StoreProgram::Peer(*peer), NODES)));
    let large_requests = stop_and_restart(start_and_fill(bench, &programs, MINUTES, NODES_PER_REQUEST)?)?;
    let one_node = 1;
    let small_requests = stop_and_restart(start_and_fill(bench, &programs, MINUTES / 10, one_node)?)?;

    let small_label = "the same with a connection for each 200 lines";
    let ours = &large_requests[0];
    let our_small_cpu = small_requests[0].cpu_seconds;
    let speed = LINES / ours.cpu_seconds / 1e6;
    bench.report("10,000 series for 12 hours, synced: lines per CPU-second", speed, "million", None);
    bench.report(small_label, LINES / 10.0 / our_small_cpu / 1e6, "million", None);
    bench.report("peak memory", ours.peak_mib, "MiB", None);
    bench.report("a start after a stop", ours.restart_seconds, "s", None);

    for (peer, index) in peers.into_iter().zip(1..) {
        let name = peer.name();
        let theirs = &large_requests[index];
        bench.report_at_least(&format!("{name}, CPU"), theirs.cpu_seconds / ours.cpu_seconds, "x ours", Some(3.0));
        let small_target = (peer == PeerProgram::VictoriaMetrics).then_some(4.0);
        bench.report_at_least(small_label, small_requests[index].cpu_seconds / our_small_cpu, "x ours", small_target);
        bench.report(&format!("{name}, peak memory"), theirs.peak_mib / ours.peak_mib, "x ours", None);
        bench.report(&format!("{name}, a start after a stop"), theirs.restart_seconds, "s", None);
    }
    Ok(())
}

pub(super) fn measure_restart_after_kill(bench: &mut BenchmarkRun) -> Result<()> {
    let mut stores = start_and_fill(bench, &[(StoreProgram::this_build(bench), NODES)], MINUTES, NODES_PER_REQUEST)?;
    let store = &mut stores[0];
    store.process.stop(Signal::KILL)?;

    let log_bytes = bytes_in(&store.folder.join("data/.ccrt/log"))?;
    bench.report("the log, for each sample", log_bytes / LINES, "bytes", None);
    bench.report("a start after a kill, from the log alone", store.restart()?, "s", None);
    Ok(())
}

/// Compares the usual workload with one that has ten times the series.
pub(super) fn measure_growth(bench: &mut BenchmarkRun) -> Result<()> {
    let programs = [NODES, 10 * NODES].map(|nodes| (StoreProgram::this_build(bench), nodes));
    let usages = stop_and_restart(start_and_fill(bench, &programs, MINUTES, NODES_PER_REQUEST)?)?;
    let small = &usages[0];
    let large = &usages[1];

    bench.report("100,000 series: lines per CPU-second", 10.0 * LINES / large.cpu_seconds / 1e6, "million", None);
    bench.report("ten times the series, CPU", large.cpu_seconds / small.cpu_seconds, "x", Some(13.0));
    bench.report("ten times the series, peak memory", large.peak_mib / small.peak_mib, "x", Some(11.0));
    bench.report("ten times the series, a start after a stop", large.restart_seconds, "s", None);

    let added_series = (9 * NODES * SERIES_PER_NODE) as f64;
    let added_kib = (large.peak_mib - small.peak_mib) * 1024.0;
    bench.report("peak memory for each added series", added_kib / added_series, "KiB", None);
    Ok(())
}

/// Starts a store for each program, and sends it random percentages with one decimal for its number of nodes.
///
/// The stores take turns for each minute of samples, so that a change in the machine's load touches all alike.
pub(crate) fn start_and_fill(
    bench: &BenchmarkRun,
    programs_and_nodes: &[(StoreProgram, usize)],
    minutes: usize,
    nodes_per_request: usize,
) -> Result<Vec<StoreProcess>> {
    let mut metrics = json!({});
    for number in 0..METRICS {
        metrics[format!("cpu_metric{number}")] = json!({"frequency": 60, "aggregation": "avg"});
    }
    let mut stores = Vec::new();
    let mut prefixes_by_store: Vec<Vec<String>> = Vec::new();
    for (program, nodes) in programs_and_nodes {
        stores.push(StoreProcess::start(bench, program.clone(), &metrics)?);
        prefixes_by_store.push((0..nodes * SERIES_PER_NODE).map(line_prefix).collect());
    }

    let values: Vec<_> = (0..1000).map(|tenths| format!("{:.1}", f64::from(tenths) / 10.0)).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let start = first_sample_time();
    for minute in 0..minutes {
        let line_end = format!(" {}\n", start + 60 * minute);
        for (store, prefixes) in stores.iter().zip(&prefixes_by_store) {
            for request_prefixes in prefixes.chunks(nodes_per_request * SERIES_PER_NODE) {
                let mut body = String::new();
                for prefix in request_prefixes {
                    body.push_str(prefix);
                    body.push_str(&values[random.usize(..values.len())]);
                    body.push_str(&line_end);
                }
                store.write(body.as_bytes())?;
            }
        }
    }

    for (store, prefixes) in stores.iter().zip(&prefixes_by_store) {
        if matches!(store.program, StoreProgram::Ccrt(_)) {
            ensure!(store.status_count("stored")? == (prefixes.len() * minutes) as f64, "lines are missing");
        }
    }
    Ok(stores)
}

/// Returns the text before the value in each line of the series with this index.
fn line_prefix(series_index: usize) -> String {
    let node = series_index / SERIES_PER_NODE;
    let core = series_index / METRICS % CORES;
    let metric = series_index % METRICS;
    format!("cpu_metric{metric},cluster=c1,hostname=n{node:04},type=hwthread,type-id={core} value=")
}

/// Stops each store gracefully, starts it again, and returns what it has used.
fn stop_and_restart(stores: Vec<StoreProcess>) -> Result<Vec<StoreUsage>> {
    let mut usages = Vec::new();
    for mut store in stores {
        let peak_mib = store.process.peak_mib()?;
        let cpu_seconds = store.process.stop(Signal::TERM)?;
        let restart_seconds = store.restart()?;
        usages.push(StoreUsage { peak_mib, cpu_seconds, restart_seconds });
    }
    Ok(usages)
}
