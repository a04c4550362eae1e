//! Measures the standard rules beside Telegraf's processors, and rules in Python beside the same in Starlark.
//!
//! Both programs run as relays: they receive lines over HTTP, apply the rules, and send the lines on.

use std::iter::repeat_n;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::PeerProgram;
use crate::languages::build_guest;
use crate::measure::ROUNDS;
use crate::relay_process::{RelayProcess, median_cpu_per_round};
use crate::run::BenchmarkRun;
use crate::workload::{REQUEST_LINES, STANDARD_NODES, WorkloadBody, count_lines, standard_bodies};

/// The number of intervals of the standard workload in one measurement.
const INTERVALS: usize = 20;

/// The series and value of an output line, kept to check that ccrt and Telegraf produce the same.
#[derive(Debug)]
struct RelayedSample {
    /// The line's name and tags.
    series: String,
    value: f64,
}

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    if PeerProgram::Telegraf.find().is_none() {
        return Ok(());
    }
    let bodies = standard_bodies(STANDARD_NODES, INTERVALS, REQUEST_LINES)?;

    let ours = RelayProcess::start(bench, bench.runtime())?;
    let telegraf = start_telegraf(bench, include_str!("../../peers/telegraf-rules.conf"))?;
    compare(bench, "the standard rules", [ours, telegraf], &bodies, 10.0)?;

    let guest = build_guest(bench, "python", "guest.py", Path::new("peers/racks.py"))?;
    compare_with_starlark(bench, "a rule in Python", &guest, include_str!("../../peers/telegraf-racks.conf"), 10.0)
}

/// Measures the new project in Python, whose component is `guest`, beside the same rule on values in Starlark.
pub(crate) fn compare_value_rule(bench: &mut BenchmarkRun, guest: &Path) -> Result<()> {
    if PeerProgram::Telegraf.find().is_none() {
        return Ok(());
    }
    compare_with_starlark(bench, "a value rule in Python", guest, include_str!("../../peers/telegraf-hot.conf"), 3.0)
}

/// Compares a relay that runs `guest` with Telegraf's, which runs `rules`. Neither may drop a line of the workload.
fn compare_with_starlark(bench: &mut BenchmarkRun, work: &str, guest: &Path, rules: &str, target: f64) -> Result<()> {
    let ours = RelayProcess::start_edited(bench, bench.runtime(), |config| {
        config["modules"] = json!({"rule": {"path": guest}});
        config["router"] = json!({"process_messages": {"modules": ["rule"]}});
    })?;
    let telegraf = start_telegraf(bench, rules)?;

    let mut bodies = standard_bodies(STANDARD_NODES, INTERVALS, REQUEST_LINES)?;
    for body in &mut bodies {
        body.kept_lines = body.lines;
    }
    compare(bench, work, [ours, telegraf], &bodies, target)
}

/// Starts Telegraf as a relay. Its buffer holds all lines of a measurement, since it can't make a sender wait.
fn start_telegraf(bench: &BenchmarkRun, rules: &str) -> Result<RelayProcess> {
    let mut program = PeerProgram::Telegraf.command()?;
    program.args(["--quiet", "--config"]).stderr(Stdio::null());
    RelayProcess::start_with_config(bench, program, |port, url| {
        format!(
            r#"[agent]
omit_hostname = true
flush_interval = "100ms"
metric_batch_size = {REQUEST_LINES}
metric_buffer_limit = 500000
skip_processors_after_aggregators = true

[[outputs.http]]
url = "{url}"

[[inputs.influxdb_listener]]
service_address = "127.0.0.1:{port}"
{rules}"#
        )
    })
}

/// Checks that our relay and Telegraf's make the same samples, and then reports their CPU and memory.
/// Telegraf should take at least `target` times our CPU.
fn compare(
    bench: &mut BenchmarkRun,
    work: &str,
    relays: [RelayProcess; 2],
    bodies: &[WorkloadBody],
    target: f64,
) -> Result<()> {
    let [our_relay, their_relay] = &relays;
    let our_samples = sorted_samples(&our_relay.output_for(&bodies[..4])?)?;
    let their_samples = sorted_samples(&their_relay.output_for(&bodies[..4])?)?;
    for (ours, theirs) in our_samples.iter().zip(&their_samples) {
        let is_same = ours.series == theirs.series && (ours.value - theirs.value).abs() <= 1e-9 * ours.value.abs();
        ensure!(is_same, "the rules aren't the same: we make {ours:?}, and Telegraf {theirs:?}");
    }

    let [our_cpu, their_cpu] = median_cpu_per_round(&relays, repeat_n(bodies, ROUNDS))?;
    let memory_ratio = our_relay.process.peak_mib()? / their_relay.process.peak_mib()?;
    bench.report(&format!("{work}: lines per CPU-second"), count_lines(bodies) as f64 / our_cpu / 1e6, "million", None);
    bench.report_at_least(&format!("Telegraf's CPU for {work}"), their_cpu / our_cpu, "x ours", Some(target));
    bench.report("our peak memory, of Telegraf's", memory_ratio, "x", None);
    Ok(())
}

/// Returns the samples in the lines, sorted by series.
fn sorted_samples(lines: &str) -> Result<Vec<RelayedSample>> {
    let mut samples = Vec::new();
    for line in lines.lines() {
        samples.push(parse_sample(line).context("a line has no value")?);
    }
    samples.sort_by(|a, b| a.series.cmp(&b.series));
    Ok(samples)
}

fn parse_sample(line: &str) -> Option<RelayedSample> {
    let (series, rest) = line.split_once(" value=")?;
    // An integer ends with `i`.
    let value = rest.split([' ', 'i']).next()?.parse().ok()?;
    Some(RelayedSample { series: series.to_owned(), value })
}
