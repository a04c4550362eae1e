//! Runs what one configuration key `process_messages` lists: the built-in rules, and then the named modules.
//!
//! That sequence is a *chain*, and each of its *processors* is a guest (a running WebAssembly module). A *tap* copies
//! the messages at one position to an operator. A *replica* is a copy of the chain for another thread. A series is
//! *retired* when the series table forgets it, after which its id may be reused.

mod config;

use std::ops::{AddAssign, Range};
use std::time::{Duration, Instant};

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Message, Row, SeriesId, SeriesTable};
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::{GuestLimits, GuestProcessor, Module, OnError, TimerCall};

pub use self::config::process_messages_schema;
use crate::builtin::BuiltinGuest;
use crate::status::{guest_status, log_guest_counters};
use crate::tap::Tap;

/// One processor of a chain.
struct ChainProcessor {
    instance: ModuleInstance<GuestProcessor>,
    /// The built-in guest that this is, with its code. `None` means that it is a site's module.
    builtin: Option<(BuiltinGuest, Module)>,
}

impl ChainProcessor {
    fn is(&self, guest: BuiltinGuest) -> bool {
        matches!(self.builtin, Some((own, _)) if own == guest)
    }

    /// Returns the name under which the processor's status is shown.
    fn name(&self) -> &str {
        match &self.builtin {
            Some((guest, _)) => guest.name(),
            None => &self.instance.settings().name,
        }
    }

    /// Returns a processor with the same code and settings. A module starts when it is first needed.
    fn replica(&self) -> Result<Option<Self>, ConfigError> {
        let instance = match &self.builtin {
            Some((_, module)) => Some(ModuleInstance::fixed(module.clone(), self.instance.settings().clone())?),
            None => self.instance.sibling(),
        };
        Ok(instance.map(|instance| Self { instance, builtin: self.builtin.clone() }))
    }
}

/// An operator's tap, with the position in the chain at which it is shown each batch.
struct AttachedTap {
    /// The number of processors that run before the tap.
    position: usize,
    tap: Tap,
}

/// The numbers of messages by which a chain's output differs from its input, reloads included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChainTotals {
    /// The messages that the chain has dropped or lost.
    pub dropped: u64,
    /// The messages that the chain has added.
    pub added: u64,
    /// The messages that a module has failed on, and that its configuration key `on_error` has dropped.
    pub lost: u64,
}

impl ChainTotals {
    /// Returns the growth since the totals were `earlier`.
    #[must_use]
    pub fn since(self, earlier: Self) -> Self {
        Self {
            dropped: self.dropped - earlier.dropped,
            added: self.added - earlier.added,
            lost: self.lost.saturating_sub(earlier.lost),
        }
    }
}

impl AddAssign for ChainTotals {
    fn add_assign(&mut self, other: Self) {
        self.dropped += other.dropped;
        self.added += other.added;
        self.lost += other.lost;
    }
}

/// The processors that filter and rewrite the messages at one place, such as the router or a sink. They run one after
/// the other on each batch. A chain must always be used with the same series table.
///
/// The messages that went in, less the dropped ones and plus the added ones, are those that came out.
#[derive(Default)]
pub struct ProcessorChain {
    processors: Vec<ChainProcessor>,
    taps: Vec<AttachedTap>,
    /// The messages that were dropped from the latest batch.
    dropped: Vec<Row>,
    /// The number of messages that the chain has dropped or lost, reloads included.
    total_dropped: u64,
    /// The number of messages that the chain has added, reloads included.
    total_added: u64,
    /// The number of messages that were lost to faults of processors which a reload has replaced.
    lost_before_reload: u64,
}

impl ProcessorChain {
    /// Switches to the processors of `next` after a reload, and keeps the totals. This logs the old processors'
    /// summary, and ends their taps. The caller must have flushed them.
    pub fn replace(&mut self, next: Self) {
        let lost_before_reload = self.log_summary();
        *self = Self { total_dropped: self.total_dropped, total_added: self.total_added, lost_before_reload, ..next };
    }

    /// Returns true if the chain has neither a processor nor a tap.
    pub fn is_empty(&self) -> bool {
        self.processors.is_empty() && self.taps.is_empty()
    }

