//! The trait for collectors, and its connection to the export `collect`.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it. A round is one call of a collector.

use crate::bindings::collect::exports::ccrt::guest::collect;
use crate::export::{Export, with_guest};
use crate::{Guest, Results};

/// A guest that takes measurements periodically, from the files, commands or network addresses that its configuration
/// allows.
pub trait Collector: Guest {
    /// Runs one round, once per period. What was added to `results` counts even after an error.
    /// The host logs an error when it first occurs or its text changes.
    fn collect(&mut self, results: &mut Results) -> Result<(), Box<dyn std::error::Error>>;
}

impl<G: Collector> collect::Guest for Export<G> {
    fn collect(time: i64) -> collect::Round {
        let mut results = Results::new(time);
        let failure = with_guest(|guest: &mut G| guest.collect(&mut results)).err();
        collect::Round { results: results.all, failure: failure.map(failure_reason), baseline: results.baseline }
    }
}

/// Returns an error's text. For an error of the host, that is its message without its kind.
pub(crate) fn failure_reason(error: Box<dyn std::error::Error>) -> String {
    match error.downcast::<crate::Error>() {
        Ok(host_error) => host_error.message,
        Err(other) => other.to_string(),
    }
}
