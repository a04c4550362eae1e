//! The one thread that writes: it parses, runs the rules, appends to the log, and stores.

mod faults;
mod targets;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use bytes::Bytes;
use ccrt_message::line_protocol::{LineReader, Precision};
use ccrt_message::{Batch, Row, RowValues, SeriesId, SeriesTable};
use ccrt_pipeline::{HostedChain, LineProtocolFilter};
use ccrt_system::lock;

use self::faults::Faults;
use self::targets::{Rejection, Targets};
use crate::StoreUnavailable;
use crate::disk::{Journal, Record, Waiter};
use crate::memory::Sample;
use crate::store::Shared;

/// The year 2000. An earlier time comes from a clock that isn't set, or from a number of seconds so
/// large that it passes for milliseconds.
const EARLIEST_TIME: i64 = 946_684_800;

/// How far ahead a sample may be once half of the cap is used. The cap can't evict the future, and
/// would take everyone's past instead.
const CLOCK_SKEW: Duration = Duration::from_secs(600);

/// What is known of a series that sends nothing is forgotten after one or two of these.
const IDLE_PERIOD: Duration = Duration::from_secs(3600);

/// Lines to store.
#[derive(Clone, Debug, Default)]
pub struct WriteBatch {
    /// Line protocol.
    pub lines: Bytes,
    /// The unit of its timestamps. Without one, each timestamp's magnitude tells.
    pub precision: Option<Precision>,
    /// For the lines that have no tag `cluster`.
    pub cluster: Option<Arc<str>>,
}

impl WriteBatch {
    /// Lines that need nothing said about them.
    pub fn of(lines: impl Into<Bytes>) -> Self {
        Self { lines: lines.into(), ..Self::default() }
    }
}

/// What became of a [`WriteBatch`]'s lines. Those that weren't refused are safe.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WriteOutcome {
    /// How many were refused.
    pub refused: u64,
    /// Names the first few of them, with the reasons.
    pub explanation: String,
}

/// Is told what a write has stored, and returns whom to tell when that is synced.
pub(crate) type Respond = Box<dyn FnOnce(Result<WriteOutcome, StoreUnavailable>) -> Option<Waiter> + Send>;

pub(crate) struct Ingest {
    shared: Arc<Shared>,
    journal: Arc<Journal>,
    rules: Option<HostedChain>,
    reader: LineReader,
    table: SeriesTable,
    batch: Batch,
    targets: Targets,
    record: Record,
    accepted: Vec<(SeriesId, Sample)>,
    idle_check: Instant,
}

impl Ingest {
    pub(crate) fn new(shared: Arc<Shared>, journal: Arc<Journal>, rules: Option<HostedChain>) -> Self {
        Self {
            table: SeriesTable::new(shared.options.max_series().clamp(1 << 14, 1 << 26)),
            targets: Targets::new(shared.clone()),
            reader: LineReader::default(),
            batch: Batch::default(),
            record: Record::default(),
            accepted: Vec::new(),
            idle_check: Instant::now(),
            shared,
            journal,
            rules,
        }
    }

    /// Works until the senders of `writes` are gone.
    pub(crate) fn run(mut self, writes: Receiver<(WriteBatch, Respond)>, waiters: &Sender<Waiter>) {
        for (write, respond) in writes {
            let result = self.write(&write);
            self.note(result.as_ref().err());
            if let Some(waiter) = respond(result) {
                // Without the thread that syncs, dropping the waiter tells it that nothing is safe.
                let _ = waiters.send(waiter);
            }
            self.tidy_up();
        }
        if let Some(rules) = self.rules {
            rules.finish();
        }
    }

