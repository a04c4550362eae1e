//! Carries batches from one thread's series table to another's.
//!
//! A series' text crosses once, in the first batch that has the series. After that its rows cross with the id of the
//! sending table, which the receiving side translates by an array. So every batch of an exporter must reach the same
//! importer, in order. A series is *retired* when a table forgets it and frees its id.

use ccrt_message::{Batch, Row, RowValues, SeriesHandle, SeriesId, SeriesMap, SeriesTable, ValueRef};

/// Messages on their way to another thread, with the changes to the series that the other side has to know.
#[derive(Default)]
pub(super) struct PortableBatch {
    /// The ids that the sending table has retired since the previous batch. `declared` may use them again.
    retired: Vec<SeriesId>,
    /// The series that cross for the first time, with their ids in the sending table.
    declared: Vec<(SeriesId, SeriesHandle)>,
    rows: Vec<Row>,
    /// The messages that a chain has dropped, which the aggregators still have to see.
    dropped_rows: Vec<Row>,
    /// The values of the rows that have text or several fields. This batch has no rows of its own.
    values: Batch,
    /// Roughly the memory that all of this takes.
    bytes: usize,
}

impl PortableBatch {
    /// Returns the number of messages, without the dropped ones.
    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.bytes
    }

    pub(super) fn has_new_series(&self) -> bool {
        !self.declared.is_empty()
    }
}

/// The sending side, which gathers rows of its table into a [`PortableBatch`].
#[derive(Default)]
pub(super) struct BatchExporter {
    /// True for each series that the importer has been told of.
    is_declared: SeriesMap<bool>,
    gathered: PortableBatch,
}

impl BatchExporter {
    /// Adds `rows`, which belong to `batch`.
    pub(super) fn extend(&mut self, rows: impl Iterator<Item = Row>, batch: &Batch, table: &SeriesTable) {
        self.gathered.rows.reserve(rows.size_hint().0);
        for row in rows {
            self.push(row, batch, table);
        }
    }

    /// Adds one row of `batch`.
    #[inline]
    pub(super) fn push(&mut self, row: Row, batch: &Batch, table: &SeriesTable) {
        let row = self.export_row(row, batch, table);
        self.gathered.rows.push(row);
    }

    /// Adds the rows that a chain has dropped from `batch`.
    pub(super) fn extend_dropped(&mut self, rows: &[Row], batch: &Batch, table: &SeriesTable) {
        for &row in rows {
            let row = self.export_row(row, batch, table);
            self.gathered.dropped_rows.push(row);
        }
    }

    /// Returns what has been added since the last [`take`](Self::take).
    pub(super) fn gathered(&self) -> &PortableBatch {
        &self.gathered
    }

    pub(super) fn take(&mut self) -> PortableBatch {
        std::mem::take(&mut self.gathered)
    }

    /// Forgets series that the table has retired. The caller must [`take`](Self::take) any gathered rows first.
    pub(super) fn retire(&mut self, series: &[SeriesId]) {
        debug_assert!(self.gathered.is_empty());
        for &id in series {
            if self.is_declared.take(id) {
                self.gathered.retired.push(id);
            }
        }
    }

    #[cold]
    fn declare(&mut self, id: SeriesId, table: &SeriesTable) {
        // The text counts in full, because this batch may be the last to hold it.
        self.gathered.bytes += size_of::<(SeriesId, SeriesHandle)>() + table.size(id);
        self.gathered.declared.push((id, table.handle(id).without_id()));
    }

    /// Declares the row's series if that is new, and returns the row with its values in the gathered batch.
    #[inline]
    fn export_row(&mut self, row: Row, batch: &Batch, table: &SeriesTable) -> Row {
        let is_declared = self.is_declared.entry(row.series);
        if !*is_declared {
            *is_declared = true;
            self.declare(row.series, table);
        }
        self.gathered.bytes += size_of::<Row>();
        if let RowValues::Number(_) = row.values {
            return row;
        }
        for value in batch.values(row.values) {
            self.gathered.bytes += size_of::<ValueRef<'_>>();
            if let ValueRef::Text(text) = value {
                self.gathered.bytes += text.len();
            }
        }
        Row { values: self.gathered.values.store(batch.values(row.values)), ..row }
    }
}

