//! Works through an archive's jobs on several threads, with a progress bar on a terminal.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use ccrt_jobs::ServiceError;
use indicatif::{ProgressBar, ProgressStyle};

/// A thread pool that runs a task, such as validation, on each archived HPC job. A job whose task fails is logged and
/// counted, and stops no other.
pub(super) struct ArchiveJobPool {
    threads: usize,
    progress: ProgressBar,
    /// The number of jobs that have failed so far.
    failures: AtomicUsize,
}

impl ArchiveJobPool {
    /// Makes a pool that will get `total_jobs` over all calls of [`map`](Self::map).
    pub(super) fn new(threads: u16, total_jobs: usize) -> Result<Self> {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} jobs, {eta} left")?;
        let progress = ProgressBar::new(total_jobs as u64).with_style(style);
        Ok(Self { threads: threads.into(), progress, failures: AtomicUsize::new(0) })
    }

    /// Calls `task` for each job, and returns the successful results in order. `job_name` names a job in the log.
    pub(super) fn map<T: Sync, R: Send>(
        &self,
        jobs: &[T],
        job_name: fn(&T) -> String,
        task: impl Fn(&T) -> Result<R, ServiceError> + Sync,
    ) -> Vec<R> {
        let results = ccrt_system::parallel_map("archive", self.threads, jobs, |job| {
            let result = task(job);
            if let Err(error) = &result {
                self.failures.fetch_add(1, Ordering::Relaxed);
                self.progress.suspend(|| tracing::error!("{}: {error}", job_name(job)));
            }
            self.progress.inc(1);
            result.ok()
        });
        results.into_iter().flatten().collect()
    }

    /// Removes the progress bar, and returns the number of jobs that have failed.
    pub(super) fn finish(self) -> usize {
        self.progress.finish_and_clear();
        self.failures.into_inner()
    }
}