    fn write(&mut self, write: &WriteBatch) -> Result<WriteOutcome, StoreUnavailable> {
        let cap = self.shared.options.memory_cap;
        if self.shared.tree.bytes() > cap.saturating_add(cap / 8) {
            return Err(StoreUnavailable("the samples take more than \"memory-cap\"".into()));
        }
        let now = ccrt_system::now();
        let mut faults = Faults::default();
        self.reader.set_precision(write.precision);
        self.targets.set_default_cluster(write.cluster.as_deref().unwrap_or_default());
        for piece in write.lines.chunks(LineProtocolFilter::PIECE_BYTES).chain([&[][..]]) {
            let read = if piece.is_empty() { LineReader::read_all } else { LineReader::feed };
            self.batch.clear();
            faults.add_unreadable(read(&mut self.reader, piece, now, &mut self.table, &mut self.batch));
            if let Err(failure) = self.store_batch(now / 1_000_000_000, &mut faults) {
                self.reader.read_all(&[], now, &mut self.table, &mut self.batch);
                return Err(failure);
            }
            // Bounds the table within one large write. The faults hold no ids.
            let retired = self.table.trim();
            self.retire(&retired);
        }
        let written = faults.explain(write, now);
        let before = self.shared.counters.refused.fetch_add(written.refused, Relaxed);
        if ccrt_system::is_worth_logging(before, before + written.refused) {
            tracing::warn!("{} lines refused so far; {}", before + written.refused, written.explanation);
        }
        Ok(written)
    }

    fn store_batch(&mut self, now: i64, faults: &mut Faults) -> Result<(), StoreUnavailable> {
        let Self { shared, journal, rules, table, batch, targets, record, accepted, .. } = self;
        if let Some(rules) = rules.as_mut().filter(|_| !batch.is_empty()) {
            shared.counters.dropped.fetch_add(rules.process(batch, table).len() as u64, Relaxed);
        }
        let options = &shared.options;
        let mut unconfigured = 0;
        let is_tight = shared.tree.bytes() > options.memory_cap / 2;
        let latest = now.saturating_add_unsigned(
            if is_tight { options.max_future.min(CLOCK_SKEW) } else { options.max_future }.as_secs(),
        );
        accepted.clear();
        for row in batch.rows() {
            let outcome = match time_of(row, latest) {
                // Before it is admitted, so that a refused line leaves no host behind.
                Err(rejection) if options.frequency(table.get(row.series).name()).is_some() => Err(rejection),
                time => targets.admit(row.series, table).and_then(|()| Ok((time?, value_of(row)?))),
            };
            match outcome {
                Ok(sample) => accepted.push((row.series, sample)),
                Err(Rejection::Unconfigured) => unconfigured += 1,
                Err(Rejection::Refused(reason)) => faults.add(table.get(row.series), row.time, reason),
            }
        }
        if !accepted.is_empty() {
            targets.encode(accepted, record);
            journal.append(record, || targets.store(accepted))?;
        }
        shared.counters.stored.fetch_add(accepted.len() as u64, Relaxed);
        shared.counters.unconfigured.fetch_add(unconfigured, Relaxed);
        Ok(())
    }

    /// Logs when writes begin to fail, and when they work again.
    fn note(&self, failure: Option<&StoreUnavailable>) {
        let mut known = lock(&self.shared.counters.write_failure);
        match (failure, &*known) {
            (Some(failure), None) => tracing::error!("writes are refused: {failure}"),
            (None, Some(_)) => tracing::info!("writes are taken again"),
            _ => {}
        }
        *known = failure.map(ToString::to_string);
    }

    fn tidy_up(&mut self) {
        if self.idle_check.elapsed() > IDLE_PERIOD {
            self.idle_check = Instant::now();
            let retired = self.table.retire_idle();
            self.retire(&retired);
            self.targets.forget_unused_names();
        }
    }

    fn retire(&mut self, retired: &[SeriesId]) {
        if !retired.is_empty() {
            self.reader.retire(retired);
            self.targets.retire(retired);
            if let Some(rules) = &mut self.rules {
                rules.retire(retired);
            }
        }
    }
}

#[inline]
fn time_of(row: Row, latest: i64) -> Result<i64, Rejection> {
    match row.time / 1_000_000_000 {
        time if time > latest => Err("the timestamp is too far in the future".into()),
        ..EARLIEST_TIME => Err("the timestamp is before the year 2000, or in the wrong unit".into()),
        time => Ok(time),
    }
}

#[inline]
fn value_of(row: Row) -> Result<f64, Rejection> {
    match row.cell {
        RowValues::Number(number) if number.is_finite() => Ok(number.to_f64()),
        _ => Err("the value isn't a finite number".into()),
    }
}
