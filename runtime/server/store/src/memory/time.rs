//! Samples, and the grid that maps their times to *slots* (numbered periods that each hold at most one value). All
//! times are in seconds since 1970.

use std::ops::Range;

/// The times that a sample can have. The range is small enough that no arithmetic on times overflows.
pub(crate) const ALL_TIME: Range<i64> = -(1 << 40)..1 << 40;

/// The longest period of a metric in seconds, which is a year.
pub(crate) const MAX_STEP: i64 = 366 * 86_400;

/// Returns true if a metric can have `step` seconds between its samples.
pub(crate) fn is_valid_step(step: i64) -> bool {
    (1..=MAX_STEP).contains(&step)
}

/// One value of a series, with its time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StoredSample {
    /// The time in seconds since 1970.
    pub(crate) time: i64,
    /// The value. Memory holds no NaN as a value, because NaN marks a gap there.
    pub(crate) value: f64,
}

/// The span of time that a series or a part of the archive covers, by which queries and evictions skip data that they
/// don't need. It runs from the first sample to the last. Both ends are inclusive.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TimeExtent {
    pub(crate) first: i64,
    pub(crate) last: i64,
}

impl TimeExtent {
    /// The extent of no samples. Its union with another extent is that other extent.
    pub(crate) const EMPTY: Self = Self { first: i64::MAX, last: i64::MIN };

    /// Returns the smallest extent that covers both.
    pub(crate) fn union(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    /// Returns true if some of the extent lies within `times`.
    pub(crate) fn overlaps(self, times: &Range<i64>) -> bool {
        self.first < times.end && self.last >= times.start
    }
}

/// A division of time into numbered slots of equal length, which lets a series store its values without timestamps.
///
/// Slot `n` stands for the time `origin + n * step`, and takes the samples that are nearest to that time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TimeGrid {
    /// The time of slot 0. Earlier slots have negative numbers.
    pub(crate) origin: i64,
    /// The seconds from one slot to the next. The configuration calls this the metric's `frequency`.
    pub(crate) step: i64,
}

impl TimeGrid {
    /// Returns the slot that is nearest to `time`. Halfway between two slots, the later one is chosen.
    #[inline]
    pub(crate) fn nearest_slot(self, time: i64) -> i64 {
        (time - self.origin + self.step / 2).div_euclid(self.step)
    }

    /// Returns the time that `slot` stands for.
    pub(crate) fn time(self, slot: i64) -> i64 {
        self.origin + slot * self.step
    }

    /// Returns the first slot whose time isn't before `time`.
    pub(crate) fn first_slot_from(self, time: i64) -> i64 {
        (time - self.origin + self.step - 1).div_euclid(self.step)
    }
}
