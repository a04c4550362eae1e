//! Solanum's events, and their conversion to messages.
//!
//! Solanum is a monitoring agent whose collectors, called sources, ccrt reproduces. An event is one measurement in
//! the form of Riemann, the server that Solanum reports to: a service (its name), a metric (its value) and
//! attributes. A round is one call of a source.

use ccrt_guest::{Declared, Label, Message, Number, Problem, Results, Series, ValueType};
use ccrt_settings::JsonSetting;

/// The tags and meta that the configuration adds to every event of a source.
pub(crate) struct CommonAttributes {
    tags: Vec<Label>,
    meta: Vec<Label>,
}

impl CommonAttributes {
    /// Reads objects of attributes. Later layers override earlier ones, except that their lists
    /// `tags` are united into one comma-separated tag.
    pub(crate) fn read(layers: &[JsonSetting<'_>]) -> Result<Self, Problem> {
        let mut entries = Vec::new();
        for layer in layers {
            entries.extend(layer.entries()?);
        }

        let mut tags = vec![Label::new("type", "node")];
        let mut meta = vec![Label::new("source", "Solanum")];
        let mut riemann_tags = Vec::new();
        for (key, value) in entries {
            if value.json().is_null() {
                continue;
            }
            match key {
                "tags" => {
                    for item in value.items()? {
                        let tag = item.label()?;
                        if !riemann_tags.contains(&tag) {
                            riemann_tags.push(tag);
                        }
                    }
                }
                "ttl" => meta.push(Label::new(key, value.number()?.to_string())),
                _ => tags.extend(attribute_to_tag(&key.replace('_', "-"), &value.scalar_text()?)),
            }
        }
        tags.extend(attribute_to_tag("tags", &riemann_tags.join(",")));
        Ok(Self { tags, meta })
    }
}

/// Converts an attribute with any text to a tag. Returns `None` if its key or value is empty, or
/// if the key names something that every event has anyway.
fn attribute_to_tag(key: &str, value: &str) -> Option<Label> {
    let key = match key {
        "service" | "metric" | "time" => return None,
        "host" => "hostname",
        other => other,
    };
    Some(Label { key: sanitize(key)?, value: sanitize(value)? })
}

/// Makes text fit for line protocol: control characters become blanks, and trailing backslashes
/// are removed. Returns `None` if nothing is left.
fn sanitize(text: &str) -> Option<String> {
    let printable = text.replace(|character: char| character.is_ascii_control(), " ");
    let trimmed = printable.trim_end_matches('\\');
    if trimmed.is_empty() { None } else { Some(trimmed.to_owned()) }
}

/// One measurement of a source, in the form of a Riemann event.
#[must_use]
pub(crate) struct SolanumEvent {
    /// The name of what was measured, which becomes the message's name.
    service: String,
    /// The measured value, which becomes the field `value`.
    metric: Number,
    tags: Vec<Label>,
    meta: Vec<Label>,
    /// A text for people, which becomes the field `description`. `None` leaves that field out.
    description: Option<String>,
}

impl SolanumEvent {
    pub(crate) fn new(service: impl Into<String>, metric: impl Into<Number>) -> Self {
        Self { service: service.into(), metric: metric.into(), tags: Vec::new(), meta: Vec::new(), description: None }
    }

    /// Returns the event of a check: 1 with the state `ok`, or 0 with the state `critical`.
    pub(crate) fn health(service: &str, is_healthy: bool) -> Self {
        Self::new(service, i64::from(is_healthy)).with_state(if is_healthy { "ok" } else { "critical" })
    }

    /// Adds an attribute. Most attributes become tags, but `description` sets the description, and
    /// `ttl` becomes meta if it is a number.
    pub(crate) fn with_attribute(mut self, key: &str, value: &str) -> Self {
        match key {
            "description" => self.description = Some(value.to_owned()),
            "ttl" => {
                if let Ok(seconds) = value.parse::<f64>() {
                    self.meta.push(Label::new(key, seconds.to_string()));
                }
            }
            _ => self.tags.extend(attribute_to_tag(key, value)),
        }
        self
    }

    pub(crate) fn with_state(self, state: &str) -> Self {
        self.with_attribute("state", state)
    }

    pub(crate) fn with_description(self, description: impl Into<String>) -> Self {
        Self { description: Some(description.into()), ..self }
    }
}

/// The destination of one round's events, which adds the common attributes to each.
pub(crate) struct EventWriter<'a> {
    pub(crate) results: &'a mut Results,
    pub(crate) attributes: &'a CommonAttributes,
}

impl EventWriter<'_> {
    /// Adds an event to the results. The event's own attributes override the common ones.
    pub(crate) fn push(&mut self, event: SolanumEvent) {
        let mut message = Message::metric(event.service, event.metric, self.results.time());
        message.tags = [&self.attributes.tags[..], &event.tags].concat();
        message.meta = [&self.attributes.meta[..], &event.meta].concat();
        if let Some(description) = event.description {
            message = message.with_field("description", description);
        }
        self.results.push(message);
    }

    /// Registers a series of floats with the service and tags of `event`, so that a source with many events
    /// need only send their values.
    pub(crate) fn declare(&self, event: SolanumEvent) -> Result<Declared, String> {
        let tags = [&self.attributes.tags[..], &event.tags].concat();
        let meta = self.attributes.meta.clone();
        Declared::new(&Series { tags, meta, ..Series::metric(event.service, ValueType::Float) })
    }
}
