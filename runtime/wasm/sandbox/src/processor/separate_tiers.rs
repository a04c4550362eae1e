//! Sends a chunk's rows to a guest that lacks the interface `samples`, in one call of `numbers` and one of `messages`.
//!
//! A *guest* is a running WebAssembly module. A *chunk* is the run of a batch's rows that is sent to it together. A
//! *plan* is a guest's decision for all messages of a series. The tier `numbers` gets columns of id, time and value, and
//! the tier `messages` gets each message with all its text.

use std::iter::Peekable;
use std::vec::IntoIter;

use ccrt_message::{Row, RowValues};

use super::merge::{GuestResults, ReturnedResult, ReturnedSample, RowResultWriter};
use super::output::ProcessorOutput;
use super::plans::{PlanTable, SeriesPlan};
use crate::bindings::messages::Outcome;
use crate::bindings::{numbers, types as wit};
use crate::convert::message_to_wit;
use crate::fault::GuestFault;
use crate::supervisor::GuestSupervisor;

/// The rows of one chunk that go to the guest. The buffers are kept for their memory.
pub(super) struct SeparateTiersInput {
    numbers: wit::Columns,
    messages: Vec<wit::Message>,
}

impl SeparateTiersInput {
    pub(super) fn new() -> Self {
        Self { numbers: wit::Columns::empty(), messages: Vec::new() }
    }

    /// Collects the rows that go to the guest. Stops and returns `false` at the first row whose series has no plan that
    /// is valid for the instance of `current_generation`.
    pub(super) fn gather(
        &mut self,
        chunk: &[Row],
        plans: &PlanTable,
        current_generation: u32,
        output: &ProcessorOutput<'_>,
    ) -> bool {
        self.numbers.clear();
        self.messages.clear();
        for row in chunk {
            match (plans.get(row.series), row.values) {
                (&SeriesPlan::Numbers { guest_id, generation }, RowValues::Number(value))
                    if generation == current_generation =>
                {
                    self.numbers.push(guest_id, row.time, value);
                }
                (SeriesPlan::Unknown | SeriesPlan::Listed | SeriesPlan::Outdated | SeriesPlan::Numbers { .. }, _) => {
                    return false;
                }
                (SeriesPlan::Messages, row_values) => {
                    let series = output.table.get(row.series);
                    self.messages.push(message_to_wit(&series, output.batch.values(row_values), row.time));
                }
                (SeriesPlan::Keep | SeriesPlan::Drop | SeriesPlan::Rewrite(_) | SeriesPlan::Failed, _) => {}
            }
        }
        true
    }

    /// Sends the gathered rows to the guest, and returns its well-formed results.
    pub(super) fn send(&mut self, guest: &mut GuestSupervisor) -> Result<SeparateTiersResults, GuestFault> {
        let messages = std::mem::take(&mut self.messages);
        let numbers_output = call_numbers_tier(guest, &self.numbers)?;
        let message_outcomes = call_messages_tier(guest, &messages)?;
        guest.statistics.as_numbers += self.numbers.ids.len() as u64;
        guest.statistics.as_messages += messages.len() as u64;
        Ok(SeparateTiersResults {
            number_rows: numbers_output.rows,
            number_origins: numbers_output.origins,
            number_failures: numbers_output.failures.into_iter().peekable(),
            message_outcomes: message_outcomes.into_iter(),
            next_number_input: 0,
            next_number_output: 0,
        })
    }
}

/// The results of both tiers for one chunk, and the position up to which they have been written.
pub(super) struct SeparateTiersResults {
    /// The output rows of the tier `numbers`.
    number_rows: wit::Columns,
    /// For each of `number_rows`, the index of the row in that tier's input that it comes from. These never decrease.
    number_origins: Vec<u32>,
    /// The remaining input rows that the tier `numbers` has failed on, in order.
    number_failures: Peekable<IntoIter<numbers::Failure>>,
    /// The remaining outcomes of the tier `messages`, one for each of its input messages.
    message_outcomes: IntoIter<Outcome>,
    /// The index of the next row in the input of the tier `numbers`.
    next_number_input: u32,
    /// The index of the first of `number_rows` that hasn't been handled.
    next_number_output: usize,
}

impl SeparateTiersResults {
    /// Returns the guest's ids for the series of its output rows.
    pub(super) fn guest_ids(&self) -> impl Iterator<Item = u32> {
        self.number_rows.ids.iter().copied()
    }

    #[inline]
    fn sample_at(&self, index: usize) -> ReturnedSample {
        let columns = &self.number_rows;
        ReturnedSample { guest_id: columns.ids[index], time: columns.times[index], bits: columns.values[index] }
    }
}

impl GuestResults for SeparateTiersResults {
    #[inline]
    fn write_next_number(&mut self, writer: &mut RowResultWriter<'_, '_>) -> Result<(), String> {
        let input_index = self.next_number_input;
        let first_output = self.next_number_output;
        while self.number_origins.get(self.next_number_output) == Some(&input_index) {
            self.next_number_output += 1;
        }
        self.next_number_input += 1;
        if let Some(failure) = self.number_failures.next_if(|failure| failure.row == input_index) {
            return Err(failure.reason);
        }

        let output_indices = first_output..self.next_number_output;
        match output_indices.len() {
            0 => {
                writer.drop_input();
                Ok(())
            }
            1 => writer.write_sample(self.sample_at(first_output)),
            _ => writer.write_samples(output_indices.map(|index| self.sample_at(index))),
        }
    }

    fn write_next_message(&mut self, writer: &mut RowResultWriter<'_, '_>) -> Result<(), String> {
        match self.message_outcomes.next() {
            Some(Outcome::Keep) | None => writer.keep_input(),
            Some(Outcome::Drop) => writer.drop_input(),
            Some(Outcome::Replace(messages)) => writer.write_all(messages.into_iter().map(ReturnedResult::Message))?,
            Some(Outcome::Failed(reason)) => return Err(reason),
        }
        Ok(())
    }
}

/// Sends `input` to the guest. Returns well-formed output whose failures are sorted by row, one for each.
fn call_numbers_tier(guest: &mut GuestSupervisor, input: &wit::Columns) -> Result<numbers::Output, GuestFault> {
    let input_count = input.ids.len() as u32;
    if input_count == 0 {
        return Ok(numbers::Output { rows: wit::Columns::empty(), origins: Vec::new(), failures: Vec::new() });
    }

    // The rows have ids of the current generation, so an instance is running.
    let mut output = guest.call(|exports| &exports.numbers, |numbers, store| numbers.call_process(store, input))?;
    output.failures.sort_by_key(|failure| failure.row);
    output.failures.dedup_by_key(|failure| failure.row);
    if let Err(broken_rule) = check_numbers_output(&output, input_count) {
        return Err(guest.fail(GuestFault::Contract(broken_rule)));
    }
    Ok(output)
}

/// Sends `input` to the guest, and returns one outcome for each message.
fn call_messages_tier(guest: &mut GuestSupervisor, input: &[wit::Message]) -> Result<Vec<Outcome>, GuestFault> {
    if input.is_empty() {
        return Ok(Vec::new());
    }
    guest.ensure_instance()?;
    let outcomes = guest.call(|exports| &exports.messages, |messages, store| messages.call_process(store, input))?;
    if outcomes.len() != input.len() {
        return Err(guest.fail(GuestFault::Contract("it must return one outcome per message")));
    }
    Ok(outcomes)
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
