//! Runs an aggregator, which is a guest that derives messages from the samples of each interval.
//!
//! The guest is asked once for each series whether it *selects* that series. The host keeps the samples of the selected
//! series until the interval ends, and only then sends them, so that a fresh instance can take over with nothing lost.
//! An interval with samples missing has no results, because they would be wrong.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends. A
//! *generation* is the number that identifies an instance. A series is *retired* when the series table forgets it,
//! after which its id may be reused.

use std::time::Duration;

use ccrt_config::ConfigError;
use ccrt_message::{
    Batch, Message, Number, Row, RowValues, Series, SeriesBuilder, SeriesHandle, SeriesId, SeriesMap, SeriesTable,
    ValueRef, ValueType,
};

use crate::bindings::log::Level;
use crate::bindings::{aggregate, types as wit};
use crate::convert::series_to_wit;
use crate::fault::GuestFault;
use crate::results::import_results;
use crate::supervisor::{GuestSupervisor, MAX_ITEMS_PER_CALL};
use crate::{GuestKind, GuestSettings, GuestStatistics, Module};

/// The time that one call may take unless the configuration key `limits.call` is set.
const DEFAULT_DEADLINE: Duration = Duration::from_secs(2);

/// The bytes of guest memory to allow for each sample. The configuration key `limits.memory`, divided by this, is the
/// most samples that an interval may have.
const BYTES_PER_SAMPLE: usize = 128;

/// The guest's answer to whether it wants the samples of one series. The host remembers the answer, so that it asks
/// only once.
#[derive(Clone, Copy, Default)]
enum SeriesSelection {
    /// The guest hasn't been asked yet.
    #[default]
    Unknown,
    /// The guest doesn't want the series, has failed on it, or can't be sent it because it has no number.
    Ignored,
    /// The guest wants the samples. The number is an index into `GuestAggregator::selected`.
    Selected(u32),
}

/// A series that the guest is about to be asked about.
struct SelectionCandidate {
    table_id: SeriesId,
    /// The series with only the field that is aggregated.
    series: Series,
}

/// A series that the guest has selected. It is kept until the end of the interval in which the table retires it.
struct SelectedSeries {
    /// The series with only the field that is aggregated.
    series: Series,
    /// The id by which the instance of `generation` knows the series. Later instances must be offered it again.
    guest_id: u32,
    generation: u32,
}

/// A running guest that derives messages from each interval's samples.
///
/// An aggregator keeps state by series id, so it must always be used with the same [`SeriesTable`].
pub struct GuestAggregator {
    guest: GuestSupervisor,
    selections: SeriesMap<SeriesSelection>,
    /// The selected series. Their indices, unlike the ids of the table and of the guest, last for a whole interval.
    /// `None` means that the index is in `free_indices`.
    selected: Vec<Option<SelectedSeries>>,
    free_indices: Vec<u32>,
    /// The indices of the series that the table has retired during this interval, whose samples are still to be sent.
    retired_indices: Vec<u32>,
    /// The samples of the interval in progress. The column `ids` holds indices into `selected`.
    samples: wit::Columns,
    /// The reason why the interval in progress lacks samples. `None` means that it is complete.
    incomplete_reason: Option<String>,
}

