//! Sends a chunk's rows to a guest through the interface `samples`, in which a numeric series has an id even if the
//! guest's code sees whole messages. `wit/samples.wit` gives the layout of the bytes.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends. A
//! *generation* is the number that identifies an instance. A *chunk* is the run of a batch's rows that is sent to the
//! guest together. A *plan* is a guest's decision for all messages of a series.

use std::iter::Peekable;
use std::vec::IntoIter;

use ccrt_message::{Row, RowValues, SeriesId, SeriesMap};

use super::merge::{GuestResults, ReturnedResult, ReturnedSample, RowResultWriter};
use super::output::ProcessorOutput;
use super::plans::{PlanTable, SeriesPlan};
use crate::SlowPathCause;
use crate::bindings::{samples, types as wit};
use crate::convert::message_to_wit;
use crate::fault::GuestFault;
use crate::supervisor::GuestSupervisor;

/// The id that stands for the next whole message, in the input and in the results.
const NEXT_MESSAGE: u32 = u32::MAX;

/// The id of a record that stands for no result.
const NO_RESULT: u32 = u32::MAX - 1;

/// The length of one record of the results.
const RECORD_BYTES: usize = 24;

/// The host's record of a numeric series whose plan is `Messages`, and whose text the guest keeps.
#[derive(Clone, Copy)]
struct CachedSeriesRecord {
    /// The series' id in the instance of `generation`.
    guest_id: u32,
    generation: u32,
    /// The reason why the guest has last returned a whole message for the series. `None` means that it never has.
    whole_result_cause: Option<SlowPathCause>,
}

/// The host's side of the interface `samples` for one guest.
pub(super) struct SamplesTier {
    /// The rows of the current chunk that go to the guest. The buffers are kept for their memory.
    input: samples::Input,
    cached_series: SeriesMap<Option<CachedSeriesRecord>>,
}

impl SamplesTier {
    pub(super) fn new() -> Self {
        let input = samples::Input {
            ids: Vec::new(),
            times: Vec::new(),
            values: Vec::new(),
            messages: Vec::new(),
            cache_may_grow: true,
        };
        Self { input, cached_series: SeriesMap::default() }
    }

    /// Collects the rows that go to the guest. Stops and returns `false` at the first row whose series has no plan that
    /// is valid for the current instance.
    pub(super) fn gather(
        &mut self,
        chunk: &[Row],
        plans: &PlanTable,
        guest: &mut GuestSupervisor,
        output: &ProcessorOutput<'_>,
    ) -> Result<bool, GuestFault> {
        self.input.ids.clear();
        self.input.times.clear();
        self.input.values.clear();
        self.input.messages.clear();
        let current_generation = guest.generation();
        for row in chunk {
            let (guest_id, bits) = match (plans.get(row.series), row.values) {
                (&SeriesPlan::Numbers { guest_id, generation }, RowValues::Number(value))
                    if generation == current_generation =>
                {
                    (guest_id, value.to_bits())
                }
                (SeriesPlan::Unknown | SeriesPlan::Listed | SeriesPlan::Outdated | SeriesPlan::Numbers { .. }, _) => {
                    return Ok(false);
                }
                (SeriesPlan::Messages, RowValues::Number(value)) => match self.cached_series.entry(row.series) {
                    Some(cached) if cached.generation == current_generation => (cached.guest_id, value.to_bits()),
                    _ => (self.add_cached_series(row.series, guest, output)?, value.to_bits()),
                },
                (SeriesPlan::Messages, row_values) => {
                    let series = output.table.get(row.series);
                    self.input.messages.push(message_to_wit(&series, output.batch.values(row_values), row.time));
                    (NEXT_MESSAGE, 0)
                }
                (SeriesPlan::Keep | SeriesPlan::Drop | SeriesPlan::Rewrite(_) | SeriesPlan::Failed, _) => continue,
            };
            self.input.ids.extend_from_slice(&guest_id.to_le_bytes());
            self.input.times.extend_from_slice(&row.time.to_le_bytes());
            self.input.values.extend_from_slice(&bits.to_le_bytes());
        }
        Ok(true)
    }

