//! A *chunk*: the values of consecutive slots of one series, either *open* for writing or *closed* (compressed).
//!
//! A series' *grid* divides time into numbered *slots* of equal length, and each slot holds at most one value.

use std::borrow::Cow;
use std::sync::Arc;

use super::codec;

/// The number of slots in a window.
///
/// A series' grid is divided into windows that start at the multiples of this number. A chunk lies
/// within one window, so a slot's number alone says which chunk the slot belongs to.
pub(super) const CHUNK_SLOTS: i64 = 512;

/// The number of slots by which an open chunk's capacity grows.
const GROWTH_SLOTS: usize = 32;

/// The bytes that the allocator and a reference count add to a chunk's values.
const ALLOCATION_OVERHEAD_BYTES: usize = 24;

/// The storage of a chunk's values, one for each slot: a plain array that is quick to write to, or compressed bytes
/// that save memory.
#[derive(Clone, Debug)]
enum ChunkValues {
    /// The values are a plain array, which can be changed.
    Open(Vec<f64>),
    /// The `length` values are compressed by [`codec::encode`]. Clones of the chunk share the bytes.
    Closed { length: u16, bytes: Arc<[u8]> },
}

/// The values of consecutive slots of one series, within one window of [`CHUNK_SLOTS`] slots. It is the unit in which a
/// series is compressed and saved.
///
/// NaN stands for a gap. The first and the last slot of a chunk are never gaps.
#[derive(Clone, Debug)]
pub(crate) struct SeriesChunk {
    first_slot: i64,
    values: ChunkValues,
}

impl SeriesChunk {
    /// Makes an empty open chunk. The caller must [`set`](Self::set) `first_slot` before anyone else sees it.
    pub(super) fn starting_at(first_slot: i64) -> Self {
        Self { first_slot, values: ChunkValues::Open(Vec::new()) }
    }

    /// Makes a closed chunk of `length` slots from the result of [`compressed`](Self::compressed).
    ///
    /// Returns `None` if the chunk would be empty or reach beyond its window.
    pub(crate) fn from_compressed(first_slot: i64, length: usize, bytes: &[u8]) -> Option<Self> {
        let length = u16::try_from(length).ok()?;
        if length == 0 || first_slot.rem_euclid(CHUNK_SLOTS) + i64::from(length) > CHUNK_SLOTS {
            return None;
        }
        Some(Self { first_slot, values: ChunkValues::Closed { length, bytes: bytes.into() } })
    }

    /// Returns the number of the chunk's first slot on the grid of its series.
    pub(crate) fn first_slot(&self) -> i64 {
        self.first_slot
    }

    /// Returns the number of slots, including gaps.
    pub(crate) fn len(&self) -> usize {
        match &self.values {
            ChunkValues::Open(values) => values.len(),
            ChunkValues::Closed { length, .. } => usize::from(*length),
        }
    }

    pub(super) fn last_slot(&self) -> i64 {
        self.first_slot + self.len() as i64 - 1
    }

    /// Returns the number of the window that the chunk lies in.
    pub(super) fn window(&self) -> i64 {
        self.first_slot.div_euclid(CHUNK_SLOTS)
    }

    /// Returns true if the values aren't compressed.
    pub(crate) fn is_open(&self) -> bool {
        matches!(self.values, ChunkValues::Open(_))
    }

    /// Returns the value of the last slot, or `None` if the chunk is closed.
    #[inline]
    pub(super) fn last_value_if_open(&self) -> Option<f64> {
        match &self.values {
            ChunkValues::Open(values) => values.last().copied(),
            ChunkValues::Closed { .. } => None,
        }
    }

    /// Returns the memory that the chunk takes, including unused capacity and the allocator's overhead.
    pub(crate) fn memory_bytes(&self) -> usize {
        let value_bytes = match &self.values {
            ChunkValues::Open(values) => values.capacity() * size_of::<f64>(),
            ChunkValues::Closed { bytes, .. } => bytes.len(),
        };
        size_of::<Self>() + ALLOCATION_OVERHEAD_BYTES + value_bytes
    }