impl GuestAggregator {
    /// Starts `module` as an aggregator. The guest's warnings are added to those of its configuration.
    pub fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        Ok(Self {
            guest: GuestSupervisor::start(module, GuestKind::Aggregator, settings, DEFAULT_DEADLINE)?,
            selections: SeriesMap::default(),
            selected: Vec::new(),
            free_indices: Vec::new(),
            retired_indices: Vec::new(),
            samples: wit::Columns::empty(),
            incomplete_reason: None,
        })
    }

    /// Returns the counts of what the guest has done since the start.
    pub fn statistics(&self) -> GuestStatistics {
        self.guest.statistics()
    }

    /// Returns `true` if the guest has asked for the samples of `series`.
    pub fn has_selected(&self, series: SeriesId) -> bool {
        matches!(self.selections.get(series), Some(SeriesSelection::Selected(_)))
    }

    /// Adds to the interval in progress those of `rows` whose series the guest selects. The rows belong to `batch`.
    pub fn observe(&mut self, rows: impl Iterator<Item = Row> + Clone, batch: &Batch, table: &SeriesTable) {
        self.select_new_series(rows.clone(), table);

        let max_samples = self.guest.settings.limits.memory / BYTES_PER_SAMPLE;
        for row in rows {
            let Some(&SeriesSelection::Selected(index)) = self.selections.get(row.series) else { continue };
            if self.samples.ids.len() == max_samples {
                self.incomplete_reason = Some(format!("it has more than {max_samples} samples (limits.memory)"));
                return;
            }
            let number = match row.values {
                RowValues::Number(number) => Some(number),
                fields => number_in_value_field(table.without_host(row.series), batch.values(fields)),
            };
            if let Some(number) = number {
                self.samples.push(index, row.time, number);
            }
        }
    }

    /// Ends the interval from `start` to `end`, in nanoseconds since 1970, and returns the guest's results for it.
    ///
    /// If the interval lacks samples or the guest fails, this logs the reason and returns no results.
    pub fn finish(&mut self, start: i64, end: i64) -> Vec<Message> {
        let interval = aggregate::Interval { start, end };
        let outcome = match self.incomplete_reason.take() {
            Some(reason) => Err(reason),
            None => self
                .guest
                .retry_after_leak(|guest| aggregate_interval(guest, &mut self.selected, &self.samples, interval))
                .map_err(|fault| fault.to_string()),
        };

        let sample_count = self.samples.ids.len() as u64;
        self.guest.statistics.received += sample_count;
        self.guest.statistics.as_numbers += sample_count;
        self.samples.clear();

        let results = match outcome {
            Ok(results) => results,
            Err(reason) => {
                self.guest.statistics.failed += 1;
                self.guest.log(Level::Error, format_args!("an interval has no results: {reason}"));
                Vec::new()
            }
        };
        self.remove_retired_series();
        results
    }

    /// Ends the interval in progress without showing the guest its samples.
    pub fn discard(&mut self) {
        self.samples.clear();
        self.incomplete_reason = None;
        self.remove_retired_series();
    }

    /// Forgets series that the table has retired. Their samples still count for the interval in progress.
    pub fn retire(&mut self, series: &[SeriesId]) {
        for &table_id in series {
            if let SeriesSelection::Selected(index) = self.selections.take(table_id) {
                self.retired_indices.push(index);
            }
        }
    }

    /// Removes the series that were retired during the interval that has just ended, and tells the guest.
    fn remove_retired_series(&mut self) {
        let mut guest_ids = Vec::new();
        for &index in &self.retired_indices {
            if let Some(retired) = self.selected[index as usize].take()
                && retired.generation == self.guest.generation()
            {
                guest_ids.push(retired.guest_id);
            }
        }
        self.free_indices.append(&mut self.retired_indices);

        self.guest.retire(&guest_ids, |guest, ids| {
            guest.call(|exports| &exports.aggregate, |aggregate, store| aggregate.call_retire(store, ids))
        });
    }

    /// Asks the guest about the series in `rows` that it hasn't been asked about.
    fn select_new_series(&mut self, rows: impl Iterator<Item = Row>, table: &SeriesTable) {
        let mut candidates = Vec::new();
        for row in rows {
            let selection = self.selections.entry(row.series);
            if matches!(selection, SeriesSelection::Unknown) {
                // This holds unless the guest selects the series, and keeps a second row from asking again.
                *selection = SeriesSelection::Ignored;
                if let Some(series) = numeric_form(&table.get(row.series)) {
                    candidates.push(SelectionCandidate { table_id: row.series, series });
                }
            }
        }

        for chunk in candidates.chunks(MAX_ITEMS_PER_CALL) {
            if chunk.len() > 1 && self.select(chunk).is_ok() {
                continue;
            }
            for candidate in chunk {
                self.select_alone(candidate);
            }
        }
    }

    /// Asks the guest about `candidates` in one call, and records those that it selects.
    fn select(&mut self, candidates: &[SelectionCandidate]) -> Result<(), GuestFault> {
        let guest_ids = offer_series(&mut self.guest, candidates.iter().map(|candidate| &candidate.series))?;
        let generation = self.guest.generation();
        for (candidate, guest_id) in candidates.iter().zip(guest_ids) {
            let Some(guest_id) = guest_id else { continue };
            let index = self.insert_selected(SelectedSeries { series: candidate.series.clone(), guest_id, generation });
            *self.selections.entry(candidate.table_id) = SeriesSelection::Selected(index);
        }
        Ok(())
    }

    /// Asks the guest about one series, so that a fault can be blamed on that series.
    fn select_alone(&mut self, candidate: &SelectionCandidate) {
        let was_fresh = self.guest.is_fresh();
        let alone = std::slice::from_ref(candidate);
        let result = match self.select(alone) {
            Err(fault) if fault.may_be_a_leak(was_fresh) => self.select(alone),
            result => result,
        };
        let Err(fault) = result else { return };

        if fault.is_repeatable() {
            self.guest.statistics.failed += 1;
            self.guest.log(Level::Error, format_args!("leaving out {}: {fault}", candidate.series));
        } else {
            // The guest is asked again at the series' next sample. It may have wanted the present one.
            *self.selections.entry(candidate.table_id) = SeriesSelection::Unknown;
            self.incomplete_reason = Some(fault.to_string());
        }
    }

    /// Adds `series` to `selected`, and returns its index.
    fn insert_selected(&mut self, series: SelectedSeries) -> u32 {
        if let Some(index) = self.free_indices.pop() {
            self.selected[index as usize] = Some(series);
            return index;
        }
        self.selected.push(Some(series));
        self.selected.len() as u32 - 1
    }
}