    /// Gives `series` an id in the current instance, and returns that id.
    #[inline(never)]
    fn add_cached_series(
        &mut self,
        series: SeriesId,
        guest: &mut GuestSupervisor,
        output: &ProcessorOutput<'_>,
    ) -> Result<u32, GuestFault> {
        guest.ensure_instance()?;
        let guest_id = guest.registry().add_input(output.table.handle(series));
        let record = CachedSeriesRecord { guest_id, generation: guest.generation(), whole_result_cause: None };
        *self.cached_series.entry(series) = Some(record);
        Ok(guest_id)
    }

    /// Sends the gathered rows to the guest, and returns its well-formed results.
    pub(super) fn send(&mut self, guest: &mut GuestSupervisor) -> Result<SamplesTierResults<'_>, GuestFault> {
        let row_count = self.input.ids.len() / size_of::<u32>();
        let mut output = samples::Output { results: Vec::new(), messages: Vec::new(), failures: Vec::new() };
        if row_count > 0 {
            guest.ensure_instance()?;
            self.input.cache_may_grow = guest.has_memory_for_caches();
            let input = &self.input;
            output = guest.call(|exports| &exports.samples, |samples, store| samples.call_process(store, input))?;
        }

        output.failures.sort_by_key(|failure| failure.row);
        output.failures.dedup_by_key(|failure| failure.row);
        if let Err(broken_rule) = check_output(&output, row_count as u32) {
            return Err(guest.fail(GuestFault::Contract(broken_rule)));
        }
        guest.statistics.as_numbers += (row_count - self.input.messages.len()) as u64;
        guest.statistics.as_messages += self.input.messages.len() as u64;
        self.input.messages.clear();

        Ok(SamplesTierResults {
            records: output.results,
            messages: output.messages.into_iter(),
            failures: output.failures.into_iter().peekable(),
            next_input: 0,
            next_record: 0,
            cached_series: &mut self.cached_series,
        })
    }

    /// Forgets a series that the table has retired. Returns its id in the instance of `current_generation`, if it has one
    /// there.
    pub(super) fn retire(&mut self, series: SeriesId, current_generation: u32) -> Option<u32> {
        let cached = self.cached_series.take(series)?;
        if cached.generation == current_generation { Some(cached.guest_id) } else { None }
    }

    /// Returns the reason why text has crossed the sandbox for messages of a numeric series, or `None` if it hasn't.
    pub(super) fn slow_path_cause(&self, series: SeriesId, guest: &mut GuestSupervisor) -> Option<SlowPathCause> {
        let cached = (*self.cached_series.get(series)?)?;
        let is_current = cached.generation == guest.generation();
        if is_current && guest.registry().was_described_again(cached.guest_id) {
            return Some(SlowPathCause::CacheIsFull);
        }
        cached.whole_result_cause
    }
}

/// One record of a guest's results.
struct ResultRecord {
    /// The index of the input row that the result comes from.
    origin: u32,
    /// The result, whose id may be [`NEXT_MESSAGE`] or [`NO_RESULT`].
    sample: ReturnedSample,
}

impl ResultRecord {
    #[inline]
    fn decode(bytes: &[u8; RECORD_BYTES]) -> Self {
        let word = |index: usize| u64::from_le_bytes(std::array::from_fn(|offset| bytes[8 * index + offset]));
        let sample = ReturnedSample { guest_id: (word(0) >> 32) as u32, time: word(1).cast_signed(), bits: word(2) };
        Self { origin: word(0) as u32, sample }
    }
}

/// Checks the rules of the interface that merging relies on. The failures in `output` must be sorted already.
fn check_output(output: &samples::Output, input_count: u32) -> Result<(), &'static str> {
    let (records, rest) = output.results.as_chunks::<RECORD_BYTES>();
    if !rest.is_empty() {
        return Err("its results end in the middle of a record");
    }

    let mut last_origin = None;
    let mut message_count = 0;
    for record in records.iter().map(ResultRecord::decode) {
        if last_origin > Some(record.origin) {
            return Err("its origins decrease");
        }
        last_origin = Some(record.origin);
        message_count += usize::from(record.sample.guest_id == NEXT_MESSAGE);
    }

    if message_count != output.messages.len() {
        return Err("it must return one message for each record that stands for one");
    }
    let last_failure = output.failures.last().map(|failure| failure.row);
    if last_origin.max(last_failure) >= Some(input_count) {
        return Err("it names an input row that doesn't exist");
    }
    Ok(())
}

