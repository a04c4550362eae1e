//! The error of a collector's round, and a way to carry on after one.
//!
//! A round is one call of a collector.

use std::fmt::Display;
use std::path::Path;

/// The reason why a collector's round is empty or incomplete, as a message for the operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CollectError(pub String);

impl CollectError {
    pub(crate) fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }

    /// Returns the error `SUBJECT: CAUSE`, where the subject is a device, a program or the like.
    pub(crate) fn about(subject: impl Display, cause: impl Display) -> Self {
        Self(format!("{subject}: {cause}"))
    }

    /// Returns the error `PATH: CAUSE`.
    pub(crate) fn in_file(path: &Path, cause: impl Display) -> Self {
        Self::about(path.display(), cause)
    }
}

/// A holder for the first error of a round. It lets a collector go on to its other devices after one has failed, and
/// return that error at the end.
#[derive(Default)]
pub(crate) struct FirstFailure(Option<CollectError>);

impl FirstFailure {
    /// Keeps `error`, unless an earlier step has failed.
    pub(crate) fn record(&mut self, error: CollectError) {
        self.0.get_or_insert(error);
    }

    /// Returns the value of a step that succeeded. Records the error of a step that failed, and returns `None`.
    pub(crate) fn check<T>(&mut self, result: Result<T, CollectError>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(error) => {
                self.record(error);
                None
            }
        }
    }

    /// Returns the first failure, or `Ok` if no step has failed.
    pub(crate) fn into_result(self) -> Result<(), CollectError> {
        match self.0 {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }
}
