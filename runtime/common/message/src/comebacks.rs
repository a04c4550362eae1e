//! Tells a flood of new series from a working set that is larger than the table.

use std::collections::HashSet;

/// One series in this many is watched.
const SAMPLE: u32 = 64;

/// Watches a sample of the forgotten series, by their hashes.
#[derive(Debug)]
pub(crate) struct GhostList {
    /// The newer and the older half.
    forgotten: [HashSet<u32>; 2],
    half: usize,
    entered: usize,
    returned: usize,
}

impl GhostList {
    /// Notices a series that returns before `horizon` others are forgotten.
    pub(crate) fn within(horizon: usize) -> Self {
        Self { forgotten: Default::default(), half: horizon / SAMPLE as usize, entered: 0, returned: 0 }
    }

    pub(crate) fn note_forgotten(&mut self, hash: u32) {
        if hash.is_multiple_of(SAMPLE) {
            if self.forgotten[0].len() >= self.half {
                self.forgotten.swap(0, 1);
                self.forgotten[0].clear();
            }
            self.forgotten[0].insert(hash);
        }
    }

    pub(crate) fn note_entered(&mut self, hash: u32) {
        if hash.is_multiple_of(SAMPLE) {
            self.entered += 1;
            self.returned += usize::from(self.forgotten.iter().any(|half| half.contains(&hash)));
        }
    }

    /// Whether over a quarter of the series that have entered since the previous call were known before.
    pub(crate) fn are_frequent(&mut self) -> bool {
        4 * std::mem::take(&mut self.returned) > std::mem::take(&mut self.entered)
    }
}
