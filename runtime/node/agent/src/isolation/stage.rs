//! The place of one chain in the router's pipeline, whichever thread runs that chain.
//!
//! A *chain* is what one configuration key `process_messages` sets up. One with only built-in rules runs *inline*, on
//! the caller's thread. One with a module runs on threads of its own, and the batches that wait for those are the
//! stage's *backlog*. A *marker*, such as the end of a request or of an interval, passes the stage behind the batches
//! that went in before it. A *tap* copies the messages at one position of a chain to an operator.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use ccrt_api::PartStatus;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Message, Row, SeriesId, SeriesTable};
use ccrt_pipeline::{ChainTotals, ProcessorChain, Tap, TapError};
use ccrt_sandbox::TimerCall;

use super::ModuleThreadOptions;
use super::thread_group::{ChainThreadGroup, StageOutput};

/// The memory from which a backlog is full, unless a sink's configuration key `queue_size` sets it.
const DEFAULT_BACKLOG_BYTES: usize = 16 << 20;

/// A stage is behind once a batch has waited this long. Senders then have to wait, so that the agent doesn't accept
/// much more than it can finish when it is stopped.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// The least time between two log lines that say that the backlog is full.
const FULL_BACKLOG_LOG_INTERVAL: Duration = Duration::from_secs(60);

/// A chain at its place in a pipeline. No method but [`finish`](Self::finish) waits for a module.
///
/// `C` is the caller's own data about a batch, which comes out again with the batch's result. `M` is a marker. A stage
/// must always be used with the same series table.
pub(crate) struct ChainStage<C, M> {
    /// The name of the chain's owner, such as `sink.out`.
    place: String,
    /// The chain while `groups` is empty. It is empty while `has_modules` is true.
    inline: ProcessorChain,
    has_modules: bool,
    /// The threads. The last group gets the new batches, and only the first one works.
    ///
    /// There are several groups after a reload has changed the number of threads, until the old ones have finished
    /// their backlog. That keeps the order of each series, and the new instances get the state that the old ones leave.
    groups: VecDeque<ChainThreadGroup<C, M>>,
    /// The call that the inline chain's timers get from [`next_output`](Self::next_output), with its results' context.
    due_timer_call: Option<(TimerCall, C)>,
    /// The batches that an earlier run has left in this backlog, until `next_output` takes them up.
    restored: VecDeque<(C, Vec<Message>)>,
    /// The names that can be tapped, each with its positions in the chain.
    tap_points: Vec<(String, Range<usize>)>,
    /// The memory from which the backlog is full.
    pub(crate) max_backlog_bytes: usize,
    /// True if [`dropped`](Self::dropped) is needed, which costs a copy if the chain has threads.
    pub(crate) returns_dropped: bool,
    /// The messages that the threads have dropped from the latest result.
    dropped_by_threads: Vec<Row>,
    /// The totals of all results that have come from threads.
    totals_of_threads: ChainTotals,
    /// The number of messages that have found the backlog full.
    lost: u64,
    /// The time at which the log last said that the backlog is full. `None` means never.
    full_backlog_logged_at: Option<Instant>,
}

