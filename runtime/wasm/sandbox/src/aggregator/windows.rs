//! Sorts an aggregator's samples into windows by their timestamps, and says when each window closes.
//!
//! Windows begin at the multiples of their length. Only the host's clock closes one, once its *grace* has passed, so no
//! timestamp can. Nothing here reads that clock. All times are in nanoseconds since 1970.

use std::collections::BTreeMap;
use std::time::Duration;

use ccrt_config::{ConfigError, GoDuration, Located, PositiveDuration};
use ccrt_message::Message;
use schemars::JsonSchema;
use serde::Deserialize;

use super::samples::{HeldSample, IntervalSamples};
use crate::bindings::aggregate::Interval;

/// The grace unless the configuration gives one, or the window is shorter.
const DEFAULT_GRACE: Duration = Duration::from_secs(10);

/// The longest window and the longest grace.
const MAX_DURATION: Duration = Duration::from_hours(31 * 24);

/// The time by which a window's start may be ahead of the clock. The samples of later windows are left out.
const MAX_AHEAD: i64 = 300_000_000_000;

/// The most windows without samples in a row that the guest is called for, as after a suspend.
const MAX_EMPTY_WINDOWS: i64 = 100;

/// The options that make an aggregate group samples by their timestamps, as written in the configuration file.
#[derive(Clone, Deserialize, JsonSchema)]
pub struct RawWindowConfig {
    /// Groups samples by their timestamps, in windows of this length. By default they count for the interval in which
    /// they arrive.
    window: Option<Located<PositiveDuration>>,
    /// The time after a window's end for which it still takes samples. The default is 10s, or a shorter window's length.
    grace: Option<Located<GoDuration>>,
}

impl RawWindowConfig {
    /// Checks the options. `None` means that there are no windows.
    pub fn into_settings(self) -> Result<Option<WindowSettings>, ConfigError> {
        let Some(Located { value: PositiveDuration(length), node }) = self.window else {
            return match self.grace {
                Some(grace) => Err(grace.node.key_error("this needs \"window\"")),
                None => Ok(None),
            };
        };
        let grace = match self.grace {
            Some(grace) if grace.value.0 > MAX_DURATION => return Err(grace.node.expected("at most 31 days")),
            Some(grace) => grace.value.0,
            None => DEFAULT_GRACE.min(length),
        };
        if length > MAX_DURATION {
            return Err(node.expected("at most 31 days"));
        }
        Ok(Some(WindowSettings { length: length.as_nanos() as i64, grace: grace.as_nanos() as i64 }))
    }
}

/// The checked form of [`RawWindowConfig`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WindowSettings {
    /// The length of a window, in nanoseconds.
    pub length: i64,
    /// The time after a window's end for which it still takes samples, in nanoseconds.
    pub grace: i64,
}

impl WindowSettings {
    /// Returns the start of the window that `time` falls in.
    fn start_of(self, time: i64) -> i64 {
        time.saturating_sub(time.rem_euclid(self.length))
    }

    /// Returns the first time after `now` at which a window closes.
    pub fn next_closing_time(self, now: i64) -> i64 {
        self.start_of(now.saturating_sub(self.grace)).saturating_add(self.length + self.grace)
    }

    /// Returns the time at which the last window that begins before `time` closes.
    pub fn closing_time_before(self, time: i64) -> i64 {
        self.start_of(time.saturating_sub(1)).saturating_add(self.length + self.grace)
    }
}

/// What an aggregator hands to its successor about its windows.
#[derive(Clone, Debug, Default)]
pub struct SavedWindows {
    /// The end of the last window that has closed. `None` means that the successor's clock decides.
    pub closed_until: Option<i64>,
    /// The windows that begin before this time lack samples, or belong to another aggregator. They have no results.
    pub complete_from: i64,
    /// The samples of the open windows.
    pub samples: Vec<Message>,
}

/// How a sample's timestamp relates to the open windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SampleTiming {
    InTime,
    /// Its window has closed.
    Late,
    /// Its window is too far ahead of the clock.
    Early,
}

/// The windows of one aggregator that haven't closed.
pub(super) struct OpenWindows {
    settings: WindowSettings,
    /// The samples of each window that has any, by its start.
    windows: BTreeMap<i64, IntervalSamples>,
    /// The number of samples in `windows`.
    sample_count: usize,
    /// The start of the next window to close.
    closed_until: i64,
    /// No window closes before this time, so that senders get the whole grace after a restart.
    first_closing_time: i64,
    /// The starts of the windows that this aggregator gives results for.
    owned: std::ops::Range<i64>,
    /// The reason why the windows that begin up to a time lack samples, with that time.
    incomplete: Option<(i64, String)>,
}

