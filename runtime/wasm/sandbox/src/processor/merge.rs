//! Writes the results of one chunk, in the order of its input.
//!
//! A chunk's rows were spread over the host's plans and the guest's tiers. Each tier returns its results in the order of
//! its own input, so one walk over the chunk can take each row's results from the tier that handled the row.
//!
//! A *guest* is a running WebAssembly module. A *chunk* is the run of a batch's rows that is sent to it together. A
//! *plan* is a guest's decision for all messages of a series, and a *group* is the series that share one plan. A *tier*
//! is an interface through which a guest gets messages. The second argument of `emit` is true for a row that is dropped.

use ccrt_message::{Row, RowValues};

use super::edited::EditedSeriesCache;
use super::output::{FREE_GROWTH_BYTES, ProcessorOutput};
use super::plans::{PlanTable, SeriesPlan};
use super::rewrite::SeriesRewrite;
use crate::bindings::types as wit;
use crate::convert::ImportedMessage;
use crate::supervisor::GuestSupervisor;

/// The results that a guest has returned for one chunk. Each method handles the next row that went to the guest. It
/// writes all of that row's results, or none and returns the reason.
pub(super) trait GuestResults {
    /// Handles a row whose plan is `Numbers`.
    fn write_next_number(&mut self, writer: &mut RowResultWriter<'_, '_>) -> Result<(), String>;

    /// Handles a row whose plan is `Messages`.
    fn write_next_message(&mut self, writer: &mut RowResultWriter<'_, '_>) -> Result<(), String>;
}

/// A sample that a guest has returned, before it is validated.
#[derive(Clone, Copy)]
pub(super) struct ReturnedSample {
    /// The id of the sample's series in the guest's instance.
    pub(super) guest_id: u32,
    pub(super) time: i64,
    pub(super) bits: u64,
}

/// One of several results that a guest has returned for an input row, before it is validated.
pub(super) enum ReturnedResult {
    Sample(ReturnedSample),
    Message(wit::Message),
}

/// A valid result that waits until all results of its input row are known to be valid.
enum ValidatedResult {
    Row { row: Row, is_dropped: bool },
    Message(ImportedMessage),
}

/// The writer that validates a guest's results for one input row, and adds them to the output.
pub(super) struct RowResultWriter<'a, 'b> {
    pub(super) input: Row,
    /// The id under which the guest got the input row, if the row's plan is `Numbers`.
    numbers_id: Option<u32>,
    guest: &'a mut GuestSupervisor,
    edited: &'a mut EditedSeriesCache,
    output: &'a mut ProcessorOutput<'b>,
}

/// Writes the results of each row in `chunk`, and applies the configuration key `on_error` to the rows that have failed.
pub(super) fn merge_results(
    chunk: &[Row],
    mut results: impl GuestResults,
    plans: &mut PlanTable,
    guest: &mut GuestSupervisor,
    output: &mut ProcessorOutput<'_>,
) {
    for &row in chunk {
        let length_before = output.batch.len();
        let (plan, edited) = plans.get_with_cache(row.series);
        let mut writer = RowResultWriter { input: row, numbers_id: None, guest, edited, output };
        let result = match plan {
            SeriesPlan::Keep => {
                writer.keep_input();
                Ok(())
            }
            SeriesPlan::Drop => {
                writer.drop_input();
                Ok(())
            }
            SeriesPlan::Rewrite(rewrite) => writer.write_rewritten(rewrite),
            SeriesPlan::Numbers { guest_id, .. } => {
                writer.numbers_id = Some(*guest_id);
                results.write_next_number(&mut writer)
            }
            SeriesPlan::Messages => results.write_next_message(&mut writer),
            SeriesPlan::Failed | SeriesPlan::Unknown | SeriesPlan::Listed | SeriesPlan::Outdated => {
                // The reason was logged when the plan failed.
                output.fail_row_silently(guest, row);
                continue;
            }
        };
        match result {
            // A message counts as dropped if it has added nothing to the batch.
            Ok(()) => guest.statistics.dropped += u64::from(output.batch.len() == length_before),
            Err(reason) => output.fail_row(guest, row, &reason),
        }
    }
}

impl RowResultWriter<'_, '_> {
    #[inline]
    pub(super) fn keep_input(&mut self) {
        self.output.emit(self.input, false);
    }

