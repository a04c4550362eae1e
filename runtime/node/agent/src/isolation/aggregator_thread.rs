//! One thread that runs an aggregator module, and the router's handle to it.
//!
//! An *aggregator* derives messages from each interval's samples. No sender waits for it: if it falls too far behind,
//! it skips whole intervals, because results from a part of the samples would be wrong. A series is *retired* when a
//! series table forgets it.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Row, SeriesId, SeriesTable};
use ccrt_pipeline::guest_status;
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::{GuestAggregator, IntervalResults};

use super::transfer::{BatchExporter, BatchImporter, PortableBatch};
use super::{ModuleThreadOptions, spawn_module_thread};
use crate::event::RouterSender;
use crate::schedule::Interval;

/// The number of unfinished intervals from which an aggregator skips the next one.
const MAX_UNFINISHED_INTERVALS: usize = 16;

/// Samples of known series gather until they take this much memory, so that small requests don't each wake the thread.
const GATHERED_BYTES: usize = 128 << 10;

/// A function that runs on the aggregator's thread, with the guest and the thread's series table.
type AggregatorCall = Box<dyn FnOnce(&mut GuestAggregator, &mut SeriesTable) + Send>;

enum AggregatorJob {
    Observe(Box<PortableBatch>),
    /// End this interval, and return its results.
    Finish(Interval),
    /// Close the windows that are due at this time, and return their results.
    CloseWindows(i64),
    Call(AggregatorCall),
    /// Forget the samples of the interval in progress.
    Discard,
    /// Go on with the instance that a reload has made.
    Replace(Box<ModuleInstance<GuestAggregator>>),
    /// Forget the series that have had no message since the previous such job.
    RetireIdle,
}

/// The thread's answer to one job.
struct AggregatorReport {
    /// The memory that the job's samples took while they waited.
    bytes: usize,
    /// The results, if the job has ended an interval or closed windows.
    results: Option<Vec<IntervalResults>>,
    status: PartStatus,
}

/// The router's handle to a thread that runs an aggregator. No method waits for the aggregator. The thread ends after
/// its current job when this is dropped.
pub(crate) struct AggregatorThread {
    exporter: BatchExporter,
    jobs: Sender<AggregatorJob>,
    reports: Receiver<AggregatorReport>,
    /// The results of the latest report that haven't been taken.
    results: VecDeque<IntervalResults>,
    /// The memory of the samples that the thread hasn't observed yet.
    waiting_bytes: usize,
    /// The value of `waiting_bytes` from which the interval in progress is skipped. It is the module's limit on memory.
    max_waiting_bytes: usize,
    /// The number of intervals whose results the router hasn't taken yet.
    unfinished_intervals: usize,
    /// True if the thread has been sent samples of the interval in progress.
    has_sent_samples: bool,
    /// True if the interval in progress is skipped.
    is_skipping: bool,
    skipped_intervals: u64,
    /// The guest's status as of the latest report.
    status: PartStatus,
}

impl AggregatorThread {
    /// Starts a thread for `instance`, whose status is shown under `name`.
    pub(crate) fn start(
        name: String,
        instance: ModuleInstance<GuestAggregator>,
        options: &ModuleThreadOptions,
    ) -> Result<Self, ConfigError> {
        let (job_sender, jobs) = mpsc::channel();
        let (report_sender, reports) = mpsc::channel();
        let status = guest_status(&name, &instance);
        let max_waiting_bytes = instance.settings().limits.memory;
        let runner = AggregatorRunner {
            name,
            instance,
            table: options.new_table(),
            batch: Batch::default(),
            importer: BatchImporter::default(),
        };
        let router = options.router.clone();
        spawn_module_thread(move || runner.run(jobs, &report_sender, &router))?;
        Ok(Self {
            exporter: BatchExporter::default(),
            jobs: job_sender,
            reports,
            results: VecDeque::new(),
            waiting_bytes: 0,
            max_waiting_bytes,
            unfinished_intervals: 0,
            has_sent_samples: false,
            is_skipping: false,
            skipped_intervals: 0,
            status,
        })
    }

