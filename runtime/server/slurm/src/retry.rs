//! Paces and logs the operations that the adapter retries until they work.

use std::collections::HashMap;
use std::time::Duration;

use ccrt_system::{FailureChange, FailureLog};

const FIRST_RETRY_DELAY: Duration = Duration::from_millis(500);

/// Returns the wait before the next attempt. It doubles with each consecutive failure, up to `longest`.
pub(crate) fn retry_delay(consecutive_failures: u32, longest: Duration) -> Duration {
    let growth_factor = 2;
    ccrt_system::backoff(consecutive_failures, FIRST_RETRY_DELAY, growth_factor, longest)
}

/// A logger for one retried operation, which warns when the operation starts to fail and when it recovers.
///
/// Its warnings read "can't OPERATION" and "can OPERATION again".
pub(crate) struct RetryLog {
    /// A verb phrase, such as "list the clusters".
    operation: String,
    failures: FailureLog,
}

impl RetryLog {
    pub(crate) fn new(operation: impl Into<String>) -> Self {
        Self { operation: operation.into(), failures: FailureLog::default() }
    }

    /// Records an attempt, and returns its value if it has succeeded.
    pub(crate) fn observe<T>(&mut self, result: Result<T, String>) -> Option<T> {
        match result {
            Ok(value) => {
                self.succeeded();
                Some(value)
            }
            Err(reason) => {
                self.failed(reason);
                None
            }
        }
    }

    /// Records a success, and logs it if the previous attempt had failed.
    pub(crate) fn succeeded(&mut self) {
        if let Some(FailureChange::Ended) = self.failures.record(None) {
            tracing::warn!("can {} again", self.operation);
        }
    }

    /// Records a failure, and logs it if its reason is new. Nothing is logged while the adapter stops,
    /// because stopping makes every running command fail.
    pub(crate) fn failed(&mut self, reason: String) {
        if let Some(FailureChange::Began(reason) | FailureChange::Changed(reason)) = self.failures.record(Some(reason))
            && !ccrt_system::commands_are_cancelled()
        {
            tracing::warn!("can't {}, and will keep trying: {reason}", self.operation);
        }
    }

    pub(crate) fn consecutive_failures(&self) -> u32 {
        self.failures.failures_in_a_row()
    }
}

/// A set of [`RetryLog`]s, for a caller that retries several operations. Each operation's log is created on first use.
#[derive(Default)]
pub(crate) struct RetryLogTable {
    by_operation: HashMap<String, RetryLog>,
}

impl RetryLogTable {
    /// Records an attempt at `operation`, and returns its value if it has succeeded.
    pub(crate) fn observe<T>(&mut self, operation: String, result: Result<T, String>) -> Option<T> {
        self.by_operation.entry(operation).or_insert_with_key(|operation| RetryLog::new(operation)).observe(result)
    }
}
