//! The list of receiver types, from which both receivers and their schema are made.

use std::sync::Arc;

use ccrt_config::schema::{self, SchemaFn};
use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use crate::bmc::ipmi::RawIpmiReceiverConfig;
use crate::bmc::redfish::RawRedfishReceiverConfig;
use crate::bridge::flux::RawFluxReceiverConfig;
use crate::bridge::promql::RawPromQlReceiverConfig;
use crate::bridge::remote_write::RawRemoteWriteReceiverConfig;
use crate::eecpt::RawEecptReceiverConfig;
use crate::http::RawHttpReceiverConfig;
use crate::nats;
use crate::prometheus::RawPrometheusReceiverConfig;
use crate::receiver::Receiver;
use crate::task::{RawReceiverConfig, ReceiverTask};

/// Each value of a receiver's configuration key `type`, with the way to make such a receiver.
const RECEIVER_TYPES: &[(&str, ReceiverType)] = &[
    ("eecpt", ReceiverType::of::<RawEecptReceiverConfig>("EECPTReceiver")),
    ("flux", ReceiverType::of::<RawFluxReceiverConfig>("FluxReceiver")),
    ("http", ReceiverType::of::<RawHttpReceiverConfig>("HttpReceiver")),
    ("ipmi", ReceiverType::of::<RawIpmiReceiverConfig>("IPMIReceiver")),
    ("nats", ReceiverType { source_prefix: "NatsReceiver", configure: nats::configure, schema: nats::schema }),
    ("prometheus", ReceiverType::of::<RawPrometheusReceiverConfig>("PrometheusReceiver")),
    ("prometheus_remote_write", ReceiverType::of::<RawRemoteWriteReceiverConfig>("PrometheusRemoteWriteReceiver")),
    ("promql", ReceiverType::of::<RawPromQlReceiverConfig>("PromQLReceiver")),
    ("redfish", ReceiverType::of::<RawRedfishReceiverConfig>("RedfishReceiver")),
];

/// A function that makes a receiver of one type from its entry in the configuration. It leaves the keys that all types
/// have unread.
type ReceiverConstructor = fn(&mut ObjectReader<'_>) -> Result<Box<dyn ReceiverTask>, ConfigError>;

/// One type of receiver, such as `http`: the way to make such a receiver, and to describe its options.
struct ReceiverType {
    /// The start of the meta `source` of the receiver's messages. The receiver's name follows in parentheses.
    source_prefix: &'static str,
    configure: ReceiverConstructor,
    /// The function that returns the schema of the keys that `configure` reads.
    schema: SchemaFn,
}

impl ReceiverType {
    /// Returns the entry for a type whose options are the struct `K`.
    const fn of<K: RawReceiverConfig>(source_prefix: &'static str) -> Self {
        Self { source_prefix, configure: read_task::<K>, schema: schema::of::<K> }
    }
}

fn read_task<K: RawReceiverConfig>(options: &mut ObjectReader<'_>) -> Result<Box<dyn ReceiverTask>, ConfigError> {
    options.read::<K>()?.into_task()
}

/// The options that every receiver has, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawCommonReceiverConfig {
    /// If true, data is confirmed to its sender only once every sink has delivered or synced it. The default is false.
    #[serde(default)]
    durable: bool,
    /// Rules for this receiver's messages, which run before the router's.
    #[expect(dead_code, reason = "the router reads the rules from the entry")]
    process_messages: Option<ConfigNode>,
}

/// Reads the entry of `receivers` whose key is `name`. This opens no socket and starts no task.
pub fn configure(name: &str, entry: &ConfigNode) -> Result<Receiver, ConfigError> {
    let mut options = entry.object_reader()?;
    let receiver_type = options.choice("type", "receiver type", RECEIVER_TYPES)?;
    let task = (receiver_type.configure)(&mut options)?;
    let common: RawCommonReceiverConfig = options.read()?;
    options.finish();

    Ok(Receiver {
        name: name.to_owned(),
        entry: entry.clone(),
        task,
        is_durable: common.durable,
        meta_source: format!("{}({name})", receiver_type.source_prefix),
        health: Arc::default(),
    })
}

/// Returns the schema of one entry of `receivers`. It allows any value for `process_messages`.
pub fn schema(generator: &mut SchemaGenerator) -> Schema {
    let mut variants = Vec::new();
    for (name, receiver_type) in RECEIVER_TYPES {
        variants.push((*name, (receiver_type.schema)(generator)));
    }
    schema::all_of([schema::tagged_by("type", variants), schema::of::<RawCommonReceiverConfig>(generator)])
}
