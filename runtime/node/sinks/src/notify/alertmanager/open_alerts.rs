//! Keeps the alerts whose end Alertmanager hasn't been told, and decides what is posted when. It reads no clock.
//!
//! Alertmanager holds alerts only in memory and only until their `endsAt`, so a firing alert is posted again and again.
//! It also says nothing about an alert that ends before its next notification is due. So the end of an alert that
//! Alertmanager has learnt of too late is held back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::alert::PostableAlert;
use crate::notify::event::{EventLabels, EventStatus, NotifiedEvent};

/// The most alerts that are posted again. Further ones are posted once.
pub(super) const MAX_OPEN_ALERTS: usize = 100_000;

/// The durations of an `alertmanager` sink, in nanoseconds.
#[derive(Clone, Copy)]
pub(super) struct AlertTiming {
    pub(super) resend_interval: i64,
    /// How long a posted alert stays firing if it isn't posted again.
    pub(super) expire_after: i64,
    /// How long an alert is posted again at most, in case its resolved message never comes.
    pub(super) max_age: i64,
}

/// An alert that fires, or whose end hasn't been posted. Times are in nanoseconds since 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct OpenAlert {
    alert: PostableAlert,
    /// When Alertmanager first took the alert as firing. `None` means that this is still to come.
    announced_at: Option<i64>,
    resolved_at: Option<i64>,
}

impl OpenAlert {
    /// Returns when the alert's end may be posted, or `None` if it hasn't ended or hasn't been announced.
    fn end_is_due_at(&self, min_firing_time: i64) -> Option<i64> {
        let (announced_at, resolved_at) = self.announced_at.zip(self.resolved_at)?;
        Some(if resolved_at <= announced_at { announced_at.saturating_add(min_firing_time) } else { announced_at })
    }
}

/// All that is left to post.
#[derive(Default)]
pub(super) struct OpenAlerts {
    open: BTreeMap<EventLabels, OpenAlert>,
    /// The alerts that are posted once, each with its end if it has one.
    single_posts: Vec<(PostableAlert, Option<i64>)>,
    /// When all firing alerts are next posted again. It is 0 after a start.
    next_resend: i64,
    /// Whether `open` differs from what was last saved.
    pub(super) has_unsaved_changes: bool,
}

impl OpenAlerts {
    pub(super) fn restore(saved: Vec<OpenAlert>) -> Self {
        Self { open: saved.into_iter().map(|open| (open.alert.labels.clone(), open)).collect(), ..Self::default() }
    }

    pub(super) fn to_save(&self) -> Vec<&OpenAlert> {
        self.open.values().collect()
    }

    /// Notes an event. Returns false if it is an alert beyond [`MAX_OPEN_ALERTS`].
    pub(super) fn apply(&mut self, event: &NotifiedEvent, timing: AlertTiming, now: i64) -> bool {
        let alert = PostableAlert::new(event, now);
        let is_full = self.open.len() >= MAX_OPEN_ALERTS;
        match (event.status, self.open.get_mut(&alert.labels)) {
            (EventStatus::OneOff, _) => self.single_posts.push((alert, None)),
            (EventStatus::Resolved, None) => self.single_posts.push((alert, Some(event.time.min(now)))),
            (EventStatus::Resolved, Some(open)) => {
                open.alert.annotations.insert("resolution".to_owned(), event.sentence());
                open.resolved_at = Some(event.time.min(now));
                self.has_unsaved_changes = true;
            }
            (EventStatus::Firing, None) if is_full => {
                self.single_posts.push((alert, Some(now.saturating_add(timing.expire_after))));
                return false;
            }
            // An alert that fires again before its end was posted just goes on firing.
            (EventStatus::Firing, _) => {
                self.open.insert(alert.labels.clone(), OpenAlert { alert, announced_at: None, resolved_at: None });
                self.has_unsaved_changes = true;
            }
        }
        true
    }

    /// Forgets the alerts that have fired for longer than the timing's `max_age`, and returns their number.
    pub(super) fn forget_old(&mut self, timing: AlertTiming, now: i64) -> usize {
        let former_count = self.open.len();
        self.open.retain(|_, open| open.announced_at.is_none_or(|time| now.saturating_sub(time) <= timing.max_age));
        self.has_unsaved_changes |= self.open.len() < former_count;
        former_count - self.open.len()
    }

    /// Has every firing alert posted again next time. After an outage, Alertmanager may have forgotten them.
    pub(super) fn resend_next_time(&mut self) {
        self.next_resend = 0;
    }

    /// Returns true if the end of an alert is held back.
    pub(super) fn holds_an_end(&self) -> bool {
        self.open
            .values()
            .any(|open| open.resolved_at.is_some_and(|end| open.announced_at.is_none_or(|time| end <= time)))
    }

