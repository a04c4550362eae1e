//! Makes the lines that the benchmarks send, and counts how many of them the standard rules keep.
//!
//! The standard workload is the made-up line protocol that `workload.py` prints, and the standard rules are those in
//! `rules.json`.

use std::fmt;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// The ten standard rules, as the JSON of a `process_messages` section.
pub(crate) const STANDARD_RULES: &str = include_str!("../rules.json");

/// The number of lines that one node of the standard workload makes in one interval.
pub(crate) const NODE_LINES: usize = 200;

/// The number of nodes in the standard workload.
pub(crate) const STANDARD_NODES: usize = 100;

/// The number of lines in a request that a collector's sink makes under load.
pub(crate) const REQUEST_LINES: usize = 25 * NODE_LINES;

/// The line protocol for one HTTP request to the agent under test, with the counts that check its delivery.
pub(crate) struct WorkloadBody {
    pub(crate) text: String,
    /// The number of lines in `text`.
    pub(crate) lines: usize,
    /// The number of lines that should reach the database.
    pub(crate) kept_lines: usize,
}

/// Returns a command that prints the standard workload.
pub(crate) fn generator_command(nodes: usize, intervals: usize) -> Command {
    let mut python = Command::new("python3");
    python.args(["-c", include_str!("../workload.py"), &nodes.to_string(), &intervals.to_string()]);
    python
}

/// Writes the standard workload of [`STANDARD_NODES`] nodes to a file.
pub(crate) fn write_standard_file(path: &Path, intervals: usize) -> Result<()> {
    let mut generator = generator_command(STANDARD_NODES, intervals);
    let status = generator.stdout(File::create(path)?).status().context("can't run python3")?;
    ensure!(status.success(), "workload.py has failed");
    Ok(())
}

/// Returns the standard workload as bodies of requests.
pub(crate) fn standard_bodies(nodes: usize, intervals: usize, lines_per_body: usize) -> Result<Vec<WorkloadBody>> {
    let output = generator_command(nodes, intervals).output().context("can't run python3")?;
    ensure!(output.status.success(), "workload.py has failed");
    Ok(split_into_bodies(str::from_utf8(&output.stdout)?, lines_per_body))
}

/// The way in which each line of a flood differs from all earlier ones.
#[derive(Clone, Copy)]
pub(crate) enum NewSeriesKind {
    /// The host name is new, and the rest of the series is known.
    Host,
    /// The value of another tag is new, so the series shares its text with no other.
    Tag,
}

impl NewSeriesKind {
    pub(crate) const ALL: [Self; 2] = [Self::Host, Self::Tag];

    /// Returns a line whose series is different for each `number`.
    pub(crate) fn line(self, number: usize) -> String {
        let tags = match self {
            Self::Host => format!("hostname=n{number:07}"),
            Self::Tag => format!("hostname=n0001,job={number:07}"),
        };
        format!("cpu_user,cluster=c1,{tags},type=hwthread,type-id=0 value={} 1700000000000000000\n", number % 100)
    }

    /// Returns bodies with one line of a new series for each of the numbers.
    pub(crate) fn bodies(self, numbers: Range<usize>, lines_per_body: usize) -> Vec<WorkloadBody> {
        let text: String = numbers.map(|number| self.line(number)).collect();
        split_into_bodies(&text, lines_per_body)
    }
}

impl fmt::Display for NewSeriesKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Host => "every line a new host",
            Self::Tag => "every line a new tag value",
        })
    }
}

/// Returns bodies with one line of a new host for each of the numbers.
pub(crate) fn new_series_bodies(numbers: Range<usize>, lines_per_body: usize) -> Vec<WorkloadBody> {
    NewSeriesKind::Host.bodies(numbers, lines_per_body)
}

pub(crate) fn count_lines(bodies: &[WorkloadBody]) -> usize {
    bodies.iter().map(|body| body.lines).sum()
}

pub(crate) fn count_kept_lines(bodies: &[WorkloadBody]) -> usize {
    bodies.iter().map(|body| body.kept_lines).sum()
}

fn split_into_bodies(text: &str, lines_per_body: usize) -> Vec<WorkloadBody> {
    let all_lines: Vec<&str> = text.split_inclusive('\n').collect();
    let mut bodies = Vec::new();
    for lines in all_lines.chunks(lines_per_body) {
        let kept_lines = lines.iter().filter(|line| !is_dropped(line)).count();
        bodies.push(WorkloadBody { text: lines.concat(), lines: lines.len(), kept_lines });
    }
    bodies
}

/// Returns whether the standard rules drop the line. The three rules that drop are repeated here, so that the
/// expected count doesn't come from a program under test.
fn is_dropped(line: &str) -> bool {
    let is_zero_steal = line.starts_with("cpu_steal,") && (line.contains(" value=0 ") || line.contains(" value=0.0 "));
    line.starts_with("cpu_guest_nice,") || is_zero_steal || line.contains("stype-id=lo,")
}
