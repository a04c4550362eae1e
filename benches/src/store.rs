//! The metric store beside VictoriaMetrics and cc-metric-store: ingest, growth, restarts and queries.

use std::io::Write;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde_json::{Map, Value, json};

use crate::databases::{Database, Kind};
use crate::measure::{Bench, median};

const METRICS: usize = 8;
const CORES: usize = 25;
const NODES: usize = 50;

/// Twelve hours, which is the time between two checkpoints.
const MINUTES: usize = 720;
const LINES: f64 = (NODES * METRICS * CORES * MINUTES) as f64;

const NODES_PER_REQUEST: usize = 25;

const JOBS: [&str; 2] = ["emmy/1403/244/1608923076", "emmy/1404/397/1609300556"];

fn a_day_ago() -> usize {
    (ccrt_system::now() / 1_000_000_000) as usize - 25 * 3600
}

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    after_a_kill(bench)?;
    growth(bench)?;
    match std::env::var_os("CCRT_COMPAT_DATA") {
        Some(data) => jobs(bench, &Path::new(&data).join("job-archive"))?,
        None => println!("skipped: without CCRT_COMPAT_DATA there are no jobs to compress and query"),
    }
    Ok(())
}

/// Databases for so many nodes each, that have been sent random percentages with one decimal. They
/// take turns for each minute, so that a change in the machine's load touches all alike.
fn filled(bench: &Bench, all: &[(Kind, usize)], minutes: usize, nodes_per_request: usize) -> Result<Vec<Database>> {
    let metric = |number| (format!("cpu_metric{number}"), json!({"frequency": 60, "aggregation": "avg"}));
    let metrics = (0..METRICS).map(metric).collect();
    let databases = all.iter().map(|(kind, _)| Database::start(bench, *kind, &metrics)).collect::<Result<Vec<_>>>()?;
    let key = |index: usize| {
        let node = index / METRICS / CORES;
        let core = index / METRICS % CORES;
        let metric = index % METRICS;
        format!("cpu_metric{metric},cluster=c1,hostname=n{node:04},type=hwthread,type-id={core} value=")
    };
    let keys: Vec<Vec<_>> = all.iter().map(|(_, nodes)| (0..nodes * METRICS * CORES).map(key).collect()).collect();
    let values: Vec<_> = (0..1000).map(|tenths| format!("{:.1}", f64::from(tenths) / 10.0)).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let start = a_day_ago();
    for time in (0..minutes).map(|minute| format!(" {}\n", start + 60 * minute)) {
        for (database, keys) in databases.iter().zip(&keys) {
            for keys in keys.chunks(nodes_per_request * METRICS * CORES) {
                let parts = keys.iter().flat_map(|key| [key, &values[random.usize(..values.len())], &time]);
                database.write(parts.map(String::as_str).collect::<String>().as_bytes())?;
            }
        }
    }
    for (database, keys) in databases.iter().zip(&keys).filter(|(database, _)| database.kind == Kind::Ours) {
        ensure!(database.count("stored")? == (keys.len() * minutes) as f64, "lines are missing");
    }
    Ok(databases)
}

struct Life {
    peak_mib: f64,
    /// Up to the end of a graceful stop.
    cpu: f64,
    /// The seconds of the next start.
    start: f64,
}

fn lives(databases: Vec<Database>) -> Result<Vec<Life>> {
    let life = |mut one: Database| {
        Ok(Life { peak_mib: one.process.peak_mib()?, cpu: one.end(Signal::TERM)?, start: one.restart()? })
    };
    databases.into_iter().map(life).collect()
}

pub(crate) fn ingest(bench: &mut Bench) -> Result<()> {
    let peers = Kind::peers();
    let kinds = [Kind::Ours].into_iter().chain(peers.iter().map(|peer| peer.0));
    let all: Vec<_> = kinds.map(|kind| (kind, NODES)).collect();
    let in_bulk = lives(filled(bench, &all, MINUTES, NODES_PER_REQUEST)?)?;
    let by_node = lives(filled(bench, &all, MINUTES / 10, 1)?)?;
    let ours = &in_bulk[0];
    bench.report("10,000 series for 12 hours, synced: lines per CPU-second", LINES / ours.cpu / 1e6, "million", None);
    bench.report("the same with a connection for each 200 lines", LINES / 10.0 / by_node[0].cpu / 1e6, "million", None);
    bench.report("peak memory", ours.peak_mib, "MiB", None);
    bench.report("a start after a stop", ours.start, "s", None);
    for ((_, name), index) in peers.into_iter().zip(1..) {
        let theirs = &in_bulk[index];
        bench.report_lead(&format!("{name}, CPU"), theirs.cpu / ours.cpu, "x ours", Some(3.0));
        bench.report(
            "the same with a connection for each 200 lines",
            by_node[index].cpu / by_node[0].cpu,
            "x ours",
            None,
        );
        bench.report(&format!("{name}, peak memory"), theirs.peak_mib / ours.peak_mib, "x ours", None);
        bench.report(&format!("{name}, a start after a stop"), theirs.start, "s", None);
    }
    Ok(())
}

fn after_a_kill(bench: &mut Bench) -> Result<()> {
    for mut killed in filled(bench, &[(Kind::Ours, NODES)], MINUTES, NODES_PER_REQUEST)? {
        killed.end(Signal::KILL)?;
        bench.report(
            "the log, for each sample",
            bytes_in(&killed.folder.join("data/.ccrt/log"))? / LINES,
            "bytes",
            None,
        );
        bench.report("a start after a kill, from the log alone", killed.restart()?, "s", None);
    }
    Ok(())
}

