//! The one thread that writes samples: it parses lines, runs the rules, appends to the log, and stores in memory.
//!
//! While writes are waiting, the thread passes each request for a sync to another thread and goes on, so that many
//! writes can share one sync. It syncs a lone write itself, which saves waking that thread.
//!
//! The *rules* are the value of the configuration key `process_messages`. To *admit* a series is to check it and find
//! its place in memory. To *retire* a series is to drop it from the parser's table, which frees its id and keeps its
//! samples.

mod refusals;
mod targets;
mod write_batch;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, Row, RowValues, SeriesId, SeriesTable};
use ccrt_pipeline::{HostedChain, LineProtocolFilter};
use ccrt_system::{FailureChange, lock};

use self::refusals::RefusedLines;
use self::targets::{AcceptedSample, SampleRejection, SeriesTargetTable};
pub use self::write_batch::{WriteBatch, WriteOutcome};
use crate::disk::{LogRecordBuilder, SampleLog, SyncCallback, SyncRequester};
use crate::error::StoreUnavailable;
use crate::memory::StoredSample;
use crate::options::StoreOptions;
use crate::state::StoreState;

const NANOSECONDS_PER_SECOND: i64 = 1_000_000_000;

/// The start of the year 2000, in seconds. An earlier timestamp comes from a clock that isn't set, or
/// from a number of seconds so large that it passes for milliseconds.
const EARLIEST_TIME: i64 = 946_684_800;

/// The longest time by which a sample may be ahead of the clock once memory is at half of its cap (the configuration
/// key `memory-cap`). Samples from the future can't be evicted, so all hosts' older samples would be evicted in their
/// place.
const MAX_FUTURE_NEAR_CAP: Duration = Duration::from_secs(600);

/// The time between checks for idle series. A series that sends nothing is retired after one or two checks.
const IDLE_CHECK_INTERVAL: Duration = Duration::from_secs(3600);

/// The bounds of the number of series that the parser's table may hold.
const MIN_TABLE_SERIES: usize = 1 << 14;
const MAX_TABLE_SERIES: usize = 1 << 26;

/// A callback that gets the result of a write as soon as the samples are in memory, but before they are synced.
///
/// The callback may return another one, which requests a sync and learns its result.
pub(crate) type WriteCallback = Box<dyn FnOnce(Result<WriteOutcome, StoreUnavailable>) -> Option<SyncCallback> + Send>;

/// A write that waits for the ingest thread.
pub(crate) struct QueuedWrite {
    pub(crate) batch: WriteBatch,
    pub(crate) on_written: WriteCallback,
}

/// The worker that parses, logs and stores each write, on the ingest thread. It reuses its buffers between writes.
pub(crate) struct IngestWorker {
    state: Arc<StoreState>,
    log: Arc<SampleLog>,
    /// The rules from the configuration key `process_messages`. With `None`, messages are stored as they come.
    rules: Option<HostedChain>,
    reader: LineReader,
    /// The series that the parser has seen. Their ids index `targets`.
    table: SeriesTable,
    targets: SeriesTargetTable,
    /// The messages that were parsed from the current piece of a write.
    messages: Batch,
    /// The samples of those `messages` that can be stored.
    accepted: Vec<AcceptedSample>,
    /// The log's record for the `accepted` samples.
    record: LogRecordBuilder,
    last_idle_check: Instant,
}

impl IngestWorker {
    pub(crate) fn new(state: Arc<StoreState>, log: Arc<SampleLog>, rules: Option<HostedChain>) -> Self {
        Self {
            table: SeriesTable::new(state.options.max_series().clamp(MIN_TABLE_SERIES, MAX_TABLE_SERIES)),
            targets: SeriesTargetTable::new(state.clone()),
            reader: LineReader::default(),
            messages: Batch::default(),
            accepted: Vec::new(),
            record: LogRecordBuilder::default(),
            last_idle_check: Instant::now(),
            state,
            log,
            rules,
        }
    }

    /// Carries out the `writes` in order, until their senders are gone.
    pub(crate) fn run(mut self, writes: Receiver<QueuedWrite>, syncs: &SyncRequester) {
        let mut next_write = None;
        while let Some(QueuedWrite { batch, on_written }) = self.wait_for_write(next_write.take(), &writes) {
            let result = self.write(&batch);
            self.log_outcome(result.as_ref().err());
            drop(batch);
            if let Some(on_synced) = on_written(result) {
                next_write = writes.try_recv().ok();
                if next_write.is_some() {
                    syncs.request(on_synced);
                } else {
                    syncs.sync_now_unless_busy(on_synced);
                }
            }
            self.retire_idle_series();
        }
        self.store_timer_results(HostedChain::flush);
        if let Some(rules) = self.rules {
            if !self.messages.is_empty() {
                syncs.sync_now_unless_busy(Box::new(drop));
            }
            rules.finish();
        }
    }

