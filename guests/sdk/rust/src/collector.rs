//! Collectors.

use crate::bindings::collect::exports::ccrt::guest::collect;
use crate::export::{Export, with_guest};
use crate::{Guest, Results};

/// Reads a source, through the capabilities that the operator has granted.
pub trait Collector: Guest {
    /// Called once per period. What was added to `results` counts even after an error, which the
    /// host logs when it begins or changes.
    fn collect(&mut self, results: &mut Results) -> Result<(), Box<dyn std::error::Error>>;
}

impl<G: Collector> collect::Guest for Export<G> {
    fn collect(time: i64) -> collect::Round {
        let mut results = Results::new(time);
        let failure = with_guest(|guest: &mut G| guest.collect(&mut results)).err();
        let describe = |error: Box<dyn std::error::Error>| {
            error.downcast::<crate::Error>().map_or_else(|other| other.to_string(), |ours| ours.message)
        };
        collect::Round { results: results.all, failure: failure.map(describe), baseline: results.baseline }
    }
}
