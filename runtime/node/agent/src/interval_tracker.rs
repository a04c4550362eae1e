//! Decides when the router's loop ends an interval and forgets idle series.
//!
//! The grid is the endless row of equally long intervals, and a round is one call of a collector.
//! Nothing here reads a clock or touches a message, so the timing can be tested alone.

use std::time::{Duration, Instant};

use crate::run::RunMode;
use crate::schedule::{ClockReading, Interval, IntervalGrid};

/// The least time between two checks for idle series. A series is forgotten at the second check without a message.
const MIN_IDLE_CHECK_PERIOD: Duration = Duration::from_secs(1800);

/// Checks for idle series are at least this many of the slowest collector's periods apart.
const PERIODS_PER_IDLE_CHECK: u32 = 3;

/// The tracker's notice to the router's loop that an interval is over, so that the loop sends its aggregates.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct EndedInterval {
    pub(crate) interval: Interval,
    /// The grid that the collectors must follow from now on. `None` means that the grid hasn't moved.
    pub(crate) new_grid: Option<IntervalGrid>,
}

/// The timer that tells the router's loop when to end the interval in progress, and when to forget idle series.
pub(crate) struct IntervalTracker {
    mode: RunMode,
    grid: IntervalGrid,
    current: Interval,
    /// The number of collector rounds in this interval, or `None` once a receiver has delivered.
    /// Shutdown uses this to decide whether the last interval is complete.
    collector_rounds: Option<usize>,
    /// The longest of the collectors' own periods, or zero if they all follow the agent's interval.
    longest_collector_period: Duration,
    last_idle_check: Instant,
}

impl IntervalTracker {
    /// Begins the first interval. In [`RunMode::Once`] it is never aligned to the wall clock, so that it starts at
    /// once.
    pub(crate) fn new(mode: RunMode, period: Duration, is_aligned: bool, now: ClockReading) -> Self {
        let grid = IntervalGrid::new(period, is_aligned && mode == RunMode::Forever, now);
        Self {
            mode,
            grid,
            current: grid.interval_at(now.instant, now),
            collector_rounds: Some(0),
            longest_collector_period: Duration::ZERO,
            last_idle_check: now.instant,
        }
    }

    pub(crate) fn grid(&self) -> IntervalGrid {
        self.grid
    }

    /// Returns the interval in progress.
    pub(crate) fn current(&self) -> Interval {
        self.current
    }

    /// Returns the timestamp of the beginning of the interval in progress, in nanoseconds since 1970.
    pub(crate) fn start_time(&self) -> i64 {
        self.current.start_time
    }

    /// Applies the configuration keys `interval` and `align` after a reload. Returns the new grid, or `None` if the old
    /// one stays.
    pub(crate) fn reconfigure(
        &mut self,
        period: Duration,
        is_aligned: bool,
        now: ClockReading,
    ) -> Option<IntervalGrid> {
        let is_unchanged = period == self.grid.period && is_aligned == self.grid.is_aligned;
        if self.mode == RunMode::Once || is_unchanged {
            return None;
        }
        self.grid = IntervalGrid::new(period, is_aligned, now);
        self.current = self.grid.interval_at(now.instant, now);
        Some(self.grid)
    }

    /// Notes the slowest collector's period, so that its series aren't forgotten between two of its rounds.
    pub(crate) fn set_longest_collector_period(&mut self, period: Duration) {
        self.longest_collector_period = period;
    }

    /// Returns the moment until which the loop may wait for an event.
    pub(crate) fn deadline(&self) -> Instant {
        match self.mode {
            RunMode::Once => self.next_idle_check(),
            RunMode::Forever => self.current.end,
        }
    }

    /// Ends the interval if `moment`, the time of the event at hand, lies beyond it.
    ///
    /// Returns `None` if the interval goes on. In [`RunMode::Once`] it always does, however long the round takes.
    pub(crate) fn advance(&mut self, moment: Instant, now: ClockReading) -> Option<EndedInterval> {
        if self.mode == RunMode::Once || moment < self.current.end {
            return None;
        }
        let ended = EndedInterval { interval: self.current, new_grid: self.grid.realigned(now) };
        if let Some(grid) = ended.new_grid {
            self.grid = grid;
        }
        self.current = self.grid.interval_at(moment, now);
        self.collector_rounds = Some(0);
        Some(ended)
    }

    /// Counts a collector's round towards the interval in progress.
    pub(crate) fn count_collector_round(&mut self) {
        if let Some(rounds) = &mut self.collector_rounds {
            *rounds += 1;
        }
    }

    /// Notes that a receiver has delivered. More may follow, so the interval is complete only at its end.
    pub(crate) fn count_received_payload(&mut self) {
        self.collector_rounds = None;
    }

    /// Returns the interval in progress at shutdown, if it is complete enough to be aggregated.
    ///
    /// The aggregates of an interval that was cut short would show a false drop in the values. `rounds_per_interval` is
    /// the number of rounds in every full interval, or `None` if that number varies.
    pub(crate) fn last_interval(&self, rounds_per_interval: Option<usize>) -> Option<Interval> {
        let has_every_round = rounds_per_interval.is_some() && self.collector_rounds == rounds_per_interval;
        if self.mode == RunMode::Once || has_every_round { Some(self.current) } else { None }
    }

    /// Returns true if it is time to forget idle series, and then starts the wait for the next check.
    pub(crate) fn take_idle_check(&mut self, now: Instant) -> bool {
        if now < self.next_idle_check() {
            return false;
        }
        self.last_idle_check = now;
        true
    }

