//! Spreads batches over the threads that run one chain, and returns the results in the order of the batches.
//!
//! A *chain* is what one configuration key `process_messages` sets up. It has one thread, or several if all of its
//! modules have the configuration key `parallel`. A *marker* is a note that keeps its place among the batches.

use std::collections::VecDeque;
use std::time::Instant;

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Message, Row, SeriesId, SeriesTable};
use ccrt_pipeline::{ChainTotals, ProcessorChain, add_guest_statuses};
use ccrt_sandbox::TimerCall;

use super::ModuleThreadOptions;
use super::chain_thread::ChainThread;

/// What comes out of a chain's threads, in the order in which it went in.
pub(crate) enum StageOutput<C, M> {
    /// The caller's batch has been filled with the result for a batch with this context.
    Batch(C),
    /// Everything that went in before this marker has come out.
    Marker(M),
}

/// A batch whose result the router hasn't taken yet, or a marker behind one.
enum PendingItem<C, M> {
    /// A call of the timers is a batch without `submitted_at`, since no message waits in it.
    Batch {
        context: C,
        thread: usize,
        submitted_at: Option<Instant>,
    },
    Marker(M),
}

/// The threads that run one chain, with what they haven't finished. `C` is the router's own data about a batch, and `M`
/// is a marker.
pub(super) struct ChainThreadGroup<C, M> {
    threads: Vec<ChainThread<C>>,
    /// The oldest item comes first.
    pending: VecDeque<PendingItem<C, M>>,
    /// The number of messages in the pending batches.
    pub(super) waiting_messages: usize,
    /// The memory that the pending batches take.
    pub(super) waiting_bytes: usize,
    /// True once the threads leave their batches unfinished, so that results no longer wait for earlier ones.
    skips_batches: bool,
}

