//! Runs a processor on batches.
//!
//! Rows go in runs. For each run the host gets the plans that it lacks, sends the guest what those
//! plans ask for, and only then writes the results, in the order of the input. So after a fault
//! nothing of the run is written, and it can be tried again row by row.

mod merge;
mod plans;
mod rewrite;

use std::time::Duration;

use ccrt_config::ConfigError;
use ccrt_message::{Batch, Row, RowValues, SeriesId, SeriesMap, SeriesTable};

use self::merge::Merger;
use self::plans::Plan;
use crate::bindings::{messages, numbers, types as wit};
use crate::convert::message_to_wit;
use crate::fault::Fault;
use crate::supervisor::{RUN, Supervisor};
use crate::{GuestKind, GuestSettings, GuestStatistics, Module, OnError, Tier};

const DEFAULT_DEADLINE: Duration = Duration::from_secs(1);

/// A guest that keeps, drops, changes and adds messages. It belongs to one [`SeriesTable`].
pub struct GuestProcessor {
    guest: Supervisor,
    plans: SeriesMap<Plan>,
    whole_messages_only: bool,
    input: Vec<Row>,
    columns: wit::Columns,
}

/// Where the results of a batch go.
struct Output<'a> {
    table: &'a mut SeriesTable,
    batch: &'a mut Batch,
    dropped: &'a mut Vec<Row>,
    /// The bytes that the guest may still add to the batch.
    allowance: usize,
}

