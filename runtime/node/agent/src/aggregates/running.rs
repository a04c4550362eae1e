//! One running aggregator, whichever thread it runs on.
//!
//! An *aggregator* is a WebAssembly module that derives messages from each interval's samples. The built-in one can't
//! block and runs on the router's thread, and each of a site's modules has a thread of its own.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::Instant;

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Row, SeriesId, SeriesTable};
use ccrt_pipeline::guest_status;
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::{GuestAggregator, IntervalResults, SavedWindows};

use super::config::AggregatorInstance;
use super::origin::MessageOrigin;
use crate::isolation::{AggregatorThread, ModuleThreadOptions};
use crate::schedule::Interval;

/// The place where an aggregator's guest runs.
enum AggregatorPlacement {
    /// The guest runs on the router's thread. Its results wait here until they are taken.
    Inline {
        instance: Box<ModuleInstance<GuestAggregator>>,
        results: VecDeque<IntervalResults>,
    },
    Thread(Box<AggregatorThread>),
}

/// An aggregator that observes the router's messages. No method waits for a module, unless it takes a deadline.
pub(super) struct RunningAggregator {
    /// The name under which the status is shown.
    pub(super) name: String,
    /// True if the aggregator sees received messages as well as collected ones.
    pub(super) includes_received: bool,
    has_windows: bool,
    placement: AggregatorPlacement,
    /// The number of late samples when the last results were taken.
    late_samples: u64,
}

impl RunningAggregator {
    pub(super) fn start(planned: AggregatorInstance, options: &ModuleThreadOptions) -> Result<Self, ConfigError> {
        let name = planned.name();
        let AggregatorInstance { instance, includes_received, is_module } = planned;
        let has_windows = instance.settings().window.is_some();
        let placement = if is_module {
            AggregatorPlacement::Thread(Box::new(AggregatorThread::start(name.clone(), instance, options)?))
        } else {
            AggregatorPlacement::Inline { instance: Box::new(instance), results: VecDeque::new() }
        };
        Ok(Self { name, includes_received, has_windows, placement, late_samples: 0 })
    }

    /// Goes on with a reload's `next` instance of the same name. Call this between two intervals.
    ///
    /// A module keeps its thread, so its new instance starts with the state that the old one leaves.
    pub(super) fn replace(&mut self, next: ModuleInstance<GuestAggregator>) {
        match &mut self.placement {
            AggregatorPlacement::Inline { instance, .. } => **instance = next,
            AggregatorPlacement::Thread(thread) => thread.replace(next),
        }
    }

    pub(super) fn has_thread(&self) -> bool {
        matches!(self.placement, AggregatorPlacement::Thread(_))
    }

    /// Shows the aggregator `rows`, which belong to `batch`, if it sees messages of that `origin`.
    pub(super) fn observe(
        &mut self,
        origin: MessageOrigin,
        rows: impl Iterator<Item = Row> + Clone,
        batch: &Batch,
        table: &SeriesTable,
    ) {
        if !origin.is_seen_by_aggregator(self.includes_received) {
            return;
        }
        match &mut self.placement {
            AggregatorPlacement::Inline { instance, .. } => {
                if let Some(guest) = instance.guest() {
                    guest.observe(rows, batch, table);
                }
            }
            AggregatorPlacement::Thread(thread) => thread.observe(rows, batch, table),
        }
    }

    /// Ends `interval`. The results come from [`next_results`](Self::next_results).
    pub(super) fn end_interval(&mut self, interval: Interval) {
        match &mut self.placement {
            AggregatorPlacement::Inline { instance, results } => {
                let messages = instance.finish_interval(interval.start_time, interval.end_time);
                results.push_back(IntervalResults { start_time: interval.start_time, messages });
            }
            AggregatorPlacement::Thread(thread) => thread.end_interval(interval),
        }
    }

