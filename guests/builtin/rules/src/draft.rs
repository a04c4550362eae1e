//! A message while the rules work on it. While planning, it lacks its time and values.

use std::borrow::Cow;
use std::sync::Once;

use ccrt_expr::{Expr, Input, Scope, Section, Stop, Unit, Value};
use ccrt_guest::{Edit, Field, Label, Message, Number, Scale, Series, ValueType, log};

/// The fields that give a message its kind. No rule removes them.
const KINDS: [(&str, &str); 4] = [("value", "metric"), ("event", "event"), ("log", "log"), ("control", "control")];

/// Tells the host to drop a message, and to show it to aggregators as it is now.
const DROPPED: &str = "ccrt.dropped";

type Entries<'a, T> = Vec<(&'a str, T)>;

#[derive(Clone, PartialEq)]
enum Slot<'a> {
    Number(Number),
    Text(Cow<'a, str>),
    Unknown(ValueType),
}

#[derive(Clone, PartialEq)]
pub(crate) struct Draft<'a> {
    pub(crate) name: Cow<'a, str>,
    pub(crate) renamed: bool,
    /// What is still to be done to the unknown field `value`.
    pub(crate) scales: Vec<Scale>,
    tags: Entries<'a, Cow<'a, str>>,
    meta: Entries<'a, Cow<'a, str>>,
    fields: Entries<'a, Slot<'a>>,
    time: Option<i64>,
}

fn borrow_labels(labels: &[Label]) -> Entries<'_, Cow<'_, str>> {
    let mut entries = Vec::with_capacity(labels.len() + 4);
    entries.extend(labels.iter().map(|label| (&*label.key, Cow::Borrowed(&*label.value))));
    entries
}

fn find<'b, T>(entries: &'b Entries<'_, T>, key: &str) -> Option<&'b T> {
    entries.iter().find(|entry| entry.0 == key).map(|entry| &entry.1)
}

/// Keeps the entries sorted, as the host sends them.
fn put<'a, T>(entries: &mut Entries<'a, T>, key: &'a str, value: T) {
    match entries.binary_search_by_key(&key, |entry| entry.0) {
        Ok(at) => entries[at].1 = value,
        Err(at) => entries.insert(at, (key, value)),
    }
}

impl<'a> Draft<'a> {
    fn new(name: &'a str, tags: &'a [Label], meta: &'a [Label], fields: Entries<'a, Slot<'a>>) -> Self {
        let tags = borrow_labels(tags);
        let meta = borrow_labels(meta);
        Self { name: name.into(), renamed: false, scales: Vec::new(), tags, meta, fields, time: None }
    }

    pub(crate) fn of_series(series: &'a Series) -> Self {
        let fields = series.fields.iter().map(|field| (&*field.key, Slot::Unknown(field.value_type)));
        Self::new(&series.name, &series.tags, &series.meta, fields.collect())
    }

