//! The loop of a thread that runs a chain, with the jobs that it takes and the results that it gives.
//!
//! A *chain* is what one configuration key `process_messages` sets up: built-in rules, and then modules. A *tap* copies
//! the messages at one position of a chain to an operator. A series is *retired* when a series table forgets it.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::Instant;

use ccrt_api::PartStatus;
use ccrt_message::{Batch, Message, SeriesTable};
use ccrt_pipeline::{ChainTotals, ProcessorChain, Tap};
use ccrt_sandbox::TimerCall;

use super::ModuleThreadOptions;
use super::join_limit::JoinLimit;
use super::transfer::{BatchExporter, BatchImporter, PortableBatch};

/// Work that waits its turn. `C` is the router's own data about a batch.
pub(super) enum ChainJob<C> {
    Process(ChainInput<C>),
    /// Make this call on the processors' timers, and return one result.
    Timer(TimerCall),
    /// Forget the series that have had no message since the previous such job.
    RetireIdle,
    /// Look for a [`ChainChange`].
    Wake,
}

pub(super) struct ChainInput<C> {
    pub(super) batch: Arc<PortableBatch>,
    /// Only batches whose contexts are equal may be joined.
    pub(super) context: C,
    /// True if the result must include the messages that the chain drops.
    pub(super) returns_dropped: bool,
}

/// A change that overtakes the waiting batches, so that a reload can replace a module that is far behind.
pub(super) enum ChainChange {
    Replace(Box<ProcessorChain>),
    /// Attach a tap behind this many processors.
    AddTap(usize, Box<Tap>),
    /// Give no result for any further batch, so that a stop gets to the flush behind them.
    SkipBatches,
}

/// The thread's answer for one batch or one call of the timers. Of batches that were joined, the first has the whole result, and the others have
/// the default.
#[derive(Default)]
pub(super) struct ChainResult {
    pub(super) batch: PortableBatch,
    /// The number of batches that this is the result of.
    pub(super) batch_count: usize,
    pub(super) progress: ChainProgress,
    /// The state of the chain afterwards. `None` means that it hasn't changed.
    pub(super) snapshot: Option<ChainSnapshot>,
}

/// The counts for one result.
#[derive(Clone, Copy, Default)]
pub(super) struct ChainProgress {
    /// The number of messages that went in.
    pub(super) messages: usize,
    /// The memory that those messages took while they waited.
    pub(super) bytes: usize,
    /// What the chain has dropped, added and lost of them.
    pub(super) totals: ChainTotals,
    /// True if the result is that of a call of the timers.
    pub(super) is_from_timer: bool,
}

/// What the router has to know of a chain that runs on another thread.
pub(super) struct ChainSnapshot {
    /// The number of times that the chain had been replaced, by which the router ignores a replaced chain's snapshots.
    pub(super) revision: u64,
    /// The status of each guest.
    pub(super) guests: Vec<PartStatus>,
    /// The time at which the chain wants its next tick. `None` means that it wants none.
    pub(super) next_tick: Option<Instant>,
    /// True if the chain may hold results back.
    pub(super) needs_flush: bool,
}

/// The thread's ends of its channels to the router.
pub(super) struct ChainChannels<C> {
    pub(super) jobs: Receiver<ChainJob<C>>,
    pub(super) changes: Receiver<ChainChange>,
    pub(super) results: Sender<ChainResult>,
}

/// The thread's side of a [`ChainThread`](super::chain_thread::ChainThread).
pub(super) struct ChainRunner<C> {
    place: String,
    chain: ProcessorChain,
    /// The number of times that the chain has been replaced.
    revision: u64,
    table: SeriesTable,
    batch: Batch,
    importer: BatchImporter,
    exporter: BatchExporter,
    join_limit: JoinLimit,
    skips_batches: bool,
    /// The last results of a chain that has been replaced, which go out with the next result.
    flushed: Vec<Message>,
    /// The chain's totals as of the latest result.
    reported_totals: ChainTotals,
    jobs: Receiver<ChainJob<C>>,
    /// A job that was taken from `jobs`, and couldn't be joined to the batch before it.
    next_job: Option<ChainJob<C>>,
    changes: Receiver<ChainChange>,
    results: Sender<ChainResult>,
    options: ModuleThreadOptions,
}

impl<C: PartialEq> ChainRunner<C> {
    pub(super) fn new(
        chain: ProcessorChain,
        place: &str,
        channels: ChainChannels<C>,
        options: &ModuleThreadOptions,
    ) -> Self {
        let ChainChannels { jobs, changes, results } = channels;
        Self {
            place: place.to_owned(),
            reported_totals: chain.totals(),
            chain,
            revision: 0,
            table: options.new_table(),
            batch: Batch::default(),
            importer: BatchImporter::default(),
            exporter: BatchExporter::default(),
            join_limit: JoinLimit::default(),
            skips_batches: false,
            flushed: Vec::new(),
            jobs,
            next_job: None,
            changes,
            results,
            options: options.clone(),
        }
    }

