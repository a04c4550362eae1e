//! Where native collectors post their rounds for guests.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use ccrt_message::Message;
use ccrt_system::lock;

struct Posted {
    round: Option<Arc<[Message]>>,
    next_due: Option<Instant>,
}

/// Each collector's newest round. Clones share one board.
#[derive(Clone, Default)]
pub struct LatestRounds(Arc<(Mutex<HashMap<String, Posted>>, Condvar)>);

impl LatestRounds {
    /// Asks for a collector's rounds, of which the first is due now.
    pub fn subscribe(&self, collector: &str) {
        let posted = Posted { round: None, next_due: Some(Instant::now()) };
        lock(&self.0.0).entry(collector.to_owned()).or_insert(posted);
    }

    /// Posts a round if anyone has asked for it, and says when the next is due.
    pub fn post(&self, collector: &str, round: &[Message], next_due: Option<Instant>) {
        if let Some(posted) = lock(&self.0.0).get_mut(collector) {
            *posted = Posted { round: Some(round.into()), next_due };
            self.0.1.notify_all();
        }
    }

    /// Collectors start their rounds together, so this waits for one that is due.
    pub(crate) fn latest(&self, collector: &str, patience: Duration) -> Option<Arc<[Message]>> {
        let rounds = lock(&self.0.0);
        let asked = Instant::now();
        let is_due = |rounds: &mut HashMap<String, Posted>| {
            rounds.get(collector).and_then(|posted| posted.next_due).is_some_and(|due| due <= asked)
        };
        let (rounds, _) = self.0.1.wait_timeout_while(rounds, patience, is_due).unwrap_or_else(PoisonError::into_inner);
        rounds.get(collector)?.round.clone()
    }
}
