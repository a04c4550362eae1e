//! Keeps the text of numeric series and the ids of the series that were derived from them, within the guest's memory.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it.

use std::rc::Rc;

use super::changes::ChangeList;
use super::text::SeriesText;
use crate::bindings::ccrt::guest::registry;
use crate::{Edit, ValueType};

/// The most series that are derived from one series. Further results go out whole.
const MAX_DERIVED_SERIES: usize = 32;

/// The meta key with which a result tells the host to drop it.
const DROPPED_META_KEY: &str = "ccrt.dropped";

/// An allowance for the allocator's own bytes in each entry of the cache.
const ALLOCATOR_BYTES: usize = 32;

/// The account of the cache's memory.
#[derive(Default)]
pub(super) struct CacheBudget {
    used_bytes: usize,
    /// The largest value that `used_bytes` has had. A guest's memory never shrinks, so this much is always available.
    peak_bytes: usize,
    /// `true` if the host has said that the guest has memory to spare.
    pub(super) may_grow: bool,
}

impl CacheBudget {
    /// Counts `bytes` as used, unless there is no room for them, in which case it returns `false`.
    fn reserve(&mut self, bytes: usize) -> bool {
        if !self.may_grow && self.used_bytes + bytes > self.peak_bytes {
            return false;
        }
        self.used_bytes += bytes;
        self.peak_bytes = self.peak_bytes.max(self.used_bytes);
        true
    }
}

/// A series that results have been sent to.
struct DerivedSeries {
    changes: Rc<ChangeList>,
    /// The type of the field `value` that replaces the series' field. `None` means that the field stays.
    new_type: Option<ValueType>,
    /// `None` means that the host has refused the series.
    id: Option<u32>,
}

impl DerivedSeries {
    fn bytes(changes: &ChangeList) -> usize {
        // The list of derived series may have twice the capacity that it needs.
        2 * size_of::<Self>() + size_of::<ChangeList>() + changes.heap_bytes() + ALLOCATOR_BYTES
    }
}

/// The series that have been derived from one series.
#[derive(Default)]
pub(super) struct DerivedSeriesList(Vec<DerivedSeries>);

impl DerivedSeriesList {
    /// Returns the id of the series `parent` with these changes, or `None` if it can't have one.
    #[inline]
    pub(super) fn find_or_derive(
        &mut self,
        parent: u32,
        changes: &ChangeList,
        new_type: Option<ValueType>,
        budget: &mut CacheBudget,
    ) -> Option<u32> {
        match self.0.iter().find(|derived| derived.new_type == new_type && derived.changes.is_same(changes)) {
            Some(derived) => derived.id,
            None => self.derive(parent, changes, new_type, budget),
        }
    }

    #[cold]
    fn derive(
        &mut self,
        parent: u32,
        changes: &ChangeList,
        new_type: Option<ValueType>,
        budget: &mut CacheBudget,
    ) -> Option<u32> {
        if self.0.len() == MAX_DERIVED_SERIES || !budget.reserve(DerivedSeries::bytes(changes)) {
            return None;
        }
        let mut edits: Vec<_> = changes.iter().map(|change| change.to_edit()).collect();
        edits.extend(new_type.map(Edit::value_type));
        let id = registry::derive(parent, &edits).ok();

        // Most series get only one derived series.
        if self.0.is_empty() {
            self.0.reserve_exact(1);
        }
        self.0.push(DerivedSeries { changes: changes.to_shared(), new_type, id });
        id
    }
}

/// All that is kept for one numeric series.
pub(super) struct CachedSeries {
    pub(super) text: SeriesText,
    pub(super) value_type: ValueType,
    /// `true` if the series' field is called `value`, as nearly all are. This saves reading the key.
    pub(super) has_value_key: bool,
    /// `true` if the series has [`DROPPED_META_KEY`], so that its results must go out whole to have the usual effect.
    pub(super) is_marked_as_dropped: bool,
    pub(super) derived: DerivedSeriesList,
}

impl CachedSeries {
    /// Asks the host for the text of the numeric series `id`.
    pub(super) fn describe(id: u32) -> Result<Self, String> {
        let series = registry::describe(id)?;
        let value_type = series.number_type().ok_or("the series isn't numeric")?;
        let field_keys = series.fields.iter().map(|field| field.key.as_str());
        let text = SeriesText::new(&series.name, &series.tags, &series.meta, field_keys);
        let has_value_key = text.last_field_key() == "value";
        let is_marked_as_dropped = series.meta(DROPPED_META_KEY).is_some();
        Ok(Self { text, value_type, has_value_key, is_marked_as_dropped, derived: DerivedSeriesList::default() })
    }

    fn bytes(&self) -> usize {
        let derived_bytes: usize = self.derived.0.iter().map(|derived| DerivedSeries::bytes(&derived.changes)).sum();
        size_of::<Self>() + self.text.heap_bytes() + ALLOCATOR_BYTES + derived_bytes
    }
}

/// The numeric series whose text is kept, indexed by id.
#[derive(Default)]
pub(super) struct SeriesCache(Vec<Option<Box<CachedSeries>>>);

impl SeriesCache {
    #[inline]
    pub(super) fn get_mut(&mut self, id: u32) -> Option<&mut CachedSeries> {
        self.0.get_mut(id as usize)?.as_deref_mut()
    }

    /// Loads what rows with these ids will need into the CPU's cache. In this tight loop the cache misses overlap,
    /// whereas handling the rows would wait for each in turn.
    pub(super) fn prefetch(&self, ids: impl Iterator<Item = u32>) {
        for id in ids {
            let Some(Some(series)) = self.0.get(id as usize) else { continue };
            std::hint::black_box(series.text.key().as_bytes().first().copied());
            std::hint::black_box(series.derived.0.first().map(|derived| derived.id));
        }
    }

    /// Keeps `series`, and returns it. If there is no room, the error has the series.
    pub(super) fn insert(
        &mut self,
        id: u32,
        series: CachedSeries,
        budget: &mut CacheBudget,
    ) -> Result<&mut CachedSeries, CachedSeries> {
        // An id beyond the list makes that grow too.
        let is_beyond_list = id as usize >= self.0.len();
        if (is_beyond_list && !budget.may_grow) || !budget.reserve(series.bytes()) {
            return Err(series);
        }
        if is_beyond_list {
            self.0.resize_with(id as usize + 1, || None);
        }
        Ok(self.0[id as usize].insert(Box::new(series)))
    }

    pub(super) fn remove(&mut self, id: u32, budget: &mut CacheBudget) {
        if let Some(series) = self.0.get_mut(id as usize).and_then(Option::take) {
            budget.used_bytes -= series.bytes();
        }
    }
}
