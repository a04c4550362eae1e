//! The standard rules beside Telegraf's processors, and a rule in Python beside one in Starlark.

use std::iter::repeat_n;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::Peer;
use crate::daemon::{Relay, race};
use crate::languages::build_guest;
use crate::measure::{Bench, ROUNDS};
use crate::workload::{Body, REQUEST_LINES, STANDARD_NODES, count_lines, standard};

/// Its buffer holds a whole turn, since it can't make a sender wait.
fn telegraf(bench: &Bench, rules: &str) -> Result<Relay> {
    let mut program = Peer::Telegraf.command()?;
    program.args(["--quiet", "--config"]).stderr(std::process::Stdio::null());
    Relay::start_configured(bench, program, |port, url| {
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

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    if Peer::Telegraf.find().is_none() {
        return Ok(());
    }
    let mut bodies = standard(STANDARD_NODES, 20, REQUEST_LINES)?;
    let rules = include_str!("../../peers/telegraf-rules.conf");
    let relays = [Relay::start(bench, bench.runtime(), |_| {})?, telegraf(bench, rules)?];
    compare(bench, "the standard rules", relays, &bodies)?;

    let guest = build_guest(bench, ("python", "guest.py"), Path::new("peers/racks.py"))?;
    let ours = Relay::start(bench, bench.runtime(), |config| {
        config["modules"] = json!({"racks": {"path": guest}});
        config["router"] = json!({"process_messages": {"modules": ["racks"]}});
    })?;
    for body in bodies.iter_mut() {
        body.kept = body.lines;
    }
    let relays = [ours, telegraf(bench, include_str!("../../peers/telegraf-racks.conf"))?];
    compare(bench, "a rule in Python", relays, &bodies)
}

fn compare(bench: &mut Bench, work: &str, relays: [Relay; 2], bodies: &[Body]) -> Result<()> {
    let [ours, theirs] = relays.each_ref().map(|relay| samples(&relay.output_for(&bodies[..4])?));
    for (ours, theirs) in ours?.iter().zip(&theirs?) {
        let is_same = ours.0 == theirs.0 && (ours.1 - theirs.1).abs() <= 1e-9 * ours.1.abs();
        ensure!(is_same, "the rules aren't the same: we make {ours:?}, and Telegraf {theirs:?}");
    }
    let [ours, theirs] = race(&relays, repeat_n(bodies, ROUNDS))?;
    let [own_peak, other_peak] = relays.map(|relay| relay.process.peak_mib());
    bench.report(&format!("{work}: lines per CPU-second"), count_lines(bodies) / ours / 1e6, "million", None);
    bench.report_lead(&format!("Telegraf's CPU for {work}"), theirs / ours, "x ours", Some(10.0));
    bench.report("our peak memory, of Telegraf's", own_peak? / other_peak?, "x", None);
    Ok(())
}

/// Each line's series and value, sorted.
fn samples(lines: &str) -> Result<Vec<(String, f64)>> {
    let sample = |line: &str| {
        let (series, rest) = line.split_once(" value=")?;
        Some((series.to_owned(), rest.split([' ', 'i']).next()?.parse().ok()?))
    };
    let mut samples: Vec<(String, f64)> =
        lines.lines().map(sample).collect::<Option<_>>().context("a line has no value")?;
    samples.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(samples)
}
