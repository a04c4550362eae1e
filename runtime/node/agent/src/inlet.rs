//! The ways to the router's thread.

use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender, TrySendError};

use ccrt_collectors::CollectorRound;
use ccrt_receivers::Submission;

use crate::AgentStatus;
use crate::routing::Routing;

pub(crate) enum Event {
    Round(CollectorRound),
    SourceEnded,
    /// From the receiver of this name.
    Received(Arc<str>, Submission),
    ReceiverEnded(Arc<str>),
    /// A lane has a payload ready.
    Wake,
    Task(Box<dyn FnOnce(&mut Routing) + Send>),
    Stop,
}

/// The way to the router's thread.
#[derive(Clone)]
pub(crate) struct Inlet(pub(crate) SyncSender<Event>);

impl Inlet {
    /// Waits while the router is behind. If it has ended, nobody needs the event.
    pub(crate) fn send(&self, event: Event) {
        let _ = self.0.send(event);
    }

    /// Never waits. A router that is behind is awake anyway.
    pub(crate) fn wake(&self) {
        let _ = self.0.try_send(Event::Wake);
    }

    /// Runs `task` on the router's thread, between two batches.
    pub(crate) fn ask<T: Send + 'static>(&self, task: impl FnOnce(&mut Routing) -> T + Send + 'static) -> Option<T> {
        let (reply, answer) = mpsc::channel();
        self.send(Event::Task(Box::new(move |routing| drop(reply.send(task(routing))))));
        answer.recv().ok()
    }

    pub(crate) fn status(&self) -> Option<AgentStatus> {
        self.ask(|routing| routing.status())
    }
}

/// One receiver's way to the router's thread.
pub(crate) struct Door {
    pub(crate) name: Arc<str>,
    pub(crate) inlet: Inlet,
    pub(crate) threads: usize,
}

impl ccrt_receivers::RouterHandle for Door {
    fn submit(&self, submission: Submission) -> bool {
        let sent = self.inlet.0.try_send(Event::Received(self.name.clone(), submission));
        !matches!(sent, Err(TrySendError::Disconnected(_)))
    }

    fn threads(&self) -> usize {
        self.threads
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        // This may be the router's own thread, or the network's, so it must not wait.
        if let Err(TrySendError::Full(event)) = self.inlet.0.try_send(Event::ReceiverEnded(self.name.clone())) {
            let inlet = self.inlet.clone();
            let _ = std::thread::Builder::new().spawn(move || inlet.send(event));
        }
    }
}
