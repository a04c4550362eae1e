//! The samples of one metric at one place.

use std::ops::Range;

use super::{CHUNK_SLOTS, Chunk, Key};

/// The times that a sample can have. No arithmetic on them overflows.
pub(crate) const ALL_TIME: Range<i64> = -(1 << 40)..1 << 40;

/// The longest period of a metric: a year.
pub(crate) const MAX_STEP: i64 = 366 * 86_400;

/// The times that a grid can give. Its origin lies up to a chunk before its first sample.
const GRID_TIME: Range<i64> = ALL_TIME.start - CHUNK_SLOTS * MAX_STEP..ALL_TIME.end + CHUNK_SLOTS * MAX_STEP;

/// What a series costs apart from its chunks, with the text by which its lines are recognised.
const SERIES_BYTES: usize = 480;

/// Seconds since 1970, and a value that isn't NaN.
pub(crate) type Sample = (i64, f64);

/// Slot `n` stands for the time `origin + n * step`, and takes the samples that are nearest to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Grid {
    pub(crate) origin: i64,
    pub(crate) step: i64,
}

impl Grid {
    #[inline]
    pub(crate) fn slot(self, time: i64) -> i64 {
        (time - self.origin + self.step / 2).div_euclid(self.step)
    }

    pub(crate) fn time(self, slot: i64) -> i64 {
        self.origin + slot * self.step
    }

    /// The first slot whose time isn't before `time`.
    pub(crate) fn slot_from(self, time: i64) -> i64 {
        (time - self.origin + self.step - 1).div_euclid(self.step)
    }
}

/// A clone shares the closed chunks.
#[derive(Clone, Debug)]
pub(crate) struct Series {
    pub(crate) key: Key,
    pub(crate) grid: Grid,
    /// In order, and at most one to a window. The last may be open, and one other for late samples.
    chunks: Vec<Chunk>,
}

impl Series {
    pub(super) fn new(key: Key, grid: Grid) -> Self {
        Self { key, grid, chunks: Vec::new() }
    }

    /// Nothing unless the chunks are in order, and at times that a grid can give.
    pub(crate) fn from_chunks(key: Key, grid: Grid, chunks: Vec<Chunk>) -> Option<Self> {
        let is_possible = |chunk: &Chunk| {
            let time = chunk.first().checked_mul(grid.step).and_then(|offset| offset.checked_add(grid.origin));
            time.is_some_and(|time| GRID_TIME.contains(&time))
        };
        let has_grid = GRID_TIME.contains(&grid.origin) && (1..=MAX_STEP).contains(&grid.step);
        let is_sorted = !chunks.is_empty() && chunks.is_sorted_by(|a, b| a.window() < b.window());
        (has_grid && is_sorted && chunks.iter().all(is_possible)).then_some(Self { key, grid, chunks })
    }

    pub(crate) fn chunks(&self) -> &[Chunk] {
        &self.chunks
    }

    pub(super) fn bytes(&self) -> usize {
        SERIES_BYTES + self.chunks.iter().map(Chunk::bytes).sum::<usize>()
    }

    /// The times of its first and last samples.
    pub(crate) fn extent(&self) -> Option<(i64, i64)> {
        Some((self.grid.time(self.chunks.first()?.first()), self.grid.time(self.chunks.last()?.last())))
    }

    /// Stores a sample, in the place of any that its slot has. Returns the change in bytes.
    #[inline]
    pub(super) fn put(&mut self, (time, value): Sample) -> isize {
        let slot = self.grid.slot(time);
        if self.chunks.last_mut().is_some_and(|newest| newest.try_append(slot, value)) {
            return 0;
        }
        self.put_anywhere(slot, value)
    }

    #[cold]
    fn put_anywhere(&mut self, slot: i64, value: f64) -> isize {
        let found = self.chunks.binary_search_by_key(&slot.div_euclid(CHUNK_SLOTS), Chunk::window);
        if let Some(chunk) = found.ok().map(|index| &mut self.chunks[index]).filter(|chunk| chunk.is_open()) {
            let before = chunk.bytes();
            chunk.set(slot, value);
            return chunk.bytes() as isize - before as isize;
        }
        let before = self.bytes();
        let index = found.unwrap_or_else(|index| {
            self.chunks.reserve_exact(1);
            self.chunks.insert(index, Chunk::starting_at(slot));
            index
        });
        let newest = self.chunks.len() - 1;
        for other in (0..newest).filter(|&other| other != index) {
            self.chunks[other].close();
        }
        self.chunks[index].set(slot, value);
        self.bytes() as isize - before as isize
    }

    /// Gives up the slots before `slot`. Returns how many it had.
    pub(super) fn remove_before(&mut self, slot: i64) -> usize {
        let whole = self.chunks.partition_point(|chunk| chunk.last() < slot);
        let mut removed = self.chunks.drain(..whole).map(|chunk| chunk.len()).sum();
        if let Some(chunk) = self.chunks.first_mut().filter(|chunk| chunk.first() < slot) {
            removed += (slot - chunk.first()) as usize;
            chunk.cut_before(slot);
        }
        removed
    }

    fn chunks_in(&self, times: &Range<i64>) -> &[Chunk] {
        let first = self.grid.slot_from(times.start);
        let end = self.grid.slot_from(times.end);
        let chunks = &self.chunks[self.chunks.partition_point(|chunk| chunk.last() < first)..];
        &chunks[..chunks.partition_point(|chunk| chunk.first() < end)]
    }

    /// A copy with the chunks that reach into `times`, to be read without a lock.
    pub(crate) fn excerpt(&self, times: &Range<i64>) -> Self {
        Self { key: self.key.clone(), grid: self.grid, chunks: self.chunks_in(times).to_vec() }
    }

    /// Its samples within `times`, in order.
    pub(crate) fn samples(&self, times: &Range<i64>) -> Vec<Sample> {
        let chunks = self.chunks_in(times);
        let mut samples = Vec::with_capacity(chunks.iter().map(Chunk::len).sum());
        for chunk in chunks {
            let values = chunk.values();
            let all = (chunk.first()..).zip(values.iter()).map(|(slot, &value)| (self.grid.time(slot), value));
            samples.extend(all.filter(|(time, value)| times.contains(time) && !value.is_nan()));
        }
        samples
    }
}