    pub(crate) fn of_message(message: &'a Message) -> Self {
        let slot = |field: &'a Field| match (&field.value, field.value.number()) {
            (ccrt_guest::Value::Text(text), _) => Some((&*field.key, Slot::Text(text.into()))),
            (_, number) => Some((&*field.key, Slot::Number(number?))),
        };
        let fields = message.fields.iter().filter_map(slot).collect();
        Self { time: Some(message.time), ..Self::new(&message.name, &message.tags, &message.meta, fields) }
    }

    pub(crate) fn into_message(self, time: i64, dropped: bool) -> Message {
        let labels = |entries: Entries<'_, Cow<'_, str>>| {
            entries.into_iter().map(|(key, value)| Label::new(key, value)).collect()
        };
        let field = |(key, slot): (&str, Slot<'_>)| match slot {
            Slot::Number(number) => Some(Field { key: key.into(), value: number.into() }),
            Slot::Text(text) => Some(Field { key: key.into(), value: text.into_owned().into() }),
            Slot::Unknown(_) => None,
        };
        let fields = self.fields.into_iter().filter_map(field).collect();
        let message =
            Message { name: self.name.into(), tags: labels(self.tags), meta: labels(self.meta), fields, time };
        if dropped { message.with_meta(DROPPED, "true") } else { message }
    }

    /// Whether the fields are still those of `series`, apart from scaling.
    pub(crate) fn has_fields_of(&self, series: &Series) -> bool {
        self.fields.len() == series.fields.len() && self.fields.iter().all(|field| matches!(field.1, Slot::Unknown(_)))
    }

    /// The edits that give `series` this name, these tags and this meta.
    pub(crate) fn edits_from(&self, series: &Series, dropped: bool) -> Vec<Edit> {
        let mut edits = Vec::new();
        edits.extend((self.name != series.name).then(|| Edit::Rename(self.name.to_string())));
        let mut compare =
            |old: &[Label], new: &Entries<'_, Cow<'_, str>>, set: fn(Label) -> Edit, remove: fn(String) -> Edit| {
                let mut old = old.iter().peekable();
                for (key, value) in new {
                    edits.extend(
                        std::iter::from_fn(|| old.next_if(|label| &*label.key < *key))
                            .map(|gone| remove(gone.key.clone())),
                    );
                    if old.next_if(|label| label.key == *key).is_none_or(|label| label.value != *value) {
                        edits.push(set(Label::new(*key, &**value)));
                    }
                }
                edits.extend(old.map(|gone| remove(gone.key.clone())));
            };
        compare(&series.tags, &self.tags, Edit::SetTag, Edit::RemoveTag);
        compare(&series.meta, &self.meta, Edit::SetMeta, Edit::RemoveMeta);
        if dropped && !(edits.is_empty() && self.scales.is_empty()) {
            edits.push(Edit::meta(DROPPED, "true"));
        }
        edits
    }

    pub(crate) fn kind(&self) -> &'static str {
        KINDS.iter().find(|kind| find(&self.fields, kind.0).is_some()).map_or("unknown", |kind| kind.1)
    }

    fn is_metric(&self) -> bool {
        !matches!(find(&self.fields, "value"), None | Some(Slot::Text(_) | Slot::Unknown(ValueType::Text)))
    }

    /// A metric's unit, from its meta or else from its tags, if it is one that we know.
    pub(crate) fn unit(&self) -> Option<(Section, Unit)> {
        let found = |section| Some((section, self.label(section, "unit")?));
        let (section, text) = found(Section::Meta).or_else(|| found(Section::Tags)).filter(|_| self.is_metric())?;
        Some((section, Unit::parse(text)?))
    }

    fn labels(&self, section: Section) -> &Entries<'a, Cow<'a, str>> {
        if section == Section::Meta { &self.meta } else { &self.tags }
    }

    /// A tag or a meta entry.
    pub(crate) fn label(&self, section: Section, key: &str) -> Option<&str> {
        find(self.labels(section), key).map(|value| &**value)
    }

    /// Any entry as text, unless it is unknown.
    pub(crate) fn text_of(&self, section: Section, key: &str) -> Option<Cow<'a, str>> {
        match section {
            Section::Fields => match find(&self.fields, key)? {
                Slot::Number(number) => Some(Value::from(*number).to_string().into()),
                Slot::Text(text) => Some(text.clone()),
                Slot::Unknown(_) => None,
            },
            _ => find(self.labels(section), key).cloned(),
        }
    }

    /// Whether the entry is there, and the message can do without it.
    pub(crate) fn may_remove(&self, section: Section, key: &str) -> bool {
        match section {
            Section::Fields => self.fields.len() > 1 && !is_protected(key) && find(&self.fields, key).is_some(),
            _ => self.label(section, key).is_some(),
        }
    }

    pub(crate) fn remove(&mut self, section: Section, key: &str) {
        match section {
            Section::Tags => self.tags.retain(|entry| entry.0 != key),
            Section::Meta => self.meta.retain(|entry| entry.0 != key),
            Section::Fields => self.fields.retain(|entry| entry.0 != key),
        }
    }

    pub(crate) fn set(&mut self, section: Section, key: &'a str, text: Cow<'a, str>) {
        match section {
            Section::Tags => put(&mut self.tags, key, text),
            Section::Meta => put(&mut self.meta, key, text),
            Section::Fields => put(&mut self.fields, key, Slot::Text(text)),
        }
    }

    pub(crate) fn rename(&mut self, name: &'a str) {
        let old = std::mem::replace(&mut self.name, name.into());
        self.set(Section::Meta, "oldname", old);
        self.renamed = true;
    }

    pub(crate) fn scale_value(&mut self, scale: Scale) {
        let Some((_, slot)) = self.fields.iter_mut().find(|field| field.0 == "value" && scale.multiply != scale.divide)
        else {
            return;
        };
        let integer = matches!(
            slot,
            Slot::Number(Number::Int(_) | Number::Uint(_)) | Slot::Unknown(ValueType::Int | ValueType::Uint)
        );
        if integer && scale.divide != 1.0 {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                log::warn(&format!("{} is an integer, so its new unit prefix cuts off decimals", self.name))
            });
        }
        match slot {
            Slot::Number(number) => *number = scale.apply(*number),
            _ => self.scales.push(scale),
        }
    }

    fn entry(&self, section: Section, key: &str) -> Result<Value<'_>, Stop> {
        match section {
            Section::Fields => find(&self.fields, key).map_or(Ok(Value::Nil), Slot::value),
            _ => Ok(ccrt_expr::look_up(key, |key| self.label(section, key)).map_or(Value::Nil, Value::text)),
        }
    }
}