    /// Returns the name under which the status is shown.
    fn name(&self) -> &str {
        &self.status.name
    }

    /// Makes `instance` take over once the thread has finished the intervals so far. Call this between two intervals.
    pub(crate) fn replace(&mut self, instance: ModuleInstance<GuestAggregator>) {
        self.max_waiting_bytes = instance.settings().limits.memory;
        self.send(AggregatorJob::Replace(Box::new(instance)));
    }

    /// Adds `rows`, which belong to `batch`, to the interval in progress.
    pub(crate) fn observe(&mut self, rows: impl Iterator<Item = Row>, batch: &Batch, table: &SeriesTable) {
        self.is_skipping |= self.waiting_bytes >= self.max_waiting_bytes;
        if self.is_skipping {
            return;
        }
        self.exporter.extend(rows, batch, table);
        // The guest is asked about a new series at once, so that the end of the interval doesn't have that work too.
        let gathered = self.exporter.gathered();
        if gathered.has_new_series() || gathered.bytes() >= GATHERED_BYTES {
            self.send_gathered_samples();
        }
    }

    /// Ends `interval`. Unless it is skipped, its results come from [`next_results`](Self::next_results).
    pub(crate) fn end_interval(&mut self, interval: Interval) {
        self.send_gathered_samples();
        if self.is_skipping {
            self.count_skipped_interval();
            if self.has_sent_samples {
                self.send(AggregatorJob::Discard);
            }
        } else {
            self.unfinished_intervals += 1;
            self.send(AggregatorJob::Finish(interval));
        }
        self.has_sent_samples = false;
        self.is_skipping = self.unfinished_intervals >= MAX_UNFINISHED_INTERVALS;
    }

    /// Closes the windows that are due at `now`. If samples have been left out, no open window has results.
    pub(crate) fn close_windows(&mut self, now: i64) {
        self.report_skipped_samples();
        self.unfinished_intervals += 1;
        self.send(AggregatorJob::CloseWindows(now));
    }

    /// Makes the thread run `call` once it has observed the samples so far.
    pub(crate) fn with_guest(&mut self, call: AggregatorCall) {
        self.report_skipped_samples();
        self.send(AggregatorJob::Call(call));
    }

    /// Sends the gathered samples to an aggregator with windows, and tells it if any have been left out.
    fn report_skipped_samples(&mut self) {
        self.send_gathered_samples();
        if std::mem::take(&mut self.is_skipping) {
            self.send(AggregatorJob::Call(Box::new(|guest, _| guest.mark_incomplete("the module is behind"))));
        }
    }

    fn count_skipped_interval(&mut self) {
        let before = self.skipped_intervals;
        self.skipped_intervals += 1;
        if ccrt_system::is_worth_logging(before, self.skipped_intervals) {
            let skipped = self.skipped_intervals;
            tracing::error!("module {}: it is behind; {skipped} intervals have no results so far", self.name());
        }
    }

    /// Takes the thread's reports, and returns the results of the oldest finished interval if there is one.
    pub(crate) fn next_results(&mut self) -> Option<IntervalResults> {
        while self.results.is_empty()
            && let Ok(report) = self.reports.try_recv()
        {
            self.waiting_bytes -= report.bytes;
            self.status = report.status;
            if let Some(results) = report.results {
                self.unfinished_intervals -= 1;
                self.results = results.into();
            }
        }
        self.results.pop_front()
    }

    /// Returns true if no results are to come.
    pub(crate) fn is_idle(&self) -> bool {
        self.unfinished_intervals == 0 && self.results.is_empty()
    }

