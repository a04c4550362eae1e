//! When a backlog's messages go from its queue to its spool.

use std::time::{Duration, Instant};

use super::backlog::{Backlog, SILENCE, Stage, State, wait};

/// How long a sender that waits for safety waits for a working peer, before the disk has a turn.
const TIME_FOR_THE_PEER: Duration = Duration::from_millis(50);

/// How long messages gather in memory during an outage, and so what a crash then can cost.
const OUTAGE_DELAY: Duration = Duration::from_secs(1);

/// How often a spool that is full is tried again.
const RETRY: Duration = Duration::from_millis(100);

impl Backlog {
    /// When the spooler next has something to write or to sync.
    pub(super) fn next_spill(&self, state: &State, now: Instant) -> Option<Instant> {
        let queue = &state.queue;
        let accounts = &state.queue.accounts;
        let is_failing = state.failure.is_some() || state.is_silent(now);
        let is_behind = is_failing || accounts.spooled > 0;
        let is_crowded = accounts.queue_bytes > self.policy.queue_bytes as u64 / 2;
        let reasons = [
            state.sending_since.filter(|_| !is_failing).map(|since| since + SILENCE),
            state.awaited.map(|(_, since)| if is_behind { since } else { since + TIME_FOR_THE_PEER }),
            Some(now).filter(|_| !queue.sealed.is_empty() && (is_failing || is_crowded)),
            queue.open_since.filter(|_| is_failing).map(|since| since + OUTAGE_DELAY),
        ];
        reasons.into_iter().flatten().min()
    }

    /// The spooler's thread.
    pub(super) fn run_spooler(&self) {
        let mut not_before = Instant::now();
        loop {
            let mut state = self.state();
            let now = Instant::now();
            let due = self.next_spill(&state, now).map(|due| due.max(not_before));
            if state.stage == Stage::Closed {
                return;
            } else if due.is_none_or(|due| due > now) {
                state.spooler_alarm = due;
                drop(wait(&self.for_spooler, state, due));
                continue;
            }
            let must_sync = state.awaited.is_some();
            // Sealing while the spool takes nothing would only make many small chunks.
            if state.can_spool || state.queue.sealed.is_empty() {
                state.queue.seal();
            }
            drop(state);
            // A stop must find room for the queue.
            if !self.spill(self.policy.queue_bytes, must_sync) {
                not_before = Instant::now() + RETRY;
            }
        }
    }

    /// Moves the sealed chunks to the spool, and returns whether all went well.
    pub(super) fn spill(&self, reserve: usize, must_sync: bool) -> bool {
        let mut is_well = true;
        let count = self.state().queue.sealed.len();
        for _ in 0..count {
            let mut guard = self.spool();
            let oldest = self.state().queue.sealed.front().cloned();
            let (Some(spool), Some((chunk, end))) = (guard.as_mut(), oldest) else { break };
            is_well = spool.append(&chunk, reserve);
            self.change(|state| {
                if is_well {
                    state.queue.remove(chunk.id);
                    state.spooled_to = end;
                }
                state.can_spool = is_well;
                self.settle(Some(spool), state);
            });
            if !is_well {
                break;
            }
        }
        if must_sync && let Some(spool) = self.spool().as_mut() {
            let is_synced = spool.sync();
            let mut state = self.state();
            if is_synced {
                self.declare_safe(state.spooled_to, &mut state);
            }
            is_well &= is_synced;
        }
        is_well
    }
}
