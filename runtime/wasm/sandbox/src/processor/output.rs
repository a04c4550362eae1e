//! Collects the results of one batch, and applies `on_error` to the messages that a processor fails on.
//!
//! A processor is a guest (a running WebAssembly module). The configuration key `on_error` says whether such messages
//! are passed on or dropped.

use std::fmt::Display;

use ccrt_config::ByteSize;
use ccrt_message::{Batch, Row, Series, SeriesTable};

use crate::OnError;
use crate::bindings::log::Level;
use crate::supervisor::GuestSupervisor;

/// The bytes by which any message may grow without counting against the batch's limit. One message with a flood of
/// results therefore doesn't cost the other messages their ordinary results.
pub(super) const FREE_GROWTH_BYTES: usize = 4096;

/// The destination of a processor's results for one batch. It separates kept rows from dropped ones, and limits how
/// much the guest may add.
pub(super) struct ProcessorOutput<'a> {
    pub(super) table: &'a mut SeriesTable,
    /// The batch that gets the resulting rows. It still holds the stored values of the input rows.
    pub(super) batch: &'a mut Batch,
    dropped: &'a mut Vec<Row>,
    /// The valid results of one input row, which wait until the rest are known to be valid. Each has `true` if it is
    /// dropped. The buffer is kept for its memory.
    pub(super) held_rows: Vec<(Row, bool)>,
    /// The bytes that the guest may still add to the batch.
    growth_left: usize,
}

impl<'a> ProcessorOutput<'a> {
    pub(super) fn new(
        table: &'a mut SeriesTable,
        batch: &'a mut Batch,
        dropped: &'a mut Vec<Row>,
        max_growth: usize,
    ) -> Self {
        Self { table, batch, dropped, held_rows: Vec::new(), growth_left: max_growth }
    }

    /// Appends `row` to the dropped rows if `is_dropped`, and otherwise to the batch.
    #[inline]
    pub(super) fn emit(&mut self, row: Row, is_dropped: bool) {
        if is_dropped {
            self.dropped.push(row);
        } else {
            self.batch.push(row);
        }
    }

    /// [Emits](Self::emit) the rows in `held_rows`.
    #[inline]
    pub(super) fn emit_held_rows(&mut self) {
        for index in 0..self.held_rows.len() {
            let (row, is_dropped) = self.held_rows[index];
            self.emit(row, is_dropped);
        }
    }

    /// Counts the `bytes` by which one message grows against the batch's limit, and fails if they exceed it.
    pub(super) fn count_growth(&mut self, bytes: usize, guest: &GuestSupervisor) -> Result<(), String> {
        let counted = bytes.saturating_sub(FREE_GROWTH_BYTES);
        if counted > self.growth_left {
            let limit = ByteSize(guest.settings.limits.output);
            return Err(format!("it adds more than {limit} to one batch (limits.output)"));
        }
        self.growth_left -= counted;
        Ok(())
    }

    /// Logs why the guest has failed on `row`, counts the failure, and applies `on_error` to the row.
    #[cold]
    pub(super) fn fail_row(&mut self, guest: &mut GuestSupervisor, row: Row, reason: &dyn Display) {
        log_failure(guest, "a message", &self.table.get(row.series), reason);
        self.fail_row_silently(guest, row);
    }

    /// Counts a failure whose reason has been logged before, and applies `on_error` to `row`.
    #[cold]
    pub(super) fn fail_row_silently(&mut self, guest: &mut GuestSupervisor, row: Row) {
        guest.statistics.failed += 1;
        if guest.settings.on_error == OnError::Pass {
            self.batch.push(row);
        }
    }
}

/// Logs that `on_error` applies to messages of `series`. `extent` is "a message" or "all messages".
pub(super) fn log_failure(guest: &mut GuestSupervisor, extent: &str, series: &Series, reason: &dyn Display) {
    match guest.settings.on_error {
        OnError::Pass => guest.log(Level::Warn, format_args!("passing {extent} of {series} unchanged: {reason}")),
        OnError::Drop => guest.log(Level::Error, format_args!("dropping {extent} of {series}: {reason}")),
    }
}
