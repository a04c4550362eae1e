//! Measures programs, and keeps the score.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use ccrt_pipeline::ProcessContext;

pub(crate) const ROUNDS: usize = 5;

/// What a program and its children used.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    /// User and system time, in seconds.
    pub(crate) cpu: f64,
    pub(crate) peak_mib: f64,
}

pub(crate) struct Bench {
    scratch: tempfile::TempDir,
    runtime: PathBuf,
    missed: Vec<String>,
}

impl Bench {
    pub(crate) fn new() -> Result<Self> {
        let runtime = std::env::current_exe()?.with_file_name("runtime");
        ensure!(runtime.exists() && !cfg!(debug_assertions), "run this through `cargo xtask bench`");
        Ok(Self { scratch: tempfile::tempdir()?, runtime, missed: Vec::new() })
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub(crate) fn runtime(&self) -> Command {
        let mut command = Command::new(&self.runtime);
        command.env("STATE_DIRECTORY", self.path("state"));
        command
    }

    pub(crate) fn surroundings(&self, root: &Path) -> ProcessContext {
        let host = Arc::new(ccrt_system::Host::new(root));
        ProcessContext {
            host,
            compiler: self.runtime.clone(),
            state_directory: Some(self.path("state")),
            keeps_state: false,
        }
    }

    /// Prints a figure, with its target if it has one.
    pub(crate) fn report(&mut self, what: &str, figure: f64, unit: &str, at_most: Option<f64>) {
        self.judge(what, figure, unit, at_most.map(|most| (format!("at most {most}"), figure <= most)));
    }

    /// Like [`report`](Self::report), for a figure that should be large.
    pub(crate) fn report_lead(&mut self, what: &str, figure: f64, unit: &str, at_least: Option<f64>) {
        self.judge(what, figure, unit, at_least.map(|least| (format!("at least {least}"), figure >= least)));
    }

    fn judge(&mut self, what: &str, figure: f64, unit: &str, target: Option<(String, bool)>) {
        self.missed.extend(matches!(target, Some((_, false))).then(|| what.to_owned()));
        let verdict = target.map(|(target, is_met)| format!("{target}: {}", if is_met { "met" } else { "MISSED" }));
        println!("{what:<66} {figure:>9.3} {unit:<9} {}", verdict.unwrap_or_default());
    }

    pub(crate) fn finish(self) -> Result<()> {
        ensure!(self.missed.is_empty(), "missed: {}", self.missed.join("; "));
        Ok(())
    }
}

/// The CPU time, in seconds and over all of this process's threads, of each piece of work. They
/// take turns, `times` each, and each one's median counts.
pub(crate) fn cpu_of_each<const N: usize>(times: usize, mut work: [&mut dyn FnMut(); N]) -> [f64; N] {
    let clock = || {
        let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
        time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
    };
    let mut runs: [Vec<f64>; N] = std::array::from_fn(|_| Vec::new());
    for _ in 0..ROUNDS {
        for (work, runs) in work.iter_mut().zip(&mut runs) {
            let began = clock();
            for _ in 0..times {
                work();
            }
            runs.push((clock() - began) / times as f64);
        }
    }
    runs.map(median)
}

pub(crate) fn median(values: Vec<f64>) -> f64 {
    percentile(values, 50)
}

pub(crate) fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    let rank = values.len() * percent / 100;
    *values.select_nth_unstable_by(rank, f64::total_cmp).1
}

/// Runs a program to its end, with its output thrown away.
#[expect(unsafe_code, reason = "only wait4 gives one child's usage")]
pub(crate) fn usage(command: &mut Command) -> Result<Usage> {
    // SAFETY: the hook does nothing. It forces a real fork, without which the child's peak memory
    // would start from this process's.
    unsafe { command.pre_exec(|| Ok(())) };
    let id = command.stdout(Stdio::null()).spawn().with_context(|| format!("can't run {command:?}"))?.id();
    let mut status = 0;
    // SAFETY: all zeros are a valid rusage.
    let mut usage = unsafe { std::mem::zeroed::<libc::rusage>() };
    // SAFETY: both pointers are to live values, and nobody else waits for this child.
    let waited = unsafe { libc::wait4(id.cast_signed(), &raw mut status, 0, &raw mut usage) };
    ensure!(waited > 0 && status == 0, "{command:?} failed");
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    Ok(Usage { cpu: seconds(usage.ru_utime) + seconds(usage.ru_stime), peak_mib: usage.ru_maxrss as f64 / 1024.0 })
}

/// Runs the programs in turn, several times, and gives each one's run of median CPU time.
pub(crate) fn compare<const N: usize>(mut commands: [Command; N]) -> Result<[Usage; N]> {
    let mut runs: [Vec<Usage>; N] = std::array::from_fn(|_| Vec::new());
    for _ in 0..ROUNDS {
        for (command, runs) in commands.iter_mut().zip(&mut runs) {
            runs.push(usage(command)?);
        }
    }
    Ok(runs.map(|mut runs| *runs.select_nth_unstable_by(ROUNDS / 2, |a, b| a.cpu.total_cmp(&b.cpu)).1))
}
