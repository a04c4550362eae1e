//! Tells a flood of new series from a working set that is larger than the series table.
//!
//! In both cases the table keeps *retiring* (evicting) series. Only in the second do the retired series return, and
//! only then is a larger table of any use. As in caches, a *ghost list* remembers evicted keys without their data.

use std::collections::HashSet;

/// One series in this many is tracked. The hash decides, so a given series is either always tracked or never.
const SAMPLE_RATIO: u32 = 64;

/// A record of recently retired series, from which the series table decides whether to grow.
///
/// It keeps the hashes of a sample of those series, and counts how many of them return.
#[derive(Debug)]
pub(crate) struct GhostList {
    /// The most recently retired hashes. When this set is full, it replaces `older`.
    newer: HashSet<u32>,
    /// The hashes that were retired before those in `newer`.
    older: HashSet<u32>,
    /// The number of hashes at which `newer` is full.
    set_capacity: usize,
    /// The number of tracked series that the table has inserted since the counts were last reset.
    inserted: usize,
    /// The number of series among `inserted` that had been retired before.
    returned: usize,
}

impl GhostList {
    /// Returns a list that notices a series that returns before `horizon` other series are retired.
    pub(crate) fn new(horizon: usize) -> Self {
        Self {
            newer: HashSet::new(),
            older: HashSet::new(),
            set_capacity: horizon / SAMPLE_RATIO as usize,
            inserted: 0,
            returned: 0,
        }
    }

    /// Records that the table has retired the series with this hash.
    pub(crate) fn record_retired(&mut self, hash: u32) {
        if !hash.is_multiple_of(SAMPLE_RATIO) {
            return;
        }
        if self.newer.len() >= self.set_capacity {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(hash);
    }

    /// Records that the table has inserted the series with this hash.
    pub(crate) fn record_inserted(&mut self, hash: u32) {
        if !hash.is_multiple_of(SAMPLE_RATIO) {
            return;
        }
        self.inserted += 1;
        if self.newer.contains(&hash) || self.older.contains(&hash) {
            self.returned += 1;
        }
    }

    /// Returns `true` if over a quarter of the series inserted since the previous call had been retired before.
    /// Resets the counts.
    pub(crate) fn many_have_returned(&mut self) -> bool {
        let returned = std::mem::take(&mut self.returned);
        let inserted = std::mem::take(&mut self.inserted);
        4 * returned > inserted
    }
}
