//! Logs a failure when it begins and when it ends, rather than at every attempt.

use std::fmt::Display;

/// A change in whether or why a repeated operation fails. [`FailureLog::record`] returns it, so that the caller logs
/// only changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureChange<'a, E> {
    /// The attempt has failed, and the one before had worked.
    Began(&'a E),
    /// The attempt has failed for another reason than the one before.
    Changed(&'a E),
    /// The attempt has worked, and the one before had failed.
    Ended,
}

/// A tracker of an operation that is tried again and again, which logs only when a failure begins, changes or ends.
#[derive(Clone, Debug)]
pub struct FailureLog<E = String> {
    /// The reason of the latest attempt's failure. `None` means that the attempt has worked.
    current: Option<E>,
    failures_in_a_row: u32,
}

impl<E> Default for FailureLog<E> {
    fn default() -> Self {
        Self { current: None, failures_in_a_row: 0 }
    }
}

impl<E: PartialEq> FailureLog<E> {
    /// Records an attempt, which has worked if `failure` is `None`, and logs any change under `subject`.
    ///
    /// The lines are the warning "SUBJECT: REASON" and the information "SUBJECT: works again".
    pub fn report(&mut self, subject: impl Display, failure: Option<E>)
    where
        E: Display,
    {
        match self.record(failure) {
            Some(FailureChange::Began(reason) | FailureChange::Changed(reason)) => {
                tracing::warn!("{subject}: {reason}")
            }
            Some(FailureChange::Ended) => tracing::info!("{subject}: works again"),
            None => {}
        }
    }

    /// Records an attempt for a caller that words the log's lines itself. `None` means that nothing has changed.
    pub fn record(&mut self, failure: Option<E>) -> Option<FailureChange<'_, E>> {
        self.failures_in_a_row = if failure.is_some() { self.failures_in_a_row.saturating_add(1) } else { 0 };
        let previous = std::mem::replace(&mut self.current, failure);
        match (previous, &self.current) {
            (None, Some(reason)) => Some(FailureChange::Began(reason)),
            (Some(previous), Some(reason)) if previous != *reason => Some(FailureChange::Changed(reason)),
            (Some(_), None) => Some(FailureChange::Ended),
            _ => None,
        }
    }

    /// Returns why the latest attempt has failed, or `None` if it has worked.
    pub fn current(&self) -> Option<&E> {
        self.current.as_ref()
    }

    /// Returns the number of failed attempts since the last one that has worked.
    pub fn failures_in_a_row(&self) -> u32 {
        self.failures_in_a_row
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_changes_are_reported() {
        let mut log = FailureLog::default();
        assert_eq!(log.record(None), None);
        assert_eq!(log.record(Some("refused")), Some(FailureChange::Began(&"refused")));
        assert_eq!(log.record(Some("refused")), None);
        assert_eq!(log.record(Some("timeout")), Some(FailureChange::Changed(&"timeout")));
        assert_eq!((log.current(), log.failures_in_a_row()), (Some(&"timeout"), 3));
        assert_eq!(log.record(None), Some(FailureChange::Ended));
        assert_eq!((log.current(), log.failures_in_a_row()), (None, 0));
    }
}
