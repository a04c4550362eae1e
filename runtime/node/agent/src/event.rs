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
use ccrt_receivers::Submission;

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
    /// A worker or a module's thread has a result, or the router has a new deadline.
    Wake,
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

    /// Sends an event unless the channel is full. The error gives the event back.
    pub(crate) fn try_send(&self, event: RouterEvent) -> Result<(), TrySendError<RouterEvent>> {
        self.0.try_send(event)
    }

    /// Makes the router look for results and deadlines. This never waits.
    pub(crate) fn wake(&self) {
        // A router whose channel is full is awake, and looks for results after each event.
        let _ = self.0.try_send(RouterEvent::Wake);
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
