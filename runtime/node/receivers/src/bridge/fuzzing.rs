//! The bridges' parsers without the network around them, for the fuzz targets.

use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::Message;
use ccrt_network::remote_write::WriteRequest;
use prost::Message as _;

use super::flux::Flux;
use super::mapping::{Metric, Tagging};
use super::promql::PromQl;
use super::queries::{Language, Steps};
use super::remote_write::Selection;

const OPTIONS: &str = r#"{"strip_domain": true, "labels": {"cpu": "type-id"},
    "metrics": {"load": {"query": "load", "scale": 8}}}"#;

/// The messages in what the receiver of this type gets from its database, unless it refuses all of it.
pub fn read_bridged(receiver: &str, body: &[u8]) -> Option<Vec<Message>> {
    let options = ConfigNode::parse("options.json", OPTIONS, &ConfigWarnings::default()).ok()?;
    let mut options = options.table().ok()?;
    let tagging = Tagging::read(&mut options, "instance").ok()?;
    let (metric, _) = Metric::read_all(options.child("metrics")?, &tagging).ok()?.pop()?;
    let steps = Steps { first: 0, last: 60_000, interval: 60_000 };
    let samples = match receiver {
        "flux" => Flux::read(body, steps, &metric, receiver).ok()?,
        "promql" => PromQl::read(body, steps, &metric, receiver).ok()?,
        "prometheus_remote_write" => Selection::All(tagging).apply(&WriteRequest::decode(body).ok()?, receiver),
        _ => return None,
    };
    Some(samples.messages)
}