pub(crate) fn is_protected(field: &str) -> bool {
    KINDS.iter().any(|kind| kind.0 == field)
}

impl Slot<'_> {
    fn value(&self) -> Result<Value<'_>, Stop> {
        match self {
            Self::Number(number) => Ok((*number).into()),
            Self::Text(text) => Ok(Value::text(text)),
            Self::Unknown(_) => Err(Stop::Unknown),
        }
    }

    fn stand_in(&self, key: &str) -> Expr {
        match (self, self.value()) {
            (_, Ok(known)) => Expr::Const(known.owned()),
            (Self::Unknown(ValueType::Text), _) => Expr::Input(Input::Entry(Section::Fields, key.into())),
            _ => Expr::Input(Input::Sample { boolean: *self == Self::Unknown(ValueType::Boolean) }),
        }
    }
}

impl Scope for Draft<'_> {
    fn get(&self, input: &Input) -> Result<Value<'_>, Stop> {
        match input {
            Input::Name => Ok(Value::text(&self.name)),
            Input::Time => self.time.map(Value::seconds).ok_or(Stop::Unknown),
            Input::Kind => Ok(Value::text(self.kind())),
            Input::IsMetric => Ok(Value::Bool(self.is_metric())),
            Input::Entry(section, key) => self.entry(*section, key),
            Input::Has(section, key) => Ok(Value::Bool(self.entry(*section, key) != Ok(Value::Nil))),
            Input::All(Section::Fields) => {
                let fields = self.fields.iter().map(|(key, slot)| Ok((*key, slot.value()?)));
                fields.collect::<Result<Vec<_>, _>>().map(Value::map)
            }
            Input::All(section) => {
                Ok(Value::map(self.labels(*section).iter().map(|(key, value)| (*key, Value::text(value)))))
            }
            Input::Free(key) => {
                let mut entries =
                    [Section::Fields, Section::Meta, Section::Tags].into_iter().map(|section| self.entry(section, key));
                entries.find(|entry| *entry != Ok(Value::Nil)).unwrap_or(Ok(Value::Nil))
            }
            Input::Sample { .. } => Err(Stop::Unknown),
        }
    }

    fn stand_in(&self, input: &Input) -> Expr {
        match input {
            Input::Entry(_, key) | Input::Free(key) if let Some(slot) = find(&self.fields, key) => slot.stand_in(key),
            Input::All(_) => Expr::map(self.fields.iter().map(|(key, slot)| (*key, slot.stand_in(key)))),
            _ => Expr::Input(input.clone()),
        }
    }
}