    /// Returns `waiting` or else the next of `writes`, and gives the rules' guests their ticks until then. `None` means
    /// that the senders are gone.
    fn wait_for_write(&mut self, waiting: Option<QueuedWrite>, writes: &Receiver<QueuedWrite>) -> Option<QueuedWrite> {
        while let Some(next_tick) = self.rules.as_ref().and_then(HostedChain::next_tick) {
            let wait = next_tick.saturating_duration_since(Instant::now());
            if wait.is_zero() {
                self.store_timer_results(HostedChain::tick);
            }
            if waiting.is_some() {
                break;
            }
            match writes.recv_timeout(wait) {
                Ok(write) => return Some(write),
                Err(RecvTimeoutError::Disconnected) => return None,
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
        waiting.or_else(|| writes.recv().ok())
    }

    /// Stores what the rules' guests return from `call`. A result that can't be stored counts as a refused line.
    fn store_timer_results(&mut self, call: fn(&mut HostedChain, &mut Batch, &mut SeriesTable)) {
        let Some(rules) = &mut self.rules else { return };
        self.messages.clear();
        call(rules, &mut self.messages, &mut self.table);
        if self.messages.is_empty() {
            return;
        }

        let now = ccrt_system::now();
        let no_lines = WriteBatch::default();
        let mut refused = RefusedLines::default();
        self.targets.begin_write("");
        let stored = self.store_processed_messages(now / NANOSECONDS_PER_SECOND, &mut refused);
        self.log_outcome(stored.as_ref().err());
        self.count_refused_lines(&refused.into_outcome(&no_lines, now));
        let retired = self.table.trim();
        self.retire(&retired);
    }

    /// Parses and stores the lines of one write, in pieces that fit the processor's cache.
    fn write(&mut self, batch: &WriteBatch) -> Result<WriteOutcome, StoreUnavailable> {
        // Maintenance evicts once the cap is exceeded. An eighth more is allowed while it does so.
        let cap = self.state.options.memory_cap;
        if self.state.tree.memory_bytes() > cap.saturating_add(cap / 8) {
            return Err(StoreUnavailable("the samples take more than \"memory-cap\"".into()));
        }

        let now = ccrt_system::now();
        let mut refused = RefusedLines::default();
        self.reader.set_precision(batch.precision);
        self.targets.begin_write(batch.cluster.as_deref().unwrap_or_default());

        // The reader keeps an incomplete line for the next piece. An empty piece marks the end of the input.
        let end_of_input: &[u8] = &[];
        for piece in batch.lines.chunks(LineProtocolFilter::PIECE_BYTES).chain([end_of_input]) {
            self.messages.clear();
            let bad_lines = if piece.is_empty() {
                self.reader.read_all(piece, now, &mut self.table, &mut self.messages)
            } else {
                self.reader.feed(piece, now, &mut self.table, &mut self.messages)
            };
            refused.add_unparsable(bad_lines);

            if let Err(failure) = self.store_messages(now / NANOSECONDS_PER_SECOND, &mut refused) {
                // An incomplete line must not stay in the reader, where it would join the next write.
                self.reader.read_all(end_of_input, now, &mut self.table, &mut self.messages);
                return Err(failure);
            }

            // Trimming here bounds the table within one large write. That is safe, as `refused` holds no ids.
            let retired = self.table.trim();
            self.retire(&retired);
        }

        let outcome = refused.into_outcome(batch, now);
        self.count_refused_lines(&outcome);
        Ok(outcome)
    }

    /// Runs the rules on the parsed messages, and then logs and stores those that are valid. `now` is in seconds.
    fn store_messages(&mut self, now: i64, refused: &mut RefusedLines) -> Result<(), StoreUnavailable> {
        if let Some(rules) = &mut self.rules
            && !self.messages.is_empty()
        {
            let dropped = rules.process(&mut self.messages, &mut self.table);
            self.state.counters.dropped_messages.fetch_add(dropped.len() as u64, Relaxed);
        }
        self.store_processed_messages(now, refused)
    }

    /// Logs and stores the valid ones of the messages that have passed the rules. `now` is in seconds.
    fn store_processed_messages(&mut self, now: i64, refused: &mut RefusedLines) -> Result<(), StoreUnavailable> {
        let unconfigured_count = self.accept_samples(now, refused);
        if !self.accepted.is_empty() {
            self.targets.encode_record(&self.accepted, &mut self.record);
            self.log.append(&self.record, || self.targets.store_in_memory(&self.accepted))?;
        }

        let counters = &self.state.counters;
        counters.stored_samples.fetch_add(self.accepted.len() as u64, Relaxed);
        counters.unconfigured_messages.fetch_add(unconfigured_count, Relaxed);
        Ok(())
    }

    /// Sorts the messages into `self.accepted` and `refused`. Returns the number whose metric isn't configured.
    fn accept_samples(&mut self, now: i64, refused: &mut RefusedLines) -> u64 {
        let latest_time = self.latest_allowed_time(now);
        let Self { state, table, targets, messages, accepted, .. } = self;

        let mut unconfigured_count = 0;
        accepted.clear();
        for row in messages.rows() {
            match check_row(row, latest_time, table, targets, &state.options) {
                Ok(sample) => accepted.push(AcceptedSample { series: row.series, sample }),
                Err(SampleRejection::Unconfigured) => unconfigured_count += 1,
                Err(SampleRejection::Refused(reason)) => {
                    refused.add_unstorable(&table.get(row.series), row.time, reason)
                }
            }
        }
        unconfigured_count
    }

    /// Returns the latest time, in seconds, that a sample may have at present.
    fn latest_allowed_time(&self, now: i64) -> i64 {
        let StoreState { options, tree, .. } = &*self.state;
        let is_near_cap = tree.memory_bytes() > options.memory_cap / 2;
        let max_future = if is_near_cap { options.max_future.min(MAX_FUTURE_NEAR_CAP) } else { options.max_future };
        now.saturating_add_unsigned(max_future.as_secs())
    }

    /// Adds the refused lines of a write to the store's count, and logs them ever more rarely as that count grows.
    fn count_refused_lines(&self, outcome: &WriteOutcome) {
        let count_before = self.state.counters.refused_lines.fetch_add(outcome.refused, Relaxed);
        let count = count_before + outcome.refused;
        if ccrt_system::is_worth_logging(count_before, count) {
            tracing::warn!("{count} lines refused so far; {}", outcome.explanation);
        }
    }

    /// Logs when writes begin to fail, and when they work again.
    fn log_outcome(&self, failure: Option<&StoreUnavailable>) {
        match lock(&self.state.write_failures).record(failure.map(ToString::to_string)) {
            Some(FailureChange::Began(reason)) => tracing::error!("writes are refused: {reason}"),
            Some(FailureChange::Ended) => tracing::info!("writes are taken again"),
            Some(FailureChange::Changed(_)) | None => {}
        }
    }

    /// Forgets how to parse and store the series that no longer send, if a check is due. Their samples stay.
    fn retire_idle_series(&mut self) {
        if self.last_idle_check.elapsed() > IDLE_CHECK_INTERVAL {
            self.last_idle_check = Instant::now();
            let retired = self.table.retire_idle();
            self.retire(&retired);
            self.targets.forget_unused_names();
        }
    }

    /// Makes the reader, the targets and the rules forget these series, which have left the table.
    fn retire(&mut self, retired: &[SeriesId]) {
        if retired.is_empty() {
            return;
        }
        self.reader.retire(retired);
        self.targets.retire(retired);
        if let Some(rules) = &mut self.rules {
            rules.retire(retired);
        }
    }
}

/// Returns the sample of a message and admits its series, or says why the message isn't stored.
#[inline]
fn check_row(
    row: Row,
    latest_time: i64,
    table: &SeriesTable,
    targets: &mut SeriesTargetTable,
    options: &StoreOptions,
) -> Result<StoredSample, SampleRejection> {
    // A bad time is refused before the series is admitted, so that a refused line leaves no host behind.
    // A metric that isn't configured goes on to `admit`, which counts it as such whatever its time.
    let time = match time_in_seconds(row, latest_time) {
        Err(reason) if options.frequency(table.without_host(row.series).name()).is_some() => {
            return Err(SampleRejection::refused(reason));
        }
        time => time,
    };
    targets.admit(row.series, table)?;
    let time = time.map_err(SampleRejection::refused)?;

    match row.values {
        RowValues::Number(number) if number.is_finite() => Ok(StoredSample { time, value: number.to_f64() }),
        _ => Err(SampleRejection::refused("the value isn't a finite number")),
    }
}

/// Returns the time of a message in seconds, or the reason why that time is refused.
#[inline]
fn time_in_seconds(row: Row, latest_time: i64) -> Result<i64, &'static str> {
    let time = row.time / NANOSECONDS_PER_SECOND;
    if time > latest_time {
        return Err("the timestamp is too far in the future");
    }
    if time < EARLIEST_TIME {
        return Err("the timestamp is before the year 2000, or in the wrong unit");
    }
    Ok(time)
}