/// The receiving side, which turns each [`PortableBatch`] of one exporter into rows of its own table.
#[derive(Default)]
pub(super) struct BatchImporter {
    /// The series by their ids in the sending table. A handle stays valid when the receiving table retires its series,
    /// so the two tables needn't agree on what to keep.
    series: SeriesMap<Option<SeriesHandle>>,
}

impl BatchImporter {
    /// Appends the messages of `portable` to `batch`, and its dropped messages to `dropped`.
    pub(super) fn import(
        &mut self,
        portable: &PortableBatch,
        table: &mut SeriesTable,
        batch: &mut Batch,
        dropped: &mut Vec<Row>,
    ) {
        self.follow_series(portable);
        for &row in &portable.rows {
            let row = self.import_row(row, &portable.values, table, batch);
            batch.push(row);
        }
        for &row in &portable.dropped_rows {
            dropped.push(self.import_row(row, &portable.values, table, batch));
        }
    }

    /// Notes the series that `portable` declares and retires, as importing it would.
    pub(super) fn follow_series(&mut self, portable: &PortableBatch) {
        for &id in &portable.retired {
            self.series.take(id);
        }
        for (id, series) in &portable.declared {
            *self.series.entry(*id) = Some(series.clone());
        }
    }

    #[inline]
    #[expect(clippy::expect_used, reason = "the exporter declares each series before its first row")]
    fn import_row(&mut self, row: Row, values: &Batch, table: &mut SeriesTable, batch: &mut Batch) -> Row {
        let handle = self.series.entry(row.series).as_mut().expect("the series is declared");
        let series = table.resolve(handle);
        match row.values {
            RowValues::Number(_) => Row { series, ..row },
            fields => Row { series, time: row.time, values: batch.store(values.values(fields)) },
        }
    }
}

#[cfg(test)]
mod tests {
    use ccrt_message::line_protocol::LineReader;

    use super::*;

    #[test]
    fn messages_arrive_unchanged_while_both_tables_reuse_their_ids() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut reader = LineReader::default();
        let mut sending_table = SeriesTable::new(8);
        let mut exporter = BatchExporter::default();
        let mut in_transit = Vec::new();
        for _ in 0..200 {
            let mut text = String::new();
            for _ in 0..random.usize(1..10) {
                let tags = ["", ",hostname=a", ",hostname=b"][random.usize(..3)];
                let fields = ["value=1.5", "event=\"text\"", "a=1i,b=\"two\""][random.usize(..3)];
                text += &format!("m{}{tags} {fields} {}\n", random.u8(..4), random.u8(1..));
            }
            let mut batch = Batch::default();
            assert!(reader.read_all(text.as_bytes(), 0, &mut sending_table, &mut batch).is_empty());
            let rows: Vec<_> = batch.rows().collect();
            let (kept, dropped) = rows.split_at(random.usize(..=rows.len()));
            exporter.extend(kept.iter().copied(), &batch, &sending_table);
            exporter.extend_dropped(dropped, &batch, &sending_table);
            in_transit.push((exporter.take(), batch.messages(&sending_table).collect::<Vec<_>>()));

            let retired = sending_table.trim();
            reader.retire(&retired);
            exporter.retire(&retired);
        }

        let mut receiving_table = SeriesTable::new(5);
        let mut importer = BatchImporter::default();
        for (portable, expected) in in_transit {
            let mut batch = Batch::default();
            let mut dropped = Vec::new();
            importer.import(&portable, &mut receiving_table, &mut batch, &mut dropped);
            let arrived: Vec<_> = batch.rows().chain(dropped).map(|row| batch.message(row, &receiving_table)).collect();
            assert_eq!(arrived, expected);
            receiving_table.trim();
        }
    }
}
