//! The signal that wakes the service's worker threads.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use ccrt_system::lock;

/// A signal that wakes the archiver and the maintenance thread when a job has stopped, and tells them when to end.
#[derive(Default)]
pub(crate) struct WorkerSignal {
    /// True once the workers have been asked to end.
    is_stopping: Mutex<bool>,
    wakeup: Condvar,
}

impl WorkerSignal {
    /// Wakes the workers that are waiting.
    pub(crate) fn notify(&self) {
        self.wakeup.notify_all();
    }

    /// Asks the workers to end, and wakes them.
    pub(crate) fn request_stop(&self) {
        *lock(&self.is_stopping) = true;
        self.notify();
    }

    pub(crate) fn is_stopping(&self) -> bool {
        *lock(&self.is_stopping)
    }

    /// Sleeps until the next notification, for at most `timeout`. Returns at once if a stop has been requested.
    pub(crate) fn wait(&self, timeout: Duration) {
        let is_stopping = lock(&self.is_stopping);
        if !*is_stopping {
            drop(self.wakeup.wait_timeout(is_stopping, timeout).unwrap_or_else(PoisonError::into_inner));
        }
    }
}
