//! Messages in order, as columns.

use crate::message::Values;
use crate::{Message, Number, SeriesId, SeriesTable, ValueRef};

/// The values of one row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RowValues {
    /// The value of a numeric series.
    Number(Number),
    /// The general case, with text or several fields: see [`Batch::values`].
    Fields {
        /// Where the values start in the batch that made this cell.
        start: u32,
        /// How many there are.
        count: u32,
    },
}

/// One message of a [`Batch`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row {
    /// The series, in the table that the batch belongs to.
    pub series: SeriesId,
    /// Nanoseconds since 1970.
    pub time: i64,
    /// The values.
    pub cell: RowValues,
}

#[derive(Clone, Copy, Debug)]
enum Stored {
    Number(Number),
    Text { start: usize, end: usize },
}

/// Messages in order, as columns of series id, time and value.
///
/// A batch that is reused doesn't allocate. Its ids hold until its table next retires series.
#[derive(Debug, Default)]
pub struct Batch {
    series: Vec<SeriesId>,
    times: Vec<i64>,
    cells: Vec<RowValues>,
    fields: Vec<Stored>,
    text: String,
}

impl Batch {
    /// The number of messages.
    #[inline]
    pub fn len(&self) -> usize {
        self.series.len()
    }

    /// Whether there is no message.
    pub fn is_empty(&self) -> bool {
        self.series.is_empty()
    }

    /// Removes all messages and keeps the memory.
    pub fn clear(&mut self) {
        self.series.clear();
        self.times.clear();
        self.cells.clear();
        self.fields.clear();
        self.text.clear();
    }

    /// Becomes a copy of `other`.
    pub fn copy_from(&mut self, other: &Self) {
        self.series.clone_from(&other.series);
        self.times.clone_from(&other.times);
        self.cells.clone_from(&other.cells);
        self.fields.clone_from(&other.fields);
        self.text.clone_from(&other.text);
    }

    /// Moves the rows to `rows`, while text and further fields stay here. A stage uses this to
    /// push the rows back, changed, without copying what their cells point to.
    pub fn take_rows(&mut self, rows: &mut Vec<Row>) {
        rows.clear();
        rows.extend(self.rows());
        self.series.clear();
        self.times.clear();
        self.cells.clear();
    }

    /// Appends a row, whose cell is a number or was made by this batch.
    #[inline]
    pub fn push(&mut self, row: Row) {
        self.series.push(row.series);
        self.times.push(row.time);
        self.cells.push(row.cell);
    }

    /// Makes the cell for `values`, which are in the order of their series' fields.
    pub fn store<'a>(&mut self, values: impl IntoIterator<Item = ValueRef<'a>>) -> RowValues {
        let first = self.fields.len();
        for value in values {
            self.fields.push(match value {
                ValueRef::Number(number) => Stored::Number(number),
                ValueRef::Text(text) => {
                    let start = self.text.len();
                    self.text.push_str(text);
                    Stored::Text { start, end: self.text.len() }
                }
            });
        }
        if let [Stored::Number(number)] = self.fields[first..] {
            self.fields.pop();
            return RowValues::Number(number);
        }
        RowValues::Fields { start: first as u32, count: (self.fields.len() - first) as u32 }
    }

    /// Makes the row for `message`, without appending it.
    pub fn row_for(&mut self, message: &Message, table: &mut SeriesTable) -> Row {
        let cell = match message.values {
            Values::Number(number) => RowValues::Number(number),
            Values::Fields(_) => self.store(message.values()),
        };
        Row { series: table.intern(&message.series), time: message.time, cell }
    }

    /// Appends `message`.
    pub fn push_message(&mut self, message: &Message, table: &mut SeriesTable) {
        let row = self.row_for(message, table);
        self.push(row);
    }

    /// The rows, in order.
    #[inline]
    pub fn rows(&self) -> impl Iterator<Item = Row> + Clone {
        (self.series.iter().zip(&self.times).zip(&self.cells)).map(|((&series, &time), &cell)| Row {
            series,
            time,
            cell,
        })
    }

    /// The column of series ids, for a change that leaves each series' fields as they are.
    #[inline]
    pub fn series_mut(&mut self) -> &mut [SeriesId] {
        &mut self.series
    }

    /// Gives every message the same time.
    pub fn set_times(&mut self, time: i64) {
        self.times.fill(time);
    }

    /// The values behind a cell, in the order of their series' fields.
    pub fn values(&self, cell: RowValues) -> impl Iterator<Item = ValueRef<'_>> {
        let (number, stored) = match cell {
            RowValues::Number(number) => (Some(ValueRef::Number(number)), &[][..]),
            RowValues::Fields { start, count } => (None, &self.fields[start as usize..][..count as usize]),
        };
        number.into_iter().chain(stored.iter().map(|stored| match *stored {
            Stored::Number(number) => ValueRef::Number(number),
            Stored::Text { start, end } => ValueRef::Text(&self.text[start..end]),
        }))
    }

    /// Copies one row out of the batch.
    pub fn message(&self, row: Row, table: &SeriesTable) -> Message {
        let values = match row.cell {
            RowValues::Number(number) => Values::Number(number),
            cell => Values::Fields(self.values(cell).map(ValueRef::to_value).collect()),
        };
        Message { series: table.get(row.series).clone(), time: row.time, values }
    }

    /// Copies the messages out of the batch.
    pub fn messages(&self, table: &SeriesTable) -> impl Iterator<Item = Message> {
        self.rows().map(|row| self.message(row, table))
    }
}
