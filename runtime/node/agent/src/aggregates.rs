//! Derives messages from each interval's samples, as the list in the configuration key `interval_aggregates` says.
//!
//! An *aggregate* is one entry of the list, and an *aggregator* is a WebAssembly module that computes one or more
//! aggregates. The built-in aggregator runs on the router's thread, and each of a site's modules on a thread of its
//! own.

use std::collections::VecDeque;
use std::time::Instant;

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Row, SeriesId, SeriesTable};
use ccrt_pipeline::guest_status;

use crate::aggregates_config::{AggregatorInstance, PlannedAggregates};
use crate::isolation::{AggregatorThread, IntervalResults, ModuleThreadOptions};
use crate::schedule::Interval;

/// The source of a batch, which decides the aggregators that see it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum MessageOrigin {
    /// The batch comes from a collector. Every aggregator sees it.
    Collected,
    /// The batch comes from a receiver. Only aggregators with the configuration key `include_received` see it.
    Received,
    /// The batch holds the aggregators' own results. None of them sees it.
    Aggregated,
}

impl MessageOrigin {
    fn is_seen_by_aggregator(self, includes_received: bool) -> bool {
        match self {
            Self::Collected => true,
            Self::Received => includes_received,
            Self::Aggregated => false,
        }
    }
}

/// A site's aggregator on its thread, with the choice of messages that it sees.
struct ModuleAggregator {
    thread: AggregatorThread,
    /// True if the aggregator sees received messages as well as collected ones.
    includes_received: bool,
}

/// All running aggregators of the router, which observe each interval's messages and give results after its end.
#[derive(Default)]
pub(crate) struct IntervalAggregates {
    modules: Vec<ModuleAggregator>,
    builtin: Vec<AggregatorInstance>,
    /// The results of `builtin` that haven't been taken.
    builtin_results: VecDeque<IntervalResults>,
    /// The aggregators that a reload has removed, until they have given the results of their last intervals.
    removed: Vec<AggregatorThread>,
    /// The aggregators of a reload, which take over when the interval in progress ends.
    next: Option<(PlannedAggregates, ModuleThreadOptions)>,
    /// True if an aggregator's results wait for those of the aggregators before it.
    pub(crate) keeps_order: bool,
}

impl IntervalAggregates {
    /// Switches to `planned`. An interval ends with the aggregators that it began with, if it began with any.
    pub(crate) fn replace(
        &mut self,
        planned: PlannedAggregates,
        options: &ModuleThreadOptions,
    ) -> Result<(), ConfigError> {
        if self.modules.is_empty() && self.builtin.is_empty() {
            return self.switch_to(planned, options);
        }
        self.next = Some((planned, options.clone()));
        Ok(())
    }

    fn switch_to(&mut self, planned: PlannedAggregates, options: &ModuleThreadOptions) -> Result<(), ConfigError> {
        self.builtin = planned.builtin;
        self.removed.extend(self.modules.drain(..).map(|module| module.thread));
        for aggregator in planned.modules {
            let name = aggregator.name();
            // A module that stays keeps its thread, so its new instance starts with the state that the old one leaves.
            let thread = match self.removed.iter().position(|thread| thread.name() == name) {
                Some(position) => {
                    let mut thread = self.removed.remove(position);
                    thread.replace(aggregator.instance);
                    thread
                }
                None => AggregatorThread::start(name, aggregator.instance, options)?,
            };
            self.modules.push(ModuleAggregator { thread, includes_received: aggregator.includes_received });
        }
        Ok(())
    }

    /// Returns true if any aggregator runs, or will from the next interval on.
    pub(crate) fn wants_samples(&self) -> bool {
        !self.modules.is_empty() || !self.builtin.is_empty() || self.next.is_some()
    }

    /// Returns true if any aggregator sees received messages.
    pub(crate) fn includes_received(&self) -> bool {
        self.modules.iter().any(|module| module.includes_received)
            || self.builtin.iter().any(|aggregator| aggregator.includes_received)
    }

    /// Shows the aggregators the messages that the rules have kept, and those that they have `dropped`.
    pub(crate) fn observe(&mut self, origin: MessageOrigin, batch: &Batch, dropped: &[Row], table: &SeriesTable) {
        let rows = batch.rows().chain(dropped.iter().copied());
        for module in &mut self.modules {
            if origin.is_seen_by_aggregator(module.includes_received) {
                module.thread.observe(rows.clone(), batch, table);
            }
        }
        for aggregator in &mut self.builtin {
            if origin.is_seen_by_aggregator(aggregator.includes_received)
                && let Some(guest) = aggregator.instance.guest()
            {
                guest.observe(rows.clone(), batch, table);
            }
        }
    }

    /// Ends `interval` and begins the next. The results come from [`next_results`](Self::next_results).
    pub(crate) fn end_interval(&mut self, interval: Interval) {
        for module in &mut self.modules {
            module.thread.end_interval(interval);
        }
        for aggregator in &mut self.builtin {
            let messages = aggregator.instance.finish_interval(interval.start_time, interval.end_time);
            self.builtin_results.push_back(IntervalResults { start_time: interval.start_time, messages });
        }
        if let Some((planned, options)) = self.next.take()
            && let Err(error) = self.switch_to(planned, &options)
        {
            tracing::error!("not all of the new interval_aggregates run: {error}");
        }
    }

    /// Returns the results of one aggregator for one interval, or `None` if none are ready.
    pub(crate) fn next_results(&mut self) -> Option<IntervalResults> {
        for thread in self.removed.iter_mut().chain(self.modules.iter_mut().map(|module| &mut module.thread)) {
            if let Some(results) = thread.next_results() {
                return Some(results);
            }
            if self.keeps_order && !thread.is_idle() {
                return None;
            }
        }
        self.removed.retain(|thread| !thread.is_idle());
        self.builtin_results.pop_front()
    }

    /// Returns true if no results of an ended interval are still to come.
    pub(crate) fn is_idle(&self) -> bool {
        self.removed.iter().all(AggregatorThread::is_idle) && self.modules.iter().all(|module| module.thread.is_idle())
    }

    /// Returns the status of each aggregator.
    pub(crate) fn status(&self) -> Vec<PartStatus> {
        let mut parts: Vec<_> = self.modules.iter().map(|module| module.thread.status()).collect();
        for aggregator in &self.builtin {
            parts.push(guest_status(&aggregator.name(), &aggregator.instance));
        }
        parts
    }

    /// Forgets series that the series table has retired (evicted), since their ids will be reused.
    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        for thread in self.removed.iter_mut().chain(self.modules.iter_mut().map(|module| &mut module.thread)) {
            thread.retire(series);
        }
        for aggregator in &mut self.builtin {
            if let Some(guest) = aggregator.instance.guest() {
                guest.retire(series);
            }
        }
    }

    /// Makes the modules' threads forget the series that have had no message since the previous call.
    pub(crate) fn retire_idle(&mut self) {
        for module in &mut self.modules {
            module.thread.retire_idle();
        }
    }

    /// Ends the modules' threads, and logs the intervals that they haven't finished. Idle ones get until `deadline`.
    pub(crate) fn finish(&mut self, deadline: Instant) {
        for thread in self.removed.drain(..).chain(self.modules.drain(..).map(|module| module.thread)) {
            thread.finish(deadline);
        }
    }
}
