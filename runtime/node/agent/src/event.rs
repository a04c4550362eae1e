//! The events that other threads send to the router's thread, and the channel that carries them.
//!
//! The router takes all messages through the rules to the sinks. It gets them as rounds (the messages from one call of
//! a collector) and as payloads (the messages that a receiver has got in one piece).

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender, TrySendError};

use bytes::Bytes;
use ccrt_api::{AgentStatus, TapRequest};
use ccrt_collectors::CollectorRound;
use ccrt_config::ConfigError;
use ccrt_pipeline::TapError;
use ccrt_receivers::{RouterHandle, Submission};

use crate::topology::Topology;

/// The number of events that may wait for each thread that routes, before senders have to wait.
const QUEUED_EVENTS_PER_THREAD: usize = 64;

/// A request or a notice from another thread, which the router's thread has to handle.
pub(crate) enum RouterEvent {
    /// A collector has finished a round.
    Round(CollectorRound),
    /// A collector's thread has ended.
    CollectorEnded,
    /// The receiver of this name offers a payload.
    Received(Arc<str>, Submission),
    /// The receiver of this name has finished its last request.
    ReceiverEnded(Arc<str>),
    /// A worker or a module's thread has a result.
    ResultReady,
    /// An operator or the collector `self` asks for the counters.
    Status(Sender<AgentStatus>),
    /// An operator asks for a copy of the messages at one stage.
    Tap { request: TapRequest, lines: tokio::sync::mpsc::Sender<Bytes>, reply: Sender<Result<(), TapError>> },
    /// A new configuration is ready to replace the running one.
    Reload { topology: Box<Topology>, reply: Sender<Result<(), ConfigError>> },
    /// The agent is to finish its work and stop.
    Stop,
}

/// The handle through which collectors, receivers, workers and operators' requests send events to the router's thread.
#[derive(Clone)]
pub(crate) struct RouterSender(SyncSender<RouterEvent>);

impl RouterSender {
    /// Makes the channel for a router with this many threads.
    pub(crate) fn channel(threads: usize) -> (Self, Receiver<RouterEvent>) {
        let (sender, receiver) = mpsc::sync_channel(QUEUED_EVENTS_PER_THREAD * threads);
        (Self(sender), receiver)
    }

    /// Sends an event, and waits while the channel is full.
    pub(crate) fn send(&self, event: RouterEvent) {
        // If the router has ended, nobody needs the event.
        let _ = self.0.send(event);
    }

    /// Tells the router that a worker or a module's thread has a result, without waiting.
    pub(crate) fn notify_result_ready(&self) {
        // A router whose channel is full is awake, and looks for results after each event.
        let _ = self.0.try_send(RouterEvent::ResultReady);
    }

    /// Sends the event that `make_event` builds around a reply channel, and waits for the reply.
    ///
    /// `None` means that the router has ended.
    pub(crate) fn request<T>(&self, make_event: impl FnOnce(Sender<T>) -> RouterEvent) -> Option<T> {
        let (reply, answer) = mpsc::channel();
        self.send(make_event(reply));
        answer.recv().ok()
    }
}

/// The handle through which one receiver submits its payloads to the router. Dropping the handle tells the router that
/// the receiver has ended.
pub(crate) struct ReceiverSender {
    pub(crate) receiver_name: Arc<str>,
    pub(crate) router: RouterSender,
    /// The number of threads that work on received payloads.
    pub(crate) threads: usize,
}

impl RouterHandle for ReceiverSender {
    fn submit(&self, submission: Submission) -> bool {
        // A full channel drops the submission, which makes the receiver offer it again.
        let sent = self.router.0.try_send(RouterEvent::Received(self.receiver_name.clone(), submission));
        !matches!(sent, Err(TrySendError::Disconnected(_)))
    }

    fn threads(&self) -> usize {
        self.threads
    }
}

impl Drop for ReceiverSender {
    fn drop(&mut self) {
        // This may run on the router's own thread or on the network's, so another thread does any waiting.
        let sent = self.router.0.try_send(RouterEvent::ReceiverEnded(self.receiver_name.clone()));
        if let Err(TrySendError::Full(event)) = sent {
            let router = self.router.clone();
            let _ = std::thread::Builder::new().spawn(move || router.send(event));
        }
    }
}