    /// Replaces the messages of `batch` by their results, and returns the messages that were dropped.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable) -> &[Row] {
        self.run(batch, table, None);
        &self.dropped
    }

    /// Makes `call` on each processor that it is due for. Their results pass the processors after them, and then fill
    /// `batch`, which must be empty.
    pub fn call_timers(&mut self, call: TimerCall, batch: &mut Batch, table: &mut SeriesTable) {
        self.run(batch, table, Some(call));
    }

    fn run(&mut self, batch: &mut Batch, table: &mut SeriesTable, timer_call: Option<TimerCall>) {
        self.dropped.clear();
        let entered = batch.len();
        for position in 0..=self.processors.len() {
            self.taps.retain_mut(|attached| attached.position != position || attached.tap.show(batch, table));
            let Some(processor) = self.processors.get_mut(position) else { break };
            if timer_call.is_none() || !batch.is_empty() {
                let dropped_earlier = self.dropped.len();
                processor.instance.process(batch, table, &mut self.dropped);
                // Aggregators get the windows' results, and would count the samples in those a second time.
                if processor.is(BuiltinGuest::Downsample) {
                    self.dropped.truncate(dropped_earlier);
                }
                prepend_messages(&processor.instance.take_flushed(), batch, table);
            }
            if let Some(call) = timer_call {
                for message in processor.instance.call_timer(call) {
                    batch.push_message(&message, table);
                }
            }
        }
        // A message that is lost to a fault counts as dropped too, though it isn't among `self.dropped`.
        let dropped = self.dropped.len().max(entered.saturating_sub(batch.len()));
        self.total_dropped += dropped as u64;
        self.total_added += (batch.len() + dropped - entered) as u64;
    }

    /// Returns when a processor wants its next tick, or `None` if none does.
    #[inline]
    pub fn next_tick(&self) -> Option<Instant> {
        let wait = self.processors.iter().filter_map(|processor| processor.instance.time_until_tick()).min()?;
        Some(Instant::now() + wait)
    }

    /// Returns true if a processor may hold results back, so that the chain must be flushed before it ends.
    pub fn needs_flush(&self) -> bool {
        self.processors.iter().any(|processor| processor.instance.needs_flush())
    }

    /// Returns the messages that were dropped from the latest batch.
    pub fn dropped(&self) -> &[Row] {
        &self.dropped
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, series: &[SeriesId]) {
        for processor in self.processors.iter_mut().filter_map(|processor| processor.instance.guest()) {
            processor.retire(series);
        }
        for attached in &mut self.taps {
            attached.tap.retire(series);
        }
    }

    /// Returns true if the chain has a module, which unlike the built-in guests may block.
    pub fn has_modules(&self) -> bool {
        self.processors.iter().any(|processor| processor.builtin.is_none())
    }

    /// Returns true if an operator taps the chain.
    pub fn has_taps(&self) -> bool {
        !self.taps.is_empty()
    }

    /// Returns true if replicas may share the series: the chain has only the built-in rules, and modules with the
    /// configuration key `parallel`.
    pub fn is_parallel(&self) -> bool {
        self.processors
            .iter()
            .all(|processor| processor.is(BuiltinGuest::Rules) || processor.instance.settings().is_parallel)
    }

    /// Returns the least time that one of the processors has for a call.
    pub fn shortest_deadline(&self) -> Duration {
        let deadlines = self
            .processors
            .iter()
            .map(|processor| processor.instance.settings().limits.call.unwrap_or(GuestLimits::PROCESSOR_DEADLINE));
        deadlines.min().unwrap_or(GuestLimits::PROCESSOR_DEADLINE)
    }

    /// Makes a chain with the same processors and no taps, for another thread's series table.
    ///
    /// This calls no module: those start with their first batch.
    pub fn replica(&self) -> Result<Self, ConfigError> {
        let mut replica = Self::default();
        for processor in &self.processors {
            replica.processors.extend(processor.replica()?);
        }
        Ok(replica)
    }

    /// Adds the statistics of a replica's guests to the statistics of this chain's guests, before the replica ends.
    pub fn add_guest_statistics(&mut self, replica: &Self) {
        for (own, other) in self.processors.iter_mut().zip(&replica.processors) {
            own.instance.add_counts(&other.instance.statistics());
        }
    }

    /// Moves a replica's totals of dropped and added messages to this chain.
    pub fn take_counts(&mut self, replica: &mut Self) {
        self.total_dropped += std::mem::take(&mut replica.total_dropped);
        self.total_added += std::mem::take(&mut replica.total_added);
    }

    /// Returns the stages that can be tapped: the whole chain as `place`, and each processor but the rules as `NAME@PLACE`.
    ///
    /// Each stage's range runs from the position before it to the position after it.
    pub fn stages(&self, place: &str) -> Vec<(String, Range<usize>)> {
        let mut stages = vec![(place.to_owned(), 0..self.processors.len())];
        for (position, processor) in self.processors.iter().enumerate() {
            if !processor.is(BuiltinGuest::Rules) {
                stages.push((format!("{}@{place}", processor.name()), position..position + 1));
            }
        }
        stages
    }

    /// Attaches `tap` behind the first `position` processors, until its operator disconnects.
    pub fn add_tap(&mut self, position: usize, tap: Tap) {
        self.taps.push(AttachedTap { position, tap });
    }

    /// Returns what the chain has dropped, added and lost so far.
    pub fn totals(&self) -> ChainTotals {
        let mut lost = self.lost_before_reload;
        for ChainProcessor { instance: processor, .. } in &self.processors {
            if processor.settings().on_error == OnError::Drop {
                lost += processor.statistics().failed_messages();
            }
        }
        ChainTotals { dropped: self.total_dropped, added: self.total_added, lost }
    }

    /// Returns the status of each processor, as `MODULE@PLACE`, or such as `rules@PLACE`.
    pub fn status(&self, place: &str) -> Vec<PartStatus> {
        let status =
            |processor: &ChainProcessor| guest_status(&format!("{}@{place}", processor.name()), &processor.instance);
        self.processors.iter().map(status).collect()
    }

    /// Logs each processor's failures and counters, and returns the number of messages that failures have cost.
    pub fn log_summary(&self) -> u64 {
        for ChainProcessor { instance: processor, .. } in &self.processors {
            let settings = processor.settings();
            let statistics = processor.statistics();
            if statistics.failed_messages() > 0 {
                let fate = if settings.on_error == OnError::Drop { "were dropped" } else { "passed unchanged" };
                tracing::warn!(
                    "module {}: failed on {} of {} messages, which {fate}",
                    settings.name,
                    statistics.failed_messages(),
                    statistics.received
                );
            }
            log_guest_counters(&settings.name, &statistics);
        }
        self.totals().lost
    }
}

/// Puts `messages` before the rows of `batch`.
#[inline]
fn prepend_messages(messages: &[Message], batch: &mut Batch, table: &mut SeriesTable) {
    if messages.is_empty() {
        return;
    }
    let mut rows = Vec::new();
    batch.take_rows(&mut rows);
    for message in messages {
        batch.push_message(message, table);
    }
    for row in rows {
        batch.push(row);
    }
}
