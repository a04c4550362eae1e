//! Words the events that say that an alert has fired or is resolved, and the rows that list the firing alerts.

use std::time::Duration;

use ccrt_guest::tables::Row;
use ccrt_guest::{Label, Message};
use serde::{Deserialize, Serialize};

use crate::alert::{AlertChange, FiringRecord};
use crate::rule::{AlertRule, AlertTrigger};

/// The news that an alert has fired or is resolved, in a form that can be saved.
#[derive(Serialize, Deserialize)]
pub(crate) struct AlertEvent {
    /// The name of the alert's rule.
    name: String,
    firing: FiringRecord,
    status: String,
    /// The end of a sentence that begins with the series.
    reason: String,
    time: i64,
    value: Option<f64>,
}

/// Returns the event for a change of one of `rule`'s alerts.
pub(crate) fn event_for(rule: &AlertRule, change: &AlertChange) -> AlertEvent {
    match change {
        AlertChange::Fired(firing) => {
            let reason = match (&rule.trigger, firing.value) {
                (AlertTrigger::Absence(silence), _) => format!("has had no sample for {}", format_duration(*silence)),
                (AlertTrigger::Value { source, hold, .. }, value) if hold.is_zero() => {
                    format!("is {}, which meets {source}", value.unwrap_or_default())
                }
                (AlertTrigger::Value { source, hold, .. }, value) => {
                    format!("is {}, and {source} has held for {}", value.unwrap_or_default(), format_duration(*hold))
                }
            };
            event(&rule.name, firing, "firing", &reason, firing.since, firing.value)
        }
        AlertChange::Recovered { firing, time, value } => {
            let reason = match rule.trigger {
                AlertTrigger::Absence(_) => "has samples again".to_owned(),
                AlertTrigger::Value { .. } => format!("is back at {value}"),
            };
            event(&rule.name, firing, "resolved", &reason, *time, Some(*value))
        }
        AlertChange::Expired { firing, time } => {
            let reason = format!("is no longer watched, after {} without a sample", format_duration(rule.expire_after));
            event(&rule.name, firing, "resolved", &reason, *time, None)
        }
        AlertChange::Deselected { firing, time } => {
            event(&rule.name, firing, "resolved", "is no longer watched, because its tags have changed", *time, None)
        }
    }
}

/// Returns the event that resolves a firing alert of the rule `name`, which the configuration no longer has.
pub(crate) fn event_for_removed_rule(name: &str, firing: &FiringRecord, now: i64) -> AlertEvent {
    let reason = "is no longer watched, because the alert was removed";
    event(name, firing, "resolved", reason, now.max(firing.since), None)
}

/// Returns the row that lists a firing alert of the rule `name`. `key` tells it from the other rows.
pub(crate) fn listing_row(key: String, name: &str, firing: &FiringRecord) -> Row {
    Row::new(key)
        .with_cell("name", name)
        .with_cell("since", firing.since.to_string())
        .with_cell("value", firing.value.map(|value| value.to_string()).unwrap_or_default())
        .with_cell("labels", serde_json::to_string(&firing.labels).unwrap_or_default())
}

fn event(name: &str, firing: &FiringRecord, status: &str, reason: &str, time: i64, value: Option<f64>) -> AlertEvent {
    AlertEvent { name: name.into(), firing: firing.clone(), status: status.into(), reason: reason.into(), time, value }
}

impl AlertEvent {
    pub(crate) fn into_message(self) -> Message {
        let text = format!("{} {}", self.describe_series(), self.reason);
        let mut event = Message::event(self.name, text, self.time);
        event = event.with_field("status", self.status).with_field("since", self.firing.since);
        event.tags = self.firing.labels.into_iter().map(|(key, value)| Label::new(key, value)).collect();
        if let Some(value) = self.value {
            event = event.with_field("alert_value", value);
        }
        if self.firing.notify.is_empty() { event } else { event.addressed_to(&self.firing.notify) }
    }

    /// Names the series by its hardware, or by all its labels if it has no host, as an aggregate may not.
    fn describe_series(&self) -> String {
        let label = |key| self.firing.labels.get(key).map(String::as_str);
        let mut text = label("metric").unwrap_or(&self.name).to_owned();
        let Some(hostname) = label("hostname") else {
            let others = self.firing.labels.iter().filter(|(key, _)| *key != "metric");
            let others: Vec<_> = others.map(|(key, value)| format!("{key}={value}")).collect();
            return if others.is_empty() { text } else { format!("{text} with {}", others.join(" ")) };
        };
        if let (Some(type_tag), Some(id)) = (label("type"), label("type-id"))
            && type_tag != "node"
        {
            text += &format!(" of {type_tag} {id}");
        }
        format!("{text} on {hostname}")
    }
}

/// Writes a duration in the largest unit that divides it.
fn format_duration(duration: Duration) -> String {
    match duration.as_secs() {
        _ if duration.subsec_nanos() != 0 => format!("{duration:?}"),
        seconds if seconds.is_multiple_of(3600) => format!("{}h", seconds / 3600),
        seconds if seconds.is_multiple_of(60) => format!("{}m", seconds / 60),
        seconds => format!("{seconds}s"),
    }
}
