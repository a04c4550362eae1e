//! Measures six `/proc` collectors and a rule, each second, beside cc-metric-collector and collectd.
//!
//! cc-metric-collector is ClusterCockpit's node agent, whose configuration ccrt also reads.

use anyhow::Result;

use super::PeerProgram;
use crate::idle_process::{
    IdleProcess, MEASURED_SECONDS, compile_idle_rules, measure_idle_work, with_idle_config, write_idle_config,
};
use crate::run::BenchmarkRun;

/// A configuration that makes collectd do about the same work as the other two.
const COLLECTD_CONFIG: &str = include_str!("../../peers/collectd.conf");

/// The reported memory sizes. Each has a label, a key in `/proc/PID/status`, and the highest ratio to
/// cc-metric-collector's size that meets the target, or `None` for no target.
const MEMORY_FIGURES: [(&str, &str, Option<f64>); 3] = [
    ("resident memory", "VmRSS:", Some(0.75)),
    ("of which anonymous", "RssAnon:", None),
    ("peak memory, with the start", "VmHWM:", None),
];

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    write_idle_config(bench)?;
    std::fs::write(bench.path("collectd.conf"), COLLECTD_CONFIG)?;
    compile_idle_rules(bench, &bench.this_build)?;

    let collectd = PeerProgram::Collectd.find();
    let ours = IdleProcess::start(bench, "ours", with_idle_config(bench.runtime()))?;
    let mut peers = Vec::new();
    if let Some(program) = PeerProgram::CcMetricCollector.find() {
        let peer = PeerProgram::CcMetricCollector;
        peers.push((peer, IdleProcess::start(bench, peer.name(), with_idle_config(program))?));
    }
    if let Some(mut program) = collectd {
        let peer = PeerProgram::Collectd;
        program.args(["-f", "-B", "-C", "collectd.conf"]);
        peers.push((peer, IdleProcess::start(bench, peer.name(), program)?));
    }

    let mut agents = vec![&ours];
    agents.extend(peers.iter().map(|(_, agent)| agent));
    let work = measure_idle_work(&agents)?;

    let our_work = &work[0];
    let label = format!("ours, CPU in each second, for {} lines", our_work.lines / MEASURED_SECONDS);
    bench.report(&label, our_work.cpu_seconds / MEASURED_SECONDS as f64 * 1e6, "us", None);
    for (label, key, _) in MEMORY_FIGURES {
        bench.report(label, ours.process.status_mib(key)?, "MiB", None);
    }

    for ((peer, agent), their_work) in peers.iter().zip(&work[1..]) {
        let has_targets = *peer == PeerProgram::CcMetricCollector;
        let label = format!("our CPU, of that of {}, with {} lines", peer.name(), their_work.lines / MEASURED_SECONDS);
        let target = if has_targets { Some(0.5) } else { None };
        bench.report(&label, our_work.cpu_seconds / their_work.cpu_seconds, "x", target);

        for (label, key, target) in MEMORY_FIGURES {
            let their_mib = agent.process.status_mib(key)?;
            let ratio = ours.process.status_mib(key)? / their_mib;
            let target = if has_targets { target } else { None };
            bench.report(&format!("{label}, of its {their_mib:.1} MiB"), ratio, "x", target);
        }
    }
    Ok(())
}
