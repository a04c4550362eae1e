//! Divides time into the agent's intervals.
//!
//! A grid is an endless row of intervals, in each of which a collector is called once (a round). An aligned
//! grid's intervals begin when the wall clock is a multiple of their length.
//!
//! Waiting follows the monotonic clock, so intervals don't drift. Timestamps follow the wall clock,
//! which an administrator or NTP may set at any time.

use std::time::{Duration, Instant};

/// An aligned grid is moved when it is further than this from the wall clock.
const ALIGNMENT_TOLERANCE: Duration = Duration::from_millis(10);

/// The monotonic clock and the wall clock, read at the same moment so that one can be converted to the other.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockReading {
    pub(crate) instant: Instant,
    /// The wall clock, in nanoseconds since 1970.
    pub(crate) wall_time: i64,
}

impl ClockReading {
    pub(crate) fn now() -> Self {
        // The wall clock is read first, so that an aligned round never comes before its full second.
        let wall_time = ccrt_system::now();
        Self { instant: Instant::now(), wall_time }
    }
}

/// The schedule of the agent or of a collector: an endless row of intervals of the same length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct IntervalGrid {
    /// The beginning of the interval with the index 0.
    pub(crate) start: Instant,
    pub(crate) period: Duration,
    /// True if intervals begin when the wall clock is a multiple of the period.
    pub(crate) is_aligned: bool,
}

impl IntervalGrid {
    /// Makes a grid whose first interval contains `now`.
    pub(crate) fn new(period: Duration, is_aligned: bool, now: ClockReading) -> Self {
        let mut start = now.instant;
        if is_aligned {
            let since_multiple = now.wall_time.rem_euclid(period.as_nanos() as i64);
            start = start.checked_sub(Duration::from_nanos(since_multiple as u64)).unwrap_or(start);
        }
        Self { start, period, is_aligned }
    }

    /// Returns the grid of a collector with its own `period`. With `None`, the collector follows this grid.
    pub(crate) fn with_period(self, period: Option<Duration>, now: ClockReading) -> Self {
        match period {
            Some(period) if self.is_aligned => Self::new(period, self.is_aligned, now),
            Some(period) => Self { period, ..self },
            None => self,
        }
    }

    /// Returns a new grid if this one should be aligned but isn't, because the wall clock has been set.
    pub(crate) fn realigned(&self, now: ClockReading) -> Option<Self> {
        if !self.is_aligned {
            return None;
        }
        let aligned = Self::new(self.period, self.is_aligned, now);
        let nearest_beginning = self.beginning(self.index(aligned.start + self.period / 2));
        let offset = nearest_beginning.max(aligned.start) - nearest_beginning.min(aligned.start);
        if offset <= ALIGNMENT_TOLERANCE {
            return None;
        }
        Some(aligned)
    }

    /// Returns the index of the interval that contains `instant`.
    pub(crate) fn index(&self, instant: Instant) -> u64 {
        (instant.saturating_duration_since(self.start).as_nanos() / self.period.as_nanos()) as u64
    }

    /// Returns the moment at which the interval `index` begins.
    pub(crate) fn beginning(&self, index: u64) -> Instant {
        self.start + Duration::from_nanos_u128(self.period.as_nanos() * u128::from(index))
    }

    /// Returns the interval that contains `instant`, with its times as the wall clock has them `now`.
    pub(crate) fn interval_at(&self, instant: Instant, now: ClockReading) -> Interval {
        let index = self.index(instant);
        let period = self.period.as_nanos() as i64;
        let mut start_time = now.wall_time - (now.instant - self.beginning(index)).as_nanos() as i64;
        if self.is_aligned {
            start_time = (start_time + period / 2).div_euclid(period) * period;
        }
        Interval { start_time, end_time: start_time + period, end: self.beginning(index + 1) }
    }
}

/// One interval of a grid: the span of time over which messages are aggregated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interval {
    /// The timestamp of the beginning, in nanoseconds since 1970.
    pub(crate) start_time: i64,
    /// The timestamp of the end, in nanoseconds since 1970.
    pub(crate) end_time: i64,
    /// The end on the monotonic clock.
    pub(crate) end: Instant,
}
