//! The series of one host.
//!
//! A series' *grid* divides time into numbered *slots* of equal length, each with at most one value. A *chunk* is a
//! block of consecutive slots, which is compressed when it is *closed*. A *level path* is the place of a series
//! within its host, such as a socket or a core.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::chunk::CHUNK_SLOTS;
use super::names::{HostName, LevelPath, StoredSeriesKey};
use super::series::ChunkedSeries;
use super::time::{ALL_TIME, StoredSample, TimeGrid};

/// The hint for [`HostSeries::put`] from a caller that doesn't know the position of the series.
pub(crate) const NO_POSITION_HINT: u32 = u32::MAX;

/// All series of one host in memory, which writes add to and queries read. Each series has at least one sample.
pub(crate) struct HostSeries {
    /// The series in the order in which they were added.
    series: Vec<ChunkedSeries>,
    /// The position of each series in `series`.
    positions: BTreeMap<StoredSeriesKey, u32>,
    /// The slot that takes the first sample of a new series. It is derived from the host's name, so
    /// that hosts close their chunks at different moments, and the use of CPU and memory stays level.
    first_sample_slot: i64,
    /// The bytes of memory that all series take.
    memory_bytes: usize,
    /// True if the series have changed since the host's snapshot was written.
    pub(crate) is_unsaved: bool,
    /// The earliest time of any sample that was stored since [`Self::begin_eviction`].
    earliest_write: i64,
}

impl HostSeries {
    /// Makes the empty set of series of the host `name`.
    pub(crate) fn new(name: &HostName) -> Self {
        Self {
            series: Vec::new(),
            positions: BTreeMap::new(),
            first_sample_slot: i64::from(crc32fast::hash(name.host().as_bytes())) % CHUNK_SLOTS,
            memory_bytes: 0,
            is_unsaved: false,
            earliest_write: ALL_TIME.end,
        }
    }

    /// Returns the memory that the series count for towards the configuration key `memory-cap`.
    pub(super) fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    /// Returns the series in the order in which they were added.
    pub(crate) fn series(&self) -> &[ChunkedSeries] {
        &self.series
    }

    pub(crate) fn get(&self, key: &StoredSeriesKey) -> Option<&ChunkedSeries> {
        let position = *self.positions.get(key)?;
        Some(&self.series[position as usize])
    }

    /// Returns the series of one metric, in the order of their level paths.
    pub(crate) fn series_of<'a>(&'a self, metric: &'a str) -> impl Iterator<Item = &'a ChunkedSeries> {
        let first_key = StoredSeriesKey::new(metric.into(), LevelPath::default());
        self.positions
            .range(first_key..)
            .map(|(_, &position)| &self.series[position as usize])
            .take_while(move |series| *series.key.metric == *metric)
    }

    /// Stores a sample. If the series is new, the sample's time and `step` define its grid.
    ///
    /// `position_hint` is the caller's guess at the position of the series, and is correct afterwards.
    /// A right guess saves the search. A wrong one does no harm.
    #[inline]
    pub(crate) fn put(
        &mut self,
        position_hint: &mut u32,
        metric: &Arc<str>,
        path: &LevelPath,
        step: i64,
        sample: StoredSample,
    ) {
        let hinted = self.series.get(*position_hint as usize);
        if !hinted.is_some_and(|series| series.key.matches(metric, path)) {
            *position_hint = self.find_or_add(StoredSeriesKey::new(metric.clone(), path.clone()), step, sample.time);
        }

        let added_bytes = self.series[*position_hint as usize].put(sample);
        self.memory_bytes = self.memory_bytes.saturating_add_signed(added_bytes);
        self.is_unsaved = true;
        self.earliest_write = self.earliest_write.min(sample.time);
    }

    /// Brings the end of the series at `position_hint` into the processor's cache.
    ///
    /// In a tight loop of these calls the cache misses of many series overlap, whereas [`Self::put`]
    /// would wait for each in turn.
    #[inline]
    pub(crate) fn prefetch(&self, position_hint: u32) {
        let series = self.series.get(position_hint as usize);
        let last_value = series.and_then(|series| series.chunks().last()?.last_value_if_open());
        std::hint::black_box(last_value);
    }

    /// Stores several samples of one series, as [`Self::put`] does.
    pub(crate) fn put_all(
        &mut self,
        key: &StoredSeriesKey,
        step: i64,
        samples: impl IntoIterator<Item = StoredSample>,
    ) {
        let mut position_hint = NO_POSITION_HINT;
        for sample in samples {
            self.put(&mut position_hint, &key.metric, &key.level_path, step, sample);
        }
    }

