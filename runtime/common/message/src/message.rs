//! One message that owns its data: the form in which messages cross threads.

use crate::{InvalidSeries, Number, Series, SeriesBuilder, Value, ValueRef};

/// ClusterCockpit's kinds of message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageKind {
    /// Has the field `value`.
    Metric,
    /// Has the field `event`.
    Event,
    /// Has the field `log`.
    Log,
    /// Has the field `control`.
    Control,
    /// Valid line protocol with none of those fields.
    Other,
}

impl MessageKind {
    pub(crate) fn of(has_field: impl Fn(&str) -> bool) -> Self {
        [("value", Self::Metric), ("event", Self::Event), ("log", Self::Log), ("control", Self::Control)]
            .into_iter()
            .find_map(|(key, kind)| has_field(key).then_some(kind))
            .unwrap_or(Self::Other)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Values {
    Number(Number),
    /// In the order of the series' fields.
    Fields(Box<[Value]>),
}

/// A series with a time and values.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub(crate) series: Series,
    /// Nanoseconds since 1970.
    pub time: i64,
    pub(crate) values: Values,
}

impl Message {
    /// A sample of a numeric series. `value` must have the series' type.
    pub fn number(series: Series, time: i64, value: Number) -> Self {
        debug_assert_eq!(series.number_type(), Some(value.value_type()));
        Self { series, time, values: Values::Number(value) }
    }

    /// A message of a series whose only field is text.
    pub fn text(series: Series, time: i64, text: &str) -> Self {
        debug_assert!(series.fields().map(|field| field.1).eq([crate::ValueType::Text]));
        Self { series, time, values: Values::Fields([Value::Text(text.to_owned())].into()) }
    }

    /// A message with the name, tags and meta in `builder`, and with `fields`. Of two fields with
    /// the same key, the later one counts.
    pub fn with_fields(
        builder: &mut SeriesBuilder,
        mut fields: Vec<(String, Value)>,
        time: i64,
    ) -> Result<Self, InvalidSeries> {
        fields.reverse();
        fields.sort_by(|a, b| a.0.cmp(&b.0));
        fields.dedup_by(|a, b| a.0 == b.0);
        builder.clear_fields();
        for (key, value) in &fields {
            builder.field(key, value.as_ref().value_type());
        }
        let values = match fields[..] {
            [(_, Value::Number(number))] => Values::Number(number),
            _ => Values::Fields(fields.into_iter().map(|field| field.1).collect()),
        };
        Ok(Self { series: builder.build()?, time, values })
    }

    /// The message's series.
    pub fn series(&self) -> &Series {
        &self.series
    }

    /// The values, in the order of the series' fields.
    pub fn values(&self) -> impl Iterator<Item = ValueRef<'_>> {
        let (number, fields) = match &self.values {
            Values::Number(number) => (Some(ValueRef::Number(*number)), &[][..]),
            Values::Fields(fields) => (None, &fields[..]),
        };
        number.into_iter().chain(fields.iter().map(Value::as_ref))
    }

    /// Roughly the length of the message's line.
    pub fn size(&self) -> usize {
        let size = |value| if let ValueRef::Text(text) = value { text.len() } else { size_of::<Number>() };
        self.series.size() + self.values().map(size).sum::<usize>()
    }

    /// The fields, sorted by key.
    pub fn fields(&self) -> impl Iterator<Item = (&str, ValueRef<'_>)> {
        self.series.fields().map(|field| field.0).zip(self.values())
    }
}
