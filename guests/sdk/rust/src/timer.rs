//! The trait for processors that give results when no message comes, and its connection to the export `timer`.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it.

use std::time::Duration;

use crate::bindings::ccrt::guest::types;
use crate::bindings::timer::exports::ccrt::guest::timer;
use crate::export::{Export, with_guest};
use crate::{Guest, Results};

/// The trait for a processor that holds results back, or that has to notice silence. [`Results::time`] is the present
/// time in both calls.
pub trait Timer: Guest {
    /// Returns the time between two calls of [`tick`](Self::tick), or `None` for no such calls.
    fn period(&self) -> Option<Duration> {
        None
    }

    /// Adds the results that are due. It is called soon after the clock has reached a multiple of the period.
    fn tick(&mut self, _results: &mut Results) {}

    /// Adds all that the guest still holds back. It is called after the last message: at a stop, and before a reload or
    /// an upload replaces the guest.
    fn flush(&mut self, _results: &mut Results) {}
}

impl<G: Timer> timer::Guest for Export<G> {
    fn period_ms() -> Option<u32> {
        let period = with_guest(|guest: &mut G| guest.period())?;
        Some(period.as_millis().try_into().unwrap_or(u32::MAX))
    }

    fn tick(now: i64) -> types::Results {
        let mut results = Results::new(now);
        with_guest(|guest: &mut G| guest.tick(&mut results));
        results.all
    }

    fn flush(now: i64) -> types::Results {
        let mut results = Results::new(now);
        with_guest(|guest: &mut G| guest.flush(&mut results));
        results.all
    }
}
