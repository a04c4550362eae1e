//! The agent's intervals.

use std::time::{Duration, Instant};

/// Divides time, from the agent's start, into intervals that don't drift.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grid {
    pub(crate) start: Instant,
    pub(crate) period: Duration,
}

impl Grid {
    /// The number of the interval that holds `instant`.
    pub(crate) fn index(&self, instant: Instant) -> u64 {
        (instant.saturating_duration_since(self.start).as_nanos() / self.period.as_nanos()) as u64
    }

    pub(crate) fn beginning(&self, index: u64) -> Instant {
        self.start + Duration::from_nanos_u128(self.period.as_nanos() * u128::from(index))
    }
}

/// The interval in progress. Its time is read from the wall clock anew, which may have been set.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interval {
    grid: Grid,
    index: u64,
    /// Of its beginning, in nanoseconds since 1970.
    time: i64,
}

impl Interval {
    pub(crate) fn holding(moment: Instant, grid: Grid) -> Self {
        let (now, time) = (Instant::now(), ccrt_system::now());
        let index = grid.index(moment);
        Self { grid, index, time: time - (now - grid.beginning(index)).as_nanos() as i64 }
    }

    pub(crate) fn end(&self) -> Instant {
        self.grid.beginning(self.index + 1)
    }

    /// Its beginning and its end, in nanoseconds since 1970.
    pub(crate) fn times(&self) -> (i64, i64) {
        (self.time, self.time + self.grid.period.as_nanos() as i64)
    }
}
