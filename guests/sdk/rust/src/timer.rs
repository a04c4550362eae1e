//! The trait for processors that give results when no message comes, and its connection to the export `timer`.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it.

use std::error::Error;
use std::time::Duration;

use crate::bindings::timer::exports::ccrt::guest::timer;
use crate::collector::failure_reason;
use crate::export::{Export, with_guest};
use crate::{Guest, Results};

/// The trait for a processor that holds results back, or that has to notice silence. An error is logged and
/// counted, and the results that were added before it still count.
pub trait Timer: Guest {
    /// Returns the time between two calls of [`tick`](Self::tick), or `None` for no such calls.
    fn period(&self) -> Option<Duration> {
        None
    }

    /// Adds the results that are due. It is called soon after the clock has reached a multiple of the period,
    /// which is [`Results::time`].
    fn tick(&mut self, _results: &mut Results) -> Result<(), Box<dyn Error>> {
        Ok(())
    }

    /// Adds all that the guest still holds back. It is called after the last message: at a stop, and before a reload or
    /// an upload replaces the guest.
    fn flush(&mut self, _results: &mut Results) -> Result<(), Box<dyn Error>> {
        Ok(())
    }
}

impl<G: Timer> timer::Guest for Export<G> {
    fn period_ms() -> Option<u32> {
        let period = with_guest(|guest: &mut G| guest.period())?;
        Some(period.as_millis().try_into().unwrap_or(u32::MAX))
    }

    fn tick(time: i64) -> timer::Outcome {
        let mut results = Results::new(time);
        let failure = with_guest(|guest: &mut G| guest.tick(&mut results)).err();
        timer::Outcome { results: results.all, failure: failure.map(failure_reason) }
    }

    fn flush(now: i64) -> timer::Outcome {
        let mut results = Results::new(now);
        let failure = with_guest(|guest: &mut G| guest.flush(&mut results)).err();
        timer::Outcome { results: results.all, failure: failure.map(failure_reason) }
    }
}