    /// Closes the windows that are due at `now`. The results come from [`next_results`](Self::next_results).
    pub(super) fn close_windows(&mut self, now: i64, table: &mut SeriesTable) {
        match &mut self.placement {
            AggregatorPlacement::Inline { instance, results } => results.extend(instance.close_windows(now, table)),
            AggregatorPlacement::Thread(thread) => thread.close_windows(now),
        }
    }

    /// Calls `call` with the guest and its series table, once the guest has seen the samples so far.
    pub(super) fn with_guest(
        &mut self,
        table: &mut SeriesTable,
        call: impl FnOnce(&mut GuestAggregator, &mut SeriesTable) + Send + 'static,
    ) {
        match &mut self.placement {
            AggregatorPlacement::Inline { instance, .. } => {
                if let Some(guest) = instance.guest() {
                    call(guest, table);
                }
            }
            AggregatorPlacement::Thread(thread) => thread.with_guest(Box::new(call)),
        }
    }

    /// Takes the open windows from the guest. `None` means that there is no guest, or that it is busy until `deadline`.
    pub(super) fn take_windows(&mut self, table: &mut SeriesTable, deadline: Instant) -> Option<SavedWindows> {
        let (sender, saved) = mpsc::channel();
        self.with_guest(table, move |guest, _| drop(sender.send(guest.take_windows())));
        saved.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()?
    }

    /// Returns the results of the oldest finished interval or window with their origin, or `None` if none are ready.
    pub(super) fn next_results(&mut self) -> Option<(MessageOrigin, IntervalResults)> {
        let results = match &mut self.placement {
            AggregatorPlacement::Inline { results, .. } => results.pop_front()?,
            AggregatorPlacement::Thread(thread) => thread.next_results()?,
        };
        match (self.includes_received, self.has_windows) {
            (true, true) => return Some((MessageOrigin::AggregatedOverHosts, results)),
            (true, false) => self.warn_of_late_samples(),
            (false, _) => {}
        }
        Some((MessageOrigin::Aggregated, results))
    }

    /// Warns, ever more rarely, that samples have counted for a later interval than that of their timestamp.
    fn warn_of_late_samples(&mut self) {
        let count = self.status().count("late");
        if ccrt_system::is_worth_logging(std::mem::replace(&mut self.late_samples, count), count) {
            tracing::warn!(
                "module {}: {count} late samples have counted for the wrong interval so far; to group samples by their \
                 timestamps, set \"window\" and \"grace\" in interval_aggregates",
                self.name
            );
        }
    }

    /// Returns true if no results are still to come.
    pub(super) fn is_idle(&self) -> bool {
        match &self.placement {
            AggregatorPlacement::Inline { results, .. } => results.is_empty(),
            AggregatorPlacement::Thread(thread) => thread.is_idle(),
        }
    }

    pub(super) fn status(&self) -> PartStatus {
        match &self.placement {
            AggregatorPlacement::Inline { instance, .. } => guest_status(&self.name, instance),
            AggregatorPlacement::Thread(thread) => thread.status(),
        }
    }

    /// Forgets series that the router's table has retired (evicted), since their ids will be reused.
    pub(super) fn retire(&mut self, series: &[SeriesId]) {
        match &mut self.placement {
            AggregatorPlacement::Inline { instance, .. } => {
                if let Some(guest) = instance.guest() {
                    guest.retire(series);
                }
            }
            AggregatorPlacement::Thread(thread) => thread.retire(series),
        }
    }

    /// Makes a module's thread forget the series that have had no message since the previous call.
    pub(super) fn retire_idle(&mut self) {
        if let AggregatorPlacement::Thread(thread) = &mut self.placement {
            thread.retire_idle();
        }
    }

    /// Ends a module's thread, and logs the intervals that it hasn't finished. An idle one gets until `deadline`.
    pub(super) fn finish(self, deadline: Instant) {
        if let AggregatorPlacement::Thread(thread) = self.placement {
            thread.finish(deadline);
        }
    }
}
