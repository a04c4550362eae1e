//! The health and the counters of each part. `self`, `runtime top` and `/metrics` all show these.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The counts that can fall. All others only grow.
const GAUGES: [&str; 7] = ["memory_bytes", "queue_bytes", "queued", "series", "spool_bytes", "spooled", "version"];

/// An agent at one moment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AgentStatus {
    /// In nanoseconds since 1970.
    pub time: i64,
    /// Its parts.
    pub parts: Vec<PartStatus>,
}

/// The kinds of part, in the order that messages take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum PartKind {
    Collector,
    Receiver,
    Router,
    Guest,
    Sink,
}

/// One part of an agent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartStatus {
    /// What it is.
    pub kind: PartKind,
    /// Its key in the configuration. For a guest, `MODULE@PLACE`.
    pub name: String,
    /// What is wrong with it now.
    pub failure: Option<String>,
    /// `time` is in nanoseconds.
    pub counts: BTreeMap<String, u64>,
}

impl std::fmt::Display for PartKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl PartStatus {
    /// Makes the status of the part `name`, which is healthy if `failure` is `None`.
    pub fn new(
        kind: PartKind,
        name: &str,
        failure: Option<String>,
        counts: impl IntoIterator<Item = (&'static str, u64)>,
    ) -> Self {
        let counts = counts.into_iter().map(|(key, count)| (key.to_owned(), count)).collect();
        Self { kind, name: name.to_owned(), failure, counts }
    }

    /// Counts what a replica of it has done as its own.
    pub fn add(&mut self, replica: &Self) {
        for (key, count) in &mut self.counts {
            *count += replica.count(key);
        }
        self.failure = self.failure.take().or_else(|| replica.failure.clone());
    }

    /// One of its counts, or zero.
    pub fn count(&self, key: &str) -> u64 {
        self.counts.get(key).copied().unwrap_or(0)
    }

    /// Its health, as `up`, and its counts, each with whether it can fall.
    pub fn readings(&self) -> impl Iterator<Item = (&str, u64, bool)> {
        let counts = self.counts.iter().map(|(key, &count)| (key.as_str(), count, GAUGES.contains(&key.as_str())));
        [("up", self.failure.is_none().into(), true)].into_iter().chain(counts)
    }
}
