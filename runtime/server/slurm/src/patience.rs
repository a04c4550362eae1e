//! Waiting that ends with the daemon, and failures that repeat.

use std::time::Duration;

use ccrt_network::ShutdownSignal;
use tokio::runtime::Runtime;

const FIRST_DELAY: Duration = Duration::from_millis(500);

/// Lets a thread wait for as long as the daemon runs.
#[derive(Clone)]
pub(crate) struct Waiter {
    pub(crate) runtime: &'static Runtime,
    pub(crate) stop: ShutdownSignal,
}

impl Waiter {
    /// Nothing once the daemon stops.
    pub(crate) fn wait<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.runtime.block_on(self.stop.unless_requested(work))
    }

    /// Nothing once the daemon stops.
    pub(crate) fn sleep(&self, time: Duration) -> Option<()> {
        self.wait(async { tokio::time::sleep(time).await })
    }
}

/// How long to wait after so many failures in a row.
pub(crate) fn backoff(failures: u32, longest: Duration) -> Duration {
    ccrt_system::backoff(failures, FIRST_DELAY, 2, longest)
}

/// Something that is tried again and again. A failure is logged when it is new, and so is the recovery.
pub(crate) struct Trouble {
    what: String,
    reason: Option<String>,
    pub(crate) failures: u32,
}

impl Trouble {
    /// `what` continues "can't".
    pub(crate) fn new(what: impl Into<String>) -> Self {
        Self { what: what.into(), reason: None, failures: 0 }
    }

    pub(crate) fn note<T>(&mut self, result: Result<T, String>) -> Option<T> {
        match &result {
            Ok(_) if self.reason.is_some() => tracing::warn!("can {} again", self.what),
            Err(reason) if self.reason.as_ref() != Some(reason) && !ccrt_system::commands_are_cancelled() => {
                tracing::warn!("can't {}, and will keep trying: {reason}", self.what);
            }
            _ => {}
        }
        self.failures = if result.is_ok() { 0 } else { self.failures.saturating_add(1) };
        self.reason = result.as_ref().err().cloned();
        result.ok()
    }
}
