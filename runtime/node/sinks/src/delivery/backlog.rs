//! The queue and the spool as one sequence, shared by the router, the courier and the spooler.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ccrt_system::lock;
use tokio::sync::watch;

use super::chunk::Chunk;
use super::queue::Queue;
use super::spool::Spool;
use super::{DeliveryCounts, Policy};

/// An attempt that takes longer than this counts as an outage already.
pub(super) const SILENCE: Duration = Duration::from_secs(5);

/// How often a spool that is out of reach is tried again.
const LOOK_AGAIN: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Running,
    /// Nothing more comes.
    Draining,
    /// No further batch is begun.
    Finishing,
    /// The threads should end.
    Closed,
}

pub(super) struct State {
    pub(super) queue: Queue,
    pub(super) stage: Stage,
    /// How many of the messages that have entered someone waits for, and since when.
    pub(super) awaited: Option<(u64, Instant)>,
    /// When the attempt in progress began.
    pub(super) sending_since: Option<Instant>,
    /// Why the latest attempt failed.
    pub(super) failure: Option<String>,
    pub(super) can_spool: bool,
    /// The sink that a reload has replaced by this one, until it has handed over.
    pub(super) predecessor: Option<Arc<Backlog>>,
    pub(super) reader_left: bool,
    /// Where the latest chunk that went to the spool ended.
    pub(super) spooled_to: u64,
    /// When the spooler wakes by itself.
    pub(super) spooler_alarm: Option<Instant>,
}

impl State {
    /// Whether the attempt in progress has had no answer for long.
    pub(super) fn is_silent(&self, now: Instant) -> bool {
        self.sending_since.is_some_and(|since| now >= since + SILENCE)
    }
}

/// Whoever takes both locks takes the spool's first.
pub(super) struct Backlog {
    pub(super) name: String,
    pub(super) policy: Policy,
    spool: Mutex<Option<Spool>>,
    state: Mutex<State>,
    for_courier: Condvar,
    pub(super) for_spooler: Condvar,
    /// How many of the messages that have entered are dealt with, or synced.
    pub(super) safe: watch::Sender<u64>,
}

pub(super) fn wait<'a>(
    signal: &Condvar,
    state: MutexGuard<'a, State>,
    until: Option<Instant>,
) -> MutexGuard<'a, State> {
    let time = until.map_or(Duration::MAX, |until| until.saturating_duration_since(Instant::now()));
    signal.wait_timeout(state, time).unwrap_or_else(PoisonError::into_inner).0
}

impl Backlog {
    pub(super) fn new(name: String, policy: Policy, queue: Queue, predecessor: Option<Arc<Self>>) -> Self {
        let spool = policy.spool.clone().map(|options| Spool::new(name.clone(), options));
        let state = State {
            queue,
            stage: Stage::Running,
            awaited: None,
            sending_since: None,
            failure: None,
            can_spool: spool.is_some(),
            predecessor,
            spooler_alarm: None,
            reader_left: false,
            spooled_to: 0,
        };
        let for_courier = Condvar::new();
        let for_spooler = Condvar::new();
        let safe = watch::Sender::new(0);
        Self { name, policy, spool: spool.into(), state: state.into(), for_courier, for_spooler, safe }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub(super) fn spool(&self) -> MutexGuard<'_, Option<Spool>> {
        lock(&self.spool)
    }

    /// With those of the sinks that it has replaced.
    pub(super) fn accounts(&self) -> DeliveryCounts {
        let state = self.state();
        state.predecessor.iter().fold(state.queue.accounts, |own, predecessor| own.plus(&predecessor.accounts()))
    }

    /// Takes over from the predecessor: what it had in memory, its spool, and its accounts.
    pub(super) fn inherit(&self, chunks: Vec<Chunk>, accounts: &DeliveryCounts) {
        for spool in self.spool().iter_mut() {
            spool.expect(accounts.spooled);
        }
        let mut state = self.state();
        state.queue.accounts = state.queue.accounts.plus(accounts);
        state.predecessor = None;
        state.queue.inherit(chunks);
    }

