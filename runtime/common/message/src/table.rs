//! The bounded table that gives each series an id.

use std::hash::BuildHasher;
use std::ops::RangeInclusive;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::comebacks::GhostList;
use crate::{InvalidSeries, Series, SeriesBuilder};

/// The bound of a table that isn't given one: at first, and once it has grown as far as it may.
const DEFAULT_BOUND: RangeInclusive<usize> = 250_000..=4_000_000;

/// The text allowed per series on average, so that long series can't defeat the bound.
const BYTES_PER_SERIES: usize = 256;

/// A series' place in one [`SeriesTable`]. Ids are dense, and reused once they are retired.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SeriesId(u32);

impl SeriesId {
    /// The id as an array index.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A series that remembers its id, for those who refer to it across retirements.
#[derive(Clone, Debug)]
pub struct SeriesHandle {
    series: Series,
    id: SeriesId,
    generation: u32,
}

impl SeriesHandle {
    /// A handle that no table has seen.
    pub fn new(series: Series) -> Self {
        Self { series, id: SeriesId(u32::MAX), generation: 0 }
    }

    /// The series.
    pub fn series(&self) -> &Series {
        &self.series
    }
}

#[derive(Clone, Copy, Debug)]
struct Usage {
    /// Counts the series that have had this id.
    generation: u32,
    last_tick: u32,
}

/// Gives each series a [`SeriesId`]. A table belongs to one thread, so it needs no locks.
///
/// Between batches its owner calls [`trim`](Self::trim), and now and then
/// [`retire_idle`](Self::retire_idle), and passes the retired ids to all who keep state by id.
#[derive(Debug)]
pub struct SeriesTable {
    slots: Vec<Option<Series>>,
    usage: Vec<Usage>,
    /// Holds each series' hash, so that growing doesn't read the series again.
    index: HashTable<(u32, SeriesId)>,
    hasher: RandomState,
    free: Vec<SeriesId>,
    bytes: usize,
    /// The present bound, and how far it may grow.
    max_series: usize,
    ceiling: usize,
    comebacks: GhostList,
    /// Counts batches. Only differences matter, so it may wrap.
    tick: u32,
    tick_of_idle_check: u32,
}

/// A table whose bound grows while the series that it forgets come back. A flood leaves it small.
impl Default for SeriesTable {
    fn default() -> Self {
        Self::growing(DEFAULT_BOUND)
    }
}

/// Spreads a short hash over the bits that the hash table looks at.
#[inline]
pub(crate) fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl SeriesTable {
    /// A table that holds at most `max_series` between batches.
    pub fn new(max_series: usize) -> Self {
        Self::growing(max_series..=max_series)
    }

    fn growing(bound: RangeInclusive<usize>) -> Self {
        let (max_series, ceiling) = bound.into_inner();
        Self {
            slots: Vec::new(),
            usage: Vec::new(),
            index: HashTable::new(),
            hasher: RandomState::default(),
            free: Vec::new(),
            bytes: 0,
            max_series,
            ceiling,
            comebacks: GhostList::within(if ceiling > max_series { ceiling } else { 0 }),
            tick: 0,
            tick_of_idle_check: 0,
        }
    }

    /// The number of series.
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// Whether there is no series.
    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// The series behind an id that this table gave out and hasn't retired.
    #[inline]
    #[expect(clippy::expect_used, reason = "a retired id is a bug in the host, never input")]
    pub fn get(&self, id: SeriesId) -> &Series {
        self.slots[id.index()].as_ref().expect("the series id is retired")
    }

    /// Records that a series is in use.
    #[inline]
    pub fn touch(&mut self, id: SeriesId) {
        self.usage[id.index()].last_tick = self.tick;
    }

    /// The id of `series`.
    pub fn intern(&mut self, series: &Series) -> SeriesId {
        self.find_or_insert(series.packed(), || series.clone())
    }

    /// The id of the series in `builder`. Allocates only if the series is new.
    pub fn intern_built(&mut self, builder: &mut SeriesBuilder) -> Result<SeriesId, InvalidSeries> {
        let packed = builder.pack()?;
        Ok(self.find_or_insert(packed, || Series::from_packed(packed)))
    }

    /// A handle for the series behind `id`.
    pub fn handle(&self, id: SeriesId) -> SeriesHandle {
        SeriesHandle { series: self.get(id).clone(), id, generation: self.usage[id.index()].generation }
    }

    /// The id of a handle's series: without a look-up, unless it was retired meanwhile.
    #[inline]
    pub fn resolve(&mut self, handle: &mut SeriesHandle) -> SeriesId {
        match self.usage.get_mut(handle.id.index()) {
            Some(usage) if usage.generation == handle.generation => usage.last_tick = self.tick,
            _ => self.refresh(handle),
        }
        handle.id
    }

    /// Brings what [`resolve`](Self::resolve) reads into the processor's cache. In a tight loop the
    /// misses of many handles overlap.
    #[inline]
    pub fn prefetch(&self, handle: &SeriesHandle) {
        std::hint::black_box(self.usage.get(handle.id.index()).map(|usage| usage.generation));
    }

    /// Ends a batch. If the table is over its bound, retires the least recently used series until
    /// it is three quarters full.
    pub fn trim(&mut self) -> Vec<SeriesId> {
        self.tick = self.tick.wrapping_add(1);
        if self.exceeds(self.max_series) && self.comebacks.are_frequent() {
            self.max_series = self.ceiling.min(self.max_series.saturating_add(self.max_series / 2));
        }
        let mut retired = Vec::new();
        if self.exceeds(self.max_series) {
            let mut oldest_first: Vec<_> = self.ages().collect();
            oldest_first.sort_unstable_by_key(|&(id, age)| (std::cmp::Reverse(age), id.0));
            for (id, _) in oldest_first {
                if !self.exceeds(self.max_series / 4 * 3) {
                    break;
                }
                self.remove(id);
                retired.push(id);
            }
        }
        retired
    }

    /// Retires the series that haven't been used since the previous call.
    pub fn retire_idle(&mut self) -> Vec<SeriesId> {
        let period = self.tick.wrapping_sub(self.tick_of_idle_check);
        let idle: Vec<_> = self.ages().filter(|&(_, age)| age > period).map(|(id, _)| id).collect();
        for &id in idle.iter() {
            self.remove(id);
        }
        self.tick = self.tick.wrapping_add(1);
        self.tick_of_idle_check = self.tick;
        idle
    }

    fn exceeds(&self, bound: usize) -> bool {
        self.len() > bound || self.bytes > bound.saturating_mul(BYTES_PER_SERIES)
    }

    fn ages(&self) -> impl Iterator<Item = (SeriesId, u32)> {
        self.index.iter().map(|&(_, id)| (id, self.tick.wrapping_sub(self.usage[id.index()].last_tick)))
    }

    #[cold]
    fn refresh(&mut self, handle: &mut SeriesHandle) {
        handle.id = self.intern(&handle.series);
        handle.generation = self.usage[handle.id.index()].generation;
    }

    fn find_or_insert(&mut self, packed: &str, make: impl FnOnce() -> Series) -> SeriesId {
        let hash = self.hasher.hash_one(packed) as u32;
        let same = |&(other, id): &(u32, SeriesId)| other == hash && self.get(id).packed() == packed;
        let id = match self.index.find(widen(hash), same) {
            Some(&(_, id)) => id,
            None => {
                let id = self.free.pop().unwrap_or_else(|| {
                    self.slots.push(None);
                    self.usage.push(Usage { generation: 0, last_tick: 0 });
                    SeriesId(self.slots.len() as u32 - 1)
                });
                self.slots[id.index()] = Some(make());
                self.bytes += packed.len();
                self.comebacks.note_entered(hash);
                self.index.insert_unique(widen(hash), (hash, id), |entry| widen(entry.0));
                id
            }
        };
        self.touch(id);
        id
    }

    fn remove(&mut self, id: SeriesId) {
        let Some(series) = self.slots[id.index()].take() else { return };
        let hash = self.hasher.hash_one(series.packed()) as u32;
        if let Ok(entry) = self.index.find_entry(widen(hash), |entry| entry.1 == id) {
            entry.remove();
        }
        self.bytes -= series.size();
        self.comebacks.note_forgotten(hash);
        let usage = &mut self.usage[id.index()];
        usage.generation = usage.generation.wrapping_add(1);
        self.free.push(id);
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

    /// Sends the series in batches, and returns how many were retired.
    fn send(table: &mut SeriesTable, numbers: std::ops::Range<usize>) -> usize {
        let batch = |start: usize| {
            for n in start..start + 500 {
                let _ = table.intern(&series(n));
            }
            table.trim().len()
        };
        numbers.step_by(500).map(batch).sum()
    }

    #[test]
    fn the_bound_grows_for_series_that_come_back_and_not_for_a_flood() {
        let mut table = SeriesTable::growing(8000..=60_000);
        send(&mut table, 100_000..150_000);
        assert!(table.len() <= 8000);
        let retired = [(); 3].map(|()| send(&mut table, 0..30_000));
        assert!(retired[0] > 20_000 && retired[2] == 0, "{retired:?}");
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