fn growth(bench: &mut Bench) -> Result<()> {
    let both = lives(filled(bench, &[(Kind::Ours, NODES), (Kind::Ours, 10 * NODES)], MINUTES, NODES_PER_REQUEST)?)?;
    let small = &both[0];
    let large = &both[1];
    let added_series = (9 * NODES * METRICS * CORES) as f64;
    bench.report("100,000 series: lines per CPU-second", 10.0 * LINES / large.cpu / 1e6, "million", None);
    bench.report("ten times the series, CPU", large.cpu / small.cpu, "x", Some(13.0));
    bench.report("ten times the series, peak memory", large.peak_mib / small.peak_mib, "x", Some(11.0));
    bench.report("ten times the series, a start after a stop", large.start, "s", None);
    bench.report(
        "peak memory for each added series",
        (large.peak_mib - small.peak_mib) * 1024.0 / added_series,
        "KiB",
        None,
    );
    Ok(())
}

fn bytes_in(folder: &Path) -> Result<f64> {
    folder.read_dir()?.map(|file| Ok(file?.metadata()?.len() as f64)).sum()
}

/// The two jobs, each as a cluster of its own.
#[derive(Default)]
struct Jobs {
    metrics: Map<String, Value>,
    bodies: Vec<Vec<u8>>,
    /// For all of the first job.
    queries: Vec<Value>,
    samples: f64,
    slots: f64,
}

fn read_jobs(archive: &Path, start: usize) -> Result<Jobs> {
    let mut jobs = Jobs::default();
    for (number, job) in JOBS.into_iter().enumerate() {
        let file = std::fs::File::open(archive.join(job).join("data.json.gz"))?;
        let data: Map<String, Value> =
            serde_json::from_reader(std::io::BufReader::new(flate2::read::GzDecoder::new(file)))?;
        for (metric, scopes) in data {
            let step = scopes["node"]["timestep"].as_u64().context("a metric has no timestep")? as usize;
            for series in scopes["node"]["series"].as_array().into_iter().flatten() {
                let host = series["hostname"].as_str().unwrap_or_default();
                let mut body = Vec::new();
                for (index, value) in series["data"].as_array().into_iter().flatten().enumerate() {
                    jobs.slots += 1.0;
                    if let Some(value) = value.as_f64() {
                        writeln!(
                            body,
                            "{metric},cluster=job{number},hostname={host} value={value} {}",
                            start + index * step
                        )?;
                        jobs.samples += 1.0;
                    }
                }
                jobs.bodies.push(body);
                jobs.queries.extend((number == 0).then(|| json!({"metric": metric, "host": host})));
            }
            jobs.metrics.insert(metric, json!({"frequency": step, "aggregation": "avg"}));
        }
    }
    Ok(jobs)
}

fn jobs(bench: &mut Bench, archive: &Path) -> Result<()> {
    let start = a_day_ago();
    let jobs = read_jobs(archive, start)?;
    let end = start + 86_400;
    let request = json!({"cluster": "job0", "from": start, "to": end, "queries": jobs.queries}).to_string();
    let load = |bench: &Bench, kind| {
        let database = Database::start(bench, kind, &jobs.metrics.clone().into())?;
        jobs.bodies.iter().try_for_each(|body| database.write(body)).map(|()| database)
    };
    let latency = |database: &Database| {
        let export = format!("GET /api/v1/export?match[]=%7Bcluster=%22job0%22%7D&start={start}&end={end}");
        let (route, body) =
            if database.kind == Kind::VICTORIA_METRICS { (&*export, "") } else { ("GET /api/query", &*request) };
        let once = |_| {
            let began = Instant::now();
            ensure!(database.call(route, body.as_bytes())?.len() > 1440 * jobs.queries.len(), "the reply lacks values");
            Ok(began.elapsed().as_secs_f64() * 1e3)
        };
        (0..15).map(once).collect::<Result<_>>().map(median)
    };

    let ours = load(bench, Kind::Ours)?;
    let closed_samples = ours.count("closed-slots")? * jobs.samples / jobs.slots;
    bench.report(
        "real jobs: closed chunks, for each sample",
        ours.count("closed-bytes")? / closed_samples,
        "bytes",
        Some(2.0),
    );
    let from_memory = latency(&ours)?;
    bench.report(&format!("a query for 32 nodes and 24 hours, {} series", jobs.queries.len()), from_memory, "ms", None);
    for (kind, name) in Kind::peers() {
        let mut peer = load(bench, kind)?;
        if kind == Kind::VICTORIA_METRICS {
            // That makes all of its samples visible.
            peer.end(Signal::TERM).and_then(|_| peer.restart())?;
        }
        bench.report(&format!("the same from {name}"), latency(&peer)? / from_memory, "x ours", None);
    }
    let cpu = ours.process.cpu()?;
    ours.call(&format!("POST /api/free?to={}", 2 * end), b"[[]]")?;
    bench.report(
        "archiving: samples per CPU-second",
        jobs.samples / (ours.process.cpu()? - cpu) / 1e6,
        "million",
        None,
    );
    let bytes = bytes_in(&ours.folder.join("archive/job0"))? + bytes_in(&ours.folder.join("archive/job1"))?;
    bench.report("the archive, for each sample", bytes / jobs.samples, "bytes", None);
    bench.report("the same query from the archive", latency(&ours)? / from_memory, "x", None);
    Ok(())
}
