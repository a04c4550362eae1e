//! Runs a processor, which is a guest that keeps, drops, changes and adds messages.
//!
//! The guest is asked once for each series what should become of its messages. The answer is the series' *plan*. The
//! host carries out most plans by itself. The others send the messages to one of the guest's two slower tiers:
//! `numbers`, which gets columns of id, time and value, or `messages`, which gets each one with all its text.
//!
//! A batch is processed in *chunks* of rows. For each chunk the host
//!
//! 1. asks for the plans that it lacks ([`plans`]),
//! 2. sends the guest the rows that the plans ask for, in one call for each tier, and only then
//! 3. writes the results, in the order of the input ([`merge`]).
//!
//! After a fault nothing of the chunk has been written, so it can be tried again row by row.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends. A
//! series is *retired* when the series table forgets it, after which its id may be reused.

mod merge;
mod output;
mod plans;
mod rewrite;

use std::time::Duration;

use ccrt_config::ConfigError;
use ccrt_message::{Batch, Row, RowValues, SeriesId, SeriesMap, SeriesTable};

use self::merge::TierResultMerger;
use self::output::ProcessorOutput;
use self::plans::SeriesPlan;
use crate::bindings::{messages, numbers, types as wit};
use crate::convert::message_to_wit;
use crate::fault::GuestFault;
use crate::supervisor::{GuestSupervisor, MAX_ITEMS_PER_CALL};
use crate::{GuestKind, GuestSettings, GuestStatistics, Module, Tier};

/// The time that one call may take unless the configuration key `limits.call` is set.
const DEFAULT_DEADLINE: Duration = Duration::from_secs(1);

/// A running guest that keeps, drops, changes and adds messages.
///
/// A processor keeps state by series id, so it must always be used with the same [`SeriesTable`].
pub struct GuestProcessor {
    guest: GuestSupervisor,
    plans: SeriesMap<SeriesPlan>,
    /// `true` if the guest's tiers `plan` and `numbers` are bypassed.
    whole_messages_only: bool,
    /// The buffer for the input rows of a batch, which is kept for its memory.
    input_rows: Vec<Row>,
    /// The current chunk's input for the tier `numbers`.
    numbers_input: wit::Columns,
}