impl OpenWindows {
    pub(super) fn new(settings: WindowSettings, now: i64) -> Self {
        Self {
            settings,
            windows: BTreeMap::new(),
            sample_count: 0,
            closed_until: settings.start_of(now.saturating_sub(settings.grace)),
            first_closing_time: i64::MIN,
            owned: i64::MIN..i64::MAX,
            incomplete: None,
        }
    }

    /// Adds a sample that has arrived at `now`, unless it is untimely. Beyond `max_samples`, its window is incomplete.
    #[inline]
    pub(super) fn add(&mut self, sample: HeldSample, now: i64, max_samples: usize) -> SampleTiming {
        let start = self.settings.start_of(sample.time);
        if start < self.closed_until {
            return SampleTiming::Late;
        }
        if start > now.saturating_add(MAX_AHEAD) {
            return SampleTiming::Early;
        }
        if self.owned.contains(&start) {
            let window = self.windows.entry(start).or_default();
            if self.sample_count < max_samples {
                window.samples.push(sample);
                self.sample_count += 1;
            } else {
                window.mark_too_large(max_samples);
            }
        }
        SampleTiming::InTime
    }

    /// Closes the oldest window if its grace has ended at `now`, and returns it with its samples in the order of time.
    pub(super) fn close_next(&mut self, now: i64) -> Option<(Interval, IntervalSamples)> {
        let WindowSettings { length, grace } = self.settings;
        let first_open = self.settings.start_of(now.saturating_sub(grace));
        if self.closed_until > now.saturating_add(MAX_AHEAD) {
            // The clock has been set back, and every sample would be late until it had caught up.
            self.closed_until = first_open;
            self.first_closing_time = i64::MIN;
        }
        if now < self.first_closing_time {
            return None;
        }

        let first_with_samples = self.windows.keys().next().map_or(first_open, |&start| start.min(first_open));
        if first_with_samples.saturating_sub(self.closed_until) / length > MAX_EMPTY_WINDOWS {
            self.closed_until = first_with_samples;
        }
        while self.closed_until < first_open {
            let start = self.closed_until;
            self.closed_until += length;
            if !self.owned.contains(&start) {
                continue;
            }
            let mut window = self.windows.remove(&start).unwrap_or_default();
            self.sample_count -= window.samples.len();
            if let Some((_, reason)) = self.incomplete.as_ref().filter(|(until, _)| start <= *until) {
                window.incomplete_reason = Some(reason.clone());
            }
            window.sort_and_remove_repeats();
            return Some((Interval { start, end: start + length }, window));
        }
        None
    }

    pub(super) fn closed_until(&self) -> i64 {
        self.closed_until
    }

    /// Returns the end of the last window with samples, or an earlier time if there is none.
    pub(super) fn held_until(&self) -> i64 {
        self.windows.keys().next_back().map_or(i64::MIN, |start| start + self.settings.length)
    }

    /// Notes that the open windows which have begun by `now` lack samples.
    pub(super) fn mark_incomplete(&mut self, reason: &str, now: i64) {
        self.incomplete = Some((now, reason.to_owned()));
    }

    /// Gives up the windows that begin at `time` or later.
    pub(super) fn end_at(&mut self, time: i64) {
        self.owned.end = time;
        for (_, window) in self.windows.split_off(&time) {
            self.sample_count -= window.samples.len();
        }
    }

    /// Removes all samples, and returns them as messages with the state of the windows.
    pub(super) fn take(&mut self, to_message: impl Fn(HeldSample) -> Option<Message>) -> SavedWindows {
        let mut complete_from = self.owned.start;
        if let Some((until, _)) = &self.incomplete {
            complete_from = complete_from.max(until + 1);
        }
        let mut samples = Vec::with_capacity(std::mem::take(&mut self.sample_count));
        for (start, window) in std::mem::take(&mut self.windows) {
            if window.incomplete_reason.is_some() {
                complete_from = complete_from.max(start + 1);
            }
            samples.extend(window.samples.into_iter().filter_map(&to_message));
        }
        SavedWindows { closed_until: Some(self.closed_until), complete_from, samples }
    }

