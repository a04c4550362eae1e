//! The bounded table that gives each series a small id.
//!
//! A *series* is the part of a message that repeats: name, tags, meta, field names and field types. To *retire* a
//! series is to evict it from the table, which frees its id for reuse.
//!
//! A series' *template* is the same series without its host name. The template has an id of its own, and stays in the
//! table as long as any series uses it. So a stage that doesn't care about the host can do its work once for each
//! template, and keep the result under the template's id.

mod ghost_list;
mod id;
mod store;
mod text_pool;

use std::borrow::Cow;
use std::cmp::Reverse;
use std::ops::RangeInclusive;

use self::ghost_list::GhostList;
pub use self::id::{SeriesHandle, SeriesId, WeakSeriesId};
pub(crate) use self::store::SeriesHostName;
use self::store::SeriesStore;
pub(crate) use self::text_pool::widen_hash;
use crate::series::split_at_host;
use crate::{InvalidSeries, Series, SeriesBuilder};

/// The number of series that a default table may hold: at first, and after it has grown as far as it may.
const DEFAULT_BOUND: RangeInclusive<usize> = 250_000..=4_000_000;

/// The bytes of text that a table allows for each series on average, so that long series can't defeat the bound.
const BYTES_PER_SERIES: usize = 256;

/// The record of one id's use, by which the table finds idle series and stale ids.
///
/// It is stored apart from the series, because every message touches it.
#[derive(Clone, Copy, Debug)]
struct SeriesIdUsage {
    /// The number of times that the id has been retired.
    generation: u32,
    /// The table's tick when the series was last used. Serving as a template isn't a use.
    last_tick: u32,
}

/// A bounded table that gives each series a [`SeriesId`]. A table belongs to one thread, so it needs no locks.
///
/// The table's owner calls [`trim`](Self::trim) between batches and [`retire_idle`](Self::retire_idle) now and then.
/// It must pass the ids that these calls return to everything that keeps state by id.
///
/// A method that takes a [`SeriesId`] may panic unless this table gave out the id and hasn't retired it.
#[derive(Debug)]
pub struct SeriesTable {
    store: SeriesStore,
    /// The bookkeeping, indexed by an id's kind and position.
    usage: [Vec<SeriesIdUsage>; 2],
    /// A buffer for the packed form of a template, which is kept for its memory.
    packed_template: String,
    /// The number of series that the table may hold between batches at present.
    bound: usize,
    /// The value up to which `bound` may grow.
    max_bound: usize,
    /// A record of recently retired series. If many of them return, `bound` grows.
    ghost_list: GhostList,
    /// The table's clock, which advances with each batch and each check for idle series. Only differences matter, so
    /// it may wrap.
    tick: u32,
    /// The tick that followed the last call of [`Self::retire_idle`].
    tick_of_idle_check: u32,
}

/// Returns a table whose bound grows while the series that it retires come back. A flood of new series leaves it small.
impl Default for SeriesTable {
    fn default() -> Self {
        Self::growing(DEFAULT_BOUND)
    }
}

impl SeriesTable {
    /// Returns a table that holds at most `max_series` between batches.
    pub fn new(max_series: usize) -> Self {
        Self::growing(max_series..=max_series)
    }

    /// Returns a table whose bound begins at the start of `bounds`, and may grow to its end.
    fn growing(bounds: RangeInclusive<usize>) -> Self {
        let (bound, max_bound) = bounds.into_inner();
        let ghost_horizon = if max_bound > bound { max_bound } else { 0 };
        Self {
            store: SeriesStore::default(),
            usage: Default::default(),
            packed_template: String::new(),
            bound,
            max_bound,
            ghost_list: GhostList::new(ghost_horizon),
            tick: 0,
            tick_of_idle_check: 0,
        }
    }

    /// Returns the number of series, without those that serve as templates.
    pub fn len(&self) -> usize {
        self.store.len()
    }

