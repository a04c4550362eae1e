//! Provides the signal that ends a group of tasks.

use tokio::sync::watch;

/// A handle that stops a group of tasks: dropping it asks every task with one of its [`ShutdownSignal`]s to finish.
pub struct ShutdownTrigger(watch::Sender<()>);

/// A signal that tells a task to finish. It counts as requested once its [`ShutdownTrigger`] is dropped.
#[derive(Clone)]
pub struct ShutdownSignal(watch::Receiver<()>);

impl Default for ShutdownTrigger {
    fn default() -> Self {
        Self(watch::Sender::new(()))
    }
}

impl ShutdownTrigger {
    /// Returns a signal for a task, which is requested when this trigger is dropped.
    pub fn subscribe(&self) -> ShutdownSignal {
        ShutdownSignal(self.0.subscribe())
    }
}

impl ShutdownSignal {
    /// Waits until the task should finish.
    pub async fn requested(&self) {
        // No value is ever sent, so the wait ends only when the sender is dropped.
        let _ = self.0.clone().changed().await;
    }

    /// Returns true if the task should finish.
    pub fn is_requested(&self) -> bool {
        self.0.has_changed().is_err()
    }

    /// Runs `work` and returns its result. If the shutdown is requested first, drops `work` and returns `None`.
    pub async fn unless_requested<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.requested() => None,
            result = work => Some(result),
        }
    }
}
