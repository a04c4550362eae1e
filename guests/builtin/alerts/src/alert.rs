//! The state of one alert for one series: whether it is pending or firing, and when that changes.
//!
//! An alert is *pending* while its condition holds, but hasn't held for long enough. Nothing here reads a clock.

use std::collections::BTreeMap;
use std::rc::Rc;

use ccrt_guest::{Sample, Series};
use serde::{Deserialize, Serialize};

use crate::rule::{AlertRule, AlertTrigger};

/// The nanoseconds by which a timestamp may be ahead of the clock. A later one counts as the present.
const MAX_CLOCK_SKEW: i64 = 5_000_000_000;

/// The name and the tags of the series that an alert is about.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct AlertSubject {
    pub(crate) metric: String,
    pub(crate) tags: BTreeMap<String, String>,
}

impl From<&Series> for AlertSubject {
    fn from(series: &Series) -> Self {
        let tags = series.tags.iter().map(|tag| (tag.key.clone(), tag.value.clone())).collect();
        Self { metric: series.name.clone(), tags }
    }
}

/// What the event that has begun an alert said, which the event that resolves it has to repeat.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct FiringRecord {
    /// The time at which the alert fired, in nanoseconds since 1970.
    pub(crate) since: i64,
    pub(crate) labels: BTreeMap<String, String>,
    /// The sinks that were told.
    pub(crate) notify: Vec<String>,
    /// The value that made it fire. An alert on absence has none.
    pub(crate) value: Option<f64>,
}

/// A change that the people who get an alert have to learn of.
pub(crate) enum AlertChange {
    Fired(FiringRecord),
    /// A sample with this time and value has ended the alert.
    Recovered {
        firing: FiringRecord,
        time: i64,
        value: f64,
    },
    /// The series has been silent for so long that it is forgotten.
    Expired {
        firing: FiringRecord,
        time: i64,
    },
    /// A table has changed the series' tags, so that the rule no longer chooses it.
    Deselected {
        firing: FiringRecord,
        time: i64,
    },
}

/// One alert: the state of one rule for one series.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct WatchedAlert {
    /// The series of the latest sample that an event may have to name. `None` means that no sample has counted since the
    /// alert was made or has expired.
    pub(crate) subject: Option<Rc<AlertSubject>>,
    /// The timestamp of the first of the bad samples in a row. `None` means that the latest sample was good.
    pub(crate) pending_since: Option<i64>,
    pub(crate) firing: Option<FiringRecord>,
    /// The timestamp of the latest sample that has counted.
    pub(crate) latest_sample_time: Option<i64>,
    /// The time at which the latest sample arrived, or at which the alert was loaded.
    #[serde(skip)]
    pub(crate) silent_since: i64,
}

impl WatchedAlert {
    /// Takes a sample of `series` that has arrived at `now`.
    #[inline]
    pub(crate) fn observe(
        &mut self,
        rule: &AlertRule,
        series: &Rc<AlertSubject>,
        sample: Sample,
        is_bad: bool,
        now: i64,
    ) -> Option<AlertChange> {
        self.silent_since = now;
        self.subject = Some(series.clone());
        let value = sample.value.to_f64();
        let AlertTrigger::Value { hold, .. } = &rule.trigger else { return self.recover(now, value) };

        // A sample that comes after a newer one says nothing about the present.
        let time = if sample.time > now.saturating_add(MAX_CLOCK_SKEW) { now } else { sample.time };
        let latest = self.latest_sample_time.filter(|&latest| latest <= now.saturating_add(MAX_CLOCK_SKEW));
        if latest.is_some_and(|latest| time < latest) {
            return None;
        }
        self.latest_sample_time = Some(time);

        if !is_bad {
            self.pending_since = None;
            return self.recover(time, value);
        }
        let pending_since = *self.pending_since.get_or_insert(time);
        if self.firing.is_none() && time.saturating_sub(pending_since) >= hold.as_nanos() as i64 {
            return self.fire(rule, time, Some(value));
        }
        None
    }

    /// Fires or expires the alert if its series has been silent for long enough at `now`.
    pub(crate) fn check_silence(&mut self, rule: &AlertRule, now: i64) -> Option<AlertChange> {
        self.subject.as_ref()?;
        // The clock may have been set back.
        self.silent_since = self.silent_since.min(now);
        let silence = now - self.silent_since;
        if silence > rule.expire_after.as_nanos() as i64 {
            let firing = std::mem::take(self).firing?;
            return Some(AlertChange::Expired { time: now.max(firing.since), firing });
        }
        match rule.trigger {
            AlertTrigger::Absence(limit) if self.firing.is_none() && silence > limit.as_nanos() as i64 => {
                self.fire(rule, now, None)
            }
            _ => None,
        }
    }

    /// Ends the alert, because its series now has tags that the rule doesn't choose.
    pub(crate) fn deselect(&mut self, now: i64) -> Option<AlertChange> {
        let firing = std::mem::take(self).firing?;
        Some(AlertChange::Deselected { time: now.max(firing.since), firing })
    }

    /// Returns true if `series` is another one than that of the latest sample, and has a sample of the same `time`.
    #[inline]
    pub(crate) fn collides_with(&self, series: &Rc<AlertSubject>, time: i64) -> bool {
        self.latest_sample_time == Some(time) && self.subject.as_ref().is_some_and(|latest| latest.tags != series.tags)
    }

    /// Returns true if forgetting the alert could change which events are sent.
    pub(crate) fn is_worth_keeping(&self, rule: &AlertRule) -> bool {
        let awaits_samples = matches!(rule.trigger, AlertTrigger::Absence(_)) && self.subject.is_some();
        awaits_samples || self.pending_since.is_some() || self.firing.is_some()
    }

    fn fire(&mut self, rule: &AlertRule, time: i64, value: Option<f64>) -> Option<AlertChange> {
        let AlertSubject { metric, tags: mut labels } = self.subject.as_deref()?.clone();
        labels.entry("metric".into()).or_insert(metric);
        labels.extend(rule.tags.iter().map(|tag| (tag.key.clone(), tag.value.clone())));
        let firing = self.firing.insert(FiringRecord { since: time, labels, notify: rule.notify.clone(), value });
        Some(AlertChange::Fired(firing.clone()))
    }

    fn recover(&mut self, time: i64, value: f64) -> Option<AlertChange> {
        let firing = self.firing.take()?;
        Some(AlertChange::Recovered { time: time.max(firing.since), firing, value })
    }
}
