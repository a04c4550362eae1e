//! Exposes the bridges' parsers to the fuzz targets, without the network around them.
//!
//! A bridge is a receiver that brings in another database's metrics.

use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::Message;
use ccrt_network::remote_write::WriteRequest;
use prost::Message as _;
use serde::de::DeserializeOwned;

use super::flux::FluxLanguage;
use super::metric::BridgedMetricEntries;
use super::promql::PromQlLanguage;
use super::queries::{BridgeQueryLanguage, QueryStepRange};
use super::remote_write::RemoteWriteSelection;
use super::tags::TagMapping;

const TAG_MAPPING: &str = r#"{"strip_domain": true, "labels": {"cpu": "type-id"}}"#;
const METRICS: &str = r#"{"load": {"query": "load", "scale": 8}}"#;

/// Returns the messages that a bridge of `receiver_type` reads from `body`, or `None` if it refuses the whole body.
pub fn read_bridged(receiver_type: &str, body: &[u8]) -> Option<Vec<Message>> {
    let tag_mapping = TagMapping::new(parse_options(TAG_MAPPING)?, "instance");
    let metric = parse_options::<BridgedMetricEntries>(METRICS)?.into_metrics(&tag_mapping).ok()?.pop()?;
    let steps = QueryStepRange { first_ms: 0, last_ms: 60_000, interval_ms: 60_000 };

    let samples = match receiver_type {
        "flux" => FluxLanguage::parse_reply(body, steps, &metric, receiver_type).ok()?,
        "promql" => PromQlLanguage::parse_reply(body, steps, &metric, receiver_type).ok()?,
        "prometheus_remote_write" => {
            RemoteWriteSelection::All(tag_mapping).apply(&WriteRequest::decode(body).ok()?, receiver_type)
        }
        _ => return None,
    };
    Some(samples.messages)
}

fn parse_options<T: DeserializeOwned>(json: &str) -> Option<T> {
    ConfigNode::parse("options.json", json, &ConfigWarnings::default()).ok()?.deserialize().ok()
}