    /// Goes on from `saved` at `now`. The caller then adds its samples.
    pub(super) fn resume(&mut self, saved: &SavedWindows, now: i64) {
        self.owned.start = saved.complete_from;
        if let Some(closed_until) = saved.closed_until {
            // The predecessor's windows may have had another length, and one that it has begun to report is left out.
            let earlier = self.closed_until;
            self.closed_until = self.settings.start_of(closed_until.saturating_add(self.settings.length - 1));
            if self.closed_until < earlier {
                self.first_closing_time = now.saturating_add(self.settings.grace);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: i64 = 1_000_000_000;
    const SETTINGS: WindowSettings = WindowSettings { length: 10 * SECOND, grace: 5 * SECOND };

    fn add(windows: &mut OpenWindows, index: u32, time: i64, now: i64) -> SampleTiming {
        windows.add(HeldSample { index, time: time * SECOND, bits: now as u64 }, now * SECOND, 4)
    }

    /// Closes what is due, and returns each window's start with its samples' times, or with `None` if it is incomplete.
    fn close(windows: &mut OpenWindows, now: i64) -> Vec<(i64, Option<Vec<i64>>)> {
        let mut closed = Vec::new();
        while let Some((interval, held)) = windows.close_next(now * SECOND) {
            let times = held.samples.iter().map(|sample| sample.time / SECOND).collect();
            closed.push((interval.start / SECOND, held.incomplete_reason.is_none().then_some(times)));
        }
        closed
    }

    #[test]
    fn a_window_takes_samples_in_any_order_until_its_grace_ends() {
        let mut windows = OpenWindows::new(SETTINGS, 1005 * SECOND);
        for (time, now) in [(1009, 1009), (1012, 1012), (1001, 1013), (1009, 1014)] {
            assert_eq!(add(&mut windows, 0, time, now), SampleTiming::InTime);
        }
        assert_eq!((close(&mut windows, 1014), SETTINGS.next_closing_time(1014 * SECOND)), (vec![], 1015 * SECOND));
        assert_eq!(close(&mut windows, 1015), [(1000, Some(vec![1001, 1009]))]);
        assert_eq!(add(&mut windows, 1, 1009, 1015), SampleTiming::Late);
        assert_eq!(close(&mut windows, 1035), [(1010, Some(vec![1012])), (1020, Some(vec![]))]);
    }

    #[test]
    fn a_timestamp_far_ahead_closes_nothing() {
        let mut windows = OpenWindows::new(SETTINGS, 1005 * SECOND);
        assert_eq!(
            [add(&mut windows, 0, 9000, 1005), add(&mut windows, 0, 1200, 1005)],
            [SampleTiming::Early, SampleTiming::InTime]
        );
        assert_eq!((close(&mut windows, 1006), add(&mut windows, 0, 1001, 1006)), (vec![], SampleTiming::InTime));
    }

    #[test]
    fn only_the_window_that_exceeds_the_limit_has_no_results() {
        let mut windows = OpenWindows::new(SETTINGS, 1005 * SECOND);
        for time in [1001, 1002, 1003, 1011, 1012] {
            add(&mut windows, 0, time, 1012);
        }
        assert_eq!(close(&mut windows, 1015), [(1000, Some(vec![1001, 1002, 1003]))]);
        add(&mut windows, 0, 1021, 1021);
        assert_eq!(close(&mut windows, 1035), [(1010, None), (1020, Some(vec![1021]))]);
    }

    #[test]
    fn windows_go_on_after_the_clock_has_jumped_either_way() {
        let mut windows = OpenWindows::new(SETTINGS, 1005 * SECOND);
        add(&mut windows, 0, 1001, 1005);
        assert_eq!(close(&mut windows, 1_000_000_000), [(1000, Some(vec![1001]))]);
        assert_eq!((close(&mut windows, 1025), add(&mut windows, 0, 1026, 1026)), (vec![], SampleTiming::InTime));
        assert_eq!(close(&mut windows, 1035), [(1020, Some(vec![1026]))]);
    }

    #[test]
    fn a_successor_and_its_predecessor_share_no_window() {
        let mut predecessor = OpenWindows::new(SETTINGS, 1005 * SECOND);
        let mut successor = OpenWindows::new(SETTINGS, 1007 * SECOND);
        predecessor.end_at(1007 * SECOND);
        successor.resume(&SavedWindows { complete_from: 1007 * SECOND, ..SavedWindows::default() }, 1007 * SECOND);
        for windows in [&mut predecessor, &mut successor] {
            add(windows, 0, 1008, 1008);
            add(windows, 0, 1011, 1011);
        }
        assert_eq!(close(&mut predecessor, 1025), [(1000, Some(vec![1008]))]);
        assert_eq!(close(&mut successor, 1025), [(1010, Some(vec![1011]))]);
    }
}
