//! Applies the edits of a shared plan to each series that has the plan, and remembers the results.
//!
//! A *plan* is a guest's decision for all messages of a series. A series' *template* is the same series without its host
//! name. Editing text is slow, so it is done once for each template, and the result is then put on each host.

use ccrt_message::{InvalidSeries, MAX_ENTRIES, SeriesId, SeriesMap, SeriesTable, WeakSeriesId};

use crate::convert::GuestOutputImporter;
use crate::edits::GroupEdits;

/// The result of one list of edits on one series or template.
#[derive(Clone, Copy, Default)]
struct EditResult {
    /// The number that tells the list from the others of the same plan.
    edits_id: u32,
    series: WeakSeriesId,
}

/// The series that edits have made of each series and template. It holds no text, and keeps no series in the table.
pub(super) struct EditedSeriesCache {
    /// `true` if the series of one template all have the same plan.
    is_by_template: bool,
    /// The first result that each series has needed, and the latest other one. A rule with one condition on the value
    /// needs no more.
    usual: SeriesMap<[EditResult; 2]>,
    /// All results, sorted by `edits_id`, for each template if `is_by_template` and otherwise for each series.
    all: SeriesMap<Vec<EditResult>>,
}

impl EditedSeriesCache {
    pub(super) fn new(is_by_template: bool) -> Self {
        Self { is_by_template, usual: SeriesMap::default(), all: SeriesMap::default() }
    }

    /// Returns `series` with `edits` applied. The error says why that isn't a valid series.
    ///
    /// As long as a series has its plan, `edits_id` must always come with the same edits.
    #[inline]
    pub(super) fn apply(
        &mut self,
        series: SeriesId,
        edits_id: u32,
        edits: &GroupEdits,
        table: &mut SeriesTable,
        importer: &mut GuestOutputImporter,
    ) -> Result<SeriesId, String> {
        let [first, latest] = *self.usual.entry(series);
        let result = if first.edits_id == edits_id { first } else { latest };
        if result.edits_id == edits_id
            && let Some(edited) = table.upgrade(result.series)
        {
            table.touch(edited);
            return Ok(edited);
        }
        self.apply_anew(series, edits_id, edits, table, importer)
    }

    /// Forgets the results for a series or template that loses its plan.
    pub(super) fn forget(&mut self, series: SeriesId) {
        self.usual.take(series);
        self.all.take(series);
    }

    #[inline(never)]
    fn apply_anew(
        &mut self,
        series: SeriesId,
        edits_id: u32,
        edits: &GroupEdits,
        table: &mut SeriesTable,
        importer: &mut GuestOutputImporter,
    ) -> Result<SeriesId, String> {
        let source = if self.is_by_template { table.template(series) } else { series };
        let needs_host = source != series && !edits.replaces_host();

        let results = self.all.entry(source);
        let position = results.binary_search_by_key(&edits_id, |result| result.edits_id);
        let known = position.ok().and_then(|position| table.upgrade(results[position].series));
        let edited_source = match known {
            Some(edited_source) => edited_source,
            None => {
                let text = importer.apply_edits(&table.get(source), edits.as_slice())?.series;
                if needs_host && text.size() > MAX_ENTRIES && text.tags().count() == MAX_ENTRIES {
                    return Err(InvalidSeries::TooMany("tags").to_string());
                }
                let edited_source = table.intern(&text);
                let result = EditResult { edits_id, series: table.downgrade(edited_source) };
                match position {
                    Ok(position) => results[position] = result,
                    Err(position) => results.insert(position, result),
                }
                edited_source
            }
        };

        let edited = if needs_host { table.intern_on_host_of(edited_source, series) } else { edited_source };
        table.touch(edited);
        let [first, latest] = self.usual.entry(series);
        let place = if table.upgrade(first.series).is_none() { first } else { latest };
        *place = EditResult { edits_id, series: table.downgrade(edited) };
        Ok(edited)
    }
}