/// Returns the series as an aggregator sees it: unchanged if it is numeric, and otherwise with only its field `value`.
/// Returns `None` if that field is missing or is text.
fn numeric_form(series: &Series) -> Option<Series> {
    if series.number_type().is_some() {
        return Some(series.clone());
    }
    let (key, value_type) =
        series.fields().find(|&(key, value_type)| key == "value" && value_type != ValueType::Text)?;
    SeriesBuilder::default().start_from(series).clear_fields().field(key, value_type).build().ok()
}

/// Returns the number in the field `value` of a message that has several fields.
fn number_in_value_field<'a>(series: &Series, values: impl Iterator<Item = ValueRef<'a>>) -> Option<Number> {
    match series.fields().zip(values).find(|((key, _), _)| *key == "value")? {
        (_, ValueRef::Number(number)) => Some(number),
        (_, ValueRef::Text(_)) => None,
    }
}

/// Calls the guest's `select`. Returns for each series its id in the instance, or `None` if the guest doesn't want it.
fn offer_series<'a>(
    guest: &mut GuestSupervisor,
    offered: impl Iterator<Item = &'a Series>,
) -> Result<Vec<Option<u32>>, GuestFault> {
    guest.ensure_instance()?;
    let mut candidates = Vec::new();
    for series in offered {
        let id = guest.registry().add_input(SeriesHandle::new(series.clone()));
        candidates.push(wit::Candidate { id, series: series_to_wit(series) });
    }

    let answers =
        guest.call(|exports| &exports.aggregate, |aggregate, store| aggregate.call_select(store, &candidates))?;
    if answers.len() != candidates.len() {
        return Err(guest.fail(GuestFault::Contract("it must return one answer per candidate")));
    }
    guest.mark_used();

    let mut guest_ids = Vec::with_capacity(candidates.len());
    for (candidate, is_selected) in candidates.into_iter().zip(answers) {
        if is_selected {
            guest_ids.push(Some(candidate.id));
        } else {
            guest.registry().remove(candidate.id);
            guest_ids.push(None);
        }
    }
    Ok(guest_ids)
}

/// Sends one interval's samples to the guest, and returns its results.
fn aggregate_interval(
    guest: &mut GuestSupervisor,
    selected: &mut [Option<SelectedSeries>],
    samples: &wit::Columns,
    interval: aggregate::Interval,
) -> Result<Vec<Message>, GuestFault> {
    guest.ensure_instance()?;
    let generation = guest.generation();

    // After a restart, the new instance has to learn the series that earlier ones selected.
    let mut stale: Vec<_> = selected.iter_mut().flatten().filter(|entry| entry.generation != generation).collect();
    for chunk in stale.chunks_mut(MAX_ITEMS_PER_CALL) {
        let guest_ids = offer_series(guest, chunk.iter().map(|entry| &entry.series))?;
        for (entry, guest_id) in chunk.iter_mut().zip(guest_ids) {
            if let Some(guest_id) = guest_id {
                entry.guest_id = guest_id;
                entry.generation = generation;
            }
        }
    }

    // The samples get the instance's ids. `Uint` passes each value's bits on unchanged, whatever its type.
    let mut columns = wit::Columns::empty();
    for ((&index, &time), &bits) in samples.ids.iter().zip(&samples.times).zip(&samples.values) {
        if let Some(entry) = &selected[index as usize]
            && entry.generation == generation
        {
            columns.push(entry.guest_id, time, Number::Uint(bits));
        }
    }

    let results = guest
        .call(|exports| &exports.aggregate, |aggregate, store| aggregate.call_aggregate(store, interval, &columns))?;
    import_results(guest, results)
}
