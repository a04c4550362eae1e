//! Reads the CPU time and memory of a program while it runs.

use std::process::{Child, Command};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use crate::support::wait_until;

/// A child process whose use of resources can be read. It is killed when this value is dropped.
pub(crate) struct MeasuredProcess {
    child: Child,
}

impl MeasuredProcess {
    pub(crate) fn start(command: &mut Command) -> Result<Self> {
        let child = command.spawn().with_context(|| format!("can't run {command:?}"))?;
        Ok(Self { child })
    }

    /// Waits until `is_ready` returns `true`, and fails if the process ends first. `name` is for the error.
    pub(crate) fn wait_until_ready(&mut self, name: &str, mut is_ready: impl FnMut() -> bool) -> Result<()> {
        wait_until(name, || is_ready() || matches!(self.child.try_wait(), Ok(Some(_))))?;
        if let Some(status) = self.child.try_wait()? {
            bail!("{name} has ended: {status}");
        }
        Ok(())
    }

    /// Returns the CPU seconds that each living thread has used so far.
    pub(crate) fn cpu_seconds_by_thread(&self) -> Result<Vec<f64>> {
        let mut seconds = Vec::new();
        for task in std::fs::read_dir(format!("/proc/{}/task", self.child.id()))?.flatten() {
            if let Ok(schedstat) = std::fs::read_to_string(task.path().join("schedstat"))
                && let Some(nanoseconds) = first_number(&schedstat)
            {
                seconds.push(nanoseconds / 1e9);
            }
        }
        Ok(seconds)
    }

    /// Returns the CPU seconds that the whole process has used so far, including its threads that have ended.
    #[expect(unsafe_code, reason = "only libc gives another process's clock")]
    pub(crate) fn cpu_seconds(&self) -> Result<f64> {
        let mut clock = 0;
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: both pointers are to live values.
        let is_read = unsafe {
            libc::clock_getcpuclockid(self.child.id().cast_signed(), &raw mut clock) == 0
                && libc::clock_gettime(clock, &raw mut time) == 0
        };
        ensure!(is_read, "the process has ended");
        Ok(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
    }

    /// Returns the peak resident memory so far, in MiB.
    pub(crate) fn peak_mib(&self) -> Result<f64> {
        self.status_mib("VmHWM:")
    }

    /// Returns one of the sizes in `/proc/PID/status`, in MiB. `key` includes the colon.
    pub(crate) fn status_mib(&self, key: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let kib = status.lines().find_map(|line| first_number(line.strip_prefix(key)?));
        Ok(kib.context("the process has ended")? / 1024.0)
    }

    /// Ends the process with `signal`, and returns the CPU seconds of its whole life.
    pub(crate) fn stop(&mut self, signal: Signal) -> Result<f64> {
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal)?;

        // The process's clock can be read only until the process is reaped.
        waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)?;
        let cpu_seconds = self.cpu_seconds();
        self.child.wait()?;
        cpu_seconds
    }

    /// Kills the process unless it has ended already, and waits for its end.
    pub(crate) fn kill(&mut self) -> std::io::Result<()> {
        self.child.kill()?;
        self.child.wait()?;
        Ok(())
    }
}

impl Drop for MeasuredProcess {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}

/// Parses the first word of `text`.
fn first_number(text: &str) -> Option<f64> {
    text.split_whitespace().next()?.parse().ok()
}
