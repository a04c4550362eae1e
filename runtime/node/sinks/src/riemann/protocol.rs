//! Defines Riemann's messages in Protocol Buffers, and converts ccrt's messages to its events.

use ccrt_message::{Message, Number, Series, ValueRef};

use crate::edn;

/// Riemann's `Msg`, which is both a request with events and the reply to one.
#[derive(prost::Message)]
pub(super) struct RiemannMessage {
    /// True in a reply if the server has accepted the events.
    #[prost(bool, optional, tag = "2")]
    pub(super) ok: Option<bool>,
    /// In a reply, the reason why the server hasn't accepted the events.
    #[prost(string, optional, tag = "3")]
    pub(super) error: Option<String>,
    #[prost(message, repeated, tag = "6")]
    pub(super) events: Vec<RiemannEvent>,
}

/// One of ccrt's messages in the form that is sent to Riemann, which calls it an `Event`. A field that is `None` isn't
/// sent.
#[derive(Clone, prost::Message)]
pub(super) struct RiemannEvent {
    /// The time in seconds since the Unix epoch.
    #[prost(int64, optional, tag = "1")]
    time: Option<i64>,
    #[prost(string, optional, tag = "2")]
    state: Option<String>,
    /// The message's name.
    #[prost(string, optional, tag = "3")]
    service: Option<String>,
    #[prost(string, optional, tag = "4")]
    host: Option<String>,
    #[prost(string, optional, tag = "5")]
    description: Option<String>,
    /// The comma-separated words of the message's tag or field `tags`.
    #[prost(string, repeated, tag = "7")]
    tags: Vec<String>,
    /// The number of seconds for which the event is valid.
    #[prost(float, optional, tag = "8")]
    ttl: Option<f32>,
    /// The tags and fields for which Riemann has no field of its own.
    #[prost(message, repeated, tag = "9")]
    attributes: Vec<RiemannAttribute>,
    /// The time in microseconds since the Unix epoch.
    #[prost(int64, optional, tag = "10")]
    time_micros: Option<i64>,
    /// The field `value`, if it is an integer or a boolean that fits.
    #[prost(sint64, optional, tag = "13")]
    metric_sint64: Option<i64>,
    /// The field `value`, if it is any other number.
    #[prost(double, optional, tag = "14")]
    metric_d: Option<f64>,
}

/// Riemann's `Attribute`, which is a custom key of an event with its value.
#[derive(Clone, prost::Message)]
struct RiemannAttribute {
    #[prost(string, required, tag = "1")]
    key: String,
    #[prost(string, optional, tag = "2")]
    value: Option<String>,
}

impl RiemannEvent {
    /// Returns the part of an event that all messages of `series` share.
    pub(super) fn from_series(series: &Series) -> Self {
        let ttl = series.meta_value("ttl").and_then(|ttl| ttl.parse().ok());
        let mut event = Self { service: Some(series.name().into()), ttl, ..Self::default() };
        for (key, value) in series.tags() {
            if (key, value) != ("type", "node") {
                event.set_text(key, value.into());
            }
        }
        event
    }

    /// Completes the event with the time and the fields of `message`.
    pub(super) fn with_values_of(mut self, message: &Message) -> Self {
        self.time = Some(message.time.div_euclid(1_000_000_000));
        self.time_micros = Some(message.time.div_euclid(1000));
        for (key, value) in message.fields() {
            match value {
                ValueRef::Number(number) if key == "value" => self.set_metric(number),
                ValueRef::Number(_) => self.set_text(key, edn::format_value(value)),
                ValueRef::Text(text) => self.set_text(key, text.into()),
            }
        }
        self
    }

    fn set_metric(&mut self, number: Number) {
        if !matches!(number, Number::Float(_))
            && let Ok(integer) = i64::try_from(number.to_i128())
        {
            self.metric_sint64 = Some(integer);
        } else {
            self.metric_d = Some(number.to_f64());
        }
    }

    /// Stores a tag or field in Riemann's field for `key`, or as an attribute if there is no such field.
    fn set_text(&mut self, key: &str, value: String) {
        match key {
            "hostname" => self.host = Some(value),
            "state" => self.state = Some(value),
            "description" => self.description = Some(value),
            "tags" => self.tags = value.split(',').map(Into::into).collect(),
            _ => self.attributes.push(RiemannAttribute { key: key.into(), value: Some(value) }),
        }
    }
}
