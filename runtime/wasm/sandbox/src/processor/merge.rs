//! Writes the results of one run, in the order of its input.

use std::iter::Peekable;
use std::vec::IntoIter;

use ccrt_config::ByteSize;
use ccrt_message::{Row, RowValues, SeriesMap};

use super::plans::Plan;
use super::rewrite::Rewrite;
use super::{Output, give_up};
use crate::bindings::messages::Outcome;
use crate::bindings::{numbers, types as wit};
use crate::convert::Made;
use crate::supervisor::Supervisor;

/// What any message may grow by without touching the batch's allowance, so that one message's
/// flood doesn't cost the others their results.
const FREE_BYTES: usize = 4096;

pub(super) struct Merger<'a> {
    guest: &'a mut Supervisor,
    columns: wit::Columns,
    origins: Vec<u32>,
    failures: Peekable<IntoIter<numbers::Failure>>,
    outcomes: IntoIter<Outcome>,
    /// The next input row of the numbers tier, and its first output row.
    origin: u32,
    position: usize,
}

impl<'a> Merger<'a> {
    pub(super) fn new(guest: &'a mut Supervisor, numbers: numbers::Output, outcomes: Vec<Outcome>) -> Self {
        let numbers::Output { rows: columns, origins, failures } = numbers;
        Self {
            guest,
            columns,
            origins,
            failures: failures.into_iter().peekable(),
            outcomes: outcomes.into_iter(),
            origin: 0,
            position: 0,
        }
    }

    pub(super) fn merge(mut self, run: &[Row], plans: &mut SeriesMap<Plan>, output: &mut Output<'_>) {
        self.guest.registry().prefetch(&self.columns.ids, output.table);
        for &row in run {
            let before = output.batch.len();
            let result = match plans.entry(row.series) {
                Plan::Keep => output.emit(row, false),
                Plan::Drop => output.emit(row, true),
                Plan::Rewrite(rewrite) => rewritten(row, rewrite, output),
                Plan::Numbers { .. } => self.numbers(row, output),
                Plan::Messages => self.messages(row, output),
                Plan::Failed | Plan::Unknown | Plan::Asked => {
                    give_up(self.guest, row, None::<&String>, output);
                    continue;
                }
            };
            match result {
                Ok(()) => self.guest.statistics.dropped += u64::from(output.batch.len() == before),
                Err(reason) => give_up(self.guest, row, Some(&reason), output),
            }
        }
    }

    #[inline]
    fn numbers(&mut self, row: Row, output: &mut Output<'_>) -> Result<(), String> {
        let origin = self.origin;
        let first = self.position;
        while self.origins.get(self.position) == Some(&origin) {
            self.position += 1;
        }
        self.origin += 1;
        if let Some(failure) = self.failures.next_if(|failure| failure.row == origin) {
            return Err(failure.reason);
        }
        let rows = first..self.position;
        let columns = &self.columns;
        match rows.len() {
            0 => return output.emit(row, true),
            1 => {}
            // All of a message's results count, or none.
            count => {
                for at in rows.clone() {
                    self.guest.registry().row(columns.ids[at], columns.values[at]).map(drop)?;
                }
                output.spend(count * size_of::<Row>(), self.guest)?;
            }
        }
        for at in rows {
            let (entry, number) = self.guest.registry().row(columns.ids[at], columns.values[at])?;
            let series = output.table.resolve(&mut entry.handle);
            output.emit(Row { series, time: columns.times[at], cell: RowValues::Number(number) }, entry.dropped)?;
        }
        Ok(())
    }

    fn messages(&mut self, row: Row, output: &mut Output<'_>) -> Result<(), String> {
        let messages = match self.outcomes.next() {
            Some(Outcome::Keep) | None => return output.emit(row, false),
            Some(Outcome::Failed(reason)) => return Err(reason),
            Some(Outcome::Replace(messages)) if !messages.is_empty() => messages,
            Some(Outcome::Drop | Outcome::Replace(_)) => return output.emit(row, true),
        };
        let importer = &mut self.guest.registry().importer;
        let messages = messages.into_iter().map(|message| importer.message(message)).collect::<Result<Vec<_>, _>>()?;
        let size: usize = messages.iter().map(|message| message.made.size()).sum();
        if size > FREE_BYTES {
            output.spend(size.saturating_sub(output.batch.message(row, output.table).size()), self.guest)?;
        }
        messages.iter().try_for_each(|Made { made, dropped }| {
            let row = output.batch.row_for(made, output.table);
            output.emit(row, *dropped)
        })
    }
}

#[inline]
fn rewritten(row: Row, rewrite: &mut Rewrite, output: &mut Output<'_>) -> Result<(), String> {
    let cell = match &rewrite.conversion {
        Some(conversion) => conversion.apply(row.cell, output.batch).ok_or("the scaled value isn't finite")?,
        None => row.cell,
    };
    let series = output.table.resolve(&mut rewrite.target);
    output.emit(Row { series, cell, ..row }, rewrite.dropped)
}

impl Output<'_> {
    /// Never fails. It returns a result so that it can end each tier's routine.
    #[inline]
    fn emit(&mut self, row: Row, dropped: bool) -> Result<(), String> {
        if dropped {
            self.dropped.push(row)
        } else {
            self.batch.push(row)
        }
        Ok(())
    }

    fn spend(&mut self, bytes: usize, guest: &Supervisor) -> Result<(), String> {
        let left = self.allowance.checked_sub(bytes.saturating_sub(FREE_BYTES));
        self.allowance = left.ok_or_else(|| {
            format!("it adds more than {} to one batch (limits.output)", ByteSize(guest.settings.limits.output))
        })?;
        Ok(())
    }
}