impl GuestProcessor {
    /// Starts `module`. Its warnings go to those of its configuration.
    pub fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        let guest = Supervisor::start(module, GuestKind::Processor, settings, DEFAULT_DEADLINE)?;
        Ok(Self {
            guest,
            plans: SeriesMap::default(),
            whole_messages_only: false,
            input: Vec::new(),
            columns: wit::Columns::empty(),
        })
    }

    /// Skips planning and sends every message whole, to compare a guest's tiers with each other.
    #[must_use]
    pub fn with_whole_messages_only(self) -> Self {
        Self { whole_messages_only: true, ..self }
    }

    /// What it has done so far.
    pub fn statistics(&self) -> GuestStatistics {
        self.guest.statistics()
    }

    /// Where the messages of a series are dealt with, if it has a plan.
    pub fn tier(&self, series: SeriesId) -> Option<Tier> {
        match self.plans.get(series)? {
            Plan::Unknown | Plan::Asked => None,
            Plan::Numbers { .. } => Some(Tier::Numbers),
            Plan::Messages => Some(Tier::Messages),
            _ => Some(Tier::Plan),
        }
    }

    /// The plan of a series in words, if it has one. Equal plans have equal words.
    pub fn describe_plan(&self, series: SeriesId) -> Option<String> {
        Some(match self.plans.get(series)? {
            Plan::Unknown | Plan::Asked => return None,
            Plan::Keep => "keep".into(),
            Plan::Drop => "drop".into(),
            Plan::Rewrite(rewrite) => rewrite.to_string(),
            Plan::Numbers { .. } => "numbers".into(),
            Plan::Messages => "messages".into(),
            Plan::Failed => "failed".into(),
        })
    }

    /// Replaces the messages of `batch` by their results. Those that the guest drops are appended
    /// to `dropped`, with cells that hold as long as the batch does.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable, dropped: &mut Vec<Row>) {
        let mut input = std::mem::take(&mut self.input);
        batch.take_rows(&mut input);
        self.guest.statistics.received += input.len() as u64;
        let mut output = Output { table, batch, dropped, allowance: self.guest.settings.limits.output };
        for run in input.chunks(RUN) {
            if run.len() == 1 || self.attempt(run, &mut output).is_err() {
                for &row in run.iter() {
                    self.isolate(row, &mut output);
                }
            }
        }
        self.input = input;
    }

    /// Forgets series that the table has retired, and tells the guest.
    pub fn retire(&mut self, series: &[SeriesId]) {
        let generation = self.guest.generation();
        let ids: Vec<u32> = series.iter().filter_map(|&series| self.plans.take(series).id_in(generation)).collect();
        self.guest.retire(&ids, |guest, ids| {
            guest.call(|exports| &exports.numbers, |numbers, store| numbers.call_retire(store, ids))
        });
    }

    /// One at a time, a fault costs one more deadline; halving the run would cost ten.
    fn isolate(&mut self, row: Row, output: &mut Output<'_>) {
        let was_fresh = self.guest.is_fresh();
        let result = match self.attempt(&[row], output) {
            Err(fault) if fault.may_be_a_leak(was_fresh) => self.attempt(&[row], output),
            result => result,
        };
        if let Err(fault) = result {
            let plan = self.plans.entry(row.series);
            if matches!(plan, Plan::Unknown) && fault.is_repeatable() {
                *plan = Plan::Failed;
            }
            give_up(&mut self.guest, row, (fault != Fault::Suspended).then_some(&fault), output);
        }
    }

    fn attempt(&mut self, run: &[Row], output: &mut Output<'_>) -> Result<(), Fault> {
        let mut whole = Vec::new();
        if !self.gather(run, output, &mut whole) {
            self.plan(run, output.table)?;
            self.gather(run, output, &mut whole);
        }
        let numbers = self.send_numbers()?;
        let outcomes = self.send_messages(&whole)?;
        self.guest.statistics.as_numbers += self.columns.ids.len() as u64;
        self.guest.statistics.as_messages += whole.len() as u64;
        Merger::new(&mut self.guest, numbers, outcomes).merge(run, &mut self.plans, output);
        self.guest.registry().settle();
        self.guest.mark_used();
        Ok(())
    }

    /// Collects what goes to the guest. Returns false if a plan is missing.
    fn gather(&mut self, run: &[Row], output: &Output<'_>, whole: &mut Vec<wit::Message>) -> bool {
        self.columns.clear();
        whole.clear();
        let current = self.guest.generation();
        for row in run {
            match (self.plans.get(row.series), row.cell) {
                (Some(&Plan::Numbers { id, generation }), RowValues::Number(value)) if generation == current => {
                    self.columns.push(id, row.time, value)
                }
                (None | Some(Plan::Unknown | Plan::Asked | Plan::Numbers { .. }), _) => return false,
                (Some(Plan::Messages), cell) => {
                    whole.push(message_to_wit(output.table.get(row.series), output.batch.values(cell), row.time))
                }
                _ => {}
            }
        }
        true
    }

    fn send_numbers(&mut self) -> Result<numbers::Output, Fault> {
        let columns = &self.columns;
        let count = self.columns.ids.len() as u32;
        if count == 0 {
            return Ok(numbers::Output { rows: wit::Columns::empty(), origins: Vec::new(), failures: Vec::new() });
        }
        let mut result =
            self.guest.call(|exports| &exports.numbers, |numbers, store| numbers.call_process(store, columns))?;
        result.failures.sort_by_key(|failure| failure.row);
        result.failures.dedup_by_key(|failure| failure.row);
        let broken = if result.rows.length() != Some(result.origins.len()) {
            "its columns and origins differ in length"
        } else if !result.origins.is_sorted() {
            "its origins decrease"
        } else if result.origins.last().max(result.failures.last().map(|failure| &failure.row)) >= Some(&count) {
            "it names an input row that doesn't exist"
        } else {
            return Ok(result);
        };
        Err(self.guest.fail(Fault::Contract(broken)))
    }

    fn send_messages(&mut self, whole: &[wit::Message]) -> Result<Vec<messages::Outcome>, Fault> {
        if whole.is_empty() {
            return Ok(Vec::new());
        }
        self.guest.ready()?;
        let outcomes =
            self.guest.call(|exports| &exports.messages, |messages, store| messages.call_process(store, whole))?;
        if outcomes.len() == whole.len() {
            Ok(outcomes)
        } else {
            Err(self.guest.fail(Fault::Contract("it must return one outcome per message")))
        }
    }
}

/// Applies `on_error` to one message. Without a reason, the log has had it already.
#[cold]
fn give_up(guest: &mut Supervisor, row: Row, reason: Option<&impl std::fmt::Display>, output: &mut Output<'_>) {
    guest.statistics.failed += 1;
    if let Some(reason) = reason {
        report(guest, "a message", output.table.get(row.series), reason);
    }
    if guest.settings.on_error == OnError::Pass {
        output.batch.push(row);
    }
}

fn report(guest: &mut Supervisor, what: &str, series: &ccrt_message::Series, reason: &dyn std::fmt::Display) {
    use crate::bindings::log::Level;
    match guest.settings.on_error {
        OnError::Pass => guest.log(Level::Warn, format_args!("passing {what} of {series} unchanged: {reason}")),
        OnError::Drop => guest.log(Level::Error, format_args!("dropping {what} of {series}: {reason}")),
    }
}