    /// Returns a value for each slot. A chunk that can't be decompressed is logged, and reads as all gaps.
    pub(super) fn values(&self) -> Cow<'_, [f64]> {
        match &self.values {
            ChunkValues::Open(values) => Cow::Borrowed(values),
            ChunkValues::Closed { bytes, .. } => match codec::decode(bytes, self.len()) {
                Some(values) => Cow::Owned(values),
                None => {
                    tracing::error!("a chunk of {} samples can't be decompressed", self.len());
                    Cow::Owned(vec![f64::NAN; self.len()])
                }
            },
        }
    }

    /// Returns the values in compressed form. An open chunk stays open.
    pub(crate) fn compressed(&self) -> Cow<'_, [u8]> {
        match &self.values {
            ChunkValues::Open(values) => Cow::Owned(codec::encode(values)),
            ChunkValues::Closed { bytes, .. } => Cow::Borrowed(bytes),
        }
    }

    /// Appends a value in the usual case, which allocates nothing.
    ///
    /// Returns false, and changes nothing, unless the chunk is open and has spare capacity, and `slot`
    /// follows the last slot within the same window.
    #[inline]
    pub(super) fn try_append(&mut self, slot: i64, value: f64) -> bool {
        let ChunkValues::Open(values) = &mut self.values else { return false };
        let is_next_in_window = slot == self.first_slot + values.len() as i64 && slot % CHUNK_SLOTS != 0;
        let fits = is_next_in_window && values.len() < values.capacity();
        if fits {
            values.push(value);
        }
        fits
    }

    /// Sets any slot of the chunk's window, and leaves the chunk open.
    ///
    /// The chunk grows at either end as far as `slot`, and the slots in between become gaps.
    pub(super) fn set(&mut self, slot: i64, value: f64) {
        let first_slot = self.first_slot.min(slot);
        let last_slot = self.last_slot().max(slot);
        let added_in_front = (self.first_slot - first_slot) as usize;
        let length = (last_slot - first_slot + 1) as usize;
        let slots_to_window_end = (CHUNK_SLOTS - first_slot.rem_euclid(CHUNK_SLOTS)) as usize;

        let mut values = self.take_values();
        if length > values.capacity() {
            let capacity = length.next_multiple_of(GROWTH_SLOTS).min(slots_to_window_end);
            values.reserve_exact(capacity - values.len());
        }
        // The new slots are added at the end, and then rotated to the front if they belong there.
        values.resize(length, f64::NAN);
        values.rotate_right(added_in_front);
        values[(slot - first_slot) as usize] = value;

        *self = Self { first_slot, values: ChunkValues::Open(values) };
    }

    /// Compresses the values, unless they are compressed already.
    pub(super) fn close(&mut self) {
        if self.is_open() {
            self.values = ChunkValues::Closed { length: self.len() as u16, bytes: self.compressed().into() };
        }
    }

    /// Removes the slots before `slot`, which must lie within the chunk, and any gaps that would then come first.
    pub(super) fn remove_before(&mut self, slot: i64) {
        let was_open = self.is_open();
        let values = self.take_values();

        let index = (slot - self.first_slot) as usize;
        let leading_gaps = values[index..].iter().position(|value| !value.is_nan()).unwrap_or(0);
        let removed = index + leading_gaps;

        self.first_slot += removed as i64;
        self.values = ChunkValues::Open(values[removed..].to_vec());
        if !was_open {
            self.close();
        }
    }

    /// Returns the values as an array of their own. The caller must then replace the chunk's values.
    fn take_values(&mut self) -> Vec<f64> {
        match &mut self.values {
            ChunkValues::Open(values) => std::mem::take(values),
            ChunkValues::Closed { .. } => self.values().into_owned(),
        }
    }
}
