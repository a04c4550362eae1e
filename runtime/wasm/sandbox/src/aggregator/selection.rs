//! Asks an aggregator which series it wants, and remembers the answers.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends. A
//! *generation* is the number that identifies an instance. A series is *retired* when the series table forgets it,
//! after which its id may be reused.

use std::collections::HashMap;

use ccrt_capabilities::{TableChanges, TableReaders};
use ccrt_message::{
    Message, Number, Row, Series, SeriesBuilder, SeriesHandle, SeriesId, SeriesMap, SeriesTable, ValueType,
};

use super::samples::HeldSample;
use crate::bindings::log::Level;
use crate::bindings::types as wit;
use crate::convert::series_to_wit;
use crate::fault::GuestFault;
use crate::supervisor::{GuestSupervisor, MAX_ITEMS_PER_CALL};

/// The guest's answer to whether it wants the samples of one series. The host remembers the answer, so that it asks
/// only once.
#[derive(Clone, Copy, Default)]
enum SeriesSelection {
    /// The guest hasn't been asked yet.
    #[default]
    Unknown,
    /// The guest doesn't want the series, has failed on it, or can't be sent it because it has no number.
    Ignored,
    /// The guest wants the samples. The number is an index into `SeriesSelections::selected`.
    Selected(u32),
}

/// A series that the guest is about to be asked about.
struct SelectionCandidate {
    table_id: SeriesId,
    /// The series with only the field that is aggregated.
    series: Series,
}

/// A series that the guest has selected. It is kept for as long as the table has it, or a held sample belongs to it.
struct SelectedSeries {
    /// The series with only the field that is aggregated.
    series: Series,
    /// The id by which the instance of `generation` knows the series. Later instances must be offered it again.
    guest_id: u32,
    generation: u32,
}

/// The series that one aggregator has selected or refused.
#[derive(Default)]
pub(super) struct SeriesSelections {
    selections: SeriesMap<SeriesSelection>,
    /// The selected series. Their indices, unlike the ids of the table and of the guest, last while samples are held.
    /// `None` means that the index is in `free_indices`.
    selected: Vec<Option<SelectedSeries>>,
    free_indices: Vec<u32>,
    /// The indices of the series that no id leads to any more, each with the end of the last window that may need it.
    ended: HashMap<u32, i64>,
    /// The indices of those of `ended` that the table has retired. Such a series gets its index back if it returns, so
    /// that the guest doesn't take it for a second one.
    retired: HashMap<Series, u32>,
    table_readers: TableReaders<SeriesId>,
}

impl SeriesSelections {
    /// Returns the index of `series`, or `None` if it isn't selected.
    #[inline]
    pub(super) fn index_of(&self, series: SeriesId) -> Option<u32> {
        match self.selections.get(series) {
            Some(&SeriesSelection::Selected(index)) => Some(index),
            _ => None,
        }
    }

    /// Forgets series that the table has retired. Their indices last until the windows up to `held_until` have closed.
    pub(super) fn retire(&mut self, series: &[SeriesId], held_until: i64) {
        for &table_id in series {
            let depends_on_table = self.table_readers.remove(&table_id);
            if let Some(index) = self.end_selection(table_id, held_until)
                && let Some(selected) = &self.selected[index as usize]
                && !depends_on_table
            {
                self.retired.insert(selected.series.clone(), index);
            }
        }
    }

    /// Ends the answers that depend on a row in `changes`, so that the guest is asked again at each series' next sample.
    pub(super) fn end_outdated(&mut self, changes: &TableChanges, held_until: i64) {
        for table_id in self.table_readers.take_outdated(changes) {
            self.end_selection(table_id, held_until);
        }
    }

    /// Forgets the answer for `table_id`, and returns the series' index if it was selected.
    fn end_selection(&mut self, table_id: SeriesId, held_until: i64) -> Option<u32> {
        let SeriesSelection::Selected(index) = self.selections.take(table_id) else { return None };
        self.ended.insert(index, held_until);
        Some(index)
    }

    /// Removes the ended series that no window after `closed_until` needs, and tells the guest.
    pub(super) fn remove_retired(&mut self, closed_until: i64, guest: &mut GuestSupervisor) {
        let mut indices: Vec<_> =
            self.ended.extract_if(|_, held_until| *held_until <= closed_until).map(|(index, _)| index).collect();
        indices.sort_unstable();
        self.retired.retain(|_, index| self.ended.contains_key(index));

        let mut guest_ids = Vec::new();
        for &index in &indices {
            if let Some(ended) = self.selected[index as usize].take()
                && ended.generation == guest.generation()
            {
                guest_ids.push(ended.guest_id);
            }
        }
        self.free_indices.append(&mut indices);
        guest.retire(&guest_ids, |guest, ids| {
            guest.call(|exports| &exports.aggregate, |aggregate, store| aggregate.call_retire(store, ids))
        });
    }