impl<C: Clone + PartialEq + Send + 'static, M> ChainThreadGroup<C, M> {
    /// Starts `thread_count` threads, which hold their batches until [`release`](Self::release).
    pub(super) fn start(
        chain: ProcessorChain,
        thread_count: usize,
        place: &str,
        options: &ModuleThreadOptions,
    ) -> Result<Self, ConfigError> {
        let mut threads = Vec::new();
        for chain in with_replicas(chain, thread_count)? {
            threads.push(ChainThread::start(chain, place, options)?);
        }
        Ok(Self { threads, pending: VecDeque::new(), waiting_messages: 0, waiting_bytes: 0, skips_batches: false })
    }

    /// Lets the threads work.
    pub(super) fn release(&mut self) {
        for thread in &mut self.threads {
            thread.release();
        }
    }

    /// Makes `chain` process every batch that no thread has begun.
    pub(super) fn replace(&mut self, chain: ProcessorChain, place: &str) -> Result<(), ConfigError> {
        let chains = with_replicas(chain, self.threads.len())?;
        for (thread, chain) in self.threads.iter_mut().zip(chains) {
            thread.replace(chain, place);
        }
        Ok(())
    }

    pub(super) fn threads(&self) -> &[ChainThread<C>] {
        &self.threads
    }

    /// Returns true if no batch or marker is pending.
    pub(super) fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// Returns when the oldest pending batch was submitted, or `None` if there is none.
    pub(super) fn waiting_since(&self) -> Option<Instant> {
        self.pending.iter().find_map(|item| match item {
            PendingItem::Batch { submitted_at, .. } => *submitted_at,
            PendingItem::Marker(_) => None,
        })
    }

    /// Queues a copy of `batch`. Each message goes to the thread of its host, so a series always meets one instance.
    pub(super) fn submit(&mut self, batch: &Batch, table: &SeriesTable, context: &C, returns_dropped: bool) {
        if let [only] = &mut self.threads[..] {
            only.exporter.extend(batch.rows(), batch, table);
        } else {
            let thread_count = self.threads.len() as u32;
            for row in batch.rows() {
                let index = table.host_hash(row.series) % thread_count;
                self.threads[index as usize].exporter.push(row, batch, table);
            }
        }

        let submitted_at = Some(Instant::now());
        for (index, thread) in self.threads.iter_mut().enumerate() {
            let gathered = thread.exporter.gathered();
            if gathered.is_empty() {
                continue;
            }
            self.waiting_messages += gathered.len();
            self.waiting_bytes += gathered.bytes();
            thread.submit(context.clone(), returns_dropped);
            self.pending.push_back(PendingItem::Batch { context: context.clone(), thread: index, submitted_at });
        }
    }

    /// Returns when a thread wants its next tick, or `None` if none does.
    pub(super) fn next_tick(&self) -> Option<Instant> {
        self.threads.iter().filter_map(ChainThread::next_tick).min()
    }

    /// Returns true if a thread may hold results back.
    pub(super) fn needs_flush(&self) -> bool {
        self.threads.iter().any(ChainThread::needs_flush)
    }

    /// Queues `call` for each thread that it is due for at `now`. The results come with `context`.
    pub(super) fn submit_timer_call(&mut self, call: TimerCall, context: &C, now: Instant) {
        for (index, thread) in self.threads.iter_mut().enumerate() {
            let is_due = match call {
                TimerCall::Tick => thread.next_tick().is_some_and(|time| time <= now),
                TimerCall::Flush => thread.needs_flush(),
            };
            if is_due {
                thread.submit_timer_call(call);
                self.pending.push_back(PendingItem::Batch {
                    context: context.clone(),
                    thread: index,
                    submitted_at: None,
                });
            }
        }
    }

    /// Returns the context and the messages of each batch that the threads haven't finished. No batch may follow.
    pub(super) fn take_backlog(&mut self) -> Vec<(C, Vec<Message>)> {
        self.waiting_messages = 0;
        self.threads.iter_mut().flat_map(ChainThread::take_unfinished).collect()
    }

    pub(super) fn push_marker(&mut self, marker: M) {
        self.pending.push_back(PendingItem::Marker(marker));
    }

    /// Takes the oldest pending item if it is ready. A result goes to `batch` and `dropped`, and its counts to
    /// `totals`.
    pub(super) fn next_output(
        &mut self,
        table: &mut SeriesTable,
        batch: &mut Batch,
        dropped: &mut Vec<Row>,
        totals: &mut ChainTotals,
    ) -> Option<StageOutput<C, M>> {
        let candidates = match self.pending.front()? {
            PendingItem::Marker(_) => return self.remove_pending(0),
            PendingItem::Batch { .. } if self.skips_batches => 0..self.threads.len(),
            PendingItem::Batch { thread, .. } => *thread..*thread + 1,
        };
        for index in candidates {
            let Some(progress) = self.threads[index].take_result(table, batch, dropped) else { continue };
            self.waiting_messages -= progress.messages;
            self.waiting_bytes -= progress.bytes;
            *totals += progress.totals;
            let position = self.pending.iter().position(|item| {
                matches!(item, PendingItem::Batch { thread, submitted_at, .. }
                    if *thread == index && submitted_at.is_none() == progress.is_from_timer)
            })?;
            return self.remove_pending(position);
        }
        None
    }

    fn remove_pending(&mut self, position: usize) -> Option<StageOutput<C, M>> {
        match self.pending.remove(position)? {
            PendingItem::Batch { context, .. } => Some(StageOutput::Batch(context)),
            PendingItem::Marker(marker) => Some(StageOutput::Marker(marker)),
        }
    }

    /// Makes the threads leave their batches for [`take_backlog`](Self::take_backlog), and go on to their flush.
    pub(super) fn skip_batches(&mut self) {
        self.skips_batches = true;
        for thread in &self.threads {
            thread.skip_batches();
        }
    }

    /// Forgets series that the router's table has retired.
    pub(super) fn retire(&mut self, series: &[SeriesId]) {
        for thread in &mut self.threads {
            thread.exporter.retire(series);
        }
    }

    /// Returns the status of each guest, summed over the threads.
    pub(super) fn guest_statuses(&self) -> Vec<PartStatus> {
        let Some((first, others)) = self.threads.split_first() else { return Vec::new() };
        let mut parts = first.guest_statuses().to_vec();
        for thread in others {
            add_guest_statuses(&mut parts, thread.guest_statuses());
        }
        parts
    }

    /// Ends the threads. If they are idle, this waits until `deadline` at the latest for them to log their summaries.
    pub(super) fn finish(self, deadline: Instant) {
        if self.is_idle() {
            for thread in self.threads {
                thread.finish(deadline);
            }
        }
    }
}

/// Returns `count` chains: `chain` and its replicas.
fn with_replicas(chain: ProcessorChain, count: usize) -> Result<Vec<ProcessorChain>, ConfigError> {
    let mut chains = Vec::new();
    for _ in 1..count {
        chains.push(chain.replica()?);
    }
    chains.push(chain);
    Ok(chains)
}
