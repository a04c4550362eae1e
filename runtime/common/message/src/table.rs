//! The bounded table that gives each series a small id.
//!
//! A *series* is the part of a message that repeats: name, tags, meta, field names and field types. To *retire* a
//! series is to evict it from the table, which frees its id for reuse.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::ops::RangeInclusive;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::ghost_list::GhostList;
use crate::{InvalidSeries, Series, SeriesBuilder};

/// The number of series that a default table may hold: at first, and after it has grown as far as it may.
const DEFAULT_BOUND: RangeInclusive<usize> = 250_000..=4_000_000;

/// The bytes of text that a table allows for each series on average, so that long series can't defeat the bound.
const BYTES_PER_SERIES: usize = 256;

/// The number that stands for a series of one [`SeriesTable`], so that batches and per-series state needn't hold or
/// hash the series' text. Ids are small enough to index arrays, and the table reuses an id after retiring it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SeriesId(u32);

impl SeriesId {
    /// Returns the id as an array index.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A series together with its last known id, for code that keeps referring to a series that the table may retire.
///
/// [`SeriesTable::resolve`] returns the current id.
#[derive(Clone, Debug)]
pub struct SeriesHandle {
    series: Series,
    id: SeriesId,
    /// The generation that `id` had when it stood for `series`. If the generation has changed, `id` is stale.
    generation: u32,
}

impl SeriesHandle {
    /// Returns a handle that has no id yet.
    pub fn new(series: Series) -> Self {
        // No table has this id, so the first `resolve` looks the series up.
        Self { series, id: SeriesId(u32::MAX), generation: 0 }
    }

    /// Returns the handle's series.
    pub fn series(&self) -> &Series {
        &self.series
    }
}

/// The record of one id's use, by which the table finds idle series and stale handles.
///
/// It is stored apart from the series, because every message touches it.
#[derive(Clone, Copy, Debug)]
struct SeriesIdUsage {
    /// The number of times that the id has been retired.
    generation: u32,
    /// The table's tick when the series was last used.
    last_tick: u32,
}

/// An element of a hash table that looks up a series' id by a string. In a [`SeriesTable`] that string is the whole
/// series, and in the line reader's cache it is the start of a line. The strings are stored elsewhere, by id, so an
/// element takes only eight bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HashedSeriesId {
    /// The hash of the text, kept so that the hash table can grow without reading the text again.
    pub(crate) hash: u32,
    pub(crate) id: SeriesId,
}