    pub(super) fn run(mut self) {
        while let Some(job) = self.next_job.take().or_else(|| self.jobs.recv().ok()) {
            self.apply_changes();
            match job {
                ChainJob::Process(_) if self.skips_batches => {}
                ChainJob::Process(input) => {
                    let has_router = self.process(input);
                    if !has_router {
                        break;
                    }
                }
                ChainJob::Timer(call) => {
                    self.chain.call_timers(call, &mut self.batch, &mut self.table);
                    let has_router =
                        self.send_result(0, ChainProgress { is_from_timer: true, ..ChainProgress::default() });
                    if !has_router {
                        break;
                    }
                }
                ChainJob::RetireIdle => {
                    let retired = self.table.retire_idle();
                    self.chain.retire(&retired);
                    self.exporter.retire(&retired);
                }
                ChainJob::Wake => {}
            }
        }
        self.chain.log_summary();
    }

    fn apply_changes(&mut self) {
        for change in self.changes.try_iter() {
            match change {
                ChainChange::Replace(chain) => {
                    self.chain.call_timers(TimerCall::Flush, &mut self.batch, &mut self.table);
                    self.flushed.extend(self.batch.messages(&self.table));
                    self.batch.clear();
                    self.chain.replace(*chain);
                    self.revision += 1;
                    self.join_limit = JoinLimit::default();
                }
                ChainChange::AddTap(position, tap) => self.chain.add_tap(position, *tap),
                ChainChange::SkipBatches => self.skips_batches = true,
            }
        }
    }

    /// Processes `first` with the waiting batches that may be joined to it. Returns false if nobody wants the results.
    fn process(&mut self, first: ChainInput<C>) -> bool {
        let ChainInput { batch, context, returns_dropped } = first;
        let mut bytes = self.import(&batch);
        let mut batch_count = 1;
        while let Some(next) = self.next_to_join(&context, batch_count) {
            bytes += self.import(&next);
            batch_count += 1;
        }
        let messages = self.batch.len();

        let began = Instant::now();
        let dropped = self.chain.process(&mut self.batch, &mut self.table);
        let elapsed = began.elapsed();
        if returns_dropped {
            self.exporter.extend_dropped(dropped, &self.batch, &self.table);
        }
        self.join_limit = JoinLimit::after(batch_count, messages, elapsed, self.chain.shortest_deadline());
        self.send_result(batch_count, ChainProgress { messages, bytes, ..ChainProgress::default() })
    }

    /// Sends the thread's batch as the result of `batch_count` batches, or of a call of the timers if that is 0. Returns
    /// false if nobody wants the result.
    fn send_result(&mut self, batch_count: usize, mut progress: ChainProgress) -> bool {
        for message in std::mem::take(&mut self.flushed) {
            let row = self.batch.row_for(&message, &mut self.table);
            self.exporter.push(row, &self.batch, &self.table);
        }
        self.exporter.extend(self.batch.rows(), &self.batch, &self.table);
        let batch = self.exporter.take();

        self.batch.clear();
        let retired = self.table.trim();
        if !retired.is_empty() {
            self.chain.retire(&retired);
            self.exporter.retire(&retired);
        }

        let totals = self.chain.totals();
        progress.totals = totals.since(std::mem::replace(&mut self.reported_totals, totals));
        let snapshot = ChainSnapshot {
            revision: self.revision,
            guests: self.chain.status(&self.place),
            next_tick: self.chain.next_tick(),
            needs_flush: self.chain.needs_flush(),
        };
        let result = ChainResult { batch, batch_count, progress, snapshot: Some(snapshot) };
        let mut has_router = self.results.send(result).is_ok();
        for _ in 1..batch_count {
            has_router &= self.results.send(ChainResult::default()).is_ok();
        }
        self.announce_results();
        has_router
    }

    /// Gets the router to take the results. A thread without further work does that itself, which spares waking the
    /// router's thread. Otherwise the two work side by side.
    fn announce_results(&mut self) {
        if self.next_job.is_none() {
            self.next_job = self.jobs.try_recv().ok();
        }
        if self.next_job.is_some() || !(self.options.take_results_directly)() {
            self.options.router.wake();
        }
    }

    /// Appends `portable` to the thread's batch, and returns the memory that it has taken.
    fn import(&mut self, portable: &PortableBatch) -> usize {
        let bytes = portable.bytes();
        self.importer.import(portable, &mut self.table, &mut self.batch, &mut Vec::new());
        bytes
    }

    /// Returns the next waiting batch, if it may be joined to the `batch_count` batches that have been imported.
    fn next_to_join(&mut self, context: &C, batch_count: usize) -> Option<Arc<PortableBatch>> {
        match self.jobs.try_recv().ok()? {
            ChainJob::Process(next)
                if next.context == *context
                    && self.join_limit.allows(batch_count + 1, self.batch.len() + next.batch.len()) =>
            {
                Some(next.batch)
            }
            job => {
                self.next_job = Some(job);
                None
            }
        }
    }
}
