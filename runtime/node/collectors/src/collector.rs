//! The interfaces through which a collector is made and run.
//!
//! A round is one call of a collector.

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::ConfigError;
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use crate::error::CollectError;
use crate::round::CollectorRound;

/// A source of messages that the agent calls periodically. Each call is a round.
pub trait Collector: Send {
    /// Adds the current readings to `round`. Messages that were added before a failure are still sent.
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError>;

    /// Checks that the collector can work on this node, without changing anything on the node.
    fn probe(&mut self) -> Result<(), CollectError> {
        self.collect(&mut CollectorRound::now())
    }

    /// Opens and keeps the resources that need root. The agent calls this before it drops its privileges.
    ///
    /// A failure isn't reported here, because each round tries again and reports it.
    fn open(&mut self) {}

    /// Returns `true` if other collectors must pause during this collector's round, because it would measure them.
    fn is_exclusive(&self) -> bool {
        false
    }

    /// Sets how long a measurement lasts, for a collector that measures over a span of time.
    fn set_duration(&mut self, _duration: Duration) {}
}

/// The options of one native (built-in) collector, as written in the configuration file.
///
/// The doc comments of an implementing struct become descriptions in the JSON Schema, so they address the operator.
pub(crate) trait NativeCollectorConfig: DeserializeOwned + JsonSchema {
    /// Makes the collector for `host`, without touching the node.
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError>;
}
