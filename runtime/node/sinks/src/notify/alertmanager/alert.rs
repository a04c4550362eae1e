//! Converts an event to an alert of Alertmanager's API.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::notify::event::{EventLabels, NotifiedEvent, format_time, plain_text};

const NAME_LABEL: &str = "alertname";

/// An alert as Alertmanager takes it. Its labels are its identity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PostableAlert {
    pub(super) labels: EventLabels,
    pub(super) annotations: EventLabels,
    /// The alert's start in nanoseconds since 1970.
    pub(super) starts_at: i64,
}

impl PostableAlert {
    /// Converts `event`. A start after `now` becomes `now`, since Alertmanager refuses an end before the start.
    pub(super) fn new(event: &NotifiedEvent, now: i64) -> Self {
        let mut labels = EventLabels::from([(NAME_LABEL.to_owned(), event.name.clone())]);
        // A key that is valid as it is keeps its name.
        let (valid, invalid): (Vec<_>, Vec<_>) = event.labels.iter().partition(|(key, _)| valid_name(key) == **key);
        for (key, value) in valid.into_iter().chain(invalid) {
            insert_under_free_name(&mut labels, key, value.clone());
        }

        let mut annotations = EventLabels::from([("summary".to_owned(), event.sentence())]);
        if !event.value.is_null() {
            annotations.insert("value".to_owned(), plain_text(&event.value));
        }
        for (key, value) in &event.other_fields {
            insert_under_free_name(&mut annotations, key, plain_text(value));
        }
        Self { labels, annotations, starts_at: event.since.min(now) }
    }

    /// Returns the alert's JSON. Without an end, Alertmanager's `resolve_timeout` ends it.
    pub(super) fn to_json(&self, ends_at: Option<i64>) -> Value {
        let mut alert =
            json!({"labels": self.labels, "annotations": self.annotations, "startsAt": format_time(self.starts_at)});
        if let Some(ends_at) = ends_at {
            alert["endsAt"] = format_time(ends_at.max(self.starts_at)).into();
        }
        alert
    }
}

/// Inserts `value` under the valid form of `key`. If that is taken, it gets the prefix that Prometheus uses then.
fn insert_under_free_name(entries: &mut EventLabels, key: &str, value: String) {
    let mut name = valid_name(key);
    while entries.contains_key(&name) {
        name.insert_str(0, "exported_");
    }
    entries.insert(name, value);
}

fn valid_name(key: &str) -> String {
    let name = key.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
    if name.starts_with(|character: char| character.is_ascii_digit()) { format!("_{name}") } else { name }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notify::event::events_of;

    #[test]
    fn every_tag_gets_a_valid_name_of_its_own() {
        let events = events_of("hot,type-id=1,type_id=2,alertname=x,2ü=y event=\"e\",summary=3i 9\n");
        let labels =
            json!({"alertname": "hot", "exported_alertname": "x", "type_id": "2", "exported_type_id": "1", "_2_": "y"});
        let annotations = json!({"summary": "e", "exported_summary": "3"});
        let time = "1970-01-01T00:00:00.000000005Z";
        let expected = json!({"labels": labels, "annotations": annotations, "startsAt": time, "endsAt": time});
        assert_eq!(PostableAlert::new(&events[0], 5).to_json(Some(1)), expected);
    }
}
