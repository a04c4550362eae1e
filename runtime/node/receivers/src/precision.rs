//! The configuration key `precision` of the receivers that take line protocol.

use ccrt_config::{NonEmpty, Parsed};
use ccrt_message::line_protocol::Precision;
use schemars::JsonSchema;
use serde::Deserialize;

/// The option for the unit of timestamps in received line protocol, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawReceivedPrecisionConfig {
    /// The unit of the timestamps: s, ms, us or ns. By default their magnitude tells the unit.
    #[serde(default)]
    precision: NonEmpty<Parsed<Precision>>,
}

impl RawReceivedPrecisionConfig {
    /// Returns the unit of the timestamps, or `None` if the option isn't set.
    pub(crate) fn get(self) -> Option<Precision> {
        self.precision.0.map(|Parsed(precision)| precision)
    }
}