/// Repeats a 32-bit hash in both halves of a `u64`, because a [`HashTable`] uses both the highest and the lowest bits.
#[inline]
pub(crate) fn widen_hash(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

/// A bounded table that gives each series a [`SeriesId`]. A table belongs to one thread, so it needs no locks.
///
/// The table's owner calls [`trim`](Self::trim) between batches and [`retire_idle`](Self::retire_idle) now and then.
/// It must pass the ids that these calls return to everything that keeps state by id.
#[derive(Debug)]
pub struct SeriesTable {
    /// The series, indexed by id. `None` means that the id is in `free_ids`.
    series: Vec<Option<Series>>,
    /// The bookkeeping, indexed by id.
    usage: Vec<SeriesIdUsage>,
    /// The ids, found by the hash of their series' packed form, which is the whole series as one string.
    index: HashTable<HashedSeriesId>,
    hasher: RandomState,
    free_ids: Vec<SeriesId>,
    /// The total size of all series' text, in bytes.
    bytes: usize,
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
            series: Vec::new(),
            usage: Vec::new(),
            index: HashTable::new(),
            hasher: RandomState::default(),
            free_ids: Vec::new(),
            bytes: 0,
            bound,
            max_bound,
            ghost_list: GhostList::new(ghost_horizon),
            tick: 0,
            tick_of_idle_check: 0,
        }
    }

    /// Returns the number of series.
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// Returns `true` if the table holds no series.
    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// Returns the series behind `id`. Panics unless this table gave out the id and hasn't retired it.
    #[inline]
    #[expect(clippy::expect_used, reason = "a retired id is a bug in the host, never input")]
    pub fn get(&self, id: SeriesId) -> &Series {
        self.series[id.index()].as_ref().expect("the series id is retired")
    }

    /// Records that a series is in use, which delays its retirement.
    #[inline]
    pub fn touch(&mut self, id: SeriesId) {
        self.usage[id.index()].last_tick = self.tick;
    }

    /// Returns the id of `series`, and inserts the series if it is new.
    pub fn intern(&mut self, series: &Series) -> SeriesId {
        self.find_or_insert(series.packed(), || series.clone())
    }

    /// Validates the series in `builder` and returns its id. Allocates only if the series is new.
    pub fn intern_built(&mut self, builder: &mut SeriesBuilder) -> Result<SeriesId, InvalidSeries> {
        let packed = builder.pack()?;
        Ok(self.find_or_insert(packed, || Series::from_packed(packed)))
    }

    /// Returns a handle for the series behind `id`.
    pub fn handle(&self, id: SeriesId) -> SeriesHandle {
        SeriesHandle { series: self.get(id).clone(), id, generation: self.usage[id.index()].generation }
    }

    /// Returns the id of a handle's series, and records that the series is in use.
    ///
    /// This needs a look-up only if the handle is new, or if its series has been retired since the last call.
    #[inline]
    pub fn resolve(&mut self, handle: &mut SeriesHandle) -> SeriesId {
        match self.usage.get_mut(handle.id.index()) {
            Some(usage) if usage.generation == handle.generation => usage.last_tick = self.tick,
            _ => self.refresh(handle),
        }
        handle.id
    }

    /// Loads the memory that [`resolve`](Self::resolve) will read into the CPU's cache. When a tight loop does this
    /// for many handles, their cache misses overlap.
    #[inline]
    pub fn prefetch(&self, handle: &SeriesHandle) {
        std::hint::black_box(self.usage.get(handle.id.index()).map(|usage| usage.generation));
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
        if !self.exceeds(self.bound) {
            return Vec::new();
        }

        let mut oldest_first: Vec<_> = self.ages().collect();
        oldest_first.sort_unstable_by_key(|&(id, age)| (Reverse(age), id.0));

        let mut retired = Vec::new();
        for (id, _) in oldest_first {
            if !self.exceeds(self.bound / 4 * 3) {
                break;
            }
            self.remove(id);
            retired.push(id);
        }
        retired
    }

    /// Retires the series that haven't been used since the previous call, and returns their ids.
    pub fn retire_idle(&mut self) -> Vec<SeriesId> {
        let period = self.tick.wrapping_sub(self.tick_of_idle_check);
        let idle: Vec<_> = self.ages().filter(|&(_, age)| age > period).map(|(id, _)| id).collect();
        for &id in &idle {
            self.remove(id);
        }

        self.tick = self.tick.wrapping_add(1);
        self.tick_of_idle_check = self.tick;
        idle
    }

    /// Returns `true` if the table holds more than `bound` series, or more text than that many series may have.
    fn exceeds(&self, bound: usize) -> bool {
        self.len() > bound || self.bytes > bound.saturating_mul(BYTES_PER_SERIES)
    }

    /// Returns the id of each series, with the number of ticks since its last use.
    fn ages(&self) -> impl Iterator<Item = (SeriesId, u32)> {
        self.index.iter().map(|entry| (entry.id, self.tick.wrapping_sub(self.usage[entry.id.index()].last_tick)))
    }

    /// Gives a new or stale handle the current id of its series.
    #[cold]
    fn refresh(&mut self, handle: &mut SeriesHandle) {
        handle.id = self.intern(&handle.series);
        handle.generation = self.usage[handle.id.index()].generation;
    }

    /// Returns the id of the series with the packed form `packed`. Calls `make_series` only if the series is new.
    fn find_or_insert(&mut self, packed: &str, make_series: impl FnOnce() -> Series) -> SeriesId {
        let hash = self.hasher.hash_one(packed) as u32;
        let is_same = |entry: &HashedSeriesId| entry.hash == hash && self.get(entry.id).packed() == packed;
        let id = match self.index.find(widen_hash(hash), is_same) {
            Some(entry) => entry.id,
            None => {
                let id = self.allocate_id();
                self.series[id.index()] = Some(make_series());
                self.bytes += packed.len();
                self.ghost_list.record_inserted(hash);
                self.index.insert_unique(widen_hash(hash), HashedSeriesId { hash, id }, |entry| widen_hash(entry.hash));
                id
            }
        };
        self.touch(id);
        id
    }

    /// Returns a retired id, or a new one if none is free.
    fn allocate_id(&mut self) -> SeriesId {
        if let Some(id) = self.free_ids.pop() {
            return id;
        }
        self.series.push(None);
        self.usage.push(SeriesIdUsage { generation: 0, last_tick: 0 });
        SeriesId(self.series.len() as u32 - 1)
    }

    /// Retires one series, which frees its id and makes its handles stale.
    fn remove(&mut self, id: SeriesId) {
        let Some(series) = self.series[id.index()].take() else { return };
        let hash = self.hasher.hash_one(series.packed()) as u32;
        if let Ok(entry) = self.index.find_entry(widen_hash(hash), |entry| entry.id == id) {
            entry.remove();
        }
        self.bytes -= series.size();
        self.ghost_list.record_retired(hash);

        let usage = &mut self.usage[id.index()];
        usage.generation = usage.generation.wrapping_add(1);
        self.free_ids.push(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ValueType;

    fn series(name: impl ToString) -> Series {
        SeriesBuilder::new(&name.to_string()).field("value", ValueType::Float).build().unwrap()
    }

    #[test]
    fn a_flood_of_new_series_does_not_displace_one_in_use() {
        let mut table = SeriesTable::new(100);
        let steady = table.intern(&series("steady"));
        for n in 0..10_000 {
            table.touch(steady);
            assert!(table.intern(&series(n)).index() <= 101);
            assert!(!table.trim().contains(&steady));
            assert!(table.len() <= 100);
        }
    }

    /// Interns a series for each of `numbers`, in batches of 500, and returns how many series the table retired.
    fn send(table: &mut SeriesTable, numbers: std::ops::Range<usize>) -> usize {
        let mut retired = 0;
        for start in numbers.step_by(500) {
            for n in start..start + 500 {
                table.intern(&series(n));
            }
            retired += table.trim().len();
        }
        retired
    }

    #[test]
    fn the_bound_grows_for_series_that_come_back_and_not_for_a_flood() {
        let mut table = SeriesTable::growing(8000..=60_000);
        send(&mut table, 100_000..150_000);
        assert!(table.len() <= 8000);

        // The table grows until a working set below its largest bound fits.
        let retired: Vec<_> = (0..3).map(|_| send(&mut table, 0..30_000)).collect();
        assert!(retired[0] > 20_000 && retired[2] == 0, "{retired:?}");

        // A larger working set never fits.
        send(&mut table, 0..65_000);
        assert!((0..2).all(|_| send(&mut table, 0..65_000) > 0) && table.len() <= 60_000);
    }

    #[test]
    fn long_series_count_for_more() {
        let mut table = SeriesTable::new(100);
        for n in 0..50 {
            table.intern(&series(format!("{n:05000}")));
            table.trim();
            assert!(table.len() <= 5);
        }
    }

    #[test]
    fn a_series_is_idle_after_one_whole_period_without_use() {
        let mut table = SeriesTable::default();
        let idle = table.intern(&series("idle"));
        let busy = table.intern(&series("busy"));
        table.trim();
        assert_eq!(table.retire_idle(), []);
        table.touch(busy);
        table.trim();
        assert_eq!(table.retire_idle(), [idle]);
        assert_eq!(table.retire_idle(), [busy]);
    }

    #[test]
    fn a_handle_survives_the_reuse_of_its_id() {
        let mut table = SeriesTable::new(0);
        let mut handle = SeriesHandle::new(series("a"));
        let first = table.resolve(&mut handle);
        assert_eq!(table.trim(), [first]);
        assert_eq!(table.intern(&series("b")), first);
        let second = table.resolve(&mut handle);
        assert_eq!(table.get(second).name(), "a");
    }
}
