//! The request to watch the messages at one stage of an agent.

use serde::{Deserialize, Serialize};

/// Which messages to show.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TapRequest {
    /// `router`, `receiver.NAME` or `sink.NAME`, or one of their modules as `MODULE@PLACE`.
    pub stage: String,
    /// Whether to show what goes in, rather than what comes out.
    pub before: bool,
    /// Globs, of which the name must match one, if there are any.
    pub names: Vec<String>,
    /// Keys of tags, each with a glob that its value must match.
    pub tags: Vec<(String, String)>,
}