/// The guest's results for one chunk, and the position up to which they have been written.
pub(super) struct SamplesTierResults<'a> {
    /// The [records](ResultRecord), sorted by origin.
    records: Vec<u8>,
    /// The remaining results that have no id.
    messages: IntoIter<wit::Message>,
    /// The remaining input rows that the guest has failed on, in order.
    failures: Peekable<IntoIter<samples::RowFailure>>,
    /// The index of the next row in the guest's input.
    next_input: u32,
    /// The index of the first record that hasn't been handled.
    next_record: usize,
    cached_series: &'a mut SeriesMap<Option<CachedSeriesRecord>>,
}

impl SamplesTierResults<'_> {
    /// Returns the guest's ids for the series of its results.
    pub(super) fn guest_ids(&self) -> impl Iterator<Item = u32> {
        let (records, _) = self.records.as_chunks();
        records.iter().map(|record| ResultRecord::decode(record).sample.guest_id)
    }

    #[inline]
    fn record_at(&self, index: usize) -> Option<ResultRecord> {
        let (records, _) = self.records.as_chunks();
        records.get(index).map(ResultRecord::decode)
    }

    #[inline]
    fn write_next(&mut self, writer: &mut RowResultWriter<'_, '_>) -> Result<(), String> {
        let input_index = self.next_input;
        self.next_input += 1;
        let first_record = self.next_record;
        let mut last_sample = None;
        let mut has_only_samples = true;
        while let Some(record) = self.record_at(self.next_record)
            && record.origin == input_index
        {
            last_sample = Some(record.sample);
            has_only_samples &= record.sample.guest_id < NO_RESULT;
            self.next_record += 1;
        }

        if let Some(failure) = self.failures.next_if(|failure| failure.row == input_index) {
            // The failed row's whole messages must not be taken for those of the next rows.
            self.take_results(first_record, writer.input.series);
            return Err(failure.reason);
        }
        let is_single = self.next_record == first_record + 1;
        match last_sample {
            None => writer.keep_input(),
            Some(sample) if is_single && sample.guest_id == NO_RESULT => writer.drop_input(),
            Some(sample) if is_single && has_only_samples => writer.write_sample(sample)?,
            Some(_) if has_only_samples => {
                let records = (first_record..self.next_record).filter_map(|index| self.record_at(index));
                writer.write_samples(records.map(|record| record.sample))?;
            }
            Some(_) => writer.write_all(self.take_results(first_record, writer.input.series).into_iter())?,
        }
        Ok(())
    }

    /// Returns the results of the records from `first_record` up to the next unhandled one, which come from a row of
    /// `input_series`.
    fn take_results(&mut self, first_record: usize, input_series: SeriesId) -> Vec<ReturnedResult> {
        let mut results = Vec::with_capacity(self.next_record - first_record);
        for index in first_record..self.next_record {
            let Some(ResultRecord { sample, .. }) = self.record_at(index) else { break };
            if sample.guest_id < NO_RESULT {
                results.push(ReturnedResult::Sample(sample));
            } else if sample.guest_id == NEXT_MESSAGE
                && let Some(message) = self.messages.next()
            {
                if let Some(cached) = self.cached_series.entry(input_series) {
                    cached.whole_result_cause = Some(cause_of_whole_result(&message));
                }
                results.push(ReturnedResult::Message(message));
            }
        }
        results
    }
}

impl GuestResults for SamplesTierResults<'_> {
    #[inline]
    fn write_next_number(&mut self, writer: &mut RowResultWriter<'_, '_>) -> Result<(), String> {
        self.write_next(writer)
    }

    #[inline]
    fn write_next_message(&mut self, writer: &mut RowResultWriter<'_, '_>) -> Result<(), String> {
        self.write_next(writer)
    }
}

/// Returns the reason why a guest has returned `message` whole, and not as a sample under an id.
fn cause_of_whole_result(message: &wit::Message) -> SlowPathCause {
    match &message.fields[..] {
        [only] if !matches!(only.value, wit::Value::Text(_)) => SlowPathCause::TooManyResultSeries,
        _ => SlowPathCause::ResultIsNotNumeric,
    }
}
