//! A sequence of messages stored as columns, which is how messages move through the pipeline.
//!
//! A *series* is the part of a message that repeats (name, tags, meta and field names), and a *row* is one message
//! in a batch. A series table gives each series an id, and *retires* a series by forgetting it and freeing its id.

use crate::message::MessageValues;
use crate::{Message, Number, SeriesId, SeriesTable, ValueRef};

/// The field values of one [`Row`]: a single number is held in the row, and anything else is stored in the batch.
/// [`Batch::values`] reads both variants.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RowValues {
    /// The value of a message whose only field isn't text.
    Number(Number),
    /// A reference to text or to several values, which is valid only in the batch that has stored them.
    Fields {
        /// The index of the first value among the batch's stored values.
        start: u32,
        /// The number of values.
        count: u32,
    },
}

/// One message of a [`Batch`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row {
    /// The id of the message's series, in the table that the batch belongs to.
    pub series: SeriesId,
    /// The timestamp, in nanoseconds since 1970.
    pub time: i64,
    /// The values of the message's fields.
    pub values: RowValues,
}

/// A field's value as a [`Batch`] stores it for a message with text or several fields. See [`RowValues::Fields`].
#[derive(Clone, Copy, Debug)]
enum BatchFieldValue {
    Number(Number),
    /// A range of bytes in `Batch::text`.
    Text {
        start: usize,
        end: usize,
    },
}

/// A sequence of messages, stored as columns of series id, time and values.
///
/// A batch that is reused doesn't allocate. The series ids in a batch are valid until their [`SeriesTable`] next
/// retires series.
#[derive(Debug, Default)]
pub struct Batch {
    // These three columns have one element for each message.
    series: Vec<SeriesId>,
    times: Vec<i64>,
    row_values: Vec<RowValues>,
    /// The values of the messages that have text or several fields.
    field_values: Vec<BatchFieldValue>,
    /// All text values, one after the other.
    text: String,
}

impl Batch {
    /// Returns the number of messages.
    #[inline]
    pub fn len(&self) -> usize {
        self.series.len()
    }

    /// Returns `true` if the batch has no message.
    pub fn is_empty(&self) -> bool {
        self.series.is_empty()
    }

    /// Removes all messages and keeps the memory.
    pub fn clear(&mut self) {
        self.series.clear();
        self.times.clear();
        self.row_values.clear();
        self.field_values.clear();
        self.text.clear();
    }

    /// Replaces the batch's content by a copy of `other`, reusing the batch's memory.
    pub fn copy_from(&mut self, other: &Self) {
        self.series.clone_from(&other.series);
        self.times.clone_from(&other.times);
        self.row_values.clone_from(&other.row_values);
        self.field_values.clone_from(&other.field_values);
        self.text.clone_from(&other.text);
    }

    /// Moves the rows into `rows`, replacing its content, while the stored values stay in the batch.
    ///
    /// A stage can then push the rows back, changed, without copying the text and fields that they refer to.
    pub fn take_rows(&mut self, rows: &mut Vec<Row>) {
        rows.clear();
        rows.extend(self.rows());
        self.series.clear();
        self.times.clear();
        self.row_values.clear();
    }

    /// Appends a row. Unless the row holds a single number, this batch must have stored its values.
    #[inline]
    pub fn push(&mut self, row: Row) {
        self.series.push(row.series);
        self.times.push(row.time);
        self.row_values.push(row.values);
    }

    /// Stores `values`, which are in the order of their series' fields, and returns them in the form for a [`Row`].
    pub fn store<'a>(&mut self, values: impl IntoIterator<Item = ValueRef<'a>>) -> RowValues {
        let first = self.field_values.len();
        for value in values {
            let stored = match value {
                ValueRef::Number(number) => BatchFieldValue::Number(number),
                ValueRef::Text(text) => {
                    let start = self.text.len();
                    self.text.push_str(text);
                    BatchFieldValue::Text { start, end: self.text.len() }
                }
            };
            self.field_values.push(stored);
        }

        // A single number lives in the row itself.
        if let [BatchFieldValue::Number(number)] = self.field_values[first..] {
            self.field_values.pop();
            return RowValues::Number(number);
        }
        RowValues::Fields { start: first as u32, count: (self.field_values.len() - first) as u32 }
    }

    /// Stores the values of `message`, interns its series and returns its row, without appending the row.
    pub fn row_for(&mut self, message: &Message, table: &mut SeriesTable) -> Row {
        let row_values = match message.values {
            MessageValues::Number(number) => RowValues::Number(number),
            MessageValues::Fields(_) => self.store(message.values()),
        };
        Row { series: table.intern(&message.series), time: message.time, values: row_values }
    }

    /// Appends `message`, and interns its series in `table`.
    pub fn push_message(&mut self, message: &Message, table: &mut SeriesTable) {
        let row = self.row_for(message, table);
        self.push(row);
    }

    /// Returns the rows, in order.
    #[inline]
    pub fn rows(&self) -> impl Iterator<Item = Row> + Clone {
        let columns = self.series.iter().zip(&self.times).zip(&self.row_values);
        columns.map(|((&series, &time), &row_values)| Row { series, time, values: row_values })
    }

    /// Returns the column of series ids. An id may be replaced only by that of a series with the same fields.
    #[inline]
    pub fn series_mut(&mut self) -> &mut [SeriesId] {
        &mut self.series
    }

    /// Sets the timestamp of every message to `time`, in nanoseconds since 1970.
    pub fn set_times(&mut self, time: i64) {
        self.times.fill(time);
    }

    /// Returns the values of one of this batch's rows, in the order of their series' fields.
    pub fn values(&self, row_values: RowValues) -> impl Iterator<Item = ValueRef<'_>> {
        // One of the two parts is empty. Chaining them gives both variants the same type of iterator.
        let (single, stored) = match row_values {
            RowValues::Number(number) => (Some(ValueRef::Number(number)), &[][..]),
            RowValues::Fields { start, count } => (None, &self.field_values[start as usize..][..count as usize]),
        };
        let stored = stored.iter().map(|value| match *value {
            BatchFieldValue::Number(number) => ValueRef::Number(number),
            BatchFieldValue::Text { start, end } => ValueRef::Text(&self.text[start..end]),
        });
        single.into_iter().chain(stored)
    }

    /// Copies one of this batch's rows into a message that owns its data.
    pub fn message(&self, row: Row, table: &SeriesTable) -> Message {
        let values = match row.values {
            RowValues::Number(number) => MessageValues::Number(number),
            fields => MessageValues::Fields(self.values(fields).map(ValueRef::to_value).collect()),
        };
        Message { series: table.get(row.series).into_owned(), time: row.time, values }
    }

    /// Copies all rows into messages that own their data.
    pub fn messages(&self, table: &SeriesTable) -> impl Iterator<Item = Message> {
        self.rows().map(|row| self.message(row, table))
    }
}
