//! The draft, which is the working copy of a message that the rules change.
//!
//! Planning works out once what the rules do to a whole series. During planning, a draft lacks its time and its
//! values. The host is the agent that runs this WebAssembly module.

mod entries;
mod scope;

use std::borrow::Cow;
use std::sync::Once;

use ccrt_expr::{ExprValue, MessageSection, PrefixedUnit};
use ccrt_guest::{Edit, Field, Label, Message, Number, Scale, Series, ValueType, log};

use self::entries::{DraftEntries, DraftLabels};

/// The fields that give a message its kind, each with that kind. No rule removes these fields.
const KIND_FIELDS: [(&str, &str); 4] =
    [("value", "metric"), ("event", "event"), ("log", "log"), ("control", "control")];

/// The meta key that tells the host to drop a message, but to show it to aggregators with the
/// changes that the rules have made so far.
const DROPPED_META_KEY: &str = "ccrt.dropped";

/// The value of a field in a draft.
#[derive(Clone, PartialEq)]
enum DraftField<'a> {
    Number(Number),
    Text(Cow<'a, str>),
    /// The draft stands for a whole series, so only the value's type is known.
    Unknown(ValueType),
}

/// The working copy of a message, which rules can change cheaply. It borrows its texts from the input and the rules.
#[derive(Clone, PartialEq)]
pub(crate) struct MessageDraft<'a> {
    pub(crate) name: Cow<'a, str>,
    /// True if a rule has renamed the message.
    pub(crate) was_renamed: bool,
    /// The factors that remain to be applied, in order, to the unknown field `value`.
    pub(crate) pending_scales: Vec<Scale>,
    tags: DraftLabels<'a>,
    meta: DraftLabels<'a>,
    fields: DraftEntries<'a, DraftField<'a>>,
    /// The time in nanoseconds since 1970, or `None` during planning.
    time: Option<i64>,
}

impl<'a> MessageDraft<'a> {
    fn new(name: &'a str, tags: &'a [Label], meta: &'a [Label], fields: DraftEntries<'a, DraftField<'a>>) -> Self {
        Self {
            name: name.into(),
            was_renamed: false,
            pending_scales: Vec::new(),
            tags: DraftLabels::from_labels(tags),
            meta: DraftLabels::from_labels(meta),
            fields,
            time: None,
        }
    }

    /// Returns a draft for planning, which stands for any message of `series`.
    pub(crate) fn of_series(series: &'a Series) -> Self {
        let fields = series.fields.iter().map(|field| (&*field.key, DraftField::Unknown(field.value_type)));
        Self::new(&series.name, &series.tags, &series.meta, fields.collect())
    }

    /// Returns a draft in which everything is known.
    pub(crate) fn of_message(message: &'a Message) -> Self {
        let fields = message.fields.iter().filter_map(|field| {
            let value = match &field.value {
                ccrt_guest::Value::Text(text) => DraftField::Text(text.into()),
                other => DraftField::Number(other.number()?),
            };
            Some((&*field.key, value))
        });
        Self { time: Some(message.time), ..Self::new(&message.name, &message.tags, &message.meta, fields.collect()) }
    }

    /// Converts the draft back to a message. With `is_dropped`, the message is marked for the host
    /// to drop.
    pub(crate) fn into_message(self, time: i64, is_dropped: bool) -> Message {
        let fields = self.fields.into_entries().filter_map(|(key, field)| match field {
            DraftField::Number(number) => Some(Field { key: key.into(), value: number.into() }),
            DraftField::Text(text) => Some(Field { key: key.into(), value: text.into_owned().into() }),
            DraftField::Unknown(_) => None,
        });
        let message = Message {
            name: self.name.into(),
            tags: self.tags.into_labels(),
            meta: self.meta.into_labels(),
            fields: fields.collect(),
            time,
        };
        if is_dropped { message.with_meta(DROPPED_META_KEY, "true") } else { message }
    }

    /// Returns whether the draft still has the fields of `series`, apart from scaling.
    pub(crate) fn has_fields_of(&self, series: &Series) -> bool {
        self.fields.len() == series.fields.len()
            && self.fields.iter().all(|(_, field)| matches!(field, DraftField::Unknown(_)))
    }

    /// Returns the edits that give `series` the draft's name, tags and meta. A dropped draft that
    /// has any change is also marked for the host to drop.
    pub(crate) fn edits_from(&self, series: &Series, is_dropped: bool) -> Vec<Edit> {
        let mut edits = Vec::new();
        if self.name != series.name {
            edits.push(Edit::Rename(self.name.to_string()));
        }
        self.tags.append_edits(&series.tags, Edit::SetTag, Edit::RemoveTag, &mut edits);
        self.meta.append_edits(&series.meta, Edit::SetMeta, Edit::RemoveMeta, &mut edits);

        let has_changes = !edits.is_empty() || !self.pending_scales.is_empty();
        if is_dropped && has_changes {
            edits.push(Edit::meta(DROPPED_META_KEY, "true"));
        }
        edits
    }

