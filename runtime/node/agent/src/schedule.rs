//! The agent's intervals.

use std::time::{Duration, Instant};

/// An aligned grid that is further than this from the wall clock, because that was set, moves.
const TOLERANCE: Duration = Duration::from_millis(10);

/// Divides time into intervals that don't drift.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grid {
    pub(crate) start: Instant,
    pub(crate) period: Duration,
    /// Whether intervals begin when the wall clock is a multiple of the period.
    pub(crate) is_aligned: bool,
}

impl Grid {
    /// A grid whose first interval holds this moment.
    pub(crate) fn new(period: Duration, is_aligned: bool) -> Self {
        // In this order, so that no round comes before its second.
        let time = ccrt_system::now();
        let now = Instant::now();
        let phase = Duration::from_nanos(if is_aligned { time.rem_euclid(period.as_nanos() as i64) as u64 } else { 0 });
        Self { start: now.checked_sub(phase).unwrap_or(now), period, is_aligned }
    }

    /// The grid of a collector with a period of its own.
    pub(crate) fn with_period(self, period: Option<Duration>) -> Self {
        match period {
            Some(period) if self.is_aligned => Self::new(period, true),
            period => Self { period: period.unwrap_or(self.period), ..self },
        }
    }

    /// The grid that is aligned now, if this one no longer is.
    pub(crate) fn realigned(&self) -> Option<Self> {
        let right = self.is_aligned.then(|| Self::new(self.period, true))?;
        let nearest = self.beginning(self.index(right.start + self.period / 2));
        (nearest.max(right.start) - nearest.min(right.start) > TOLERANCE).then_some(right)
    }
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
        let now = Instant::now();
        let time = ccrt_system::now();
        let index = grid.index(moment);
        let time = time - (now - grid.beginning(index)).as_nanos() as i64;
        let period = grid.period.as_nanos() as i64;
        Self { grid, index, time: if grid.is_aligned { (time + period / 2).div_euclid(period) * period } else { time } }
    }

    pub(crate) fn end(&self) -> Instant {
        self.grid.beginning(self.index + 1)
    }

    /// Its beginning and its end, in nanoseconds since 1970.
    pub(crate) fn times(&self) -> (i64, i64) {
        (self.time, self.time + self.grid.period.as_nanos() as i64)
    }
}
