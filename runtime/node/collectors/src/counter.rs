//! Turns successive readings of a counter into increases, allowing for resets and wraps.

use ccrt_message::Number;

/// A tracker that turns readings of a count into increases. The count only grows, until it is reset or wraps around.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MonotonicCounter {
    /// The latest reading, or `None` if the count hasn't been read yet or was missing at the latest attempt.
    latest: Option<u64>,
}

impl MonotonicCounter {
    /// Stores `reading`, and returns the increase since the previous reading.
    ///
    /// Returns `None` if either reading is missing, or if the count went down.
    pub(crate) fn advance(&mut self, reading: Option<u64>) -> Option<u64> {
        let previous = std::mem::replace(&mut self.latest, reading);
        let (Some(reading), Some(previous)) = (reading, previous) else { return None };
        reading.checked_sub(previous)
    }

    /// Works like [`Self::advance`], for a count that wraps around to 0 at `range`.
    ///
    /// A drop counts as a wrap if the increase is then less than half of the range, and otherwise as a reset.
    pub(crate) fn advance_wrapping(&mut self, reading: Option<u64>, range: u64) -> Option<u64> {
        let previous = self.latest;
        if let Some(increase) = self.advance(reading) {
            return Some(increase);
        }
        let until_wrap = range.checked_sub(previous?)?;
        let increase = until_wrap.checked_add(reading?)?;
        (increase < range / 2).then_some(increase)
    }
}

/// Converts a count to line protocol's signed integer, the type that dashboards expect. A huge count saturates.
pub(crate) fn signed_count(count: u64) -> Number {
    Number::Int(count.try_into().unwrap_or(i64::MAX))
}
