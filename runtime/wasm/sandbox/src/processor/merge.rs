//! Writes the results of one chunk, in the order of its input.
//!
//! A chunk's rows were spread over the host's plans and the guest's two tiers. Each tier returns its results in the
//! order of its own input, so one walk over the chunk can take each row's results from the tier that handled the row.
//!
//! The `write_` functions handle one input row each. They write all of its results, or none and return the reason.
//!
//! A *guest* is a running WebAssembly module. A *chunk* is the run of a batch's rows that is sent to it together. A
//! *plan* is a guest's decision for all messages of one series. A *tier* is an interface through which a guest gets
//! messages: `numbers` as rows of id, time and value, and `messages` whole, with all their text. The second argument of
//! `emit` is true for a row that is dropped.

use std::iter::Peekable;
use std::vec::IntoIter;

use ccrt_message::{Row, RowValues, SeriesMap};

use super::output::{FREE_GROWTH_BYTES, ProcessorOutput};
use super::plans::SeriesPlan;
use super::rewrite::SeriesRewrite;
use crate::bindings::messages::Outcome;
use crate::bindings::{numbers, types as wit};
use crate::supervisor::GuestSupervisor;

/// The merger that puts the results of the guest's tiers for one chunk back into the order of the input.
pub(super) struct TierResultMerger<'a> {
    guest: &'a mut GuestSupervisor,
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

impl<'a> TierResultMerger<'a> {
    pub(super) fn new(guest: &'a mut GuestSupervisor, numbers: numbers::Output, outcomes: Vec<Outcome>) -> Self {
        Self {
            guest,
            number_rows: numbers.rows,
            number_origins: numbers.origins,
            number_failures: numbers.failures.into_iter().peekable(),
            message_outcomes: outcomes.into_iter(),
            next_number_input: 0,
            next_number_output: 0,
        }
    }

    /// Writes the results of each row in `chunk`, and applies the configuration key `on_error` to the rows that have
    /// failed.
    pub(super) fn merge(mut self, chunk: &[Row], plans: &mut SeriesMap<SeriesPlan>, output: &mut ProcessorOutput<'_>) {
        self.guest.registry().prefetch(&self.number_rows.ids, output.table);
        for &row in chunk {
            let length_before = output.batch.len();
            let result = match plans.entry(row.series) {
                SeriesPlan::Keep => {
                    output.emit(row, false);
                    Ok(())
                }
                SeriesPlan::Drop => {
                    output.emit(row, true);
                    Ok(())
                }
                SeriesPlan::Rewrite(rewrite) => write_rewritten(row, rewrite, output),
                SeriesPlan::Numbers { .. } => self.write_numbers_results(row, output),
                SeriesPlan::Messages => self.write_messages_results(row, output),
                SeriesPlan::Failed | SeriesPlan::Unknown | SeriesPlan::Listed => {
                    // The reason was logged when the plan failed.
                    output.fail_row_silently(self.guest, row);
                    continue;
                }
            };
            match result {
                // A message counts as dropped if it has added nothing to the batch.
                Ok(()) => self.guest.statistics.dropped += u64::from(output.batch.len() == length_before),
                Err(reason) => output.fail_row(self.guest, row, &reason),
            }
        }
    }

    /// Writes the output rows that the tier `numbers` has made from `row`. Without any, `row` is dropped.
    #[inline]
    fn write_numbers_results(&mut self, row: Row, output: &mut ProcessorOutput<'_>) -> Result<(), String> {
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
        let columns = &self.number_rows;
        match output_indices.len() {
            0 => {
                output.emit(row, true);
                return Ok(());
            }
            // The usual single result is checked as it is written.
            1 => {}
            // Several results are all checked before the first is written.
            count => {
                for index in output_indices.clone() {
                    self.guest.registry().check_row(columns.ids[index], columns.values[index])?;
                }
                output.count_growth(count * size_of::<Row>(), self.guest)?;
            }
        }

        for index in output_indices {
            let (entry, number) = self.guest.registry().check_row(columns.ids[index], columns.values[index])?;
            let series = output.table.resolve(&mut entry.handle);
            output
                .emit(Row { series, time: columns.times[index], values: RowValues::Number(number) }, entry.is_dropped);
        }
        Ok(())
    }

    /// Carries out the outcome that the tier `messages` has returned for `row`.
    fn write_messages_results(&mut self, row: Row, output: &mut ProcessorOutput<'_>) -> Result<(), String> {
        match self.message_outcomes.next() {
            Some(Outcome::Keep) | None => output.emit(row, false),
            Some(Outcome::Drop) => output.emit(row, true),
            Some(Outcome::Replace(replacements)) if replacements.is_empty() => output.emit(row, true),
            Some(Outcome::Replace(replacements)) => self.write_replacements(row, replacements, output)?,
            Some(Outcome::Failed(reason)) => return Err(reason),
        }
        Ok(())
    }

    /// Validates and writes the messages that take the place of `row`.
    fn write_replacements(
        &mut self,
        row: Row,
        replacements: Vec<wit::Message>,
        output: &mut ProcessorOutput<'_>,
    ) -> Result<(), String> {
        let importer = &mut self.guest.registry().importer;
        let replacements: Vec<_> =
            replacements.into_iter().map(|message| importer.import_message(message)).collect::<Result<_, _>>()?;

        // Measuring the original copies it, which small results can do without.
        let new_size: usize = replacements.iter().map(|imported| imported.message.size()).sum();
        if new_size > FREE_GROWTH_BYTES {
            let old_size = output.batch.message(row, output.table).size();
            output.count_growth(new_size.saturating_sub(old_size), self.guest)?;
        }

        for imported in &replacements {
            let new_row = output.batch.row_for(&imported.message, output.table);
            output.emit(new_row, imported.is_dropped);
        }
        Ok(())
    }
}

/// Writes `row` with the series and the value that `rewrite` gives it.
#[inline]
fn write_rewritten(row: Row, rewrite: &mut SeriesRewrite, output: &mut ProcessorOutput<'_>) -> Result<(), String> {
    let row_values = match &rewrite.conversion {
        Some(conversion) => conversion.apply(row.values, output.batch).ok_or("the scaled value isn't finite")?,
        None => row.values,
    };
    let series = output.table.resolve(&mut rewrite.target);
    output.emit(Row { series, time: row.time, values: row_values }, rewrite.is_dropped);
    Ok(())
}
