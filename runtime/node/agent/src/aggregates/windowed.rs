//! Runs the aggregators that have the configuration key `window`, and carries their open windows over a reload and a
//! restart.
//!
//! A window is never reported from a part of its samples. After a reload, the old aggregators finish the windows that
//! have begun, and the new ones take the later windows. A stop saves the samples of the open windows. After a crash
//! those samples are gone, so the windows that began before the start have no results. All times are in nanoseconds
//! since 1970.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ccrt_config::ConfigError;
use ccrt_message::SeriesTable;
use ccrt_sandbox::{SavedWindows, WindowSettings};
use serde::{Deserialize, Serialize};

use super::config::AggregatorInstance;
use super::running::RunningAggregator;
use crate::isolation::ModuleThreadOptions;
use crate::saved_messages::{SavedSection, save_sections, take_sections};

/// The nanoseconds that an aggregator gets to take up its saved windows, from when it counts their last grace.
const RESUME_MARGIN: i64 = 500_000_000;

/// The header of one aggregator's section in the file of open windows. [`SavedWindows`] explains the times.
#[derive(Deserialize, Serialize)]
struct SavedWindowsHeader {
    aggregator: String,
    closed_until: Option<i64>,
    complete_from: i64,
    /// The conditions that have chosen the samples. `None` means that they aren't known.
    conditions: Option<Vec<String>>,
}

impl SavedWindowsHeader {
    /// Returns true if the aggregator `name` goes on with these windows. It may have another grace, which ends its name,
    /// unless one of `planned_names` fits exactly.
    fn is_for(&self, name: &str, planned_names: &[String]) -> bool {
        if planned_names.contains(&self.aggregator) {
            return self.aggregator == name;
        }
        let without_grace = |name| str::rsplit_once(name, '+').map(|(start, _)| start);
        without_grace(&self.aggregator) == without_grace(name)
    }

    /// Returns true if the saved samples include all that `conditions` choose.
    fn covers(&self, conditions: &[String]) -> bool {
        self.conditions.as_ref().is_none_or(|saved| conditions.iter().all(|condition| saved.contains(condition)))
    }
}

/// An aggregator with windows, and the times at which they close.
struct WindowedAggregator {
    running: RunningAggregator,
    settings: WindowSettings,
    conditions: Vec<String>,
    next_closing_time: i64,
    /// The time at which the last window of a replaced aggregator closes. `None` means that it isn't replaced.
    last_closing_time: Option<i64>,
    /// True once a replaced aggregator has been told to close its last window.
    has_closed_all: bool,
}

/// All aggregators with windows.
#[derive(Default)]
pub(super) struct WindowedAggregates {
    aggregators: Vec<WindowedAggregator>,
    /// The file of open windows. While the agent runs it has no sections, by which the next start recognizes a crash.
    /// `None` means that nothing is kept on disk.
    file: Option<PathBuf>,
    /// True once the first configuration has been applied.
    has_started: bool,
}

impl WindowedAggregates {
    pub(super) fn new(file: Option<PathBuf>) -> Self {
        Self { file, ..Self::default() }
    }

    /// Starts the `planned` aggregators at `now`. The running ones finish the windows that have begun.
    pub(super) fn replace(
        &mut self,
        planned: Vec<AggregatorInstance>,
        options: &ModuleThreadOptions,
        table: &mut SeriesTable,
        now: i64,
    ) -> Result<(), ConfigError> {
        for aggregator in self.aggregators.iter_mut().filter(|aggregator| aggregator.last_closing_time.is_none()) {
            aggregator.last_closing_time = Some(aggregator.settings.closing_time_before(now));
            aggregator.running.with_guest(table, move |guest, _| guest.end_windows_at(now));
        }

        // Without a file at the start, no earlier run has taken any samples.
        let is_reload = std::mem::replace(&mut self.has_started, true);
        let mut saved = if is_reload { Some(Vec::new()) } else { self.file.as_deref().and_then(take_saved_windows) };
        if !is_reload && !planned.is_empty() && saved.as_ref().is_some_and(Vec::is_empty) {
            tracing::warn!("the last run has saved no windows, so those that began before this start have no results");
        }
        let planned_names: Vec<_> = planned.iter().map(AggregatorInstance::name).collect();
        for aggregator in planned {
            let Some(settings) = aggregator.instance.settings().window else { continue };
            let conditions = aggregator.conditions();
            let mut running = RunningAggregator::start(aggregator, options)?;
            if let Some(saved) = &mut saved {
                let sections = saved.extract_if(.., |section| {
                    section.header.is_for(&running.name, &planned_names) && section.header.covers(&conditions)
                });
                let windows = join_sections(sections, now);
                running.with_guest(table, move |guest, table| guest.resume_windows(&windows, table));
            }
            let mut next_closing_time = settings.next_closing_time(now);
            if !is_reload {
                // The windows that fell due while the agent was stopped close after one more grace.
                next_closing_time = next_closing_time.min(now.saturating_add(settings.grace + RESUME_MARGIN));
            }
            self.aggregators.push(WindowedAggregator {
                running,
                settings,
                conditions,
                next_closing_time,
                last_closing_time: None,
                has_closed_all: false,
            });
        }

        for SavedSection { header, messages } in saved.iter().flatten().filter(|section| !section.messages.is_empty()) {
            tracing::warn!(
                "{}: its window, \"if\" or module has changed, so the {} samples of its open windows have no results",
                header.aggregator,
                messages.len()
            );
        }
        if !self.aggregators.is_empty() {
            self.write_file(&[]);
        }
        Ok(())
    }