    /// Forgets series that the router's table has retired.
    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        self.send_gathered_samples();
        self.exporter.retire(series);
    }

    /// Makes the thread forget the series that have had no message since the previous call.
    pub(crate) fn retire_idle(&mut self) {
        self.send_gathered_samples();
        self.send(AggregatorJob::RetireIdle);
    }

    /// Returns the guest's status as of the latest report. Skipped intervals count as failed.
    pub(crate) fn status(&self) -> PartStatus {
        let mut status = self.status.clone();
        *status.counts.entry("failed".into()).or_default() += self.skipped_intervals;
        if self.is_skipping || self.unfinished_intervals > 1 {
            status.failure.get_or_insert_with(|| "it is behind".into());
        }
        status
    }

    /// Ends the thread. If it is idle, this waits until `deadline` at the latest for its guest to leave its state.
    pub(crate) fn finish(self, deadline: Instant) {
        if !self.is_idle() {
            let unfinished = self.unfinished_intervals;
            tracing::error!("module {}: {unfinished} intervals have no results, because it didn't finish", self.name());
            return;
        }
        drop(self.jobs);
        while self.reports.recv_timeout(deadline.saturating_duration_since(Instant::now())).is_ok() {}
    }

    fn send_gathered_samples(&mut self) {
        if self.exporter.gathered().is_empty() {
            return;
        }
        let batch = self.exporter.take();
        self.waiting_bytes += batch.bytes();
        self.has_sent_samples = true;
        self.send(AggregatorJob::Observe(Box::new(batch)));
    }

    fn send(&self, job: AggregatorJob) {
        // A thread that has ended by a panic gives no more reports, and so is treated like one that is blocked.
        let _ = self.jobs.send(job);
    }
}

/// The thread's side of an [`AggregatorThread`].
struct AggregatorRunner {
    name: String,
    instance: ModuleInstance<GuestAggregator>,
    table: SeriesTable,
    batch: Batch,
    importer: BatchImporter,
}

impl AggregatorRunner {
    fn run(mut self, jobs: Receiver<AggregatorJob>, reports: &Sender<AggregatorReport>, router: &RouterSender) {
        for job in jobs {
            let report = self.handle(job);
            let has_results = report.results.is_some();
            if reports.send(report).is_err() {
                return;
            }
            // The other reports can wait until the router wakes for another reason.
            if has_results {
                router.wake();
            }
        }
    }

    fn handle(&mut self, job: AggregatorJob) -> AggregatorReport {
        let mut bytes = 0;
        let mut results = None;
        match job {
            AggregatorJob::Observe(samples) => {
                bytes = samples.bytes();
                self.observe(&samples);
            }
            AggregatorJob::Finish(interval) => {
                let messages = self.instance.finish_interval(interval.start_time, interval.end_time);
                results = Some(vec![IntervalResults { start_time: interval.start_time, messages }]);
            }
            AggregatorJob::CloseWindows(now) => results = Some(self.instance.close_windows(now, &mut self.table)),
            AggregatorJob::Call(call) => {
                if let Some(guest) = self.instance.guest() {
                    call(guest, &mut self.table);
                }
            }
            AggregatorJob::Discard => self.instance.discard_interval(),
            AggregatorJob::Replace(instance) => self.instance = *instance,
            AggregatorJob::RetireIdle => {
                let retired = self.table.retire_idle();
                self.retire(&retired);
            }
        }
        AggregatorReport { bytes, results, status: guest_status(&self.name, &self.instance) }
    }

    fn observe(&mut self, samples: &PortableBatch) {
        self.importer.import(samples, &mut self.table, &mut self.batch, &mut Vec::new());
        if let Some(guest) = self.instance.guest() {
            guest.observe(self.batch.rows(), &self.batch, &self.table);
        }
        self.batch.clear();
        let retired = self.table.trim();
        self.retire(&retired);
    }

    fn retire(&mut self, series: &[SeriesId]) {
        if let Some(guest) = self.instance.guest() {
            guest.retire(series);
        }
    }
}