    /// Stores only the samples whose slots have no value yet. The samples must be in the order of time.
    pub(crate) fn fill_gaps(&mut self, key: &StoredSeriesKey, step: i64, mut samples: Vec<StoredSample>) {
        if let Some(series) = self.get(key)
            && let (Some(first), Some(last)) = (samples.first(), samples.last())
        {
            let grid = series.grid;
            let existing = series.samples(&(first.time - step..last.time + step));
            samples.retain(|sample| {
                let slot_time = grid.time(grid.nearest_slot(sample.time));
                existing.binary_search_by_key(&slot_time, |existing| existing.time).is_err()
            });
        }
        self.put_all(key, step, samples);
    }

    /// Returns the position of a series, which is added if it is new. Its first sample will have `time`.
    #[cold]
    fn find_or_add(&mut self, key: StoredSeriesKey, step: i64, time: i64) -> u32 {
        if let Some(&position) = self.positions.get(&key) {
            // Equal keys may differ in where a level's type ends and its id begins. A line says where,
            // but cc-metric-store's files don't, so the newer key replaces the older.
            self.series[position as usize].key = key;
            return position;
        }
        let grid = TimeGrid { origin: time - self.first_sample_slot * step, step };
        self.add(ChunkedSeries::new(key, grid))
    }

    /// Adds a series that the host doesn't have yet, and returns its position.
    pub(crate) fn add(&mut self, series: ChunkedSeries) -> u32 {
        let position = self.series.len() as u32;
        self.memory_bytes += series.memory_bytes();
        self.positions.insert(series.key.clone(), position);
        self.series.push(series);
        position
    }

    /// Marks the moment at which old samples are copied for the archive.
    ///
    /// The copy lacks any sample that is stored later. [`Self::remove_before`] therefore keeps the
    /// slot of the earliest such sample, and all slots after it.
    pub(crate) fn begin_eviction(&mut self) {
        self.earliest_write = ALL_TIME.end;
    }

    /// Removes the samples before `time` from each series whose level path `is_selected`.
    ///
    /// Returns the number of buffers of 512 slots that the samples would fill in cc-metric-store.
    pub(crate) fn remove_before(&mut self, time: i64, is_selected: impl Fn(&LevelPath) -> bool) -> usize {
        let mut buffers = 0;
        for series in &mut self.series {
            if is_selected(&series.key.level_path) {
                let cutoff_slot = series.grid.first_slot_from(time);
                let earliest_written_slot = series.grid.nearest_slot(self.earliest_write);
                let removed_slots = series.remove_before(cutoff_slot.min(earliest_written_slot));
                buffers += removed_slots.div_ceil(CHUNK_SLOTS as usize);
            }
        }

        self.series.retain(|series| !series.chunks().is_empty());
        if self.series.len() < self.positions.len() {
            self.series.shrink_to_fit();
            self.positions = self.series.iter().map(|series| series.key.clone()).zip(0..).collect();
        }

        self.memory_bytes = self.series.iter().map(ChunkedSeries::memory_bytes).sum();
        self.is_unsaved |= buffers > 0;
        buffers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key() -> StoredSeriesKey {
        StoredSeriesKey::new("m".into(), LevelPath::default())
    }

    fn sample(time: i64, value: f64) -> StoredSample {
        StoredSample { time, value }
    }

    /// Returns a host with one series, whose step is 10 seconds and whose values equal their times.
    fn host_with_samples(times: impl Iterator<Item = i64>) -> HostSeries {
        let mut host = HostSeries::new(&HostName::new("c", "h").unwrap());
        host.put_all(&key(), 10, times.map(|time| sample(time, time as f64)));
        host
    }

    #[test]
    fn a_sample_that_comes_while_its_time_is_archived_stays() {
        let mut host = host_with_samples((0..100).step_by(10));
        host.begin_eviction();
        host.put_all(&key(), 10, [sample(34, -1.0)]);
        host.remove_before(50, |_| true);
        assert_eq!(host.series()[0].samples(&(0..50)), [sample(30, -1.0), sample(40, 40.0)]);
    }

    #[test]
    fn at_most_two_chunks_are_open_and_their_bytes_are_counted() {
        let host = host_with_samples((0..3000).map(|step| step * 10).rev());
        let series = &host.series()[0];
        assert_eq!(series.chunks().iter().filter(|chunk| chunk.is_open()).count(), 2);
        assert_eq!((series.samples(&ALL_TIME).len(), host.memory_bytes()), (3000, series.memory_bytes()));
    }
}
