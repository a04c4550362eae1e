//! What an agent reports about one of its modules.

use serde::{Deserialize, Serialize};

use crate::release::Release;

/// What a slot holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ModuleStatus {
    /// Its key in `modules`.
    pub name: String,
    /// The digest of the module of its `path`.
    pub configured: Option<String>,
    /// The upload that runs in its stead.
    pub active: Option<ReleaseRecord>,
    /// Those that rollbacks lead to, the oldest first.
    pub earlier: Vec<ReleaseRecord>,
    /// Whether the active one would be rolled back if it kept failing.
    pub is_on_probation: bool,
    /// The latest release, if this node has given it up.
    pub rejected: Option<RejectedRelease>,
    /// The upload that runs on a copy of the traffic, and what it has done.
    pub shadow: Option<(ReleaseRecord, ShadowReport)>,
    /// The latest of the fleet's orders that this node has carried out.
    pub order: u64,
}

/// A release, and who brought it when.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReleaseRecord {
    /// The release.
    pub release: Release,
    /// Who uploaded it.
    pub by: String,
    /// When, in seconds since 1970.
    pub time: i64,
}

/// A release that this node has given up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RejectedRelease {
    /// The release.
    pub release: Release,
    /// What went wrong.
    pub reason: String,
}

/// How a candidate's results differ from those of the active version.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ShadowReport {
    /// Messages that both have had.
    pub compared: u64,
    /// Those that came while the candidate was behind.
    pub missed: u64,
    /// Results that it would drop.
    pub dropped: u64,
    /// Results that it would change.
    pub changed: u64,
    /// Results that it would add.
    pub added: u64,
    /// Messages that it failed on.
    pub failed: u64,
    /// Its time on the compared messages, in nanoseconds.
    pub busy: u64,
    /// The active version's.
    pub active_busy: u64,
    /// Its memory, in bytes.
    pub memory: u64,
    /// Why it doesn't run.
    pub failure: Option<String>,
    /// Some of the differences.
    pub examples: Vec<ShadowDifference>,
}

/// One difference, in line protocol with meta as tags.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShadowDifference {
    /// The active version's result, unless the candidate adds one.
    pub active: Option<String>,
    /// The candidate's, unless it drops this one.
    pub candidate: Option<String>,
}