    pub(super) fn running(&self) -> impl Iterator<Item = &RunningAggregator> {
        self.aggregators.iter().map(|aggregator| &aggregator.running)
    }

    pub(super) fn running_mut(&mut self) -> impl Iterator<Item = &mut RunningAggregator> {
        self.aggregators.iter_mut().map(|aggregator| &mut aggregator.running)
    }

    /// Returns the aggregators of the present configuration.
    pub(super) fn current(&self) -> impl Iterator<Item = &RunningAggregator> {
        let current = self.aggregators.iter().filter(|aggregator| aggregator.last_closing_time.is_none());
        current.map(|aggregator| &aggregator.running)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.aggregators.is_empty()
    }

    /// Returns the time from `now` until a window closes, or `None` if there is no aggregator.
    pub(super) fn time_until_closing(&self, now: i64) -> Option<Duration> {
        self.aggregators.iter().map(|aggregator| aggregator.time_until_closing(now)).min()
    }

    /// Returns true if a window is due at `now`, and then waits for the next ones. The caller must have it
    /// [closed](Self::close_windows).
    pub(super) fn take_due(&mut self, now: i64) -> bool {
        let is_due = self.time_until_closing(now) == Some(Duration::ZERO);
        if is_due {
            for aggregator in &mut self.aggregators {
                aggregator.next_closing_time = aggregator.settings.next_closing_time(now);
            }
        }
        is_due
    }

    /// Closes the windows that are due at `now`.
    pub(super) fn close_windows(&mut self, now: i64, table: &mut SeriesTable) {
        for aggregator in self.aggregators.iter_mut().filter(|aggregator| !aggregator.has_closed_all) {
            aggregator.running.close_windows(now, table);
            aggregator.has_closed_all = aggregator.last_closing_time.is_some_and(|time| time <= now);
        }
    }

    /// Ends the replaced aggregators that have given all their results.
    pub(super) fn remove_finished(&mut self) {
        self.aggregators.retain(|aggregator| !aggregator.has_closed_all || !aggregator.running.is_idle());
    }

    /// Saves the open windows for the next start, and ends the aggregators. Modules get until `deadline`.
    pub(super) fn finish(&mut self, table: &mut SeriesTable, deadline: Instant) {
        let has_aggregators = !self.aggregators.is_empty();
        let mut sections = Vec::new();
        for WindowedAggregator { mut running, conditions, has_closed_all, .. } in std::mem::take(&mut self.aggregators)
        {
            if !has_closed_all && let Some(saved) = running.take_windows(table, deadline) {
                let SavedWindows { closed_until, complete_from, samples } = saved;
                let header = SavedWindowsHeader {
                    aggregator: running.name.clone(),
                    closed_until,
                    complete_from,
                    conditions: Some(conditions),
                };
                sections.push(SavedSection { header, messages: samples });
            }
            running.finish(deadline);
        }
        let sample_count: usize = sections.iter().map(|section| section.messages.len()).sum();
        if has_aggregators && !self.write_file(&sections) && sample_count > 0 {
            tracing::warn!("the {sample_count} samples of open windows have no results, because they can't be saved");
        }
    }

    /// Replaces the file of open windows, and returns true if that has worked.
    fn write_file(&self, sections: &[SavedSection<SavedWindowsHeader>]) -> bool {
        let Some(file) = &self.file else { return false };
        save_sections(file, sections).inspect_err(|error| tracing::error!("can't save open windows: {error}")).is_ok()
    }
}

impl WindowedAggregator {
    /// Returns the time from `now` until a window closes. After the clock has been set back, that is zero.
    fn time_until_closing(&self, now: i64) -> Duration {
        match self.next_closing_time.saturating_sub(now) {
            remaining if remaining > self.settings.length => Duration::ZERO,
            remaining => Duration::from_nanos(remaining.try_into().unwrap_or(0)),
        }
    }
}

/// Reads and removes the file of open windows. `None` means that there is none.
fn take_saved_windows(file: &Path) -> Option<Vec<SavedSection<SavedWindowsHeader>>> {
    take_sections(file).unwrap_or_else(|error| {
        tracing::error!("can't go on with the open windows: {error}");
        Some(Vec::new())
    })
}

/// Joins the sections of one aggregator. There are two if the agent has stopped soon after a reload. Without any, only
/// the windows from `now` on are complete.
fn join_sections(sections: impl Iterator<Item = SavedSection<SavedWindowsHeader>>, now: i64) -> SavedWindows {
    let mut windows = SavedWindows { closed_until: None, complete_from: now, samples: Vec::new() };
    for SavedSection { header, messages } in sections {
        windows.closed_until = windows.closed_until.max(header.closed_until);
        windows.complete_from = windows.complete_from.min(header.complete_from);
        windows.samples.extend(messages);
    }
    windows
}
