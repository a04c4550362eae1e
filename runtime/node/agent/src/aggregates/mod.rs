//! Derives messages from each interval's samples, as the list in the configuration key `interval_aggregates` says.
//!
//! An *aggregate* is one entry of the list, and an *aggregator* is a WebAssembly module that computes one or more
//! aggregates. The built-in aggregator runs on the router's thread, and each of a site's modules on a thread of its
//! own. An aggregator groups samples by the interval in which they arrive, or else by [`windowed`] timestamps.

mod config;
mod origin;
mod running;
mod windowed;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Row, SeriesId, SeriesTable};
use ccrt_sandbox::IntervalResults;

use self::config::AggregatorInstance;
pub(crate) use self::config::{PlannedAggregates, RawAggregateConfig};
pub(crate) use self::origin::MessageOrigin;
use self::running::RunningAggregator;
use self::windowed::WindowedAggregates;
use crate::isolation::ModuleThreadOptions;
use crate::schedule::Interval;

/// All running aggregators of the router, which observe each interval's messages and give results after its end.
#[derive(Default)]
pub(crate) struct IntervalAggregates {
    /// The aggregators that group samples by their arrival.
    by_arrival: Vec<RunningAggregator>,
    /// The aggregators that a reload has removed, until they have given the results of their last intervals.
    removed: Vec<RunningAggregator>,
    /// The aggregators of a reload, which take over when the interval in progress ends.
    next: Option<(Vec<AggregatorInstance>, ModuleThreadOptions)>,
    by_window: WindowedAggregates,
    /// True if an aggregator's results wait for those of the aggregators before it.
    pub(crate) keeps_order: bool,
}

impl IntervalAggregates {
    /// Makes a set without aggregators. Open windows are kept over a stop in `windows_file`, if that is given.
    pub(crate) fn new(windows_file: Option<PathBuf>) -> Self {
        Self { by_window: WindowedAggregates::new(windows_file), ..Self::default() }
    }

    /// Switches to `planned`. An interval ends with the aggregators that it began with, if it began with any.
    pub(crate) fn replace(
        &mut self,
        planned: PlannedAggregates,
        options: &ModuleThreadOptions,
        table: &mut SeriesTable,
    ) -> Result<(), ConfigError> {
        self.by_window.replace(planned.by_window, options, table, ccrt_system::now())?;
        if self.by_arrival.is_empty() {
            return self.switch_to(planned.by_arrival, options);
        }
        self.next = Some((planned.by_arrival, options.clone()));
        Ok(())
    }

    fn switch_to(
        &mut self,
        planned: Vec<AggregatorInstance>,
        options: &ModuleThreadOptions,
    ) -> Result<(), ConfigError> {
        self.removed.append(&mut self.by_arrival);
        for aggregator in planned {
            let name = aggregator.name();
            let is_same = |old: &RunningAggregator| old.name == name && old.has_thread() == aggregator.is_module;
            let running = match self.removed.iter().position(is_same) {
                Some(position) => {
                    let mut running = self.removed.remove(position);
                    running.replace(aggregator.instance);
                    running
                }
                None => RunningAggregator::start(aggregator, options)?,
            };
            self.by_arrival.push(running);
        }
        Ok(())
    }

    /// Returns every aggregator that may still give results, in the order of those results.
    fn all_mut(&mut self) -> impl Iterator<Item = &mut RunningAggregator> {
        self.removed.iter_mut().chain(&mut self.by_arrival).chain(self.by_window.running_mut())
    }

    /// Returns true if any aggregator runs, or will from the next interval on.
    pub(crate) fn wants_samples(&self) -> bool {
        !self.by_arrival.is_empty() || !self.by_window.is_empty() || self.next.is_some()
    }

    /// Returns true if any aggregator sees received messages.
    pub(crate) fn includes_received(&self) -> bool {
        self.by_arrival.iter().chain(self.by_window.running()).any(|aggregator| aggregator.includes_received)
    }

    /// Shows the aggregators the messages that the rules have kept, and those that they have `dropped`.
    pub(crate) fn observe(&mut self, origin: MessageOrigin, batch: &Batch, dropped: &[Row], table: &SeriesTable) {
        let rows = batch.rows().chain(dropped.iter().copied());
        for aggregator in self.by_arrival.iter_mut().chain(self.by_window.running_mut()) {
            aggregator.observe(origin, rows.clone(), batch, table);
        }
    }

    /// Ends `interval` and begins the next. The results come from [`next_results`](Self::next_results).
    pub(crate) fn end_interval(&mut self, interval: Interval) {
        for aggregator in &mut self.by_arrival {
            aggregator.end_interval(interval);
        }
        if let Some((planned, options)) = self.next.take()
            && let Err(error) = self.switch_to(planned, &options)
        {
            tracing::error!("not all of the new interval_aggregates run: {error}");
        }
    }

    /// Returns the time until a window closes, or `None` if no aggregator has windows.
    pub(crate) fn time_until_closing(&self) -> Option<Duration> {
        if self.by_window.is_empty() { None } else { self.by_window.time_until_closing(ccrt_system::now()) }
    }

    /// Returns the present time if a window is due, which the caller must pass to [`close_windows`](Self::close_windows)
    /// behind the messages so far.
    pub(crate) fn take_due_windows(&mut self) -> Option<i64> {
        if self.by_window.is_empty() {
            return None;
        }
        let now = ccrt_system::now();
        if self.by_window.take_due(now) { Some(now) } else { None }
    }

    /// Closes the windows that are due at `now`, in nanoseconds since 1970. With `i64::MAX`, that is all of them.
    pub(crate) fn close_windows(&mut self, now: i64, table: &mut SeriesTable) {
        self.by_window.close_windows(now, table);
    }

    /// Returns the results of one aggregator for one interval with their origin, or `None` if none are ready.
    pub(crate) fn next_results(&mut self) -> Option<(MessageOrigin, IntervalResults)> {
        let keeps_order = self.keeps_order;
        for aggregator in self.all_mut() {
            if let Some(results) = aggregator.next_results() {
                return Some(results);
            }
            if keeps_order && !aggregator.is_idle() {
                return None;
            }
        }
        self.removed.retain(|aggregator| !aggregator.is_idle());
        self.by_window.remove_finished();
        None
    }

    /// Returns true if no results of an ended interval are still to come.
    pub(crate) fn is_idle(&self) -> bool {
        self.removed.iter().chain(&self.by_arrival).chain(self.by_window.running()).all(RunningAggregator::is_idle)
    }

    /// Returns the status of each aggregator.
    pub(crate) fn status(&self) -> Vec<PartStatus> {
        self.by_arrival.iter().chain(self.by_window.current()).map(RunningAggregator::status).collect()
    }

    /// Forgets series that the series table has retired (evicted), since their ids will be reused.
    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        for aggregator in self.all_mut() {
            aggregator.retire(series);
        }
    }

    /// Makes the modules' threads forget the series that have had no message since the previous call.
    pub(crate) fn retire_idle(&mut self) {
        for aggregator in self.all_mut() {
            aggregator.retire_idle();
        }
    }

    /// Saves the open windows, ends the modules' threads, and logs the intervals that they haven't finished. Idle ones
    /// get until `deadline`.
    pub(crate) fn finish(&mut self, table: &mut SeriesTable, deadline: Instant) {
        for aggregator in self.removed.drain(..).chain(self.by_arrival.drain(..)) {
            aggregator.finish(deadline);
        }
        self.by_window.finish(table, deadline);
    }
}
