//! Runs a *shadow*: a candidate version of a module that gets a copy of a processor's traffic, and whose results are
//! only compared with those of the active version. An *instance* is one place where the module runs.
//!
//! The candidate has its own thread, series table and copy of the state, and no grant that reaches
//! beyond reading this node. When it falls behind, it misses batches and delays nothing.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ccrt_api::ShadowReport;
use ccrt_message::{Batch, Message, Row, SeriesTable};
use ccrt_sandbox::{GuestProcessor, GuestSettings, TimerCall};
use ccrt_system::lock;

use crate::differences::{ProcessedBatch, find_differences};
use crate::version::ModuleVersion;

/// The number of messages that may wait for a candidate, beyond which it misses batches.
const MAX_WAITING_MESSAGES: usize = 100_000;

/// A candidate version on trial, and the report of how its results differ from the active version's. All of the
/// module's instances add to the report, and the operator reads it before promoting the candidate.
pub(crate) struct Shadow {
    pub(crate) version: ModuleVersion,
    report: Mutex<ShadowReport>,
}

impl Shadow {
    pub(crate) fn new(version: ModuleVersion) -> Self {
        Self { version, report: Mutex::default() }
    }

    pub(crate) fn report(&self) -> ShadowReport {
        lock(&self.report).clone()
    }
}

/// Returns the settings for a candidate: it gets a copy of the state, what it publishes is discarded, and it can't run
/// commands or use the network.
pub(crate) fn shadow_settings(mut settings: GuestSettings) -> GuestSettings {
    settings.grants.commands.clear();
    settings.grants.http.clear();
    settings.grants.tcp.clear();
    let state = settings.context.state.take();
    settings.context = settings.context.for_trial(state.as_ref());
    settings.name += " (shadow)";
    settings
}

/// A copy of one batch for the candidate's thread, which processes the input and compares its own output with the
/// active version's.
struct ShadowBatch {
    input: Vec<Message>,
    /// The active version's output for the same input.
    active: ProcessedBatch,
}

/// The channel from one instance to the thread of its candidate. The thread ends when this is dropped.
pub(crate) struct ShadowSender {
    shadow: Arc<Shadow>,
    batches: Sender<ShadowBatch>,
    /// The number of messages that have been sent and not yet compared.
    waiting_messages: Arc<AtomicUsize>,
}

impl ShadowSender {
    /// Starts the candidate's thread. If that fails, the shadow's report says why, and the result is `None`.
    pub(crate) fn start(shadow: Arc<Shadow>, settings: &GuestSettings) -> Option<Self> {
        let settings = shadow_settings(GuestSettings { config: shadow.version.config.clone(), ..settings.clone() });
        let (batch_sender, batches) = mpsc::channel();
        let waiting_messages = Arc::new(AtomicUsize::new(0));
        let sender = Self { shadow: shadow.clone(), batches: batch_sender, waiting_messages: waiting_messages.clone() };
        let run = move || match GuestProcessor::start(shadow.version.module.clone(), settings) {
            Ok(candidate) => run_candidate(candidate, &batches, &waiting_messages, &shadow),
            Err(error) => lock(&shadow.report).failure = Some(error.to_string()),
        };
        if let Err(error) = std::thread::Builder::new().name("shadow".into()).spawn(run) {
            lock(&sender.shadow.report).failure = Some(error.to_string());
            return None;
        }
        Some(sender)
    }

    /// Returns true if this sender's thread runs `shadow`.
    pub(crate) fn is_for(&self, shadow: &Arc<Shadow>) -> bool {
        Arc::ptr_eq(&self.shadow, shadow)
    }

    /// Sends the candidate a batch's `input`, with what the active version made of it in the time `busy`.
    ///
    /// This never waits. If the candidate is behind, the batch is counted as missed.
    pub(crate) fn offer(&self, input: &Batch, results: &Batch, dropped: &[Row], table: &SeriesTable, busy: Duration) {
        if self.waiting_messages.load(Relaxed) > MAX_WAITING_MESSAGES {
            lock(&self.shadow.report).missed += input.len() as u64;
            return;
        }
        self.waiting_messages.fetch_add(input.len(), Relaxed);
        let active = ProcessedBatch::new(results, dropped, table, busy);
        // Sending fails only if the candidate couldn't start, which the report says already.
        let _ = self.batches.send(ShadowBatch { input: input.messages(table).collect(), active });
    }
}

/// Lets the candidate process each batch, and adds the comparison to the shadow's report.
fn run_candidate(
    mut candidate: GuestProcessor,
    batches: &Receiver<ShadowBatch>,
    waiting_messages: &AtomicUsize,
    shadow: &Shadow,
) {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    for ShadowBatch { input, active } in batches {
        for message in &input {
            batch.push_message(message, &mut table);
        }
        let mut dropped = Vec::new();
        let before = candidate.statistics();
        candidate.process(&mut batch, &mut table, &mut dropped);
        let after = candidate.statistics();
        let own = ProcessedBatch::new(&batch, &dropped, &table, after.busy - before.busy);
        let differences = find_differences(&active, &own);

        let mut report = lock(&shadow.report);
        report.compared += input.len() as u64;
        report.failed += after.failed - before.failed;
        report.busy += own.busy.as_nanos() as u64;
        report.active_busy += active.busy.as_nanos() as u64;
        report.memory = after.memory as u64;
        for difference in differences {
            difference.add_to(&mut report);
        }
        drop(report);

        // The results of ticks aren't compared, but a candidate may need its ticks to bound its memory.
        candidate.call_timer(TimerCall::Tick);
        batch.clear();
        candidate.retire(&table.trim());
        waiting_messages.fetch_sub(input.len(), Relaxed);
    }
}
