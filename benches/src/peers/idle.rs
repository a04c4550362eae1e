//! Six `/proc` collectors and a rule, each second, beside cc-metric-collector and collectd.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;

use super::Peer;
use crate::measure::{Bench, usage};
use crate::running::Running;

const WARM_UP: Duration = Duration::from_secs(10);
const SECONDS: usize = 60;

/// What the rule adds to every line.
const MARK: &str = "ruled";

const COLLECTD: &str = include_str!("../../peers/collectd.conf");

struct Idler {
    process: Running,
    output: PathBuf,
}

impl Idler {
    fn start(bench: &Bench, name: &str, mut program: Command) -> Result<Self> {
        let output = bench.path(&format!("{name}.out"));
        program.current_dir(bench.path("")).stdout(File::create(&output)?).stderr(std::process::Stdio::null());
        Ok(Self { process: Running::start(&mut program)?, output })
    }

    /// Its CPU time, and the lines that have met the rule, so far.
    fn work(&self) -> Result<(f64, usize)> {
        Ok((self.process.cpu()?, fs::read_to_string(&self.output)?.matches(MARK).count()))
    }
}

fn configured(mut program: Command) -> Command {
    program.args(["-config", "idle.json"]);
    program
}

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let config = json!({
        "main": {"interval": "1s", "duration": "1s"},
        "collectors": {
            "cpustat": {}, "memstat": {}, "loadavg": {}, "diskstat": {}, "iostat": {},
            "netstat": {"include_devices": ["lo"], "send_derived_values": true},
        },
        "receivers": {},
        "router": {"process_messages": {"add_tags_if": [{"if": "true", "key": "cluster", "value": MARK}]}},
        "sinks": {"out": {"type": "stdout"}},
    });
    fs::write(bench.path("idle.json"), config.to_string())?;
    fs::write(bench.path("collectd.conf"), COLLECTD)?;
    // That compiles the rules.
    usage(configured(bench.runtime()).arg("-once").current_dir(bench.path("")))?;

    let collectd = Peer::Collectd.find().map(|mut collectd| {
        collectd.args(["-f", "-B", "-C", "collectd.conf"]);
        collectd
    });
    let ours = Idler::start(bench, "ours", configured(bench.runtime()))?;
    let mut peers = Vec::new();
    for (peer, program) in [(Peer::Collector, Peer::Collector.find().map(configured)), (Peer::Collectd, collectd)] {
        peers.extend(
            program.map(|program| Idler::start(bench, peer.name(), program)).transpose()?.map(|idler| (peer, idler)),
        );
    }
    let work =
        || [&ours].into_iter().chain(peers.iter().map(|peer| &peer.1)).map(Idler::work).collect::<Result<Vec<_>>>();
    std::thread::sleep(WARM_UP);
    let before = work()?;
    std::thread::sleep(Duration::from_secs(SECONDS as u64));
    let done: Vec<_> =
        work()?.iter().zip(before).map(|(after, before)| (after.0 - before.0, after.1 - before.1)).collect();
    ensure!(done.iter().all(|(_, lines)| *lines > 10 * SECONDS), "a program has printed too little: {done:?}");

    let (cpu, lines) = done[0];
    bench.report(
        &format!("ours, CPU in each second, for {} lines", lines / SECONDS),
        cpu / SECONDS as f64 * 1e6,
        "us",
        None,
    );
    let sizes =
        [("resident memory", "VmRSS:"), ("of which anonymous", "RssAnon:"), ("peak memory, with the start", "VmHWM:")];
    for (what, key) in sizes {
        bench.report(what, ours.process.mib(key)?, "MiB", None);
    }
    for ((peer, idler), (theirs, lines)) in peers.iter().zip(&done[1..]) {
        let target = |target| (*peer == Peer::Collector).then_some(target);
        bench.report(
            &format!("our CPU, of that of {}, with {} lines", peer.name(), lines / SECONDS),
            cpu / theirs,
            "x",
            target(0.5),
        );
        for ((what, key), target) in sizes.into_iter().zip([target(0.75), None, None]) {
            let theirs = idler.process.mib(key)?;
            bench.report(&format!("{what}, of its {theirs:.1} MiB"), ours.process.mib(key)? / theirs, "x", target);
        }
    }
    Ok(())
}
