//! Ends an aggregator's intervals and windows, which is when an uploaded version may take over.

use ccrt_message::{Message, SeriesTable};
use ccrt_sandbox::{GuestAggregator, IntervalResults};

use super::ModuleInstance;

impl ModuleInstance<GuestAggregator> {
    /// Returns the results for the interval from `start` to `end`, which are in nanoseconds since 1970.
    ///
    /// An uploaded version takes over only now, since an interval must end in the version that it began in.
    pub fn finish_interval(&mut self, start: i64, end: i64) -> Vec<Message> {
        let results = self.guest().map(|guest| guest.finish(start, end)).unwrap_or_default();
        self.report_faults();
        self.follow_deployment();
        results
    }

    /// Returns the results of the windows that close at `now`, in nanoseconds since 1970.
    ///
    /// An uploaded version then takes over, with the samples of the windows that are still open.
    pub fn close_windows(&mut self, now: i64, table: &mut SeriesTable) -> Vec<IntervalResults> {
        let results = self.guest().map(|guest| guest.close_windows(now)).unwrap_or_default();
        self.report_faults();
        if self.binding.as_ref().is_some_and(|binding| binding.is_behind()) {
            let saved = self.guest.as_mut().and_then(GuestAggregator::take_windows);
            self.follow_deployment();
            if let Some(saved) = saved
                && let Some(guest) = &mut self.guest
            {
                guest.resume_windows(&saved, table);
            }
        }
        results
    }

    /// Ends the interval in progress without results.
    pub fn discard_interval(&mut self) {
        if let Some(guest) = &mut self.guest {
            guest.discard();
        }
        self.report_faults();
        self.follow_deployment();
    }
}
