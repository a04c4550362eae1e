//! A running sink, as the router sees it.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use ccrt_message::{Batch, SeriesId, SeriesTable};

use super::backlog::{Backlog, Stage};
use super::chunk::Chunk;
use super::courier::Courier;
use super::queue::Queue;
use super::{DeliveryCounts, EncodedLines, Policy, SinkEncoder};
use crate::transport::Kind;

/// How long before its deadline a sink that closes begins its last batch.
const TIME_TO_ANSWER: Duration = Duration::from_secs(5);

/// How long a sink that a reload replaces or removes may wait for its peer.
const TIME_TO_LEAVE: Duration = Duration::from_secs(8);

/// How often the log may say that the queue is full.
const COMPLAINT_PERIOD: Duration = Duration::from_secs(60);

/// Whether a sink can take more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SinkCapacity {
    /// Its queue is at its cap.
    pub is_full: bool,
    /// Its peer takes what it is sent, so waiting for room is worth it.
    pub is_working: bool,
    /// It can deliver or spool what it is given now.
    pub can_make_safe: bool,
}

/// A running sink. It belongs to one [`SeriesTable`].
pub struct SinkHandle {
    backlog: Arc<Backlog>,
    encoder: SinkEncoder,
    /// Disconnects when the courier ends.
    ended: Receiver<()>,
    ignores_cap: bool,
    has_refused: bool,
    complained: Option<Instant>,
}

impl SinkHandle {
    pub(crate) fn start(
        name: String,
        Kind { transport, lines, .. }: Kind,
        policy: Policy,
        predecessor: Option<Self>,
    ) -> io::Result<Self> {
        let mut first_id = [0; 16];
        std::fs::File::open("/dev/urandom")?.read_exact(&mut first_id)?;
        let queue = Queue::new((&lines).into(), u128::from_le_bytes(first_id));
        let backlog = Arc::new(Backlog::new(name, policy, queue, predecessor.as_ref().map(|old| old.backlog.clone())));
        let encoder = SinkEncoder::new(lines.clone());
        let (alive, ended) = mpsc::channel();
        let courier = Courier { backlog: backlog.clone(), transport, lines, failures: 0, refused: 0 };
        Builder::new().name("sink".into()).spawn(move || {
            // Until then the spool is the predecessor's, and what it has is older.
            let backlog = courier.backlog.clone();
            if let Some(old) = predecessor {
                old.hand_over(&backlog);
            }
            if backlog.policy.spool.is_some()
                && Builder::new().name("spool".into()).spawn(move || backlog.run_spooler()).is_err()
            {
                tracing::error!("sink {}: can't start the thread for its spool", courier.backlog.name);
            }
            courier.run();
            drop(alive);
        })?;
        Ok(Self { backlog, encoder, ended, ignores_cap: false, has_refused: false, complained: None })
    }

    /// Queues a batch, or counts it as lost if the queue is full. Never waits.
    pub fn send(&mut self, batch: &Batch, table: &SeriesTable) {
        self.encoder.write(batch, table);
        let mut encoded = std::mem::take(&mut self.encoder.encoded);
        self.send_encoded(&encoded);
        encoded.clear();
        self.encoder.encoded = encoded;
    }

    /// An encoder for this sink, with which another thread can do most of the work of sending.
    pub fn encoder(&self) -> SinkEncoder {
        SinkEncoder::new(self.encoder.options.clone())
    }

    /// Like [`send`](Self::send), for what its [`encoder`](Self::encoder) has written.
    pub fn send_encoded(&mut self, &EncodedLines { ref lines, count, refused }: &EncodedLines) {
        let backlog = &self.backlog;
        if refused > 0 && !std::mem::replace(&mut self.has_refused, true) {
            tracing::error!("sink {}: leaving out messages that line protocol can't carry", backlog.name);
        }
        let has_lost = backlog.change(|state| {
            if state.reader_left {
                return false;
            }
            let accounts = &mut state.queue.accounts;
            accounts.received += (count + refused) as u64;
            accounts.refused += refused as u64;
            let is_full = accounts.queue_bytes >= backlog.policy.queue_bytes as u64 && !self.ignores_cap;
            if is_full {
                accounts.lost += count as u64;
            } else {
                state.queue.push(lines, count, &backlog.policy);
            }
            is_full && count > 0
        });
        if has_lost && self.complained.is_none_or(|then| then.elapsed() > COMPLAINT_PERIOD) {
            tracing::error!("sink {}: its queue is full, so new messages are lost until it catches up", backlog.name);
            self.complained = Some(Instant::now());
        }
    }