impl GuestProcessor {
    /// Starts `module` as a processor. The guest's warnings are added to those of its configuration.
    pub fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        Ok(Self {
            guest: GuestSupervisor::start(module, GuestKind::Processor, settings, DEFAULT_DEADLINE)?,
            plans: SeriesMap::default(),
            whole_messages_only: false,
            input_rows: Vec::new(),
            numbers_input: wit::Columns::empty(),
        })
    }

    /// Makes the processor skip planning and send every message whole, so that tests can compare a guest's tiers.
    #[must_use]
    pub fn with_whole_messages_only(self) -> Self {
        Self { whole_messages_only: true, ..self }
    }

    /// Returns the counts of what the guest has done since the start.
    pub fn statistics(&self) -> GuestStatistics {
        self.guest.statistics()
    }

    /// Returns the tier that handles the messages of `series`, or `None` if the series has no plan yet.
    pub fn tier(&self, series: SeriesId) -> Option<Tier> {
        match self.plans.get(series)? {
            SeriesPlan::Unknown | SeriesPlan::Listed => None,
            SeriesPlan::Keep | SeriesPlan::Drop | SeriesPlan::Rewrite(_) | SeriesPlan::Failed => Some(Tier::Plan),
            SeriesPlan::Numbers { .. } => Some(Tier::Numbers),
            SeriesPlan::Messages => Some(Tier::Messages),
        }
    }

    /// Returns the plan of `series` in words, or `None` if the series has no plan yet. Equal plans have equal words.
    pub fn describe_plan(&self, series: SeriesId) -> Option<String> {
        let description = match self.plans.get(series)? {
            SeriesPlan::Unknown | SeriesPlan::Listed => return None,
            SeriesPlan::Keep => "keep".into(),
            SeriesPlan::Drop => "drop".into(),
            SeriesPlan::Rewrite(rewrite) => rewrite.to_string(),
            SeriesPlan::Numbers { .. } => "numbers".into(),
            SeriesPlan::Messages => "messages".into(),
            SeriesPlan::Failed => "failed".into(),
        };
        Some(description)
    }

    /// Replaces the messages of `batch` by the guest's results for them.
    ///
    /// The messages that the guest drops are appended to `dropped`. Their values stay valid until `batch` is cleared.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable, dropped: &mut Vec<Row>) {
        let mut input = std::mem::take(&mut self.input_rows);
        batch.take_rows(&mut input);
        self.guest.statistics.received += input.len() as u64;

        let mut output = ProcessorOutput::new(table, batch, dropped, self.guest.settings.limits.output);
        for chunk in input.chunks(MAX_ITEMS_PER_CALL) {
            if chunk.len() > 1 && self.process_chunk(chunk, &mut output).is_ok() {
                continue;
            }
            // Row by row, a guest that loops on one row costs one more deadline. Halving the chunk would cost ten.
            for &row in chunk {
                self.process_alone(row, &mut output);
            }
        }
        self.input_rows = input;
    }

    /// Forgets series that the table has retired, and tells the guest about those that it has ids for.
    pub fn retire(&mut self, series: &[SeriesId]) {
        let generation = self.guest.generation();
        let mut guest_ids = Vec::new();
        for &table_id in series {
            if let Some(guest_id) = self.plans.take(table_id).guest_id_in(generation) {
                guest_ids.push(guest_id);
            }
        }
        self.guest.retire(&guest_ids, |guest, ids| {
            guest.call(|exports| &exports.numbers, |numbers, store| numbers.call_retire(store, ids))
        });
    }

    /// Processes one row by itself, so that a fault can be blamed on that row, to which the configuration key
    /// `on_error` then applies.
    fn process_alone(&mut self, row: Row, output: &mut ProcessorOutput<'_>) {
        let was_fresh = self.guest.is_fresh();
        let result = match self.process_chunk(&[row], output) {
            Err(fault) if fault.may_be_a_leak(was_fresh) => self.process_chunk(&[row], output),
            result => result,
        };
        let Err(fault) = result else { return };

        // If the fault came while planning and would come again, the guest isn't asked about this series any more.
        let plan = self.plans.entry(row.series);
        if matches!(plan, SeriesPlan::Unknown) && fault.is_repeatable() {
            *plan = SeriesPlan::Failed;
        }

        if fault == GuestFault::Suspended {
            // The suspension was logged when it began.
            output.fail_row_silently(&mut self.guest, row);
        } else {
            output.fail_row(&mut self.guest, row, &fault);
        }
    }

    /// Processes `chunk` and writes its results. After a fault, nothing has been written.
    fn process_chunk(&mut self, chunk: &[Row], output: &mut ProcessorOutput<'_>) -> Result<(), GuestFault> {
        // Usually every series has its plan, and then one pass over the chunk is enough.
        let mut messages_input = Vec::new();
        let has_all_plans = self.gather_tier_inputs(chunk, output, &mut messages_input);
        if !has_all_plans {
            self.plan_new_series(chunk, output.table)?;
            self.gather_tier_inputs(chunk, output, &mut messages_input);
        }

        let numbers_output = self.call_numbers_tier()?;
        let message_outcomes = self.call_messages_tier(&messages_input)?;
        self.guest.statistics.as_numbers += self.numbers_input.ids.len() as u64;
        self.guest.statistics.as_messages += messages_input.len() as u64;

        TierResultMerger::new(&mut self.guest, numbers_output, message_outcomes).merge(chunk, &mut self.plans, output);
        self.guest.registry().remove_released();
        self.guest.mark_used();
        Ok(())
    }

    /// Fills `numbers_input` and `messages_input` with the rows that go to the guest. Stops and returns `false` at the
    /// first row whose series has no plan that is valid for the current instance.
    fn gather_tier_inputs(
        &mut self,
        chunk: &[Row],
        output: &ProcessorOutput<'_>,
        messages_input: &mut Vec<wit::Message>,
    ) -> bool {
        self.numbers_input.clear();
        messages_input.clear();
        let current_generation = self.guest.generation();
        for row in chunk {
            match (self.plans.get(row.series), row.values) {
                (Some(&SeriesPlan::Numbers { guest_id, generation }), RowValues::Number(value))
                    if generation == current_generation =>
                {
                    self.numbers_input.push(guest_id, row.time, value);
                }
                (None | Some(SeriesPlan::Unknown | SeriesPlan::Listed | SeriesPlan::Numbers { .. }), _) => {
                    return false;
                }
                (Some(SeriesPlan::Messages), row_values) => {
                    let series = output.table.get(row.series);
                    messages_input.push(message_to_wit(series, output.batch.values(row_values), row.time));
                }
                (Some(SeriesPlan::Keep | SeriesPlan::Drop | SeriesPlan::Rewrite(_) | SeriesPlan::Failed), _) => {}
            }
        }
        true
    }

    /// Sends `numbers_input` to the guest. Returns well-formed output whose failures are sorted by row, one for each.
    fn call_numbers_tier(&mut self) -> Result<numbers::Output, GuestFault> {
        let input = &self.numbers_input;
        let input_count = input.ids.len() as u32;
        if input_count == 0 {
            return Ok(numbers::Output { rows: wit::Columns::empty(), origins: Vec::new(), failures: Vec::new() });
        }

        // The rows have ids of the current generation, so an instance is running.
        let mut output =
            self.guest.call(|exports| &exports.numbers, |numbers, store| numbers.call_process(store, input))?;
        output.failures.sort_by_key(|failure| failure.row);
        output.failures.dedup_by_key(|failure| failure.row);
        if let Err(broken_rule) = check_numbers_output(&output, input_count) {
            return Err(self.guest.fail(GuestFault::Contract(broken_rule)));
        }
        Ok(output)
    }

    /// Sends `input` to the guest, and returns one outcome for each message.
    fn call_messages_tier(&mut self, input: &[wit::Message]) -> Result<Vec<messages::Outcome>, GuestFault> {
        if input.is_empty() {
            return Ok(Vec::new());
        }
        self.guest.ensure_instance()?;
        let outcomes =
            self.guest.call(|exports| &exports.messages, |messages, store| messages.call_process(store, input))?;
        if outcomes.len() != input.len() {
            return Err(self.guest.fail(GuestFault::Contract("it must return one outcome per message")));
        }
        Ok(outcomes)
    }
}

/// Checks the rules of the interface that merging relies on. The failures in `output` must be sorted already.
fn check_numbers_output(output: &numbers::Output, input_count: u32) -> Result<(), &'static str> {
    if output.rows.row_count() != Some(output.origins.len()) {
        return Err("its columns and origins differ in length");
    }
    if !output.origins.is_sorted() {
        return Err("its origins decrease");
    }
    if output.origins.last().is_some_and(|&origin| origin >= input_count)
        || output.failures.last().is_some_and(|failure| failure.row >= input_count)
    {
        return Err("it names an input row that doesn't exist");
    }
    Ok(())
}
