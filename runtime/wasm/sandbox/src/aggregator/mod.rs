//! Runs an aggregator, which is a guest that derives messages from the samples of each interval.
//!
//! The guest is asked once for each series whether it *selects* that series ([`selection`]). The host keeps the samples of
//! the selected series until the interval ends, and only then sends them, so that a fresh instance can take over with
//! nothing lost. An interval with samples missing has no results, because they would be wrong.
//!
//! A sample counts for the interval in which it arrives. If the aggregator has [`windows`], a sample counts for the window
//! of its timestamp instead, and the guest gets each window as an interval. The agent and `test-guest` both group here.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends. A
//! series is *retired* when the series table forgets it, after which its id may be reused.

mod samples;
mod selection;
mod windows;

use std::time::Duration;

use ccrt_config::ConfigError;
use ccrt_message::{Batch, Message, Number, Row, RowValues, Series, SeriesId, SeriesTable, ValueRef};
use ccrt_system::is_worth_logging;

use self::samples::{HeldSample, IntervalSamples};
use self::selection::SeriesSelections;
use self::windows::{OpenWindows, SampleTiming};
pub use self::windows::{RawWindowConfig, SavedWindows, WindowSettings};
use crate::bindings::aggregate;
use crate::bindings::log::Level;
use crate::fault::GuestFault;
use crate::results::import_results;
use crate::supervisor::GuestSupervisor;
use crate::{GuestKind, GuestSettings, GuestStatistics, Module};

/// The time that one call may take unless the configuration key `limits.call` is set.
const DEFAULT_DEADLINE: Duration = Duration::from_secs(2);

/// The bytes of guest memory to allow for each sample. The configuration key `limits.memory`, divided by this, is the
/// most samples that an interval, or all open windows together, may have.
const BYTES_PER_SAMPLE: usize = 128;

const NANOSECONDS_PER_SECOND: i64 = 1_000_000_000;

/// The messages that an aggregator has derived from one interval or window.
pub struct IntervalResults {
    /// The beginning of the interval, in nanoseconds since 1970.
    pub start_time: i64,
    /// The guest's valid results.
    pub messages: Vec<Message>,
}

/// A running guest that derives messages from each interval's samples.
///
/// An aggregator keeps state by series id, so it must always be used with the same [`SeriesTable`].
pub struct GuestAggregator {
    guest: GuestSupervisor,
    selections: SeriesSelections,
    /// The samples of the interval in progress. It stays empty if there are `windows`.
    interval: IntervalSamples,
    windows: Option<OpenWindows>,
}

