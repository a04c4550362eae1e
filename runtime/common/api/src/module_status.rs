//! The status that an agent reports for one of its WebAssembly modules.
//!
//! A *release* is an uploaded version of a module. A *shadow* is a release that runs on a copy of the traffic, with
//! no effect. A *fleet order* is an operator's instruction to many nodes, which says what each should run.

use serde::{Deserialize, Serialize};

use crate::release::Release;

/// The status of one configured module on one node: which version runs, and which others the node holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ModuleStatus {
    /// The module's name in the configuration section `modules`.
    pub name: String,
    /// The digest of the file that the configuration key `path` names. `None` means that the key is absent.
    pub configured: Option<String>,
    /// The release that runs instead of that file. `None` means that the file runs.
    pub active: Option<ReleaseRecord>,
    /// The releases that rollbacks lead to, the oldest first.
    pub earlier: Vec<ReleaseRecord>,
    /// True if the active release would still be rolled back if it kept failing.
    pub is_on_probation: bool,
    /// The latest release, if this node has refused it or rolled it back by itself.
    pub rejected: Option<RejectedRelease>,
    /// The release that runs on a copy of the traffic, with its results so far. `None` means that there is none.
    pub shadow: Option<(ReleaseRecord, ShadowReport)>,
    /// The sequence number of the latest fleet order that this node has carried out. 0 means none.
    pub order: u64,
}

/// A node's record of a release that it has accepted: who uploaded the release, and when.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReleaseRecord {
    /// The release that was uploaded.
    pub release: Release,
    /// The operator who uploaded the release.
    pub by: String,
    /// The time of the upload, in seconds since 1970.
    pub time: i64,
}

/// A release that a node has refused, or has rolled back by itself. The node reports it so that the operator learns the
/// reason, and a rollout to further nodes stops.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RejectedRelease {
    /// The release that doesn't run.
    pub release: Release,
    /// The reason why the node has refused the release or rolled it back.
    pub reason: String,
}

/// A comparison of a shadow's results with the active version's, since the shadow started. An operator reads it to
/// decide whether to make the shadow active.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ShadowReport {
    /// The number of messages that both versions have processed.
    pub compared: u64,
    /// The number of messages that the shadow missed because it was behind.
    pub missed: u64,
    /// The number of the active version's results that the shadow would drop.
    pub dropped: u64,
    /// The number of the active version's results that the shadow would change.
    pub changed: u64,
    /// The number of results that only the shadow has.
    pub added: u64,
    /// The number of messages on which the shadow has failed.
    pub failed: u64,
    /// The time that the shadow took for the compared messages, in nanoseconds.
    pub busy: u64,
    /// The time that the active version took for the same messages, in nanoseconds.
    pub active_busy: u64,
    /// The shadow's memory, in bytes.
    pub memory: u64,
    /// The reason why the shadow couldn't start. `None` means that it runs.
    pub failure: Option<String>,
    /// A few examples each of dropped, changed and added results.
    pub examples: Vec<ShadowDifference>,
}

/// An example in a [`ShadowReport`] of a result on which the shadow and the active version differ. Both sides are in
/// line protocol, with the message's metadata written as tags.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShadowDifference {
    /// The active version's result. `None` means that the shadow adds a result.
    pub active: Option<String>,
    /// The shadow's result. `None` means that the shadow drops the active version's.
    pub candidate: Option<String>,
}
