//! Passes the readings of native collectors to the guests that are granted them.
//!
//! A *guest* is a running WebAssembly module. A *native* collector is compiled into the agent, and a *round* is one
//! call of it.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use ccrt_message::Message;
use ccrt_system::lock;

/// The newest round of one native collector, kept for guests to read, and the time at which to expect the next one.
struct PublishedRound {
    /// The messages of the round. `None` means that the collector hasn't finished a round yet.
    messages: Option<Arc<[Message]>>,
    /// The time at which the collector starts its next round. `None` means that there is no round to wait for.
    next_due: Option<Instant>,
}

/// The data that the clones of a [`LatestRounds`] share.
#[derive(Default)]
struct LatestRoundsState {
    /// The rounds by the collector's name. Only collectors that a guest is granted have an entry.
    rounds: Mutex<HashMap<String, PublishedRound>>,
    /// The signal of a new round, which wakes the guests that wait for one.
    published: Condvar,
}

/// The newest round of each native collector that a guest may read. The agent publishes each round here, and a guest
/// that asks for a collector's readings is answered from here.
///
/// Clones share the same rounds.
#[derive(Clone, Default)]
pub struct LatestRounds {
    shared: Arc<LatestRoundsState>,
}

impl LatestRounds {
    /// Starts to keep the rounds of `collector`, whose first round counts as due now.
    pub fn subscribe(&self, collector: &str) {
        let awaited = PublishedRound { messages: None, next_due: Some(Instant::now()) };
        lock(&self.shared.rounds).entry(collector.to_owned()).or_insert(awaited);
    }

    /// Publishes a round of `collector`, unless nobody has subscribed to that collector.
    ///
    /// `next_due` is when the next round starts. With `None`, no guest waits for another round.
    pub fn publish(&self, collector: &str, round: &[Message], next_due: Option<Instant>) {
        if let Some(newest) = lock(&self.shared.rounds).get_mut(collector) {
            *newest = PublishedRound { messages: Some(round.into()), next_due };
            self.shared.published.notify_all();
        }
    }

    /// Returns the newest round of `collector`, or `None` if it has published none.
    ///
    /// Native collectors and guests start their rounds together. So if a round is due, this waits up to `timeout` for
    /// it, and only then falls back on the previous round.
    pub(crate) fn latest(&self, collector: &str, timeout: Duration) -> Option<Arc<[Message]>> {
        let rounds = lock(&self.shared.rounds);
        let asked_at = Instant::now();
        let is_round_due = |rounds: &mut HashMap<String, PublishedRound>| {
            let next_due = rounds.get(collector).and_then(|round| round.next_due);
            next_due.is_some_and(|due| due <= asked_at)
        };

        let waited = self.shared.published.wait_timeout_while(rounds, timeout, is_round_due);
        let (rounds, _) = waited.unwrap_or_else(PoisonError::into_inner);
        rounds.get(collector)?.messages.clone()
    }
}