    fn next_idle_check(&self) -> Instant {
        let longest_period = self.grid.period.max(self.longest_collector_period);
        self.last_idle_check + MIN_IDLE_CHECK_PERIOD.max(PERIODS_PER_IDLE_CHECK * longest_period)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: i64 = 1_000_000_000;
    const PERIOD: Duration = Duration::from_secs(10);

    /// A source of clock readings for tests. Its wall clock starts at 1003 seconds, which is no multiple of `PERIOD`.
    struct TestClock {
        start: Instant,
        wall_start: i64,
    }

    impl TestClock {
        fn new() -> Self {
            // An aligned grid begins before the start, which must be possible just after a boot too.
            Self { start: Instant::now() + Duration::from_secs(3600), wall_start: 1003 * SECOND }
        }

        fn at(&self, seconds: u64) -> ClockReading {
            let wall_time = self.wall_start + seconds as i64 * SECOND;
            ClockReading { instant: self.start + Duration::from_secs(seconds), wall_time }
        }
    }

    /// Advances to `now`, and returns the seconds at which an ended interval began and ended.
    fn advance(tracker: &mut IntervalTracker, now: ClockReading) -> Option<(i64, i64)> {
        let ended = tracker.advance(now.instant, now)?;
        Some((ended.interval.start_time / SECOND, ended.interval.end_time / SECOND))
    }

    #[test]
    fn intervals_follow_the_start_and_skip_a_pause() {
        let clock = TestClock::new();
        let mut tracker = IntervalTracker::new(RunMode::Forever, PERIOD, false, clock.at(0));
        assert_eq!(tracker.deadline(), clock.at(10).instant);
        assert_eq!(advance(&mut tracker, clock.at(9)), None);
        assert_eq!(advance(&mut tracker, clock.at(10)), Some((1003, 1013)));
        assert_eq!(advance(&mut tracker, clock.at(47)), Some((1013, 1023)));
        assert_eq!(tracker.start_time(), 1043 * SECOND);
        assert_eq!(tracker.deadline(), clock.at(50).instant);
    }

    #[test]
    fn a_round_that_waited_counts_for_the_interval_in_which_it_began() {
        let clock = TestClock::new();
        let mut tracker = IntervalTracker::new(RunMode::Forever, PERIOD, false, clock.at(0));
        assert_eq!(tracker.advance(clock.at(9).instant, clock.at(12)), None);
        assert!(tracker.advance(clock.at(11).instant, clock.at(25)).is_some());
        assert_eq!(tracker.start_time(), 1013 * SECOND);
    }

    #[test]
    fn an_aligned_grid_moves_when_the_wall_clock_is_set() {
        let mut clock = TestClock::new();
        let mut tracker = IntervalTracker::new(RunMode::Forever, PERIOD, true, clock.at(0));
        assert_eq!(tracker.start_time(), 1000 * SECOND);
        assert_eq!(tracker.advance(clock.at(7).instant, clock.at(7)).unwrap().new_grid, None);

        clock.wall_start += 4 * SECOND;
        let ended = tracker.advance(clock.at(17).instant, clock.at(17)).unwrap();
        assert_eq!(ended.interval.start_time, 1010 * SECOND);
        assert_eq!(ended.new_grid.unwrap().start, clock.at(13).instant);
        assert_eq!(tracker.start_time(), 1020 * SECOND);
        assert_eq!(tracker.deadline(), clock.at(23).instant);
    }

    #[test]
    fn a_reload_starts_a_new_grid_only_for_another_period_or_alignment() {
        let clock = TestClock::new();
        let mut tracker = IntervalTracker::new(RunMode::Forever, PERIOD, false, clock.at(0));
        assert_eq!(tracker.reconfigure(PERIOD, false, clock.at(4)), None);
        assert_eq!(tracker.reconfigure(2 * PERIOD, false, clock.at(4)).unwrap().start, clock.at(4).instant);
        assert_eq!(tracker.deadline(), clock.at(24).instant);
    }

    #[test]
    fn a_stop_aggregates_only_an_interval_that_has_every_round() {
        let clock = TestClock::new();
        let mut tracker = IntervalTracker::new(RunMode::Forever, PERIOD, false, clock.at(0));
        tracker.count_collector_round();
        assert_eq!(tracker.last_interval(Some(2)), None);
        tracker.count_collector_round();
        assert_eq!(tracker.last_interval(Some(2)).unwrap().start_time, 1003 * SECOND);
        assert_eq!(tracker.last_interval(None), None);

        tracker.count_received_payload();
        assert_eq!([tracker.last_interval(Some(2)), tracker.last_interval(None)], [None, None]);

        advance(&mut tracker, clock.at(10));
        tracker.count_collector_round();
        assert_eq!(tracker.last_interval(Some(1)).unwrap().start_time, 1013 * SECOND);
    }

    #[test]
    fn a_single_round_is_one_interval_however_long_it_takes() {
        let clock = TestClock::new();
        let mut tracker = IntervalTracker::new(RunMode::Once, PERIOD, true, clock.at(0));
        assert_eq!(tracker.reconfigure(PERIOD, true, clock.at(0)), None);
        assert_eq!(advance(&mut tracker, clock.at(25)), None);
        assert_eq!(tracker.last_interval(None).unwrap().start_time, 1003 * SECOND);
    }

    #[test]
    fn idle_checks_wait_half_an_hour_or_three_of_the_longest_period() {
        let clock = TestClock::new();
        let mut tracker = IntervalTracker::new(RunMode::Forever, PERIOD, false, clock.at(0));
        assert!(!tracker.take_idle_check(clock.at(1799).instant));
        assert!(tracker.take_idle_check(clock.at(1800).instant));
        tracker.set_longest_collector_period(Duration::from_secs(3600));
        assert!(!tracker.take_idle_check(clock.at(1800 + 10_799).instant));
        assert!(tracker.take_idle_check(clock.at(1800 + 10_800).instant));
    }
}
