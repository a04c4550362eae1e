//! Works through jobs on several threads, with a bar on a terminal. One that fails stops no other.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::Result;
use ccrt_jobs::ServiceError;
use indicatif::{ProgressBar, ProgressStyle};

pub(super) struct Crew {
    workers: u16,
    bar: ProgressBar,
    failures: AtomicUsize,
}

impl Crew {
    pub(super) fn new(workers: u16, jobs: usize) -> Result<Self> {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} jobs, {eta} left")?;
        Ok(Self { workers, bar: ProgressBar::new(jobs as u64).with_style(style), failures: AtomicUsize::new(0) })
    }

    /// The results of those that succeed, in order.
    pub(super) fn map<T: Sync, R: Send>(
        &self,
        items: &[T],
        name: fn(&T) -> String,
        work: impl Fn(&T) -> Result<R, ServiceError> + Sync,
    ) -> Vec<R> {
        let next = AtomicUsize::new(0);
        let (done, results) = std::sync::mpsc::channel();
        let worker = || {
            for (index, item) in std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
                .map_while(|index| Some((index, items.get(index)?)))
            {
                match work(item) {
                    Ok(result) => drop(done.send((index, result))),
                    Err(error) => {
                        self.failures.fetch_add(1, Relaxed);
                        self.bar.suspend(|| tracing::error!("{}: {error}", name(item)));
                    }
                }
                self.bar.inc(1);
            }
        };
        std::thread::scope(|scope| (0..self.workers).for_each(|_| drop(scope.spawn(worker))));
        let mut results: Vec<_> = results.try_iter().collect();
        results.sort_unstable_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// How many have failed.
    pub(super) fn finish(self) -> usize {
        self.bar.finish_and_clear();
        self.failures.into_inner()
    }
}
