//! Sorts the samples of one series into windows by their timestamps, and decides when each window closes.
//!
//! A window closes when the series has a sample from beyond its end and its grace, or when it has had no sample for its
//! own length and its grace. So old samples that arrive at once, as after an outage, give the same results as live ones.
//! A timestamp that is ahead of the clock gets a window too, but closes none and makes no other sample late.

use std::time::Duration;

use ccrt_guest::{Number, Sample};

use crate::rule::DownsampleRule;
use crate::summary::{SummaryFunction, WindowSummary};

/// The nanoseconds by which a timestamp may be ahead of the clock, and still close earlier windows.
const MAX_CLOCK_SKEW: i64 = 2_000_000_000;

/// The most windows that a series may have open beyond those that its grace needs.
const MAX_EXTRA_WINDOWS: usize = 8;

/// The result of one window.
pub(crate) struct WindowResult {
    /// The window's start, in nanoseconds since 1970.
    pub(crate) time: i64,
    /// `None` means that the value is beyond the range of its type.
    pub(crate) value: Option<Number>,
}

struct OpenWindow {
    start: i64,
    summary: WindowSummary,
    /// The number of the last tick before the window's latest sample.
    last_tick: u64,
    /// True if the window's first sample was ahead of the clock.
    is_ahead: bool,
}

/// The open windows of one series.
pub(crate) struct SeriesWindows {
    function: SummaryFunction,
    /// The length of a window, in nanoseconds.
    length: i64,
    /// The time after a window's end for which it still takes samples, in nanoseconds.
    grace: i64,
    /// The number of ticks without a sample after which a window closes.
    idle_ticks: u64,
    /// The windows, sorted by their start.
    open: Vec<OpenWindow>,
    /// The end of the latest window that has closed. Earlier samples are late.
    closed_until: i64,
}

impl SeriesWindows {
    pub(crate) fn new(rule: &DownsampleRule, tick_period: Duration) -> Self {
        Self {
            function: rule.function,
            length: rule.every.as_nanos() as i64,
            grace: rule.grace.as_nanos() as i64,
            idle_ticks: (rule.every + rule.grace).div_duration_f64(tick_period).ceil() as u64,
            open: Vec::with_capacity(1),
            closed_until: i64::MIN,
        }
    }

    /// Adds `sample` after the tick number `tick`, and emits the windows that it closes. Returns false for a sample whose
    /// window has closed. `read_clock` is called only for the first sample of a window.
    #[inline]
    pub(crate) fn add(
        &mut self,
        sample: Sample,
        tick: u64,
        read_clock: impl FnOnce() -> i64,
        mut emit: impl FnMut(WindowResult),
    ) -> bool {
        let start = sample.time.saturating_sub(sample.time.rem_euclid(self.length));
        let position = self.open.binary_search_by_key(&start, |window| window.start);
        let is_ahead = match position {
            Ok(position) => self.open[position].is_ahead,
            Err(_) if start < self.closed_until => return false,
            Err(_) => sample.time > read_clock().saturating_add(MAX_CLOCK_SKEW),
        };
        match position {
            Ok(position) => {
                let window = &mut self.open[position];
                window.summary.add(self.function, sample);
                window.last_tick = tick;
            }
            Err(position) => {
                let summary = WindowSummary::new(self.function, sample);
                self.open.insert(position, OpenWindow { start, summary, last_tick: tick, is_ahead });
            }
        }

        let last_start_to_close = sample.time.saturating_sub(self.length + self.grace);
        while !is_ahead && self.open.first().is_some_and(|window| window.start <= last_start_to_close) {
            self.close(0, &mut emit);
        }
        if !is_ahead {
            // A window that has had no sample closes too.
            let time = sample.time.saturating_sub(self.grace);
            self.closed_until = self.closed_until.max(time.saturating_sub(time.rem_euclid(self.length)));
        }
        // Only windows that are ahead of the clock can be too many, as on a node whose clock is wrong.
        if self.open.len() > (self.grace / self.length) as usize + MAX_EXTRA_WINDOWS
            && let Some(position) = self.open.iter().position(|window| window.is_ahead)
        {
            self.close(position, &mut emit);
        }
        true
    }

    /// Emits the windows that have been idle for long enough at the tick number `tick`, up to the first that hasn't.
    pub(crate) fn close_idle(&mut self, tick: u64, mut emit: impl FnMut(WindowResult)) {
        let mut position = 0;
        let mut has_earlier_window = false;
        while let Some(window) = self.open.get(position) {
            if tick - window.last_tick > self.idle_ticks && (window.is_ahead || !has_earlier_window) {
                self.close(position, &mut emit);
            } else {
                has_earlier_window = true;
                position += 1;
            }
        }
    }

    /// Emits all windows.
    pub(crate) fn close_all(&mut self, mut emit: impl FnMut(WindowResult)) {
        while !self.open.is_empty() {
            self.close(0, &mut emit);
        }
    }

    fn close(&mut self, position: usize, emit: &mut impl FnMut(WindowResult)) {
        let window = self.open.remove(position);
        if !window.is_ahead {
            self.closed_until = self.closed_until.max(window.start.saturating_add(self.length));
        }
        emit(WindowResult { time: window.start, value: window.summary.result(self.function) });
    }
}
