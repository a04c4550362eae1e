//! Shares the router between its own thread, the receivers and the threads of modules.
//!
//! A receiver normally sends its payload (the messages that it has got in one piece) to the router's thread. For a
//! small payload the two switches between threads cost more than the routing. So while the router's thread sleeps, a
//! receiver may lock the router and do that work on the network's thread. A module's thread may do the same with its
//! last result. That is safe because the router never waits for a module, a peer or a disk.

use std::path::PathBuf;
use std::sync::mpsc::TrySendError;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

use ccrt_config::MainConfig;
use ccrt_receivers::{RouterHandle, Submission};
use ccrt_system::lock;

use super::Router;
use crate::event::{RouterEvent, RouterSender};
use crate::schedule::Interval;

/// The time by which a deadline may lie before the router's wake-up without causing another. A tick's time is derived
/// from the wall clock, and so differs a little at each reading.
const ALARM_SLACK: Duration = Duration::from_millis(1);

/// What other threads have to know to use the router while its thread sleeps, and what they leave for that thread.
#[derive(Default)]
pub(super) struct DirectAccess {
    /// The interval in progress. `None` means that the router's thread is awake, or stopping, and must be sent events.
    interval: Option<Interval>,
    /// True if a receiver has offered a payload since the router's thread fell asleep.
    has_received: bool,
    /// A time by which the router's thread has promised to wake, so that others needn't wake it for each deadline.
    alarm: Option<Instant>,
}

/// The router, as its own thread holds it.
pub(crate) struct SharedRouter(Arc<Mutex<Router>>);

impl SharedRouter {
    pub(crate) fn new(main: &MainConfig, state_folder: Option<PathBuf>, sender: RouterSender) -> Self {
        Self(Arc::new_cyclic(|shared| Mutex::new(Router::new(main, state_folder, sender, shared.clone()))))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Router> {
        lock(&self.0)
    }

    /// Sends on the batch, and lets other threads use the router for the rest of `interval`, if that is given. Returns
    /// the time by which the router's thread must wake, or `None` if the router needs no such time.
    pub(crate) fn lend(&self, interval: Option<Interval>) -> Option<Instant> {
        let mut router = self.lock();
        router.forward();
        router.direct.interval = interval;
        router.direct.alarm.take_if(|alarm| *alarm <= Instant::now());
        router.direct.alarm = router.deadline().into_iter().chain(router.direct.alarm).min();
        router.direct.alarm
    }

    /// Ends the other threads' access. Returns true if a receiver has offered a payload since [`lend`](Self::lend).
    pub(crate) fn take_back(&self) -> bool {
        let mut router = self.lock();
        router.direct.interval = None;
        std::mem::take(&mut router.direct.has_received)
    }
}

/// Runs `work` with the router and the interval in progress, and then sends on all results that are ready.
///
/// This does nothing and returns false unless the router is lent and free. It never waits for the lock.
pub(super) fn borrow_router(shared: &Weak<Mutex<Router>>, work: impl FnOnce(&mut Router, Interval)) -> bool {
    let Some(shared) = shared.upgrade() else { return false };
    let Ok(mut router) = shared.try_lock() else { return false };
    let Some(interval) = router.direct.interval else { return false };
    // The end of an interval and the end of the run are left to the router's thread.
    let now = Instant::now();
    if now >= interval.end || router.are_all_sinks_closed() {
        return false;
    }

    work(&mut router, interval);
    router.take_results(now);
    router.forward();
    if let Some(deadline) = router.deadline()
        && router.direct.alarm.is_none_or(|alarm| deadline + ALARM_SLACK < alarm)
    {
        router.direct.alarm = Some(deadline);
        router.sender.wake();
    }
    true
}

/// The handle through which one receiver submits its payloads to the router. Dropping the handle tells the router that
/// the receiver has ended.
pub(super) struct ReceiverSender {
    pub(super) receiver_name: Arc<str>,
    pub(super) events: RouterSender,
    pub(super) router: Weak<Mutex<Router>>,
    /// The number of threads that work on received payloads.
    pub(super) threads: usize,
}

impl RouterHandle for ReceiverSender {
    fn submit(&self, submission: Submission) -> bool {
        // A full channel drops the submission, which makes the receiver offer it again.
        let sent = self.events.try_send(RouterEvent::Received(self.receiver_name.clone(), submission));
        !matches!(sent, Err(TrySendError::Disconnected(_)))
    }

    fn submit_directly(&self, submission: Submission) -> bool {
        let mut submission = Some(submission);
        borrow_router(&self.router, |router, interval| {
            if let Some(submission) = submission.take() {
                router.direct.has_received = true;
                router.receive(&self.receiver_name, submission, interval.start_time);
            }
        });
        submission.is_none_or(|submission| self.submit(submission))
    }

    fn threads(&self) -> usize {
        self.threads
    }
}

impl Drop for ReceiverSender {
    fn drop(&mut self) {
        // This may run on the router's own thread or on the network's, so another thread does any waiting.
        let sent = self.events.try_send(RouterEvent::ReceiverEnded(self.receiver_name.clone()));
        if let Err(TrySendError::Full(event)) = sent {
            let events = self.events.clone();
            let _ = std::thread::Builder::new().spawn(move || events.send(event));
        }
    }
}
