//! Reads an addressed message as an event.

use std::collections::BTreeMap;

use ccrt_message::{Message, Number, Series, ValueRef};
use jiff::Timestamp;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use crate::decoder::BatchDecoder;
use crate::sink_type::RawMetaAsTagsConfig;
use crate::transport::{OutgoingBatch, RefusedMessages};

/// The tags of an event.
pub(super) type EventLabels = BTreeMap<String, String>;

/// The meaning of an event for its alert.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum EventStatus {
    Firing,
    Resolved,
    /// The event is no alert, so no later one resolves it.
    OneOff,
}

impl EventStatus {
    /// Returns the word for programs, which know only two. An event that is no alert asks for attention like a new one.
    pub(super) fn word(self) -> &'static str {
        if self == Self::Resolved { "resolved" } else { "firing" }
    }
}

/// An addressed message, in the terms of notifications.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct NotifiedEvent {
    pub(super) name: String,
    pub(super) labels: EventLabels,
    pub(super) status: EventStatus,
    /// The sentence for people, from the field `event` or `log`.
    pub(super) text: Option<String>,
    /// The field `alert_value`, or else `value`, or else null.
    pub(super) value: Value,
    /// The time of the message, in nanoseconds since 1970.
    pub(super) time: i64,
    /// The time at which the alert began to fire. It is `time` if the message doesn't say.
    pub(super) since: i64,
    pub(super) other_fields: Map<String, Value>,
}

impl NotifiedEvent {
    fn new(labels: &EventLabels, message: &Message) -> Self {
        let mut fields: Map<_, _> = message.fields().map(|(key, value)| (key.to_owned(), to_json(value))).collect();
        let status = match fields.get("status").and_then(Value::as_str) {
            Some(word) if word.eq_ignore_ascii_case("firing") => EventStatus::Firing,
            Some(word) if word.eq_ignore_ascii_case("resolved") => EventStatus::Resolved,
            _ => EventStatus::OneOff,
        };
        let since = fields.get("since").and_then(Value::as_i64);
        // A field with one of these names stays among the others if it means something else.
        if status != EventStatus::OneOff {
            fields.shift_remove("status");
        }
        if since.is_some() {
            fields.shift_remove("since");
        }

        let text = fields.shift_remove("event").or_else(|| fields.shift_remove("log"));
        Self {
            name: message.series().name().to_owned(),
            labels: labels.clone(),
            status,
            text: text.as_ref().map(plain_text).filter(|text| !text.is_empty()),
            value: fields.shift_remove("alert_value").or_else(|| fields.shift_remove("value")).unwrap_or_default(),
            time: message.time,
            since: since.unwrap_or(message.time),
            other_fields: fields,
        }
    }

    /// Returns the event's own sentence, or else one that is made of its name and its value.
    pub(super) fn sentence(&self) -> String {
        match (&self.text, self.status, &self.value) {
            (Some(text), _, _) => text.clone(),
            (None, EventStatus::OneOff, Value::Null) => self.name.clone(),
            (None, EventStatus::OneOff, value) => format!("{} is {}", self.name, plain_text(value)),
            (None, status, _) => format!("{} is {}", self.name, status.word()),
        }
    }
}

/// Returns 32 hexadecimal digits that are the same for the same events, also after a restart.
pub(super) fn fingerprint<'a>(events: impl IntoIterator<Item = &'a NotifiedEvent>) -> String {
    let mut hasher = Sha256::new();
    for NotifiedEvent { name, labels, status, text, value, time, since, other_fields } in events {
        hasher.update(
            serde_json::json!([name, labels, status.word(), text, value, time, since, other_fields]).to_string(),
        );
    }
    hasher.finalize()[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Returns a text without quotes, and any other value as JSON.
pub(super) fn plain_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Returns nanoseconds since 1970 in the form of RFC 3339, in UTC.
pub(super) fn format_time(nanoseconds: i64) -> String {
    Timestamp::from_nanosecond(nanoseconds.into()).unwrap_or_default().to_string()
}

fn to_json(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Text(text) => text.into(),
        ValueRef::Number(Number::Float(number)) => number.into(),
        ValueRef::Number(Number::Int(number)) => number.into(),
        ValueRef::Number(Number::Uint(number)) => number.into(),
        ValueRef::Number(Number::Bool(is_true)) => is_true.into(),
    }
}

/// Reads a batch's lines as events.
pub(super) struct EventDecoder(BatchDecoder<EventLabels>);

impl EventDecoder {
    pub(super) fn new(raw_config: RawMetaAsTagsConfig) -> Self {
        Self(BatchDecoder::new(raw_config))
    }

    /// Returns the batch's events in their order, and the lines that can't be read.
    pub(super) fn decode(&mut self, batch: &OutgoingBatch) -> (Vec<NotifiedEvent>, RefusedMessages) {
        let labels_of =
            |series: &Series| series.tags().map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
        let mut events = Vec::new();
        let unreadable_count = self.0.decode(batch, labels_of, |labels, message| {
            events.push(NotifiedEvent::new(labels, message));
            true
        });
        (events, RefusedMessages::new(unreadable_count, "they can't be read"))
    }
}

/// Returns the events of some lines of line protocol.
#[cfg(test)]
pub(super) fn events_of(lines: &str) -> Vec<NotifiedEvent> {
    let batch = OutgoingBatch { id: String::new(), lines: lines.to_owned().into() };
    let (events, refused) = EventDecoder::new(RawMetaAsTagsConfig { meta_as_tags: Vec::new() }).decode(&batch);
    assert_eq!(refused.count, 0);
    events
}
