//! A single message that owns its data, which is the form in which messages cross threads.
//!
//! A message's *series* is the part that repeats: name, tags, meta, field names and field types. A *numeric* series
//! has one field, which isn't text.

use crate::{InvalidSeries, Number, Series, SeriesBuilder, Value, ValueRef, ValueType};

/// The field values of a [`Message`].
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum MessageValues {
    /// The only value of a numeric series, which needs no allocation.
    Number(Number),
    /// Text or several values, in the order of the series' fields.
    Fields(Box<[Value]>),
}

/// One metric sample, event or other line of line protocol: a series with a time and values.
///
/// Unlike a [`Row`](crate::Row), a message depends on no batch and no table.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub(crate) series: Series,
    /// The timestamp, in nanoseconds since 1970.
    pub time: i64,
    pub(crate) values: MessageValues,
}

impl Message {
    /// Returns a sample of a numeric series. `value` must have the type of the series' field.
    pub fn number(series: Series, time: i64, value: Number) -> Self {
        debug_assert_eq!(series.number_type(), Some(value.value_type()));
        Self { series, time, values: MessageValues::Number(value) }
    }

    /// Returns a message of a series whose only field is text.
    pub fn text(series: Series, time: i64, text: &str) -> Self {
        debug_assert!(series.fields().map(|(_, value_type)| value_type).eq([ValueType::Text]));
        Self { series, time, values: MessageValues::Fields([Value::Text(text.to_owned())].into()) }
    }

    /// Returns a message with the name, tags and meta in `builder`, and with `fields` in place of the builder's
    /// fields. Of two fields with the same key, the later one counts.
    pub fn with_fields(
        builder: &mut SeriesBuilder,
        mut fields: Vec<(String, Value)>,
        time: i64,
    ) -> Result<Self, InvalidSeries> {
        // The sort is stable and `dedup_by` keeps the first of equal keys, so reversing makes the later field survive.
        fields.reverse();
        fields.sort_by(|(a, _), (b, _)| a.cmp(b));
        fields.dedup_by(|(a, _), (b, _)| a == b);

        builder.clear_fields();
        for (key, value) in &fields {
            builder.field(key, value.as_ref().value_type());
        }

        let values = match fields[..] {
            [(_, Value::Number(number))] => MessageValues::Number(number),
            _ => MessageValues::Fields(fields.into_iter().map(|(_, value)| value).collect()),
        };
        Ok(Self { series: builder.build()?, time, values })
    }

    /// Returns the message's series.
    pub fn series(&self) -> &Series {
        &self.series
    }

    /// Returns the values, in the order of the series' fields.
    pub fn values(&self) -> impl Iterator<Item = ValueRef<'_>> {
        // One of the two parts is empty. Chaining them gives both variants the same type of iterator.
        let (single, several) = match &self.values {
            MessageValues::Number(number) => (Some(ValueRef::Number(*number)), &[][..]),
            MessageValues::Fields(values) => (None, &values[..]),
        };
        single.into_iter().chain(several.iter().map(Value::as_ref))
    }

    /// Returns roughly the length in bytes of the message's line in line protocol.
    pub fn size(&self) -> usize {
        let mut size = self.series.size();
        for value in self.values() {
            size += match value {
                ValueRef::Text(text) => text.len(),
                ValueRef::Number(_) => size_of::<Number>(),
            };
        }
        size
    }

    /// Returns the key and the value of each field, sorted by key.
    pub fn fields(&self) -> impl Iterator<Item = (&str, ValueRef<'_>)> {
        self.series.fields().map(|(key, _)| key).zip(self.values())
    }
}