    /// Asks the guest about the series in `rows` that it hasn't been asked about. After an error, the guest may have
    /// wanted samples that it won't get.
    pub(super) fn ask_about_new_series(
        &mut self,
        rows: impl Iterator<Item = Row>,
        table: &SeriesTable,
        guest: &mut GuestSupervisor,
    ) -> Result<(), GuestFault> {
        let mut candidates = Vec::new();
        for row in rows {
            let selection = self.selections.entry(row.series);
            if !matches!(selection, SeriesSelection::Unknown) {
                continue;
            }
            // This holds unless the guest selects the series, and keeps a second row from asking again.
            *selection = SeriesSelection::Ignored;
            let Some(series) = numeric_form(&table.get(row.series)) else { continue };
            match self.retired.remove(&series) {
                Some(index) => {
                    self.ended.remove(&index);
                    *selection = SeriesSelection::Selected(index);
                }
                None => candidates.push(SelectionCandidate { table_id: row.series, series }),
            }
        }

        let mut result = Ok(());
        for chunk in candidates.chunks(MAX_ITEMS_PER_CALL) {
            // A guest that may read tables is asked about one series at a time, which shows the rows that each needs.
            if chunk.len() > 1 && !guest.tables().can_read() && self.select(chunk, guest).is_ok() {
                continue;
            }
            for candidate in chunk {
                result = result.and(self.select_alone(candidate, guest));
            }
        }
        result
    }

    /// Asks the guest about `candidates` in one call, and records those that it selects.
    fn select(&mut self, candidates: &[SelectionCandidate], guest: &mut GuestSupervisor) -> Result<(), GuestFault> {
        let guest_ids = offer_series(guest, candidates.iter().map(|candidate| &candidate.series))?;
        let generation = guest.generation();
        for (candidate, guest_id) in candidates.iter().zip(guest_ids) {
            let Some(guest_id) = guest_id else { continue };
            let index = self.insert_selected(SelectedSeries { series: candidate.series.clone(), guest_id, generation });
            *self.selections.entry(candidate.table_id) = SeriesSelection::Selected(index);
        }
        Ok(())
    }

    /// Asks the guest about one series, so that a fault and the rows that it reads belong to that series.
    fn select_alone(&mut self, candidate: &SelectionCandidate, guest: &mut GuestSupervisor) -> Result<(), GuestFault> {
        guest.tables().record_reads();
        let result = guest.retry_after_leak(|guest| self.select(std::slice::from_ref(candidate), guest));
        self.table_readers.insert(candidate.table_id, guest.tables().take_reads());
        match result {
            Err(fault) if fault.is_repeatable() => {
                guest.statistics.failed += 1;
                guest.log(Level::Error, format_args!("leaving out {}: {fault}", candidate.series));
                Ok(())
            }
            Err(fault) => {
                // The guest is asked again at the series' next sample.
                *self.selections.entry(candidate.table_id) = SeriesSelection::Unknown;
                Err(fault)
            }
            Ok(()) => Ok(()),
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

    /// Returns `samples` with the ids of the running instance, and starts one if necessary.
    pub(super) fn columns_for_guest(
        &mut self,
        samples: &[HeldSample],
        guest: &mut GuestSupervisor,
    ) -> Result<wit::Columns, GuestFault> {
        guest.ensure_instance()?;
        let generation = guest.generation();

        // After a restart, the new instance has to learn the series that earlier ones selected.
        let mut stale: Vec<_> =
            self.selected.iter_mut().flatten().filter(|entry| entry.generation != generation).collect();
        for chunk in stale.chunks_mut(MAX_ITEMS_PER_CALL) {
            let guest_ids = offer_series(guest, chunk.iter().map(|entry| &entry.series))?;
            for (entry, guest_id) in chunk.iter_mut().zip(guest_ids) {
                if let Some(guest_id) = guest_id {
                    entry.guest_id = guest_id;
                    entry.generation = generation;
                }
            }
        }

        // `Uint` passes each value's bits on unchanged, whatever its type.
        let mut columns = wit::Columns::empty();
        for sample in samples {
            if let Some(entry) = &self.selected[sample.index as usize]
                && entry.generation == generation
            {
                columns.push(entry.guest_id, sample.time, Number::Uint(sample.bits));
            }
        }
        Ok(columns)
    }

    /// Returns a held sample with its series' text.
    pub(super) fn to_message(&self, sample: HeldSample) -> Option<Message> {
        let series = &self.selected[sample.index as usize].as_ref()?.series;
        Some(Message::number(series.clone(), sample.time, Number::from_bits(series.number_type()?, sample.bits)?))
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
