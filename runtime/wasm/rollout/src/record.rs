//! What lasts of a slot.

use ccrt_api::{RejectedRelease, Release, ReleaseRecord};
use serde::{Deserialize, Serialize};

pub(crate) const FORMAT: u32 = 1;

/// The active release, and those that rollbacks can reach.
const KEPT_RELEASES: usize = 5;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Record {
    pub(crate) format: u32,
    /// The last is active. Without any, the configured module is.
    pub(crate) history: Vec<ReleaseRecord>,
    pub(crate) shadow: Option<ReleaseRecord>,
    /// Until when the active release is rolled back if it keeps failing, in seconds since 1970.
    pub(crate) probation_until: Option<i64>,
    pub(crate) rejected: Option<RejectedRelease>,
    /// Of all that were ever accepted, so that none can be replayed.
    pub(crate) highest_version: u64,
    /// The latest of the fleet's orders that this node has carried out.
    pub(crate) order: u64,
}

impl Record {
    pub(crate) fn active(&self) -> Option<&Release> {
        self.history.last().map(|entry| &entry.release)
    }

    pub(crate) fn activate(&mut self, entry: ReleaseRecord, probation_until: i64) {
        self.shadow.take_if(|shadow| shadow.release == entry.release);
        self.highest_version = self.highest_version.max(entry.release.version);
        self.history.push(entry);
        self.history.drain(..self.history.len().saturating_sub(KEPT_RELEASES));
        self.probation_until = Some(probation_until);
        self.rejected = None;
    }

    pub(crate) fn releases(&self) -> impl Iterator<Item = &Release> {
        self.history.iter().chain(&self.shadow).map(|entry| &entry.release)
    }
}