    /// Returns the alerts to post now. If Alertmanager takes them, call [`Self::mark_posted`] with the same arguments.
    pub(super) fn due(&self, timing: AlertTiming, min_firing_time: i64, now: i64) -> Vec<Value> {
        let mut posts: Vec<_> = self.single_posts.iter().map(|(alert, ends_at)| alert.to_json(*ends_at)).collect();
        for open in self.open.values() {
            if open.end_is_due_at(min_firing_time).is_some_and(|due| due <= now) {
                posts.push(open.alert.to_json(open.resolved_at));
            } else if open.announced_at.is_none() || self.is_resend_due(timing, now) {
                let mut firing = open.alert.clone();
                firing.annotations.remove("resolution");
                posts.push(firing.to_json(Some(now.saturating_add(timing.expire_after))));
            }
        }
        posts
    }

    pub(super) fn mark_posted(&mut self, timing: AlertTiming, min_firing_time: i64, now: i64) {
        self.single_posts.clear();
        let former_count = self.open.len();
        self.open.retain(|_, open| open.end_is_due_at(min_firing_time).is_none_or(|due| due > now));
        self.has_unsaved_changes |= self.open.len() < former_count;
        for open in self.open.values_mut() {
            open.announced_at.get_or_insert(now);
        }
        if self.is_resend_due(timing, now) {
            self.next_resend = now.saturating_add(timing.resend_interval);
        }
    }

    /// Returns true if the interval has passed, or if the clock was set back.
    fn is_resend_due(&self, timing: AlertTiming, now: i64) -> bool {
        now >= self.next_resend || self.next_resend - now > timing.resend_interval
    }

    /// Returns when something is next due without a new event, or `None` if nothing is open.
    pub(super) fn next_due_time(&self, min_firing_time: i64) -> Option<i64> {
        self.open
            .values()
            .map(|open| open.end_is_due_at(min_firing_time).unwrap_or(i64::MAX).min(self.next_resend))
            .min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notify::event::{events_of, format_time};

    const TIMING: AlertTiming = AlertTiming { resend_interval: 60, expire_after: 3600, max_age: 100_000 };
    const MIN_FIRING_TIME: i64 = 30;

    /// Applies `lines`, posts what is due, and checks the `endsAt` of each post.
    #[track_caller]
    fn expect_posts(alerts: &mut OpenAlerts, now: i64, lines: &str, expected_ends: &[i64]) {
        for event in events_of(lines) {
            assert!(alerts.apply(&event, TIMING, now));
        }
        alerts.forget_old(TIMING, now);
        let ends: Vec<_> = alerts.due(TIMING, MIN_FIRING_TIME, now).iter().map(|post| post["endsAt"].clone()).collect();
        assert_eq!(ends, Vec::from_iter(expected_ends.iter().copied().map(format_time)));
        alerts.mark_posted(TIMING, MIN_FIRING_TIME, now);
    }

    #[test]
    fn a_firing_alert_is_posted_again_until_it_is_resolved_also_after_a_restart() {
        let mut alerts = OpenAlerts::default();
        expect_posts(&mut alerts, 10, "a status=\"firing\" 9\n", &[3610]);
        assert_eq!(alerts.next_due_time(MIN_FIRING_TIME), Some(70));
        expect_posts(&mut alerts, 69, "", &[]);
        expect_posts(&mut alerts, 70, "", &[3670]);

        let saved = serde_json::to_string(&alerts.to_save()).unwrap();
        let mut alerts = OpenAlerts::restore(serde_json::from_str(&saved).unwrap());
        expect_posts(&mut alerts, 71, "", &[3671]);
        expect_posts(&mut alerts, 73, "a status=\"resolved\" 72\n", &[72]);
        assert_eq!(alerts.next_due_time(MIN_FIRING_TIME), None);
    }

    #[test]
    fn the_end_of_an_alert_that_was_announced_late_is_held_back() {
        let mut alerts = OpenAlerts::default();
        expect_posts(
            &mut alerts,
            100,
            "a status=\"firing\" 1\na status=\"resolved\" 2\nb status=\"firing\" 3\n",
            &[3700; 2],
        );
        expect_posts(&mut alerts, 101, "b status=\"resolved\" 4\n", &[]);
        assert_eq!(alerts.next_due_time(MIN_FIRING_TIME), Some(130));
        expect_posts(&mut alerts, 102, "b status=\"firing\" 5\n", &[3702]);
        expect_posts(&mut alerts, 130, "", &[2]);
        assert!(!alerts.holds_an_end());
    }

    #[test]
    fn an_alert_that_is_never_resolved_is_forgotten_in_the_end() {
        let mut alerts = OpenAlerts::default();
        expect_posts(&mut alerts, 0, "a status=\"firing\" 0\n", &[3600]);
        expect_posts(&mut alerts, 100_001, "", &[]);
    }
}
