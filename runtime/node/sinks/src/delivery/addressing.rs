//! Decides which sinks get a message that is *addressed*: one whose meta entry `ccrt.notify` lists names of sinks.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use ccrt_message::{NOTIFY_META_KEY, Series, SeriesId, SeriesMap, SeriesTable};
use ccrt_system::lock;

/// The most unknown names that are logged for one configuration. Senders can make up any number.
const MAX_LOGGED_NAMES: usize = 100;

/// The names of all of an agent's sinks, which its sinks share to recognise a name that none of them has.
#[derive(Debug, Default)]
pub struct SinkNames {
    names: Vec<String>,
    logged_unknown_names: Mutex<BTreeSet<String>>,
}

impl SinkNames {
    /// Returns the list of `names`.
    pub fn new(names: Vec<String>) -> Arc<Self> {
        Arc::new(Self { names, ..Self::default() })
    }

    /// Returns true if a sink has this name, and otherwise logs it once. `message_name` is for the log.
    fn check(&self, name: &str, message_name: &str) -> bool {
        if self.names.iter().any(|known| known == name) {
            return true;
        }
        let mut logged = lock(&self.logged_unknown_names);
        if logged.len() < MAX_LOGGED_NAMES && logged.insert(format!("{name:.100}")) {
            let choices: Vec<_> = self.names.iter().map(|known| (known, ())).collect();
            let reason = ccrt_config::choose("sink", name, &choices).err().unwrap_or_default();
            tracing::error!("the message {message_name:.100} is addressed to an {reason}");
        }
        false
    }
}

/// What a series' address means for one sink.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct AddressDecision {
    /// Whether the series is addressed to this sink.
    pub(super) names_this_sink: bool,
    /// Whether the address has a name that no sink has, or no name at all.
    pub(super) has_unknown_name: bool,
}

/// One sink's decisions about addresses. Each is made once for all hosts of a series.
pub(super) struct SinkAddressing {
    sink_name: String,
    all_names: Arc<SinkNames>,
    /// The decision for each template. `None` means that it hasn't been made yet.
    decisions: SeriesMap<Option<AddressDecision>>,
}

impl SinkAddressing {
    pub(super) fn new(sink_name: String, all_names: Arc<SinkNames>) -> Self {
        Self { sink_name, all_names, decisions: SeriesMap::default() }
    }

    /// Returns the same sink's addressing without any decisions, for another series table or other `all_names`.
    pub(super) fn renewed(&self, all_names: Option<Arc<SinkNames>>) -> Self {
        Self::new(self.sink_name.clone(), all_names.unwrap_or_else(|| Arc::clone(&self.all_names)))
    }

    #[inline]
    pub(super) fn decide(&mut self, series: SeriesId, table: &SeriesTable) -> AddressDecision {
        let decision = self.decisions.entry(table.template(series));
        *decision.get_or_insert_with(|| read_address(table.without_host(series), &self.sink_name, &self.all_names))
    }

    pub(super) fn retire(&mut self, series: &[SeriesId]) {
        for &id in series {
            self.decisions.take(id);
        }
    }
}

#[cold]
fn read_address(series: &Series, sink_name: &str, all_names: &SinkNames) -> AddressDecision {
    let mut decision = AddressDecision::default();
    let Some(address) = series.meta_value(NOTIFY_META_KEY) else { return decision };

    let mut names: Vec<_> = address.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
    if names.is_empty() {
        names.push(address);
    }
    for name in names {
        decision.names_this_sink |= name == sink_name;
        decision.has_unknown_name |= !all_names.check(name, series.name());
    }
    decision
}
