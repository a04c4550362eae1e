//! The one place for counter arithmetic.

/// A count that only grows, until it is reset or wraps.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counter(Option<u64>);

impl Counter {
    /// The increase since the previous reading. There is none without both readings, or when the
    /// count went down.
    pub(crate) fn advance(&mut self, reading: Option<u64>) -> Option<u64> {
        let previous = std::mem::replace(&mut self.0, reading);
        reading?.checked_sub(previous?)
    }

    /// The same for a count that starts again after `range`. A drop counts as such a wrap if that
    /// makes the increase less than half of the range, and otherwise as a reset.
    pub(crate) fn advance_within(&mut self, reading: Option<u64>, range: u64) -> Option<u64> {
        let previous = self.0;
        let wrapped = || range.checked_sub(previous?)?.checked_add(reading?).filter(|increase| *increase < range / 2);
        self.advance(reading).or_else(wrapped)
    }
}

/// The first `N` words as counts. One that is missing or isn't a count spoils no other.
pub(crate) fn counts<'a, const N: usize>(mut words: impl Iterator<Item = &'a str>) -> [Option<u64>; N] {
    std::array::from_fn(|_| words.next()?.parse().ok())
}

/// A count as line protocol's signed integer, which is the type that dashboards have for it.
pub(crate) fn signed(count: u64) -> ccrt_message::Number {
    ccrt_message::Number::Int(count.try_into().unwrap_or(i64::MAX))
}
