//! Keeps the answers for senders whose payloads are still on their way through modules.
//!
//! A payload is the messages that a receiver has got in one piece, and its receipt is the router's answer. The receipt
//! normally waits until the payload has reached the sinks, which paces the sender. But a payload can't be given back
//! once a module has seen a part of it. So if a module holds it for too long, the sender is told that it was taken.
//! Otherwise the sender would time out and send it again.

use std::collections::BTreeMap;
use std::time::Instant;

use ccrt_receivers::Receipt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

/// A future that gives true once messages are delivered or synced to disk, and false if they never will be.
pub(super) type Durability = BoxFuture<'static, bool>;

/// Returns a [`Durability`] for messages that haven't reached a sink's queue yet, and the channel on which it expects
/// the real one. Dropping the channel means that the messages are lost.
pub(super) fn deferred_durability() -> (oneshot::Sender<Durability>, Durability) {
    let (sender, receiver) = oneshot::channel::<Durability>();
    let durability = async {
        match receiver.await {
            Ok(durability) => durability.await,
            Err(_) => false,
        }
    };
    (sender, Box::pin(durability))
}

/// The number by which the router knows a payload on its way through modules.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PayloadNumber(u64);

/// A sender that waits for its receipt.
pub(super) struct WaitingSender {
    /// True if the receipt must say when every sink has delivered the payload or synced it to disk.
    pub(super) is_durable: bool,
    /// The time by which the sender needs its receipt. `None` means that it can wait.
    pub(super) answer_by: Option<Instant>,
    /// The channel for the receipt. Dropping it makes the receiver offer the payload again.
    pub(super) reply: oneshot::Sender<Receipt>,
}

impl WaitingSender {
    /// Sends `receipt`. `make_durability` is called only for a durable sender.
    pub(super) fn answer(self, mut receipt: Receipt, make_durability: impl FnOnce() -> Durability) {
        if self.is_durable {
            receipt.durability = Some(make_durability());
        }
        // A sender that has gone needs no receipt.
        let _ = self.reply.send(receipt);
    }
}

/// The receipts of the payloads that haven't reached the sinks yet.
#[derive(Default)]
pub(super) struct PendingReceipts {
    next_number: PayloadNumber,
    unanswered: BTreeMap<PayloadNumber, (WaitingSender, Receipt)>,
    /// The durable payloads whose senders have their receipts already, and wait for the durability in it.
    answered_early: BTreeMap<PayloadNumber, oneshot::Sender<Durability>>,
}

impl PendingReceipts {
    /// Keeps `receipt` until [`complete`](Self::complete) is called with the returned number, or until it is overdue.
    pub(super) fn insert(&mut self, sender: WaitingSender, receipt: Receipt) -> PayloadNumber {
        let number = self.next_number;
        self.next_number.0 += 1;
        self.unanswered.insert(number, (sender, receipt));
        number
    }

    /// Answers for a payload that has reached the sinks. `make_durability` is called only if the payload is durable.
    pub(super) fn complete(&mut self, number: PayloadNumber, make_durability: impl FnOnce() -> Durability) {
        if let Some((sender, receipt)) = self.unanswered.remove(&number) {
            sender.answer(receipt, make_durability);
        } else if let Some(waiting) = self.answered_early.remove(&number) {
            let _ = waiting.send(make_durability());
        }
    }

    /// Returns the earliest time by which a sender needs its receipt, or `None` if all can wait.
    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.unanswered.values().filter_map(|(sender, _)| sender.answer_by).min()
    }

    /// Answers the senders that can't wait beyond `now`.
    pub(super) fn answer_overdue(&mut self, now: Instant) {
        self.answer_early(|sender| sender.answer_by.is_some_and(|time| time <= now));
    }

    /// Answers every sender at the end of the run, so that none offers its payload again. No payload becomes durable.
    pub(super) fn abandon(&mut self) {
        self.answer_early(|_| true);
        self.answered_early.clear();
    }

    fn answer_early(&mut self, is_due: impl Fn(&WaitingSender) -> bool) {
        for (number, (sender, receipt)) in self.unanswered.extract_if(.., |_, (sender, _)| is_due(sender)) {
            sender.answer(receipt, || {
                let (waiting, durability) = deferred_durability();
                self.answered_early.insert(number, waiting);
                durability
            });
        }
    }
}
