//! The record of a deployment's uploads, which is stored as `record.json`.
//!
//! A *deployment* holds the versions of one WebAssembly module, and a *release* is an uploaded version. A fleet's
//! *order* is a numbered message that tells a group of agents which releases to run.

use ccrt_api::{RejectedRelease, Release, ReleaseRecord};
use serde::{Deserialize, Serialize};

/// The version of the record's format.
pub(crate) const FORMAT: u32 = 1;

/// The number of releases in the history: the active one, and those that rollbacks can reach.
const KEPT_RELEASES: usize = 5;

/// The content of `record.json`: the part of a deployment that outlasts a restart. The field names must not change,
/// because existing files use them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct DeploymentRecord {
    /// The version of the file's format, which is set to [`FORMAT`] on writing.
    pub(crate) format: u32,
    /// The uploads, the oldest first. The last one is active. If there is none, the configured module is.
    pub(crate) history: Vec<ReleaseRecord>,
    /// The upload that runs on a copy of the traffic, if there is one.
    pub(crate) shadow: Option<ReleaseRecord>,
    /// The time until which the active release is rolled back if it keeps failing, in seconds since 1970.
    /// `None` means that it isn't on probation.
    pub(crate) probation_until: Option<i64>,
    /// The latest release, if this node has refused it or rolled it back by itself.
    pub(crate) rejected: Option<RejectedRelease>,
    /// The highest version that was ever accepted, so that nobody can replay an older signed upload.
    pub(crate) highest_version: u64,
    /// The sequence number of the latest fleet order that this node has carried out. 0 means none.
    pub(crate) order: u64,
}

impl DeploymentRecord {
    /// Returns the active upload, or `None` if the configured module is active.
    pub(crate) fn active(&self) -> Option<&Release> {
        self.history.last().map(|entry| &entry.release)
    }

    /// Returns the upload that runs as a shadow, if there is one.
    pub(crate) fn shadow_release(&self) -> Option<&Release> {
        self.shadow.as_ref().map(|entry| &entry.release)
    }

    /// Makes `entry` the active upload, on probation until a time in seconds since 1970.
    pub(crate) fn activate(&mut self, entry: ReleaseRecord, probation_until: i64) {
        self.shadow.take_if(|shadow| shadow.release == entry.release);
        self.highest_version = self.highest_version.max(entry.release.version);
        self.history.push(entry);
        self.history.drain(..self.history.len().saturating_sub(KEPT_RELEASES));
        self.probation_until = Some(probation_until);
        self.rejected = None;
    }

    /// Returns every release whose code has to be kept: the history and the shadow.
    pub(crate) fn releases(&self) -> impl Iterator<Item = &Release> {
        self.history.iter().chain(&self.shadow).map(|entry| &entry.release)
    }
}
