//! The state that all benchmarks of one run share: a scratch folder, the binary to measure, and the missed targets.
//!
//! A figure is one measured number, and its target is the limit that the project has set for it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Result, ensure};
use ccrt_pipeline::ProcessContext;

/// A build of the `runtime` binary that benchmarks start and measure, with the folder for its state and its compiled
/// modules.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct RuntimeBuild {
    pub(crate) program: PathBuf,
    pub(crate) state_directory: PathBuf,
}

impl RuntimeBuild {
    /// Returns a command without arguments that runs this build.
    pub(crate) fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.env("STATE_DIRECTORY", &self.state_directory);
        command
    }
}

/// One run of the selected benchmarks. It prints their figures, and remembers the targets that they miss.
pub(crate) struct BenchmarkRun {
    scratch: tempfile::TempDir,
    /// The `runtime` that was built together with the benchmarks.
    pub(crate) this_build: RuntimeBuild,
    /// The labels of the figures that have missed their targets.
    missed_targets: Vec<String>,
}

impl BenchmarkRun {
    pub(crate) fn new() -> Result<Self> {
        let program = std::env::current_exe()?.with_file_name("runtime");
        ensure!(program.exists() && !cfg!(debug_assertions), "run this through `cargo xtask bench`");

        let scratch = tempfile::tempdir()?;
        let this_build = RuntimeBuild { program, state_directory: scratch.path().join("state") };
        Ok(Self { scratch, this_build, missed_targets: Vec::new() })
    }

    /// Returns the path of `name` in the scratch folder, which is removed at the end of the run.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Returns a command without arguments that runs this build of `runtime`.
    pub(crate) fn runtime(&self) -> Command {
        self.this_build.command()
    }

    /// Returns a context for running modules in this process, on a host whose `/proc` and `/sys` are under `root`.
    pub(crate) fn process_context(&self, root: &Path) -> ProcessContext {
        ProcessContext {
            host: Arc::new(ccrt_system::Host::new(root)),
            compiler: self.this_build.program.clone(),
            state_directory: Some(self.this_build.state_directory.clone()),
            keeps_state: false,
        }
    }

    /// Prints a figure. The figure misses its target if it is above `at_most`; `None` means that it has no target.
    pub(crate) fn report(&mut self, label: &str, figure: f64, unit: &str, at_most: Option<f64>) {
        let verdict = match at_most {
            Some(limit) => format!("at most {limit}: {}", self.record_outcome(label, figure <= limit)),
            None => String::new(),
        };
        print_figure(label, figure, unit, &verdict);
    }

    /// Prints a figure that should be large. It misses its target if it is below `at_least`.
    pub(crate) fn report_at_least(&mut self, label: &str, figure: f64, unit: &str, at_least: Option<f64>) {
        let verdict = match at_least {
            Some(limit) => format!("at least {limit}: {}", self.record_outcome(label, figure >= limit)),
            None => String::new(),
        };
        print_figure(label, figure, unit, &verdict);
    }

    /// Remembers a target that isn't met, and returns the word to print for the outcome.
    fn record_outcome(&mut self, label: &str, is_met: bool) -> &'static str {
        if is_met {
            return "met";
        }
        self.missed_targets.push(label.to_owned());
        "MISSED"
    }

    /// Ends the run, with an error if any target was missed.
    pub(crate) fn finish(self) -> Result<()> {
        ensure!(self.missed_targets.is_empty(), "missed: {}", self.missed_targets.join("; "));
        Ok(())
    }
}

fn print_figure(label: &str, figure: f64, unit: &str, verdict: &str) {
    println!("{label:<66} {figure:>9.3} {unit:<9} {verdict}");
}
