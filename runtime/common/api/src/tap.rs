//! The request to watch the messages at one stage of an agent.

use serde::{Deserialize, Serialize};

/// A request to an agent for a live copy of some of its messages, which `runtime tap` shows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TapRequest {
    /// The stage: `router`, `receiver.NAME` or `sink.NAME`, or one of their modules as `MODULE@PLACE`.
    pub stage: String,
    /// True for the messages that enter the stage, and false for those that leave it.
    pub before: bool,
    /// Globs, one of which a message's name must match. With none, any name will do.
    pub names: Vec<String>,
    /// The keys of tags that a message must have, each with a glob that the tag's value must match.
    pub tags: Vec<(String, String)>,
}