    /// Changes the state, and wakes the threads that this gives work.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let now = Instant::now();
        let outlook = |state: &State| (state.stage, self.next_send(state, now));
        let before = outlook(&state);
        let result = change(&mut state);
        let after = outlook(&state);
        let spills_sooner =
            self.next_spill(&state, now).is_some_and(|due| state.spooler_alarm.is_none_or(|alarm| due < alarm));
        drop(state);
        if before != after {
            self.for_courier.notify_one();
        }
        if before.0 != after.0 || spills_sooner && self.policy.spool.is_some() {
            self.for_spooler.notify_one();
        }
        result
    }

    /// When the courier next has something to send.
    fn next_send(&self, state: &State, now: Instant) -> Option<Instant> {
        let queue = &state.queue;
        if queue.accounts.spooled > 0 && state.can_spool || !queue.sealed.is_empty() {
            return Some(now);
        }
        let is_urgent = state.awaited.is_some() || state.stage > Stage::Running;
        queue.open_since.map(|since| if is_urgent { now } else { since + self.policy.flush_delay })
    }

    /// Waits for the oldest chunks, as many as make one batch. They stay until they are
    /// [done](Self::done). Nothing at the end.
    pub(super) fn oldest(&self) -> Option<Vec<Chunk>> {
        loop {
            let mut spool = self.spool();
            let mut chunks = self.one_batch(|index| spool.as_mut()?.get(index).cloned());
            let look_again =
                spool.as_ref().filter(|spool| spool.is_out_of_reach()).map(|_| Instant::now() + LOOK_AGAIN);
            let mut state = self.state();
            self.settle(spool.as_mut(), &mut state);
            let now = Instant::now();
            let due = self.next_send(&state, now).filter(|_| state.queue.accounts.queued > 0);
            if chunks.is_empty() && due.is_some_and(|due| due <= now) {
                if state.queue.sealed.is_empty() {
                    state.queue.seal();
                }
                chunks = self.one_batch(|index| Some(state.queue.sealed.get(index)?.0.clone()));
            }
            drop(spool);
            if state.stage >= Stage::Finishing || state.stage == Stage::Draining && chunks.is_empty() {
                return None;
            } else if !chunks.is_empty() {
                return Some(chunks);
            }
            drop(wait(&self.for_courier, state, due.into_iter().chain(look_again).min()));
        }
    }

    fn one_batch(&self, mut chunk_at: impl FnMut(usize) -> Option<Chunk>) -> Vec<Chunk> {
        let Policy { batch_size, batch_bytes, joins_chunks, .. } = self.policy;
        let mut chunks = Vec::new();
        let mut messages = 0;
        let mut bytes = 0;
        while let Some(chunk) = chunk_at(chunks.len()) {
            messages += chunk.messages;
            bytes += chunk.lines.len();
            let fits = joins_chunks && messages <= batch_size as u64 && bytes <= batch_bytes;
            if !fits && !chunks.is_empty() {
                break;
            }
            chunks.push(chunk);
        }
        chunks
    }

    /// Removes chunks that the peer has taken, but for `refused` of their messages.
    pub(super) fn done(&self, chunks: &[Chunk], mut refused: u64) {
        let mut spool = self.spool();
        for chunk in chunks {
            let was_spooled = spool.as_mut().is_some_and(|spool| !spool.is_empty() && spool.remove(chunk.id));
            let mut state = self.state();
            let end = if was_spooled { None } else { state.queue.remove(chunk.id) };
            // A chunk that is in neither place is behind older ones now, and is counted in its turn.
            if was_spooled || end.is_some() {
                let share = refused.min(chunk.messages);
                refused -= share;
                state.queue.accounts.refused += share;
                state.queue.accounts.delivered += chunk.messages - share;
            }
            self.settle(spool.as_mut(), &mut state);
            if let Some(end) = end.filter(|_| *self.safe.borrow() >= state.spooled_to) {
                self.declare_safe(end, &mut state);
            }
        }
    }

    pub(super) fn settle(&self, spool: Option<&mut Spool>, state: &mut State) {
        let Some(spool) = spool else { return };
        spool.settle(&mut state.queue.accounts);
        if spool.is_empty() {
            self.declare_safe(state.spooled_to, state);
        }
    }

    pub(super) fn declare_safe(&self, end: u64, state: &mut State) {
        if self.safe.send_if_modified(|safe| std::mem::replace(safe, end.max(*safe)) < end) {
            // Those who still wait give the peer its time anew, or a busy relay would spool everything.
            state.awaited =
                state.awaited.filter(|(awaited, _)| *awaited > end).map(|(awaited, _)| (awaited, Instant::now()));
        }
    }

    /// Waits out a pause between attempts, and returns whether there should be another. A stop gets
    /// one more at once, and further ones only if the spool can't take the rest.
    pub(super) fn pause(&self, until: Instant) -> bool {
        let mut state = self.state();
        let stage = state.stage;
        if stage == Stage::Draining && state.can_spool {
            return false;
        }
        while stage < Stage::Finishing && state.stage == stage && Instant::now() < until {
            state = wait(&self.for_courier, state, Some(until));
        }
        state.stage < Stage::Finishing
    }

    /// Ends the threads, spools what is left, and returns what can't be.
    pub(super) fn close(&self) -> Vec<Chunk> {
        self.change(|state| {
            state.stage = Stage::Closed;
            state.queue.seal();
        });
        self.spool().iter_mut().for_each(Spool::hurry);
        self.spill(0, true);
        *self.spool() = None;
        self.state().queue.take_all()
    }
}
