//! Consecutive slots of one series, open for writing or compressed.

use std::borrow::Cow;
use std::sync::Arc;

use super::codec;

/// A chunk lies within one window of this many slots.
pub(crate) const CHUNK_SLOTS: i64 = 512;

/// An open chunk grows by this many slots at a time.
const GROWTH: usize = 32;

/// What the allocator and a count of references add.
const ALLOCATION_BYTES: usize = 24;

#[derive(Clone, Debug)]
enum Slots {
    Open(Vec<f64>),
    Closed { length: u16, bytes: Arc<[u8]> },
}

/// Its first and last slots hold values. NaN stands for a gap.
#[derive(Clone, Debug)]
pub(crate) struct Chunk {
    first: i64,
    slots: Slots,
}

impl Chunk {
    /// It needs a value before anyone else sees it.
    pub(super) fn starting_at(first: i64) -> Self {
        Self { first, slots: Slots::Open(Vec::new()) }
    }

    /// From what [`Self::compressed`] gave. Nothing if it would leave its window.
    pub(crate) fn from_compressed(first: i64, length: usize, bytes: &[u8]) -> Option<Self> {
        let length = u16::try_from(length).ok()?;
        let fits = length > 0 && first.rem_euclid(CHUNK_SLOTS) + i64::from(length) <= CHUNK_SLOTS;
        fits.then(|| Self { first, slots: Slots::Closed { length, bytes: bytes.into() } })
    }

    pub(crate) fn first(&self) -> i64 {
        self.first
    }

    pub(crate) fn len(&self) -> usize {
        match &self.slots {
            Slots::Open(values) => values.len(),
            Slots::Closed { length, .. } => usize::from(*length),
        }
    }

    pub(super) fn last(&self) -> i64 {
        self.first + self.len() as i64 - 1
    }

    pub(super) fn window(&self) -> i64 {
        self.first.div_euclid(CHUNK_SLOTS)
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.slots, Slots::Open(_))
    }

    #[inline]
    pub(super) fn last_if_open(&self) -> Option<f64> {
        if let Slots::Open(values) = &self.slots { values.last().copied() } else { None }
    }

    /// All the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        let content = match &self.slots {
            Slots::Open(values) => values.capacity() * size_of::<f64>(),
            Slots::Closed { bytes, .. } => bytes.len(),
        };
        size_of::<Self>() + ALLOCATION_BYTES + content
    }

    pub(crate) fn values(&self) -> Cow<'_, [f64]> {
        match &self.slots {
            Slots::Open(values) => values.into(),
            Slots::Closed { bytes, .. } => Cow::Owned(codec::decode(bytes, self.len()).unwrap_or_else(|| {
                tracing::error!("a chunk of {} samples can't be decompressed", self.len());
                vec![f64::NAN; self.len()]
            })),
        }
    }

    pub(crate) fn compressed(&self) -> Cow<'_, [u8]> {
        match &self.slots {
            Slots::Open(values) => codec::encode(values).into(),
            Slots::Closed { bytes, .. } => Cow::Borrowed(bytes),
        }
    }

    /// The usual case, which needs no memory: `slot` is the next one, and in this window.
    #[inline]
    pub(super) fn try_append(&mut self, slot: i64, value: f64) -> bool {
        let Slots::Open(values) = &mut self.slots else { return false };
        let is_next = slot == self.first + values.len() as i64 && slot % CHUNK_SLOTS != 0;
        let fits = is_next && values.len() < values.capacity();
        if fits {
            values.push(value);
        }
        fits
    }

    /// Sets any slot of its window, and leaves the chunk open.
    pub(super) fn set(&mut self, slot: i64, value: f64) {
        let first = self.first.min(slot);
        let last = self.last().max(slot);
        let before = (self.first - first) as usize;
        let length = (last - first + 1) as usize;
        let room = (CHUNK_SLOTS - first.rem_euclid(CHUNK_SLOTS)) as usize;
        let mut values = self.take_values();
        if length > values.capacity() {
            values.reserve_exact(length.next_multiple_of(GROWTH).min(room) - values.len());
        }
        values.resize(length, f64::NAN);
        values.rotate_right(before);
        values[(slot - first) as usize] = value;
        *self = Self { first, slots: Slots::Open(values) };
    }

    pub(super) fn close(&mut self) {
        if self.is_open() {
            self.slots = Slots::Closed { length: self.len() as u16, bytes: self.compressed().into() };
        }
    }

    /// Gives up the slots before `slot`, which isn't after its last.
    pub(super) fn cut_before(&mut self, slot: i64) {
        let was_open = self.is_open();
        let values = self.take_values();
        let cut = (slot - self.first) as usize;
        let cut = cut + values[cut..].iter().position(|value| !value.is_nan()).unwrap_or(0);
        *self = Self { first: self.first + cut as i64, slots: Slots::Open(values[cut..].to_vec()) };
        if !was_open {
            self.close();
        }
    }

    fn take_values(&mut self) -> Vec<f64> {
        match &mut self.slots {
            Slots::Open(values) => std::mem::take(values),
            Slots::Closed { .. } => self.values().into_owned(),
        }
    }
}
