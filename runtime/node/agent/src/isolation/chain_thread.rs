//! One thread that runs a chain, and the router's handle to it.
//!
//! A *chain* is what one configuration key `process_messages` sets up: built-in rules, and then modules. A *tap* copies
//! the messages at one position of a chain to an operator. A series is *retired* when a series table forgets it.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Row, SeriesTable};
use ccrt_pipeline::{ChainTotals, ProcessorChain, Tap};

use super::join_limit::JoinLimit;
use super::transfer::{BatchExporter, BatchImporter, PortableBatch};
use super::{ModuleThreadOptions, spawn_module_thread};

/// Work that waits its turn. `C` is the router's own data about a batch.
#[expect(clippy::large_enum_variant, reason = "nearly every job is the large variant, which a box would only slow")]
enum ChainJob<C> {
    Process(ChainInput<C>),
    /// Forget the series that have had no message since the previous such job.
    RetireIdle,
    /// Look for a [`ChainChange`].
    Wake,
}

struct ChainInput<C> {
    batch: PortableBatch,
    /// Only batches whose contexts are equal may be joined.
    context: C,
    /// True if the result must include the messages that the chain drops.
    returns_dropped: bool,
}

/// A change that overtakes the waiting batches, so that a reload can replace a module that is far behind.
enum ChainChange {
    Replace(Box<ProcessorChain>),
    /// Attach a tap behind this many processors.
    AddTap(usize, Box<Tap>),
}

/// The thread's answer for one batch. Of batches that were joined, the first has the whole result, and the others have
/// the default.
#[derive(Default)]
struct ChainResult {
    batch: PortableBatch,
    progress: ChainProgress,
    /// The status of each guest. `None` means that it hasn't changed.
    guests: Option<GuestStatuses>,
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
}

struct GuestStatuses {
    /// The number of times that the chain had been replaced, by which the router ignores a replaced chain's statuses.
    revision: u64,
    parts: Vec<PartStatus>,
}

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
    /// The guests' statuses as of the latest result.
    guests: GuestStatuses,
}

impl<C: PartialEq + Send + 'static> ChainThread<C> {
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
        let guests = GuestStatuses { revision: 0, parts: chain.status(place) };
        let runner = ChainRunner {
            place: place.to_owned(),
            chain,
            revision: 0,
            table: options.new_table(),
            batch: Batch::default(),
            importer: BatchImporter::default(),
            exporter: BatchExporter::default(),
            join_limit: JoinLimit::default(),
            jobs,
            next_job: None,
            changes,
            results: result_sender,
            options: options.clone(),
        };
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
            guests,
        })
    }

    /// Lets the thread work.
    pub(super) fn release(&mut self) {
        self.start_signal = None;
    }

    /// Queues the rows of the exporter as one batch, for which there will be one result.
    pub(super) fn submit(&mut self, context: C, returns_dropped: bool) {
        let batch = self.exporter.take();
        self.send(ChainJob::Process(ChainInput { batch, context, returns_dropped }));
    }

    /// Appends the oldest result's messages to `batch` and `dropped`. Returns `None` if that result isn't ready.
    pub(super) fn take_result(
        &mut self,
        table: &mut SeriesTable,
        batch: &mut Batch,
        dropped: &mut Vec<Row>,
    ) -> Option<ChainProgress> {
        let result = self.results.try_recv().ok()?;
        self.importer.import(result.batch, table, batch, dropped);
        if let Some(guests) = result.guests
            && guests.revision == self.guests.revision
        {
            self.guests = guests;
        }
        Some(result.progress)
    }

    /// Makes `chain` process every batch that the thread hasn't begun.
    pub(super) fn replace(&mut self, chain: ProcessorChain, place: &str) {
        self.guests = GuestStatuses { revision: self.guests.revision + 1, parts: chain.status(place) };
        self.change(ChainChange::Replace(Box::new(chain)));
    }

    /// Attaches `tap` behind the first `position` processors.
    pub(super) fn add_tap(&self, position: usize, tap: Tap) {
        self.change(ChainChange::AddTap(position, Box::new(tap)));
    }

    pub(super) fn retire_idle(&self) {
        self.send(ChainJob::RetireIdle);
    }

    pub(super) fn guest_statuses(&self) -> &[PartStatus] {
        &self.guests.parts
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

/// The thread's side of a [`ChainThread`].
struct ChainRunner<C> {
    place: String,
    chain: ProcessorChain,
    /// The number of times that the chain has been replaced.
    revision: u64,
    table: SeriesTable,
    batch: Batch,
    importer: BatchImporter,
    exporter: BatchExporter,
    join_limit: JoinLimit,
    jobs: Receiver<ChainJob<C>>,
    /// A job that was taken from `jobs`, and couldn't be joined to the batch before it.
    next_job: Option<ChainJob<C>>,
    changes: Receiver<ChainChange>,
    results: Sender<ChainResult>,
    options: ModuleThreadOptions,
}

impl<C: PartialEq> ChainRunner<C> {
    fn run(mut self) {
        while let Some(job) = self.next_job.take().or_else(|| self.jobs.recv().ok()) {
            self.apply_changes();
            match job {
                ChainJob::Process(input) => {
                    let has_router = self.process(input);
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
                    self.chain.replace(*chain);
                    self.revision += 1;
                    self.join_limit = JoinLimit::default();
                }
                ChainChange::AddTap(position, tap) => self.chain.add_tap(position, *tap),
            }
        }
    }

    /// Processes `first` with the waiting batches that may be joined to it. Returns false if nobody wants the results.
    fn process(&mut self, first: ChainInput<C>) -> bool {
        let ChainInput { batch, context, returns_dropped } = first;
        let mut bytes = self.import(batch);
        let mut batch_count = 1;
        while let Some(next) = self.next_to_join(&context, batch_count) {
            bytes += self.import(next);
            batch_count += 1;
        }
        let messages = self.batch.len();

        let totals_before = self.chain.totals();
        let began = Instant::now();
        let dropped = self.chain.process(&mut self.batch, &mut self.table);
        let elapsed = began.elapsed();
        if returns_dropped {
            self.exporter.extend_dropped(dropped, &self.batch, &self.table);
        }
        self.exporter.extend(self.batch.rows(), &self.batch, &self.table);
        let batch = self.exporter.take();
        self.join_limit = JoinLimit::after(batch_count, messages, elapsed, self.chain.shortest_deadline());

        self.batch.clear();
        let retired = self.table.trim();
        if !retired.is_empty() {
            self.chain.retire(&retired);
            self.exporter.retire(&retired);
        }

        let progress = ChainProgress { messages, bytes, totals: self.chain.totals().since(totals_before) };
        let guests = GuestStatuses { revision: self.revision, parts: self.chain.status(&self.place) };
        let mut has_router = self.results.send(ChainResult { batch, progress, guests: Some(guests) }).is_ok();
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
    fn import(&mut self, portable: PortableBatch) -> usize {
        let bytes = portable.bytes();
        self.importer.import(portable, &mut self.table, &mut self.batch, &mut Vec::new());
        bytes
    }

    /// Returns the next waiting batch, if it may be joined to the `batch_count` batches that have been imported.
    fn next_to_join(&mut self, context: &C, batch_count: usize) -> Option<PortableBatch> {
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
