//! The health and the counters of an agent's parts. The collector `self`, `runtime top` and `/metrics` show these.
//!
//! A *part* is a collector, a receiver, the router, a sink, a table or a *guest* (a running WebAssembly module).

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The names of the counts that can fall. All others only grow.
const GAUGES: [&str; 9] =
    ["backlog", "memory_bytes", "queue_bytes", "queued", "rows", "series", "spool_bytes", "spooled", "version"];

/// The start of the name of each count that a guest keeps itself.
pub const OWN_COUNTER_PREFIX: &str = "counter_";

/// A snapshot of the health and the counters of all parts of an agent.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AgentStatus {
    /// The time of the snapshot, in nanoseconds since 1970.
    pub time: i64,
    /// The status of each collector, receiver, guest, sink and table, and of the router.
    pub parts: Vec<PartStatus>,
}

/// The kinds of part that an agent has, in the order in which messages pass them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PartKind {
    /// An entry of the configuration section `collectors`.
    Collector,
    /// An entry of the configuration section `receivers`.
    Receiver,
    /// The agent's one router.
    Router,
    /// An instance of a module or of a built-in guest.
    Guest,
    /// An entry of the configuration section `sinks`.
    Sink,
    /// A table that rules and guests read.
    Table,
}

impl fmt::Display for PartKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

/// The health and the counters of one part of an agent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartStatus {
    /// The kind of the part.
    pub kind: PartKind,
    /// The part's key in the configuration. A guest is called `MODULE@PLACE`.
    pub name: String,
    /// The reason why the part fails at present. `None` means that it is healthy.
    pub failure: Option<String>,
    /// The part's counters by name. The one called `time` is in nanoseconds.
    pub counts: BTreeMap<String, u64>,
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

    /// Adds the counts of the same part's replica on a worker thread, and its failure unless this part has one.
    pub fn add(&mut self, replica: &Self) {
        for (key, count) in &replica.counts {
            let sum = self.counts.entry(key.clone()).or_default();
            *sum = sum.saturating_add(*count);
        }
        if self.failure.is_none() {
            self.failure = replica.failure.clone();
        }
    }

    /// Returns the counter `key`, or 0 if the part has none of that name.
    pub fn count(&self, key: &str) -> u64 {
        self.counts.get(key).copied().unwrap_or(0)
    }

    /// Returns `(name, value, is_gauge)` for the gauge `up`, which is 1 for a healthy part, and for each counter.
    pub fn readings(&self) -> impl Iterator<Item = (&str, u64, bool)> {
        let up = ("up", u64::from(self.failure.is_none()), true);
        let counts = self.counts.iter().map(|(key, &count)| (key.as_str(), count, GAUGES.contains(&key.as_str())));
        std::iter::once(up).chain(counts)
    }
}
