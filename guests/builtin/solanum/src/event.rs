//! From Solanum's events to messages.

use ccrt_guest::{Declared, Label, Message, Number, Problem, Results, Series, ValueType};
use ccrt_settings::Setting;

/// What the configuration adds to every event.
pub(crate) struct Attributes {
    tags: Vec<Label>,
    meta: Vec<Label>,
}

impl Attributes {
    /// Later layers override earlier ones, except that their `tags` unite.
    pub(crate) fn read(layers: &[Setting<'_>]) -> Result<Self, Problem> {
        let mut attributes =
            Self { tags: vec![Label::new("type", "node")], meta: vec![Label::new("source", "Solanum")] };
        let mut united = Vec::new();
        for (key, value) in layers.iter().map(Setting::entries).collect::<Result<Vec<_>, _>>()?.into_iter().flatten() {
            match key {
                _ if value.json().is_null() => {}
                "tags" => {
                    for tag in value.items()?.iter().map(Setting::label) {
                        united.extend(Some(tag?).filter(|tag| !united.contains(tag)));
                    }
                }
                "ttl" => attributes.meta.push(Label::new(key, value.number()?.to_string())),
                _ => attributes.tags.extend(label(&key.replace('_', "-"), &value.scalar()?)),
            }
        }
        attributes.tags.extend(label("tags", &united.join(",")));
        Ok(attributes)
    }
}

/// Makes a tag of any text. An empty one is left out, as is one for what every event has anyway.
fn label(key: &str, value: &str) -> Option<Label> {
    if ["service", "metric", "time"].contains(&key) {
        return None;
    }
    let clean = |text: &str| {
        Some(text.replace(|c: char| c.is_ascii_control(), " ").trim_end_matches('\\').to_owned())
            .filter(|text| !text.is_empty())
    };
    Some(Label { key: clean(if key == "host" { "hostname" } else { key })?, value: clean(value)? })
}

#[must_use]
pub(crate) struct Event {
    service: String,
    metric: Number,
    tags: Vec<Label>,
    meta: Vec<Label>,
    description: Option<String>,
}

impl Event {
    pub(crate) fn new(service: impl Into<String>, metric: impl Into<Number>) -> Self {
        Self { service: service.into(), metric: metric.into(), tags: Vec::new(), meta: Vec::new(), description: None }
    }

    pub(crate) fn with(mut self, key: &str, value: &str) -> Self {
        match key {
            "description" => self.description = Some(value.to_owned()),
            "ttl" => self.meta.extend(value.parse::<f64>().ok().map(|seconds| Label::new(key, seconds.to_string()))),
            _ => self.tags.extend(label(key, value)),
        }
        self
    }

    pub(crate) fn state(self, state: &str) -> Self {
        self.with("state", state)
    }

    /// 1 and `ok`, or 0 and `critical`.
    pub(crate) fn health(service: &str, healthy: bool) -> Self {
        Self::new(service, i64::from(healthy)).state(if healthy { "ok" } else { "critical" })
    }

    pub(crate) fn describe(self, description: impl Into<String>) -> Self {
        Self { description: Some(description.into()), ..self }
    }
}

pub(crate) struct Events<'a> {
    pub(crate) results: &'a mut Results,
    pub(crate) attributes: &'a Attributes,
}

impl Events<'_> {
    pub(crate) fn push(&mut self, event: Event) {
        let tags = [&self.attributes.tags[..], &event.tags].concat();
        let meta = [&self.attributes.meta[..], &event.meta].concat();
        let message = Message { tags, meta, ..Message::metric(event.service, event.metric, self.results.time()) };
        self.results
            .push(event.description.into_iter().fold(message, |message, text| message.with_field("description", text)));
    }

    /// The series of events like this one, for sources that have many of them.
    pub(crate) fn declare(&self, event: Event) -> Result<Declared, String> {
        let tags = [&self.attributes.tags[..], &event.tags].concat();
        let meta = self.attributes.meta.clone();
        Declared::new(&Series { tags, meta, ..Series::metric(event.service, ValueType::Float) })
    }
}
