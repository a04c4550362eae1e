//! Measures the CPU time and memory of programs and closures, and summarises repeated measurements.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// The number of times that a measurement is repeated, unless a benchmark has its own number.
pub(crate) const ROUNDS: usize = 5;

/// The resources that a finished program and its children have used.
#[derive(Clone, Copy)]
pub(crate) struct ResourceUsage {
    /// The sum of user and system time.
    pub(crate) cpu_seconds: f64,
    /// The peak resident memory.
    pub(crate) peak_mib: f64,
}

/// Returns the CPU seconds, over all of this process's threads, that one call of each closure takes.
///
/// In each of [`ROUNDS`] rounds, each closure is called `calls_per_round` times. A closure's median round counts.
pub(crate) fn cpu_per_call<const N: usize>(calls_per_round: usize, mut closures: [&mut dyn FnMut(); N]) -> [f64; N] {
    let mut measurements: [Vec<f64>; N] = std::array::from_fn(|_| Vec::new());
    for _ in 0..ROUNDS {
        for (closure, rounds) in closures.iter_mut().zip(&mut measurements) {
            let cpu_before = own_cpu_seconds();
            for _ in 0..calls_per_round {
                closure();
            }
            rounds.push((own_cpu_seconds() - cpu_before) / calls_per_round as f64);
        }
    }
    measurements.map(median)
}

fn own_cpu_seconds() -> f64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

pub(crate) fn median(values: Vec<f64>) -> f64 {
    percentile(values, 50)
}

/// Returns the value that `percent` percent of the values are below. There must be at least one value.
pub(crate) fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    let rank = values.len() * percent / 100;
    let (_, value, _) = values.select_nth_unstable_by(rank, f64::total_cmp);
    *value
}

/// Runs a program to its end, with its output thrown away, and returns what it has used.
#[expect(unsafe_code, reason = "only wait4 gives one child's usage")]
pub(crate) fn run_and_measure(command: &mut Command) -> Result<ResourceUsage> {
    // SAFETY: the hook does nothing. It forces a real fork, without which the child's peak memory
    // would start from this process's.
    unsafe { command.pre_exec(|| Ok(())) };
    let pid = command.stdout(Stdio::null()).spawn().with_context(|| format!("can't run {command:?}"))?.id();

    let mut status = 0;
    // SAFETY: all zeros are a valid rusage.
    let mut usage = unsafe { std::mem::zeroed::<libc::rusage>() };
    // SAFETY: both pointers are to live values, and nobody else waits for this child.
    let waited_pid = unsafe { libc::wait4(pid.cast_signed(), &raw mut status, 0, &raw mut usage) };
    ensure!(waited_pid > 0 && status == 0, "{command:?} failed");

    Ok(ResourceUsage {
        cpu_seconds: to_seconds(usage.ru_utime) + to_seconds(usage.ru_stime),
        peak_mib: usage.ru_maxrss as f64 / 1024.0,
    })
}

fn to_seconds(time: libc::timeval) -> f64 {
    time.tv_sec as f64 + time.tv_usec as f64 / 1e6
}

/// Runs the programs in turn, [`ROUNDS`] times, and returns each program's run of median CPU time.
pub(crate) fn median_usages<const N: usize>(mut commands: [Command; N]) -> Result<[ResourceUsage; N]> {
    let mut measurements: [Vec<ResourceUsage>; N] = std::array::from_fn(|_| Vec::new());
    for _ in 0..ROUNDS {
        for (command, runs) in commands.iter_mut().zip(&mut measurements) {
            runs.push(run_and_measure(command)?);
        }
    }

    Ok(measurements.map(|mut runs| {
        runs.sort_by(|a, b| a.cpu_seconds.total_cmp(&b.cpu_seconds));
        runs[ROUNDS / 2]
    }))
}