    /// Whether it can take more. Nothing if it is [closed](Self::is_closed).
    pub fn room(&self) -> Option<SinkCapacity> {
        let state = self.backlog.state();
        let accounts = &state.queue.accounts;
        let is_working = state.failure.is_none() && !state.is_silent(Instant::now());
        let is_full = accounts.queue_bytes >= self.backlog.policy.queue_bytes as u64;
        let can_make_safe = state.predecessor.is_none() && (is_working || state.can_spool);
        Some(SinkCapacity { is_full, is_working, can_make_safe }).filter(|_| !state.reader_left)
    }

    /// Lets the batches of a payload that found room pass the cap, so that it is taken whole.
    pub fn ignore_cap(&mut self, ignores: bool) {
        self.ignores_cap = ignores;
    }

    /// Hurries what is queued. The future says whether it got delivered or synced.
    pub fn make_safe(&self) -> impl Future<Output = bool> + Send + use<> {
        let mut safe = self.backlog.safe.subscribe();
        let end = self.backlog.change(|state| {
            let end = state.queue.entered;
            if *safe.borrow() < end {
                state.awaited = Some((end, state.awaited.map_or_else(Instant::now, |(_, since)| since)));
            }
            end
        });
        async move { safe.wait_for(|&safe| safe >= end).await.is_ok() }
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, series: &[SeriesId]) {
        self.encoder.retire(series);
    }

    /// Whether the sink is a pipe whose reader has left, as `head` does.
    pub fn is_closed(&self) -> bool {
        self.backlog.state().reader_left
    }

    /// What has become of its messages so far.
    pub fn accounts(&self) -> DeliveryCounts {
        self.backlog.accounts()
    }

    /// Why its latest attempt failed.
    pub fn failure(&self) -> Option<String> {
        let state = self.backlog.state();
        state.failure.clone().or_else(|| state.is_silent(Instant::now()).then(|| "its peer doesn't answer".into()))
    }

    /// Says that nothing more comes, so that it sends what it has without delay.
    pub fn drain(&self) {
        self.backlog.change(|state| state.stage = state.stage.max(Stage::Draining));
    }

    /// Starts no attempt after `last_start`, so that the one in progress can get its answer.
    fn finish(&self, last_start: Instant, deadline: Instant) -> Vec<Chunk> {
        for (stage, until) in [(Stage::Draining, last_start), (Stage::Finishing, deadline)] {
            self.backlog.change(|state| state.stage = state.stage.max(stage));
            let _ = self.ended.recv_timeout(until.saturating_duration_since(Instant::now()));
        }
        self.backlog.close()
    }

    fn hand_over(self, successor: &Backlog) {
        self.backlog.change(|state| state.stage = Stage::Finishing);
        let left = self.finish(Instant::now(), Instant::now() + TIME_TO_LEAVE);
        let mut accounts = self.accounts();
        let folder = self.backlog.policy.spool_folder();
        if let Some(folder) = folder.filter(|_| accounts.spooled > 0 && folder != successor.policy.spool_folder()) {
            let name = &successor.name;
            let stranded = std::mem::take(&mut accounts.spooled);
            tracing::error!(
                "sink {name}: {stranded} messages stay in {}, which is its spool no more",
                folder.display()
            );
            accounts.lost += stranded;
            accounts.spool_bytes = 0;
        }
        successor.inherit(left, &accounts);
    }

    /// Closes it on a thread of its own, if one can be had.
    pub fn close_in_background(self) -> Option<JoinHandle<DeliveryCounts>> {
        Builder::new().name("sink".into()).spawn(move || self.close(Instant::now() + TIME_TO_LEAVE)).ok()
    }

    /// Delivers until `deadline` at the latest, and spools the rest.
    pub fn close(self, deadline: Instant) -> DeliveryCounts {
        let left = self.finish(deadline.checked_sub(TIME_TO_ANSWER).unwrap_or(deadline), deadline);
        let name = &self.backlog.name;
        let mut accounts = self.accounts();
        accounts.lost += std::mem::take(&mut accounts.queued) + left.iter().map(|chunk| chunk.messages).sum::<u64>();
        let DeliveryCounts { delivered, refused, lost, spooled, .. } = accounts;
        if self.is_closed() {
            return DeliveryCounts { lost: 0, ..accounts };
        } else if lost + refused > 0 {
            tracing::error!("sink {name}: {delivered} messages delivered, {refused} refused, {lost} lost");
        }
        if spooled > 0 {
            tracing::warn!("sink {name}: {spooled} messages stay in its spool until the next start");
        }
        accounts
    }
}
