//! Lines to send, and how many of them the standard rules keep.

use std::process::Command;

use anyhow::{Context, Result, ensure};

pub(crate) const RULES: &str = include_str!("../rules.json");

/// The lines of one node of the standard workload, in one interval.
pub(crate) const NODE_LINES: usize = 200;

pub(crate) const STANDARD_NODES: usize = 100;

/// A request as a collector's sink makes it under load.
pub(crate) const REQUEST_LINES: usize = 25 * NODE_LINES;

/// Prints the standard workload.
pub(crate) fn generator(nodes: usize, intervals: usize) -> Command {
    let mut python = Command::new("python3");
    python.args(["-c", include_str!("../workload.py"), &nodes.to_string(), &intervals.to_string()]);
    python
}

/// The body of one request.
pub(crate) struct Body {
    pub(crate) text: String,
    pub(crate) lines: usize,
    /// How many of them should arrive.
    pub(crate) kept: usize,
}

/// The three standard rules that drop, said anew, so that no program is its own judge.
fn is_kept(line: &str) -> bool {
    let is_zero = || line.contains(" value=0 ") || line.contains(" value=0.0 ");
    !(line.starts_with("cpu_guest_nice,")
        || line.starts_with("cpu_steal,") && is_zero()
        || line.contains("stype-id=lo,"))
}

fn split(text: &str, lines: usize) -> Vec<Body> {
    let body = |lines: &[&str]| Body {
        text: lines.concat(),
        lines: lines.len(),
        kept: lines.iter().filter(|line| is_kept(line)).count(),
    };
    text.split_inclusive('\n').collect::<Vec<_>>().chunks(lines).map(body).collect()
}

/// The standard workload, in bodies of `lines` each.
pub(crate) fn standard(nodes: usize, intervals: usize, lines: usize) -> Result<Vec<Body>> {
    let output = generator(nodes, intervals).output().context("can't run python3")?;
    ensure!(output.status.success(), "workload.py has failed");
    Ok(split(str::from_utf8(&output.stdout)?, lines))
}

/// A line of a series that no other number has.
pub(crate) fn line_of_new_series(number: usize) -> String {
    format!(
        "cpu_user,cluster=c1,hostname=n{number:07},type=hwthread,type-id=0 value={} 1700000000000000000\n",
        number % 100
    )
}

/// Those lines, in bodies of `lines` each.
pub(crate) fn new_series(numbers: std::ops::Range<usize>, lines: usize) -> Vec<Body> {
    split(&numbers.map(line_of_new_series).collect::<String>(), lines)
}

pub(crate) fn count_lines(bodies: &[Body]) -> f64 {
    bodies.iter().map(|body| body.lines).sum::<usize>() as f64
}

pub(crate) fn kept(bodies: &[Body]) -> usize {
    bodies.iter().map(|body| body.kept).sum()
}