impl GuestAggregator {
    /// Starts `module` as an aggregator. The guest's warnings are added to those of its configuration.
    pub fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        let windows = settings.window.map(|window| OpenWindows::new(window, settings.context.now()));
        Ok(Self {
            guest: GuestSupervisor::start(module, GuestKind::Aggregator, settings, DEFAULT_DEADLINE)?,
            selections: SeriesSelections::default(),
            interval: IntervalSamples::default(),
            windows,
        })
    }

    /// Returns the counts of what the guest has done since the start.
    pub fn statistics(&self) -> GuestStatistics {
        self.guest.statistics()
    }

    /// Returns `true` if the guest has asked for the samples of `series`.
    pub fn has_selected(&self, series: SeriesId) -> bool {
        self.selections.index_of(series).is_some()
    }

    /// Keeps the samples of those `rows` whose series the guest selects. The rows belong to `batch`.
    pub fn observe(&mut self, rows: impl Iterator<Item = Row> + Clone, batch: &Batch, table: &SeriesTable) {
        self.follow_tables();
        let failure = self.selections.ask_about_new_series(rows.clone(), table, &mut self.guest).err();
        if let Some(fault) = failure {
            self.mark_incomplete(&fault.to_string());
        }

        let max_samples = self.guest.settings.limits.memory / BYTES_PER_SAMPLE;
        let now = if self.windows.is_some() { self.guest.settings.context.now() } else { 0 };
        for row in rows {
            let Some(index) = self.selections.index_of(row.series) else { continue };
            let number = match row.values {
                RowValues::Number(number) => Some(number),
                fields => number_in_value_field(table.without_host(row.series), batch.values(fields)),
            };
            let Some(number) = number else { continue };
            let sample = HeldSample { index, time: row.time, bits: number.to_bits() };
            match &mut self.windows {
                Some(windows) => {
                    let timing = windows.add(sample, now, max_samples);
                    if timing != SampleTiming::InTime {
                        self.report_untimely(timing, &table.get(row.series), now.saturating_sub(row.time));
                    }
                }
                None if self.interval.samples.len() < max_samples => self.interval.samples.push(sample),
                None => self.interval.mark_too_large(max_samples),
            }
        }
    }

    /// Ends the interval from `start` to `end`, in nanoseconds since 1970, and returns the guest's results for it.
    ///
    /// If the interval lacks samples or the guest fails, this logs the reason and returns no results.
    pub fn finish(&mut self, start: i64, end: i64) -> Vec<Message> {
        self.follow_tables();
        let mut interval = std::mem::take(&mut self.interval);
        // A sender's timestamps may be cut to whole seconds.
        let earliest_in_time = start.saturating_sub(start.rem_euclid(NANOSECONDS_PER_SECOND));
        self.guest.statistics.late +=
            interval.samples.iter().filter(|sample| sample.time < earliest_in_time).count() as u64;
        let results = self.aggregate(&interval, aggregate::Interval { start, end });

        interval.clear();
        self.interval = interval;
        self.selections.remove_retired(i64::MAX, &mut self.guest);
        results
    }

    /// Closes the windows whose grace has ended at `now`, in nanoseconds since 1970, and returns their results in order.
    /// With `i64::MAX`, that is all windows.
    pub fn close_windows(&mut self, now: i64) -> Vec<IntervalResults> {
        self.follow_tables();
        let mut results = Vec::new();
        while let Some((interval, samples)) = self.windows.as_mut().and_then(|windows| windows.close_next(now)) {
            results.push(IntervalResults { start_time: interval.start, messages: self.aggregate(&samples, interval) });
        }
        if let Some(windows) = &self.windows {
            self.selections.remove_retired(windows.closed_until(), &mut self.guest);
        }
        results
    }

    /// Notes that samples are missing, for `reason`. The interval in progress, or each open window, then has no results.
    pub fn mark_incomplete(&mut self, reason: &str) {
        match &mut self.windows {
            Some(windows) => windows.mark_incomplete(reason, self.guest.settings.context.now()),
            None => self.interval.incomplete_reason = Some(reason.to_owned()),
        }
    }

    /// Ends the interval in progress without showing the guest its samples.
    pub fn discard(&mut self) {
        self.interval.clear();
        self.selections.remove_retired(i64::MAX, &mut self.guest);
    }

    /// Leaves the windows that begin at `time` or later to another aggregator.
    pub fn end_windows_at(&mut self, time: i64) {
        if let Some(windows) = &mut self.windows {
            windows.end_at(time);
        }
    }

    /// Removes the samples of the open windows, and returns all that a successor needs to [resume](Self::resume_windows).
    pub fn take_windows(&mut self) -> Option<SavedWindows> {
        Some(self.windows.as_mut()?.take(|sample| self.selections.to_message(sample)))
    }

    /// Goes on with the windows of a predecessor. Call this before any other sample is observed.
    pub fn resume_windows(&mut self, saved: &SavedWindows, table: &mut SeriesTable) {
        let Some(windows) = &mut self.windows else { return };
        windows.resume(saved, self.guest.settings.context.now());
        let mut batch = Batch::default();
        for message in &saved.samples {
            batch.push_message(message, table);
        }
        self.observe(batch.rows(), &batch, table);

        // A table that a guest publishes is empty at a start, and `jobs` may be.
        if self.guest.tables().can_read() && batch.rows().any(|row| !self.has_selected(row.series)) {
            let reason = "with its tables as they are now, the guest doesn't select all saved samples";
            let latest_time = batch.rows().map(|row| row.time).max().unwrap_or(i64::MIN);
            if let Some(windows) = &mut self.windows {
                windows.mark_incomplete(reason, latest_time);
            }
        }
    }

    /// Forgets series that the table has retired. Their samples so far still count.
    pub fn retire(&mut self, series: &[SeriesId]) {
        self.selections.retire(series, self.held_until());
    }

    /// Returns a time that lies beyond all windows which hold samples.
    fn held_until(&self) -> i64 {
        self.windows.as_ref().map_or(i64::MIN, OpenWindows::held_until)
    }

    /// Lets the guest see the tables' newest rows, and ends the selections that have read a row which has changed.
    fn follow_tables(&mut self) {
        if let Some(changes) = self.guest.tables().refresh() {
            self.selections.end_outdated(&changes, self.held_until());
        }
    }

    /// Returns the guest's results for one interval, or logs why there are none.
    fn aggregate(&mut self, held: &IntervalSamples, interval: aggregate::Interval) -> Vec<Message> {
        let outcome = match &held.incomplete_reason {
            Some(reason) => Err(reason.clone()),
            None => self
                .guest
                .retry_after_leak(|guest| call_aggregate(guest, &mut self.selections, &held.samples, interval))
                .map_err(|fault| fault.to_string()),
        };
        self.guest.statistics.received += held.samples.len() as u64;
        self.guest.statistics.as_numbers += held.samples.len() as u64;
        outcome.unwrap_or_else(|reason| {
            self.guest.statistics.failed += 1;
            self.guest.log(Level::Error, format_args!("an interval has no results: {reason}"));
            Vec::new()
        })
    }

    /// Counts a sample that fits no open window, and logs it ever more rarely. `age` is in nanoseconds.
    #[cold]
    fn report_untimely(&mut self, timing: SampleTiming, series: &Series, age: i64) {
        let statistics = &mut self.guest.statistics;
        let count = if timing == SampleTiming::Late { &mut statistics.late } else { &mut statistics.early };
        *count += 1;
        let count = *count;
        if !is_worth_logging(count - 1, count) {
            return;
        }
        let seconds = age.unsigned_abs() as f64 / 1e9;
        let text = if timing == SampleTiming::Late {
            format!(
                "{count} late samples left out so far, such as one of {series} that was {seconds:.1} s old; raise \"grace\""
            )
        } else {
            format!(
                "{count} early samples left out so far, such as one of {series} that was {seconds:.0} s ahead of the clock"
            )
        };
        self.guest.log(Level::Warn, format_args!("{text}"));
    }
}

/// Returns the number in the field `value` of a message that has several fields.
fn number_in_value_field<'a>(series: &Series, values: impl Iterator<Item = ValueRef<'a>>) -> Option<Number> {
    match series.fields().zip(values).find(|((key, _), _)| *key == "value")? {
        (_, ValueRef::Number(number)) => Some(number),
        (_, ValueRef::Text(_)) => None,
    }
}

/// Sends one interval's samples to the guest, and returns its results.
fn call_aggregate(
    guest: &mut GuestSupervisor,
    selections: &mut SeriesSelections,
    samples: &[HeldSample],
    interval: aggregate::Interval,
) -> Result<Vec<Message>, GuestFault> {
    let columns = selections.columns_for_guest(samples, guest)?;
    let results = guest
        .call(|exports| &exports.aggregate, |aggregate, store| aggregate.call_aggregate(store, interval, &columns))?;
    import_results(guest, results)
}