impl<C: Clone + PartialEq + Send + 'static, M> ChainStage<C, M> {
    /// Makes a stage whose chain is empty.
    pub(crate) fn new(place: String) -> Self {
        let inline = ProcessorChain::default();
        Self {
            tap_points: inline.stages(&place),
            place,
            inline,
            has_modules: false,
            groups: VecDeque::new(),
            due_timer_call: None,
            restored: VecDeque::new(),
            max_backlog_bytes: DEFAULT_BACKLOG_BYTES,
            returns_dropped: false,
            dropped_by_threads: Vec::new(),
            totals_of_threads: ChainTotals::default(),
            lost: 0,
            full_backlog_logged_at: None,
        }
    }

    /// Switches to `chain` between two batches, and keeps the backlog and the totals. Threads flush their old chain, and
    /// the caller must have [flushed](Self::flush_inline) an inline one.
    pub(crate) fn replace(&mut self, chain: ProcessorChain, options: &ModuleThreadOptions) -> Result<(), ConfigError> {
        self.tap_points = chain.stages(&self.place);
        self.has_modules = chain.has_modules();
        if !self.has_modules {
            self.remove_finished_groups();
            // New batches mustn't overtake a backlog, so the threads run the new rules until they have caught up.
            for group in &mut self.groups {
                group.replace(chain.replica()?, &self.place)?;
            }
            self.inline.replace(chain);
            return Ok(());
        }

        self.inline.replace(ProcessorChain::default());
        let thread_count = if chain.is_parallel() { options.threads } else { 1 };
        match self.groups.back_mut() {
            Some(group) if group.threads().len() == thread_count => group.replace(chain, &self.place)?,
            _ => self.groups.push_back(ChainThreadGroup::start(chain, thread_count, &self.place, options)?),
        }
        self.remove_finished_groups();
        Ok(())
    }

    /// Ends the threads that a reload has made obsolete once they have no backlog and are flushed, and lets the next ones work.
    fn remove_finished_groups(&mut self) {
        while self.finished_group().is_some_and(|group| !group.needs_flush()) {
            self.groups.pop_front();
        }
        if let Some(group) = self.groups.front_mut() {
            group.release();
        }
    }

    /// Returns the threads that work now, if a reload has made them obsolete and they have no backlog.
    fn finished_group(&self) -> Option<&ChainThreadGroup<C, M>> {
        self.groups.front().filter(|group| self.groups.len() > usize::from(self.has_modules) && group.is_idle())
    }

    /// Returns the name of the chain's owner, such as `sink.out`.
    pub(crate) fn place(&self) -> &str {
        &self.place
    }

    /// Returns when [`tick`](Self::tick) has work to do, or `None` if it never has.
    #[inline]
    pub(crate) fn next_tick(&self) -> Option<Instant> {
        match self.groups.front() {
            Some(_) if self.finished_group().is_some() => Some(Instant::now()),
            Some(group) => group.next_tick(),
            None => self.inline.next_tick(),
        }
    }

    /// Gives the processors the ticks that are due, and flushes obsolete threads. The results come from
    /// [`next_output`](Self::next_output) with `context`.
    pub(crate) fn tick(&mut self, context: &C) {
        let Some(next_tick) = self.next_tick() else { return };
        let now = Instant::now();
        let call = if self.finished_group().is_some() { TimerCall::Flush } else { TimerCall::Tick };
        match self.groups.front_mut() {
            Some(group) => group.submit_timer_call(call, context, now),
            None if next_tick <= now => self.due_timer_call = Some((call, context.clone())),
            None => {}
        }
    }

    /// Flushes the processors behind the backlog. The results come from [`next_output`](Self::next_output) with `context`.
    pub(crate) fn flush(&mut self, context: &C) {
        for group in &mut self.groups {
            group.submit_timer_call(TimerCall::Flush, context, Instant::now());
        }
        self.flush_inline(context);
    }

    /// Works like [`flush`](Self::flush), but only if the chain has no threads.
    pub(crate) fn flush_inline(&mut self, context: &C) {
        if !self.has_threads() && self.inline.needs_flush() {
            self.due_timer_call = Some((TimerCall::Flush, context.clone()));
        }
    }

    /// Returns true if a processor may hold results back.
    pub(crate) fn needs_flush(&self) -> bool {
        if self.has_threads() {
            self.groups.iter().any(ChainThreadGroup::needs_flush)
        } else {
            self.inline.needs_flush()
        }
    }

    /// Lets a [flush](Self::flush) overtake the backlog, which then stays for [`take_backlog`](Self::take_backlog).
    pub(crate) fn skip_backlog(&mut self) {
        if let Some(group) = self.groups.front_mut() {
            group.skip_batches();
        }
    }

    /// Returns true if the threads that work haven't finished a tick or a flush.
    pub(crate) fn is_calling_timers(&self) -> bool {
        self.groups.front().is_some_and(|group| group.threads().iter().any(|thread| thread.is_calling_timers()))
    }

    /// Removes the batches of the backlog, and returns the context and the messages of each. No batch may follow.
    pub(crate) fn take_backlog(&mut self) -> Vec<(C, Vec<Message>)> {
        self.groups.iter_mut().flat_map(ChainThreadGroup::take_backlog).collect()
    }

    /// Queues a batch that an earlier run has left. Its result comes from [`next_output`](Self::next_output).
    pub(crate) fn restore(&mut self, context: C, messages: Vec<Message>) {
        self.restored.push_back((context, messages));
    }

    /// Makes a stage with the same inline chain, for a worker's series table.
    pub(crate) fn replica(&self) -> Result<Self, ConfigError> {
        Ok(Self { inline: self.inline.replica()?, ..Self::new(self.place.clone()) })
    }

    /// Returns true if the chain runs on threads of its own.
    pub(crate) fn has_threads(&self) -> bool {
        !self.groups.is_empty()
    }

    /// Returns true if the stage leaves every batch as it is, and nobody looks at it.
    pub(crate) fn is_empty(&self) -> bool {
        !self.has_threads() && self.inline.is_empty()
    }

    /// Returns true if a [replica](Self::replica) can't do this stage's work, because it has a module, a tap or
    /// a built-in guest with state.
    pub(crate) fn must_see_all_messages(&self) -> bool {
        self.has_threads() || self.inline.has_taps() || !self.inline.is_parallel()
    }

    /// Runs an inline chain on `batch`, and returns true.
    ///
    /// A chain with threads is sent a copy instead. Then this returns false, and the result comes from
    /// [`next_output`](Self::next_output). The backlog takes the copy even if it is [full](Self::is_full).
    pub(crate) fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable, context: &C) -> bool {
        match self.groups.back_mut() {
            Some(group) => {
                group.submit(batch, table, context, self.returns_dropped);
                false
            }
            None => {
                self.dropped_by_threads.clear();
                self.inline.process(batch, table);
                true
            }
        }
    }

    /// Returns `marker` if there is no backlog. Otherwise it comes from [`next_output`](Self::next_output) in its turn.
    pub(crate) fn pass_marker(&mut self, marker: M) -> Option<M> {
        match self.groups.iter_mut().rfind(|group| !group.is_idle()) {
            Some(group) => {
                group.push_marker(marker);
                None
            }
            None => Some(marker),
        }
    }

    /// Returns the oldest result or marker of the backlog, if it is ready. A result goes to `batch`, which must be
    /// empty.
    pub(crate) fn next_output(&mut self, batch: &mut Batch, table: &mut SeriesTable) -> Option<StageOutput<C, M>> {
        if let Some((call, context)) = self.due_timer_call.take() {
            self.dropped_by_threads.clear();
            self.inline.call_timers(call, batch, table);
            return Some(StageOutput::Batch(context));
        }
        while let Some((context, messages)) = self.restored.pop_front() {
            for message in &messages {
                batch.push_message(message, table);
            }
            if self.process(batch, table, &context) {
                return Some(StageOutput::Batch(context));
            }
            batch.clear();
        }

        let group = self.groups.front_mut()?;
        self.dropped_by_threads.clear();
        let output = group.next_output(table, batch, &mut self.dropped_by_threads, &mut self.totals_of_threads)?;
        self.remove_finished_groups();
        Some(output)
    }

    /// Returns the messages that were dropped from the batch that has come out last.
    pub(crate) fn dropped(&self) -> &[Row] {
        if self.dropped_by_threads.is_empty() { self.inline.dropped() } else { &self.dropped_by_threads }
    }

    /// Returns true if there is no backlog, and no other output is to come.
    pub(crate) fn is_idle(&self) -> bool {
        self.due_timer_call.is_none() && self.restored.is_empty() && self.groups.iter().all(ChainThreadGroup::is_idle)
    }

    /// Returns true if the backlog has reached its size. Messages whose source can't wait are then [lost](Self::lose).
    pub(crate) fn is_full(&self) -> bool {
        let bytes: usize = self.groups.iter().map(|group| group.waiting_bytes).sum();
        bytes > 0 && bytes >= self.max_backlog_bytes
    }

    /// Returns true if senders should wait, because the backlog is full or old.
    pub(crate) fn is_behind(&self) -> bool {
        let waiting_since = self.groups.iter().find_map(ChainThreadGroup::waiting_since);
        waiting_since.is_some_and(|since| self.is_full() || since.elapsed() > MAX_WAIT)
    }

    /// Counts and logs messages that have found the backlog full.
    pub(crate) fn lose(&mut self, message_count: usize) {
        self.lost += message_count as u64;
        if self.full_backlog_logged_at.is_none_or(|time| time.elapsed() > FULL_BACKLOG_LOG_INTERVAL) {
            self.full_backlog_logged_at = Some(Instant::now());
            tracing::error!("{}: its modules are behind, so new messages are lost until they catch up", self.label());
        }
    }

    /// Returns the number of messages that have found the backlog full.
    pub(crate) fn lost(&self) -> u64 {
        self.lost
    }

    /// Returns the place as the log writes it, such as `sink out`.
    pub(crate) fn label(&self) -> String {
        self.place.replacen('.', " ", 1)
    }

    /// Forgets series that the caller's table has retired.
    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        self.inline.retire(series);
        for group in &mut self.groups {
            group.retire(series);
        }
    }

    /// Makes the threads forget the series that have had no message since the previous call.
    pub(crate) fn retire_idle(&self) {
        for thread in self.groups.iter().flat_map(ChainThreadGroup::threads) {
            thread.retire_idle();
        }
    }

    /// Returns the names that can be tapped, each with the positions before and after it.
    pub(crate) fn tap_points(&self) -> &[(String, Range<usize>)] {
        &self.tap_points
    }

    /// Attaches a tap from `make_tap` behind the first `position` processors, wherever the chain runs.
    pub(crate) fn add_tap(
        &mut self,
        position: usize,
        make_tap: impl Fn() -> Result<Tap, TapError>,
    ) -> Result<(), TapError> {
        if !self.has_modules {
            self.inline.add_tap(position, make_tap()?);
        }
        if let Some(group) = self.groups.back() {
            for thread in group.threads() {
                thread.add_tap(position, make_tap()?);
            }
        }
        Ok(())
    }

    /// Moves another stage's totals of dropped and added messages to this one.
    pub(crate) fn take_counts(&mut self, other: &mut Self) {
        self.inline.take_counts(&mut other.inline);
        self.totals_of_threads.dropped += std::mem::take(&mut other.totals_of_threads.dropped);
        self.totals_of_threads.added += std::mem::take(&mut other.totals_of_threads.added);
    }

    /// Adds the statistics of a replica's guests to the statistics of this stage's guests, before the replica ends.
    pub(crate) fn add_guest_statistics(&mut self, replica: &Self) {
        self.inline.add_guest_statistics(&replica.inline);
    }

    /// Returns the number of messages in the backlog.
    pub(crate) fn waiting_messages(&self) -> u64 {
        self.groups.iter().map(|group| group.waiting_messages as u64).sum()
    }

    /// Returns the totals under their names in a status. Only a chain with threads has the count `backlog`.
    pub(crate) fn counts(&self) -> Vec<(&'static str, u64)> {
        let mut totals = self.inline.totals();
        totals += self.totals_of_threads;
        let mut counts = vec![("dropped", totals.dropped), ("added", totals.added)];
        if self.has_threads() {
            counts.push(("backlog", self.waiting_messages()));
        }
        counts
    }

    /// Returns why the stage's owner counts as failing, or `None` if the stage keeps up.
    pub(crate) fn failure(&self) -> Option<String> {
        self.is_behind().then(|| "its modules are behind".to_owned())
    }

    /// Returns the status of each guest. Those on threads have the counts of their latest result.
    pub(crate) fn guest_statuses(&self) -> Vec<PartStatus> {
        match self.groups.back() {
            Some(group) => group.guest_statuses(),
            None => self.inline.status(&self.place),
        }
    }

    /// Ends the stage, logs its guests' summaries, and returns the number of messages that it has ever lost.
    ///
    /// A backlog that hasn't been [taken](Self::take_backlog) is lost. Idle threads get until `deadline` to write their summaries.
    pub(crate) fn finish(&mut self, deadline: Instant) -> u64 {
        let unprocessed = self.waiting_messages();
        if unprocessed > 0 {
            tracing::error!("{}: {unprocessed} messages are lost, because its modules didn't finish", self.label());
        }
        if self.is_calling_timers() {
            tracing::warn!("{}: its modules got no flush, so anything that they held back is lost", self.label());
        }
        for group in self.groups.drain(..) {
            group.finish(deadline);
        }
        self.inline.log_summary() + self.totals_of_threads.lost + self.lost + unprocessed
    }
}