    /// Returns `metric`, `event`, `log`, `control` or `unknown`.
    pub(crate) fn kind(&self) -> &'static str {
        for (field, kind) in KIND_FIELDS {
            if self.fields.get(field).is_some() {
                return kind;
            }
        }
        "unknown"
    }

    /// Returns whether the draft has a field `value` that isn't text.
    fn is_metric(&self) -> bool {
        !matches!(self.fields.get("value"), None | Some(DraftField::Text(_) | DraftField::Unknown(ValueType::Text)))
    }

    /// Returns a metric's unit and the section that has it, where meta goes before tags. Returns
    /// `None` if the message is no metric, or its unit is missing or unknown.
    pub(crate) fn unit(&self) -> Option<(MessageSection, PrefixedUnit)> {
        if !self.is_metric() {
            return None;
        }
        for section in [MessageSection::Meta, MessageSection::Tags] {
            if let Some(text) = self.label(section, "unit") {
                return Some((section, PrefixedUnit::parse(text)?));
            }
        }
        None
    }

    /// Returns the meta for [`MessageSection::Meta`], and otherwise the tags.
    fn labels(&self, section: MessageSection) -> &DraftLabels<'a> {
        if section == MessageSection::Meta { &self.meta } else { &self.tags }
    }

    /// Returns the value of a tag or of a meta entry.
    pub(crate) fn label(&self, section: MessageSection, key: &str) -> Option<&str> {
        self.labels(section).get(key).map(|value| &**value)
    }

    /// Returns an entry of any section as text, or `None` if it is absent or its value is unknown.
    pub(crate) fn text_of(&self, section: MessageSection, key: &str) -> Option<Cow<'a, str>> {
        if section != MessageSection::Fields {
            return self.labels(section).get(key).cloned();
        }
        match self.fields.get(key)? {
            DraftField::Number(number) => Some(ExprValue::from(*number).to_string().into()),
            DraftField::Text(text) => Some(text.clone()),
            DraftField::Unknown(_) => None,
        }
    }

    /// Returns whether the entry exists and may be removed. A message keeps its last field, and
    /// each field that gives it a kind.
    pub(crate) fn may_remove(&self, section: MessageSection, key: &str) -> bool {
        match section {
            MessageSection::Fields => self.fields.len() > 1 && !is_kind_field(key) && self.fields.get(key).is_some(),
            MessageSection::Tags | MessageSection::Meta => self.label(section, key).is_some(),
        }
    }

    pub(crate) fn remove(&mut self, section: MessageSection, key: &str) {
        match section {
            MessageSection::Tags => self.tags.remove(key),
            MessageSection::Meta => self.meta.remove(key),
            MessageSection::Fields => self.fields.remove(key),
        }
    }

    /// Adds or replaces an entry.
    pub(crate) fn set(&mut self, section: MessageSection, key: &'a str, text: Cow<'a, str>) {
        match section {
            MessageSection::Tags => self.tags.insert(key, text),
            MessageSection::Meta => self.meta.insert(key, text),
            MessageSection::Fields => self.fields.insert(key, DraftField::Text(text)),
        }
    }

    /// Gives the message a new name, and keeps the previous one as the meta entry `oldname`.
    pub(crate) fn rename(&mut self, name: &'a str) {
        let old_name = std::mem::replace(&mut self.name, name.into());
        self.set(MessageSection::Meta, "oldname", old_name);
        self.was_renamed = true;
    }

    /// Scales the field `value`. If the value is unknown, the factor is added to the pending ones.
    pub(crate) fn scale_value(&mut self, scale: Scale) {
        if scale.multiply == scale.divide {
            return;
        }
        let Some(field) = self.fields.get_mut("value") else { return };

        let is_integer = matches!(
            field,
            DraftField::Number(Number::Int(_) | Number::Uint(_))
                | DraftField::Unknown(ValueType::Int | ValueType::Uint)
        );
        if is_integer && scale.divide != 1.0 {
            warn_once_about_lost_decimals(&self.name);
        }

        match field {
            DraftField::Number(number) => *number = scale.apply(*number),
            _ => self.pending_scales.push(scale),
        }
    }
}

/// Returns whether the field `key` gives a message its kind, so that no rule removes it.
pub(crate) fn is_kind_field(key: &str) -> bool {
    KIND_FIELDS.iter().any(|(field, _)| *field == key)
}

/// Logs a warning for the first integer metric that a change of prefix divides.
fn warn_once_about_lost_decimals(metric_name: &str) {
    static WARNED: Once = Once::new();
    WARNED.call_once(|| log::warn(&format!("{metric_name} is an integer, so its new unit prefix cuts off decimals")));
}
