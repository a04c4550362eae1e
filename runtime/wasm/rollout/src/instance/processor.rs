//! Passes batches and the calls of its timer to a processor, in the version that its deployment assigns.
//!
//! A *deployment* holds the versions of one WebAssembly module. A *shadow* is a candidate version that runs on a copy of
//! the traffic, with no effect. *Probation* is the time after an upload in which repeated faults roll it back.

use std::time::Duration;

use ccrt_message::{Batch, Message, Row, SeriesTable};
use ccrt_sandbox::{GuestProcessor, GuestStatistics, OnError, TimerCall};

use super::ModuleInstance;

impl ModuleInstance<GuestProcessor> {
    /// Runs [`GuestProcessor::process`] with the deployment's active version.
    ///
    /// If this batch gets that version rolled back, the version before it processes the batch again.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable, dropped: &mut Vec<Row>) {
        self.follow_deployment();
        if let Some(binding) = &self.binding {
            if self.guest.is_none() && binding.state.start_failure().is_some() {
                self.fail_batch(batch);
                return;
            }
            if binding.state.is_on_probation() || binding.shadow.is_some() {
                self.process_with_copy(batch, table, dropped);
                return;
            }
        }
        if let Some(processor) = &mut self.guest {
            processor.process(batch, table, dropped);
        }
    }

    /// Runs [`GuestProcessor::call_timer`] with the deployment's active version, and starts that if necessary.
    pub fn call_timer(&mut self, call: TimerCall) -> Vec<Message> {
        if call == TimerCall::Tick {
            self.follow_deployment();
        }
        let mut results = self.take_flushed();
        if let Some(processor) = &mut self.guest {
            results.extend(processor.call_timer(call));
        }
        self.report_faults();
        results
    }

    /// Returns the last results of a version that an upload has replaced. They are older than all others.
    #[inline]
    pub fn take_flushed(&mut self) -> Vec<Message> {
        self.binding.as_mut().map(|binding| std::mem::take(&mut binding.flushed)).unwrap_or_default()
    }

    /// Returns the time until the running guest wants a tick, or `None` if it wants none.
    #[inline]
    pub fn time_until_tick(&self) -> Option<Duration> {
        self.guest.as_ref()?.time_until_tick()
    }

    /// Returns true if the running guest may hold results back.
    pub fn needs_flush(&self) -> bool {
        self.guest.as_ref().is_some_and(GuestProcessor::needs_flush)
    }

    /// Applies the configuration key `on_error` to a batch for which there is no guest.
    fn fail_batch(&mut self, batch: &mut Batch) {
        self.earlier_statistics.received += batch.len() as u64;
        self.earlier_statistics.failed += batch.len() as u64;
        if self.settings.on_error == OnError::Drop {
            batch.clear();
        }
    }

    /// Processes a batch and keeps a copy of the input, which a shadow or a rollback needs.
    fn process_with_copy(&mut self, batch: &mut Batch, table: &mut SeriesTable, dropped: &mut Vec<Row>) {
        let Some(binding) = &mut self.binding else { return };
        binding.input.copy_from(batch);
        let dropped_earlier = dropped.len();
        let before = self.current_statistics();
        if let Some(processor) = &mut self.guest {
            processor.process(batch, table, dropped);
        }
        self.report_faults();
        let after = self.current_statistics();

        let Some(binding) = &mut self.binding else { return };
        let was_rolled_back = after.failed > before.failed && binding.is_behind();
        if was_rolled_back {
            batch.copy_from(&binding.input);
            dropped.truncate(dropped_earlier);
            // The failed attempt counts for its faults and its time, but for no message.
            self.earlier_statistics.add_counts(&GuestStatistics { faults: after.faults, busy: after.busy, ..before });
            if let Some(mut rolled_back) = self.guest.take() {
                binding.flushed.extend(rolled_back.call_timer(TimerCall::Flush));
            }
            binding.state.require_restart();
            self.process(batch, table, dropped);
        } else if let Some(shadow) = &binding.shadow {
            shadow.offer(&binding.input, batch, &dropped[dropped_earlier..], table, after.busy - before.busy);
        }
    }
}
