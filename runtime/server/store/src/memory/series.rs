//! The samples of one metric of one host, or of one part of a host.
//!
//! A series' *grid* divides time into numbered *slots* of equal length, each with at most one value. A *chunk*
//! holds consecutive slots within one *window* of [`CHUNK_SLOTS`] slots. It is *open* (a plain array) while it is
//! written to, and *closed* (compressed) afterwards.

use std::ops::Range;

use super::chunk::{CHUNK_SLOTS, SeriesChunk};
use super::names::StoredSeriesKey;
use super::time::{ALL_TIME, MAX_STEP, StoredSample, TimeExtent, TimeGrid, is_valid_step};

/// The times that a grid's origin and slots can have. The origin lies up to a window before the first sample.
const GRID_TIMES: Range<i64> = ALL_TIME.start - CHUNK_SLOTS * MAX_STEP..ALL_TIME.end + CHUNK_SLOTS * MAX_STEP;

/// The memory that a series takes apart from its chunks, including the text by which ingest recognises its lines.
const SERIES_OVERHEAD_BYTES: usize = 480;

/// The samples of one series in memory, as chunks of slots on a grid.
///
/// A clone shares the bytes of the closed chunks, and copies only the open ones.
#[derive(Clone, Debug)]
pub(crate) struct ChunkedSeries {
    pub(crate) key: StoredSeriesKey,
    pub(crate) grid: TimeGrid,
    /// The chunks in the order of time, with at most one in each window. At most two are open: the
    /// newest, and one other that takes late samples.
    chunks: Vec<SeriesChunk>,
}

impl ChunkedSeries {
    /// Makes a series without samples.
    pub(super) fn new(key: StoredSeriesKey, grid: TimeGrid) -> Self {
        Self { key, grid, chunks: Vec::new() }
    }

    /// Makes a series from the parts that a snapshot holds.
    ///
    /// Returns `None` unless there are chunks, they are in order, and the grid and their times are possible.
    pub(crate) fn from_chunks(key: StoredSeriesKey, grid: TimeGrid, chunks: Vec<SeriesChunk>) -> Option<Self> {
        if !GRID_TIMES.contains(&grid.origin) || !is_valid_step(grid.step) {
            return None;
        }
        if chunks.is_empty() || !chunks.is_sorted_by(|a, b| a.window() < b.window()) {
            return None;
        }
        for chunk in &chunks {
            let start_time = chunk.first_slot().checked_mul(grid.step)?.checked_add(grid.origin)?;
            if !GRID_TIMES.contains(&start_time) {
                return None;
            }
        }
        Some(Self { key, grid, chunks })
    }

    /// Returns the chunks in the order of time.
    pub(crate) fn chunks(&self) -> &[SeriesChunk] {
        &self.chunks
    }

    /// Returns the memory that the series counts for towards the configuration key `memory-cap`.
    pub(super) fn memory_bytes(&self) -> usize {
        SERIES_OVERHEAD_BYTES + self.chunks.iter().map(SeriesChunk::memory_bytes).sum::<usize>()
    }

    /// Returns the times of the first and the last sample, or `None` if the series has no samples.
    pub(crate) fn extent(&self) -> Option<TimeExtent> {
        let first_slot = self.chunks.first()?.first_slot();
        let last_slot = self.chunks.last()?.last_slot();
        Some(TimeExtent { first: self.grid.time(first_slot), last: self.grid.time(last_slot) })
    }

    /// Stores a sample in the nearest slot, replacing any value there. Returns the change in memory, in bytes.
    #[inline]
    pub(super) fn put(&mut self, sample: StoredSample) -> isize {
        let slot = self.grid.nearest_slot(sample.time);
        if let Some(newest) = self.chunks.last_mut()
            && newest.try_append(slot, sample.value)
        {
            return 0;
        }
        self.put_in_any_slot(slot, sample.value)
    }

    /// Stores a value that can't simply be appended: it is late, follows a gap, or needs more capacity or a new chunk.
    #[cold]
    fn put_in_any_slot(&mut self, slot: i64, value: f64) -> isize {
        let window = slot.div_euclid(CHUNK_SLOTS);
        let search = self.chunks.binary_search_by_key(&window, SeriesChunk::window);
        if let Ok(index) = search
            && self.chunks[index].is_open()
        {
            let chunk = &mut self.chunks[index];
            let bytes_before = chunk.memory_bytes();
            chunk.set(slot, value);
            return chunk.memory_bytes() as isize - bytes_before as isize;
        }

        let bytes_before = self.memory_bytes();
        let index = match search {
            Ok(index) => index,
            Err(index) => {
                self.chunks.reserve_exact(1);
                self.chunks.insert(index, SeriesChunk::starting_at(slot));
                index
            }
        };

        // Another chunk is about to be open, so all but that one and the newest are closed.
        let newest = self.chunks.len() - 1;
        for (other, chunk) in self.chunks[..newest].iter_mut().enumerate() {
            if other != index {
                chunk.close();
            }
        }
        self.chunks[index].set(slot, value);
        self.memory_bytes() as isize - bytes_before as isize
    }

    /// Removes the slots before `slot`. Returns how many of those the chunks had, including gaps.
    pub(super) fn remove_before(&mut self, slot: i64) -> usize {
        let whole_chunks = self.chunks.partition_point(|chunk| chunk.last_slot() < slot);
        let mut removed_slots = self.chunks.drain(..whole_chunks).map(|chunk| chunk.len()).sum();
        if let Some(oldest) = self.chunks.first_mut()
            && oldest.first_slot() < slot
        {
            removed_slots += (slot - oldest.first_slot()) as usize;
            oldest.remove_before(slot);
        }
        removed_slots
    }

    /// Returns the chunks that have a slot within `times`.
    fn chunks_overlapping(&self, times: &Range<i64>) -> &[SeriesChunk] {
        let start_slot = self.grid.first_slot_from(times.start);
        let end_slot = self.grid.first_slot_from(times.end);

        let too_early = self.chunks.partition_point(|chunk| chunk.last_slot() < start_slot);
        let rest = &self.chunks[too_early..];
        let overlapping = rest.partition_point(|chunk| chunk.first_slot() < end_slot);
        &rest[..overlapping]
    }

    /// Returns a copy with the chunks that overlap `times`, so that they can be decompressed without the host's lock.
    pub(crate) fn copy_overlapping(&self, times: &Range<i64>) -> Self {
        Self { key: self.key.clone(), grid: self.grid, chunks: self.chunks_overlapping(times).to_vec() }
    }

    /// Returns the samples within `times` in order, each with the time of its slot.
    pub(crate) fn samples(&self, times: &Range<i64>) -> Vec<StoredSample> {
        let chunks = self.chunks_overlapping(times);
        let mut samples = Vec::with_capacity(chunks.iter().map(SeriesChunk::len).sum());
        for chunk in chunks {
            let values = chunk.values();
            for (slot, &value) in (chunk.first_slot()..).zip(values.iter()) {
                let time = self.grid.time(slot);
                if times.contains(&time) && !value.is_nan() {
                    samples.push(StoredSample { time, value });
                }
            }
        }
        samples
    }
}
