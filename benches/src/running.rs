//! A program that runs during a benchmark, and what it uses.

use std::process::{Child, Command};

use anyhow::{Context, Result};

/// It is killed when this is dropped.
pub(crate) struct Running(pub(crate) Child);

impl Running {
    pub(crate) fn start(command: &mut Command) -> Result<Self> {
        command.spawn().map(Self).with_context(|| format!("can't run {command:?}"))
    }

    /// The CPU time of each of its threads so far, in seconds.
    pub(crate) fn cpu_by_thread(&self) -> Result<Vec<f64>> {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", self.0.id()))?.flatten();
        let times = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("schedstat")).ok());
        Ok(times.filter_map(|times| Some(times.split(' ').next()?.parse::<f64>().ok()? / 1e9)).collect())
    }

    /// That of the whole process, with its threads that have ended.
    #[expect(unsafe_code, reason = "only libc gives another process's clock")]
    pub(crate) fn cpu(&self) -> Result<f64> {
        let mut clock = 0;
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: both pointers are to live values.
        let is_read = unsafe {
            libc::clock_getcpuclockid(self.0.id().cast_signed(), &raw mut clock) == 0
                && libc::clock_gettime(clock, &raw mut time) == 0
        };
        is_read.then(|| time.tv_sec as f64 + time.tv_nsec as f64 / 1e9).context("the process has ended")
    }

    /// Its peak resident memory so far, in MiB.
    pub(crate) fn peak_mib(&self) -> Result<f64> {
        self.mib("VmHWM:")
    }

    /// One of the sizes in its `status`.
    pub(crate) fn mib(&self, key: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let kib =
            status.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<f64>().ok());
        Ok(kib.context("the process has ended")? / 1024.0)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