    /// Returns `true` if the table holds no series.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the series behind `id`. This allocates if the series has a host name, so code that runs for each
    /// message should use [`without_host`](Self::without_host) and [`host`](Self::host).
    pub fn get(&self, id: SeriesId) -> Cow<'_, Series> {
        let template = self.without_host(id);
        match self.host(id) {
            Some(host) => Cow::Owned(template.with_host(host)),
            None => Cow::Borrowed(template),
        }
    }

    /// Returns a series' template, which has all but the host name.
    #[inline]
    pub fn without_host(&self, id: SeriesId) -> &Series {
        &self.store.template_entry(id).value
    }

    /// Returns the id of a series' template, which is `id` itself if the series has no host name.
    #[inline]
    pub fn template(&self, id: SeriesId) -> SeriesId {
        self.store.template(id)
    }

    /// Returns the value of a series' tag [`HOST_TAG`](crate::HOST_TAG), or `None` if it has no such tag.
    pub fn host(&self, id: SeriesId) -> Option<&str> {
        Some(&self.store.host_entry(id)?.value.text)
    }

    /// Returns a hash of a series' host name, or of the whole series if it has none. All tables of a process give the
    /// same.
    #[inline]
    pub fn host_hash(&self, id: SeriesId) -> u32 {
        match self.store.host_entry(id) {
            Some(host) => host.hash,
            None => self.store.template_entry(id).hash,
        }
    }

    /// Returns the template and the host name of a series, or `None` if it has no host name. `id` may be retired.
    #[inline]
    pub(crate) fn parts(&self, id: SeriesId) -> Option<(SeriesId, &SeriesHostName)> {
        self.store.parts(id)
    }

    /// Returns the [size](Series::size) of the series behind `id`.
    pub fn size(&self, id: SeriesId) -> usize {
        self.store.size(id)
    }

    /// Records that a series is in use, which delays its retirement.
    #[inline]
    pub fn touch(&mut self, id: SeriesId) {
        self.usage[id.kind()][id.position()].last_tick = self.tick;
    }

    /// Returns the id of `series`, and inserts the series if it is new.
    pub fn intern(&mut self, series: &Series) -> SeriesId {
        self.intern_packed(series.packed(), || series.clone())
    }

    /// Validates the series in `builder` and returns its id. Allocates only if its template or its host is new.
    pub fn intern_built(&mut self, builder: &mut SeriesBuilder) -> Result<SeriesId, InvalidSeries> {
        let packed = builder.pack()?;
        Ok(self.intern_packed(packed, || Series::from_packed(packed)))
    }

    /// Returns the id of the series that has `template`, and the host name of the series `other`.
    ///
    /// `template` must have no host name. If `other` has none either, the result is `template`.
    #[inline]
    pub fn intern_on_host_of(&mut self, template: SeriesId, other: SeriesId) -> SeriesId {
        if !other.has_host() {
            self.touch(template);
            return template;
        }
        let (id, is_new) = self.store.insert_on_host_of(template, other);
        self.record_use(id, is_new)
    }

    /// Returns the id of the series that has `template`, and `host` as its host name. `host` must be valid text.
    pub(crate) fn intern_on_host(&mut self, template: SeriesId, host: &str) -> SeriesId {
        let (id, is_new) = self.store.insert_on_host(template, host);
        self.record_use(id, is_new)
    }

    /// Returns `id` in a form that may be kept while the table retires series.
    #[inline]
    pub fn downgrade(&self, id: SeriesId) -> WeakSeriesId {
        WeakSeriesId { id, generation: self.usage[id.kind()][id.position()].generation }
    }

    /// Returns the id behind `weak`, or `None` if its series has been retired. This doesn't count as a use.
    #[inline]
    pub fn upgrade(&self, weak: WeakSeriesId) -> Option<SeriesId> {
        let usage = self.usage[weak.id.kind()].get(weak.id.position())?;
        if usage.generation == weak.generation { Some(weak.id) } else { None }
    }

    /// Returns a handle for the series behind `id`.
    pub fn handle(&self, id: SeriesId) -> SeriesHandle {
        let host = self.store.host_entry(id).map(|host| host.value.text.clone());
        SeriesHandle { series: self.without_host(id).clone(), host, last_id: self.downgrade(id) }
    }

    /// Returns the id of a handle's series, and records that the series is in use.
    ///
    /// This needs a look-up only if the handle is new, or if its series has been retired since the last call.
    #[inline]
    pub fn resolve(&mut self, handle: &mut SeriesHandle) -> SeriesId {
        match self.upgrade(handle.last_id) {
            Some(id) => self.touch(id),
            None => self.refresh(handle),
        }
        handle.last_id.id
    }

    /// Loads the memory that [`resolve`](Self::resolve) will read into the CPU's cache. When a tight loop does this
    /// for many handles, their cache misses overlap.
    #[inline]
    pub fn prefetch(&self, handle: &SeriesHandle) {
        std::hint::black_box(self.upgrade(handle.last_id));
    }

    /// Ends a batch, and returns the ids that this retires.
    ///
    /// A table that is over its bound raises the bound by half if it may grow and retired series keep coming back. If
    /// it is still over the bound, it retires the least recently used series until it is three quarters full.
    pub fn trim(&mut self) -> Vec<SeriesId> {
        self.tick = self.tick.wrapping_add(1);
        if self.exceeds(self.bound) && self.ghost_list.many_have_returned() {
            self.bound = self.max_bound.min(self.bound.saturating_add(self.bound / 2));
        }

        let mut retired = Vec::new();
        // A second pass is needed only for templates that were used later than all of their series.
        while self.exceeds(self.bound) {
            let mut oldest_first: Vec<_> = self.store.removable_ids().map(|id| (Reverse(self.age(id)), id)).collect();
            oldest_first.sort_unstable();
            for (Reverse(age), id) in oldest_first {
                if !self.exceeds(self.bound / 4 * 3) {
                    break;
                }
                self.remove(id, age, &mut retired);
            }
        }
        retired
    }

    /// Retires the series that haven't been used since the previous call, and returns their ids.
    pub fn retire_idle(&mut self) -> Vec<SeriesId> {
        let min_idle_age = self.tick.wrapping_sub(self.tick_of_idle_check).saturating_add(1);
        let idle: Vec<_> = self.store.removable_ids().filter(|&id| self.age(id) >= min_idle_age).collect();
        let mut retired = Vec::new();
        for id in idle {
            self.remove(id, min_idle_age, &mut retired);
        }

        self.tick = self.tick.wrapping_add(1);
        self.tick_of_idle_check = self.tick;
        retired
    }

    /// Returns `true` if the table holds more than `bound` series, or more text than that many series may have.
    fn exceeds(&self, bound: usize) -> bool {
        self.len() > bound || self.store.bytes() > bound.saturating_mul(BYTES_PER_SERIES)
    }

    /// Returns the number of ticks since the last use of a series.
    fn age(&self, id: SeriesId) -> u32 {
        self.tick.wrapping_sub(self.usage[id.kind()][id.position()].last_tick)
    }

    /// Gives a new or stale handle the current id of its series.
    #[cold]
    fn refresh(&mut self, handle: &mut SeriesHandle) {
        let id = match &handle.host {
            Some(host) => {
                let inserted = self.store.insert_template(handle.series.packed(), || handle.series.clone());
                self.intern_on_inserted_template(inserted, host)
            }
            None => self.intern(&handle.series),
        };
        handle.last_id = self.downgrade(id);
    }

    /// Returns the id of the series with the packed form `packed`. Calls `make_series` only if the series is new and
    /// has no host name.
    fn intern_packed(&mut self, packed: &str, make_series: impl FnOnce() -> Series) -> SeriesId {
        let Some((before, host, after)) = split_at_host(packed) else {
            let (id, is_new) = self.store.insert_template(packed, make_series);
            return self.record_use(id, is_new);
        };

        let text = &mut self.packed_template;
        text.clear();
        text.push_str(before);
        text.push_str(after);
        let inserted = self.store.insert_template(text, || Series::from_packed(text));
        self.intern_on_inserted_template(inserted, host)
    }

    /// Returns the id of a series on `host`, whose template the store has just found or inserted.
    fn intern_on_inserted_template(&mut self, (template, is_new): (SeriesId, bool), host: &str) -> SeriesId {
        if is_new {
            self.start_usage(template);
        }
        self.intern_on_host(template, host)
    }

    /// Records the use of a series that the store has just found or inserted, and returns the same id.
    #[inline]
    fn record_use(&mut self, id: SeriesId, is_new: bool) -> SeriesId {
        if is_new {
            self.start_usage(id);
            self.ghost_list.record_inserted(self.store.stable_hash(id));
        } else {
            self.touch(id);
        }
        id
    }

    /// Starts the bookkeeping for a series that the store has just inserted.
    fn start_usage(&mut self, id: SeriesId) {
        let usage = &mut self.usage[id.kind()];
        if id.position() == usage.len() {
            usage.push(SeriesIdUsage { generation: 0, last_tick: 0 });
        }
        self.touch(id);
    }

    /// Retires one series, and appends its id to `retired`. Its template goes too, if no other series uses that
    /// template and its own age is at least `min_template_age`.
    fn remove(&mut self, id: SeriesId, min_template_age: u32, retired: &mut Vec<SeriesId>) {
        self.ghost_list.record_retired(self.store.stable_hash(id));
        let unused_template = self.store.remove(id);
        self.end_usage(id, retired);

        if let Some(template) = unused_template
            && self.age(template) >= min_template_age
        {
            self.store.remove(template);
            self.end_usage(template, retired);
        }
    }

    /// Makes the weak ids of a removed series stale, and appends its id to `retired`.
    fn end_usage(&mut self, id: SeriesId, retired: &mut Vec<SeriesId>) {
        let usage = &mut self.usage[id.kind()][id.position()];
        usage.generation = usage.generation.wrapping_add(1);
        retired.push(id);
    }
}

#[cfg(test)]
mod tests;
