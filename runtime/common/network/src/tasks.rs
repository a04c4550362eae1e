//! The runtime for sockets, and the way to end its tasks.

use std::io;
use std::sync::OnceLock;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

/// The runtime that serves sockets. It starts on first use, so an agent without any has none.
pub fn runtime() -> io::Result<&'static Runtime> {
    static RUNTIME: OnceLock<io::Result<Runtime>> = OnceLock::new();
    let build = || Builder::new_multi_thread().worker_threads(1).thread_name("network").enable_all().build();
    RUNTIME.get_or_init(build).as_ref().map_err(|error| io::Error::other(format!("can't start a thread: {error}")))
}

/// Asks tasks to finish when it is dropped.
pub struct ShutdownTrigger(watch::Sender<()>);

/// Tells a task that it should finish.
#[derive(Clone)]
pub struct ShutdownSignal(watch::Receiver<()>);

impl Default for ShutdownTrigger {
    fn default() -> Self {
        Self(watch::channel(()).0)
    }
}

impl ShutdownTrigger {
    /// The other end, for a task.
    pub fn subscribe(&self) -> ShutdownSignal {
        ShutdownSignal(self.0.subscribe())
    }
}

impl ShutdownSignal {
    /// Waits until the task should finish.
    pub async fn requested(&self) {
        // No value is ever sent, so only the end of the sender ends this.
        let _ = self.0.clone().changed().await;
    }

    /// Whether the task should finish.
    pub fn is_requested(&self) -> bool {
        self.0.has_changed().is_err()
    }

    /// The result of `work`, unless the task should finish first.
    pub async fn unless_requested<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.requested() => None,
            result = work => Some(result),
        }
    }
}
