//! The counters and the current failure of a receiver.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;

use ccrt_system::{FailureLog, lock};

/// The counters and the current failure of one receiver, which the receiver updates and the agent reports.
#[derive(Debug, Default)]
pub struct ReceiverHealth {
    /// The number of messages that the receiver couldn't read or use. The router counts bad lines separately.
    pub refused: AtomicU64,
    /// The number of messages that were dropped because the sinks were full and their sender can't be told to wait.
    pub lost: AtomicU64,
    /// The number of polls that were left out because the poll before hadn't ended.
    pub skipped: AtomicU64,
    pub(crate) failures: Mutex<FailureLog>,
}

impl ReceiverHealth {
    /// Returns what went wrong in the receiver's latest attempt, or `None` if that attempt has worked.
    pub fn failure(&self) -> Option<String> {
        lock(&self.failures).current().cloned()
    }
}