    #[inline]
    pub(super) fn drop_input(&mut self) {
        self.output.emit(self.input, true);
    }

    /// Writes a sample that is the input row's only result.
    #[inline]
    pub(super) fn write_sample(&mut self, sample: ReturnedSample) -> Result<(), String> {
        let (row, is_dropped) = self.validate_sample(sample)?;
        self.output.emit(row, is_dropped);
        Ok(())
    }

    /// Writes several samples like [`write_all`](Self::write_all), without allocating.
    pub(super) fn write_samples(&mut self, samples: impl Iterator<Item = ReturnedSample>) -> Result<(), String> {
        self.output.held_rows.clear();
        for sample in samples {
            let validated = self.validate_sample(sample)?;
            self.output.held_rows.push(validated);
        }
        self.output.count_growth(self.output.held_rows.len() * size_of::<Row>(), self.guest)?;
        self.output.emit_held_rows();
        Ok(())
    }

    /// Writes any number of results, if all of them are valid. Without any, the input row is dropped.
    pub(super) fn write_all(&mut self, results: impl Iterator<Item = ReturnedResult>) -> Result<(), String> {
        let mut validated = Vec::with_capacity(results.size_hint().0);
        let mut row_bytes = 0;
        let mut message_bytes = 0;
        for result in results {
            match result {
                ReturnedResult::Sample(sample) => {
                    let (row, is_dropped) = self.validate_sample(sample)?;
                    row_bytes += size_of::<Row>();
                    validated.push(ValidatedResult::Row { row, is_dropped });
                }
                ReturnedResult::Message(message) => {
                    let imported = self.guest.registry().importer.import_message(message)?;
                    message_bytes += imported.message.size();
                    validated.push(ValidatedResult::Message(imported));
                }
            }
        }

        // Measuring the original copies it, which small results can do without.
        if message_bytes > FREE_GROWTH_BYTES {
            let old_size = self.output.batch.message(self.input, self.output.table).size();
            message_bytes = message_bytes.saturating_sub(old_size);
        }
        self.output.count_growth(row_bytes + message_bytes, self.guest)?;

        if validated.is_empty() {
            self.drop_input();
        }
        for result in validated {
            match result {
                ValidatedResult::Row { row, is_dropped } => self.output.emit(row, is_dropped),
                ValidatedResult::Message(imported) => {
                    let row = self.output.batch.row_for(&imported.message, self.output.table);
                    self.output.emit(row, imported.is_dropped);
                }
            }
        }
        Ok(())
    }

    /// Returns the row for a sample, and `true` if the guest has marked its series as dropped.
    #[inline(always)]
    fn validate_sample(&mut self, sample: ReturnedSample) -> Result<(Row, bool), String> {
        let (entry, importer) = self.guest.registry().entry_and_importer(sample.guest_id)?;
        let number = entry.number_from(sample.bits)?;
        let table = &mut *self.output.table;
        let series = match &entry.group_edits {
            None => table.resolve(&mut entry.handle),
            Some(_) if self.numbers_id != Some(entry.root) => {
                return Err("a result has an id from the shared plan of another series".into());
            }
            Some(_) if sample.guest_id == entry.root => self.input.series,
            Some(edits) => self.edited.apply(self.input.series, sample.guest_id, edits, table, importer)?,
        };
        Ok((Row { series, time: sample.time, values: RowValues::Number(number) }, entry.is_dropped))
    }

    /// Writes the input row with the series and the value that `rewrite` gives it.
    #[inline]
    fn write_rewritten(&mut self, rewrite: &mut SeriesRewrite) -> Result<(), String> {
        let Row { series, time, mut values } = self.input;
        if let Some(conversion) = &rewrite.conversion {
            values = conversion.apply(values, self.output.batch).ok_or("the scaled value isn't finite")?;
        }
        let table = &mut *self.output.table;
        let series = match &rewrite.group_edits {
            None => table.resolve(&mut rewrite.target),
            // The plan has only this list of edits, so any number can stand for it.
            Some(edits) => self.edited.apply(series, 0, edits, table, &mut self.guest.registry().importer)?,
        };
        self.output.emit(Row { series, time, values }, rewrite.is_dropped);
        Ok(())
    }
}
