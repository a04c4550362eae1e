//! The router's handle to one thread that runs a chain.
//!
//! A *chain* is what one configuration key `process_messages` sets up: built-in rules, and then modules. A *tap* copies
//! the messages at one position of a chain to an operator. The router asks for each *tick* of the chain's timers, so that
//! ticks keep their place among the batches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Message, Row, SeriesTable};
use ccrt_pipeline::{ProcessorChain, Tap};
use ccrt_sandbox::TimerCall;

use super::chain_runner::{
    ChainChange, ChainChannels, ChainInput, ChainJob, ChainProgress, ChainResult, ChainRunner, ChainSnapshot,
};
use super::transfer::{BatchExporter, BatchImporter, PortableBatch};
use super::{ModuleThreadOptions, spawn_module_thread};

/// The router's handle to a thread that runs a chain. No method waits for the chain. The thread ends after its current
/// batch when this is dropped.
pub(super) struct ChainThread<C> {
    /// The rows for the next [`submit`](Self::submit).
    pub(super) exporter: BatchExporter,
    importer: BatchImporter,
    jobs: Sender<ChainJob<C>>,
    changes: Sender<ChainChange>,
    results: Receiver<ChainResult>,
    /// The thread begins its work when this is dropped.
    start_signal: Option<Sender<()>>,
    /// The state of the chain as of the latest result.
    snapshot: ChainSnapshot,
    /// The batches whose results haven't been taken, each with its context. A stop saves them.
    unfinished: VecDeque<(C, Arc<PortableBatch>)>,
    /// The series that the batches before `unfinished` have declared, without which those can't be read.
    finished_series: BatchImporter,
    /// The number of calls of the timers whose results haven't been taken.
    unfinished_timer_calls: usize,
}

impl<C: Clone + PartialEq + Send + 'static> ChainThread<C> {
    /// Starts a thread that holds its batches until [`release`](Self::release). `place` names the chain's owner.
    pub(super) fn start(
        chain: ProcessorChain,
        place: &str,
        options: &ModuleThreadOptions,
    ) -> Result<Self, ConfigError> {
        let (job_sender, jobs) = mpsc::channel();
        let (change_sender, changes) = mpsc::channel();
        let (result_sender, results) = mpsc::channel();
        let (start_signal, released) = mpsc::channel();
        let snapshot = first_snapshot(0, &chain, place);
        let runner = ChainRunner::new(chain, place, ChainChannels { jobs, changes, results: result_sender }, options);
        spawn_module_thread(move || {
            let _ = released.recv();
            runner.run();
        })?;
        Ok(Self {
            exporter: BatchExporter::default(),
            importer: BatchImporter::default(),
            jobs: job_sender,
            changes: change_sender,
            results,
            start_signal: Some(start_signal),
            snapshot,
            unfinished: VecDeque::new(),
            finished_series: BatchImporter::default(),
            unfinished_timer_calls: 0,
        })
    }

    /// Lets the thread work.
    pub(super) fn release(&mut self) {
        self.start_signal = None;
    }

    /// Queues the rows of the exporter as one batch, for which there will be one result.
    pub(super) fn submit(&mut self, context: C, returns_dropped: bool) {
        let batch = Arc::new(self.exporter.take());
        self.unfinished.push_back((context.clone(), batch.clone()));
        self.send(ChainJob::Process(ChainInput { batch, context, returns_dropped }));
    }

    /// Queues `call` behind the batches so far. There will be one result for it.
    pub(super) fn submit_timer_call(&mut self, call: TimerCall) {
        self.unfinished_timer_calls += 1;
        self.send(ChainJob::Timer(call));
    }

    /// Returns when the chain wants its next tick, or `None` if it wants none or hasn't finished the previous one.
    pub(super) fn next_tick(&self) -> Option<Instant> {
        self.snapshot.next_tick.filter(|_| self.unfinished_timer_calls == 0)
    }

    /// Returns true if the chain may hold results back, now or after the work that waits for it.
    pub(super) fn needs_flush(&self) -> bool {
        self.snapshot.needs_flush || !self.unfinished.is_empty() || self.unfinished_timer_calls > 0
    }

    /// Returns the context and the messages of each batch whose result hasn't been taken. No batch may follow.
    pub(super) fn take_unfinished(&mut self) -> Vec<(C, Vec<Message>)> {
        let mut table = SeriesTable::default();
        let mut batches = Vec::new();
        for (context, portable) in self.unfinished.drain(..) {
            let mut batch = Batch::default();
            self.finished_series.import(&portable, &mut table, &mut batch, &mut Vec::new());
            batches.push((context, batch.messages(&table).collect()));
        }
        batches
    }

    /// Appends the oldest result's messages to `batch` and `dropped`. Returns `None` if that result isn't ready.
    pub(super) fn take_result(
        &mut self,
        table: &mut SeriesTable,
        batch: &mut Batch,
        dropped: &mut Vec<Row>,
    ) -> Option<ChainProgress> {
        let result = self.results.try_recv().ok()?;
        self.importer.import(&result.batch, table, batch, dropped);
        for (_, finished) in self.unfinished.drain(..result.batch_count) {
            self.finished_series.follow_series(&finished);
        }
        if let Some(snapshot) = result.snapshot {
            self.unfinished_timer_calls -= usize::from(result.progress.is_from_timer);
            if snapshot.revision == self.snapshot.revision {
                self.snapshot = snapshot;
            }
        }
        Some(result.progress)
    }

    /// Makes `chain` process every batch that the thread hasn't begun. The old chain is flushed first.
    pub(super) fn replace(&mut self, chain: ProcessorChain, place: &str) {
        self.snapshot = first_snapshot(self.snapshot.revision + 1, &chain, place);
        self.change(ChainChange::Replace(Box::new(chain)));
    }

    /// Makes the thread leave every batch unfinished that it hasn't begun. Calls of the timers still get their results.
    pub(super) fn skip_batches(&self) {
        self.change(ChainChange::SkipBatches);
    }

    /// Returns true if the result of a call of the timers is still to come.
    pub(super) fn is_calling_timers(&self) -> bool {
        self.unfinished_timer_calls > 0
    }

    /// Attaches `tap` behind the first `position` processors.
    pub(super) fn add_tap(&self, position: usize, tap: Tap) {
        self.change(ChainChange::AddTap(position, Box::new(tap)));
    }

    pub(super) fn retire_idle(&self) {
        self.send(ChainJob::RetireIdle);
    }

    pub(super) fn guest_statuses(&self) -> &[PartStatus] {
        &self.snapshot.guests
    }

    /// Ends a thread that has no batch, and waits until it has logged its summary or `deadline` has come.
    pub(super) fn finish(mut self, deadline: Instant) {
        self.release();
        drop(self.jobs);
        let _ = self.results.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }

    fn change(&self, change: ChainChange) {
        let _ = self.changes.send(change);
        self.send(ChainJob::Wake);
    }

    fn send(&self, job: ChainJob<C>) {
        // A thread that has ended by a panic gives no more results, and so is treated like one that is blocked.
        let _ = self.jobs.send(job);
    }
}

/// Returns the snapshot of a chain that hasn't run yet. Its first tick starts its modules, which then say what they want.
fn first_snapshot(revision: u64, chain: &ProcessorChain, place: &str) -> ChainSnapshot {
    ChainSnapshot { revision, guests: chain.status(place), next_tick: Some(Instant::now()), needs_flush: true }
}
