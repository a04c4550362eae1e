//! The samples that the host keeps for an aggregator until their interval or window ends.

/// One sample of a series that the aggregator has selected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct HeldSample {
    /// The series' index among the selected ones.
    pub(super) index: u32,
    pub(super) time: i64,
    /// The 64 bits of the value, in the type of the series.
    pub(super) bits: u64,
}

/// The samples of one interval or window.
#[derive(Default)]
pub(super) struct IntervalSamples {
    pub(super) samples: Vec<HeldSample>,
    /// The reason why samples are missing. `None` means that the interval is complete.
    pub(super) incomplete_reason: Option<String>,
}

impl IntervalSamples {
    pub(super) fn clear(&mut self) {
        self.samples.clear();
        self.incomplete_reason = None;
    }

    /// Notes that a sample is missing because the aggregator holds `max_samples` already.
    #[cold]
    pub(super) fn mark_too_large(&mut self, max_samples: usize) {
        self.incomplete_reason.get_or_insert_with(|| format!("it has more than {max_samples} samples (limits.memory)"));
    }

    /// Sorts the samples by time, and keeps only the last to arrive of those with the same series and time. A sender
    /// repeats a request whose answer it hasn't got, and a database would keep one of the two as well.
    pub(super) fn sort_and_remove_repeats(&mut self) {
        self.samples.reverse();
        self.samples.sort_by_key(|sample| (sample.time, sample.index));
        self.samples.dedup_by_key(|sample| (sample.time, sample.index));
    }
}
