//! Defines what a type of sink makes of its options: a transport, a form of lines, and defaults for delivery.
//!
//! A transport is the part of a sink that talks to its destination. Meta entries are a message's key-value pairs that,
//! unlike tags, aren't normally sent.

use ccrt_config::ConfigError;
use ccrt_message::line_protocol::{MetaAsTags, Precision, WriteOptions};
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::policy::DeliveryDefaults;
use crate::transport::{META_PREFIX, SinkTransport};

/// The options of one built-in type of sink, as written in the configuration file. Those that all sinks have are read
/// separately.
pub(crate) trait RawBuiltinSinkConfig: DeserializeOwned + JsonSchema {
    /// Checks the options and makes the transport, which opens nothing yet.
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError>;
}

/// The option that chooses the meta entries that a sink sends as tags, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawMetaAsTagsConfig {
    /// The keys of the meta entries that are sent as tags. By default there are none.
    #[serde(default)]
    pub(crate) meta_as_tags: Vec<String>,
}

/// The checked form of a [`RawBuiltinSinkConfig`]: the transport, the form of lines that it needs, and its type's
/// defaults for batching and retrying.
pub(crate) struct ConfiguredTransport {
    pub(crate) transport: Box<dyn SinkTransport>,
    /// The form of the lines that the transport is given.
    pub(crate) line_options: WriteOptions,
    pub(crate) defaults: DeliveryDefaults,
}

impl ConfiguredTransport {
    /// Wraps a transport that sends its lines as they are. The lines have `precision`, and the tags that `meta` adds.
    pub(crate) fn for_line_protocol(
        transport: impl SinkTransport + 'static,
        precision: Precision,
        meta: RawMetaAsTagsConfig,
        defaults: DeliveryDefaults,
    ) -> Self {
        let line_options = WriteOptions { precision, meta: MetaAsTags::Keys(meta.meta_as_tags) };
        Self { transport: Box::new(transport), line_options, defaults }
    }

    /// Wraps a transport that reads its lines back with a `BatchDecoder`. The lines keep nanoseconds and all meta.
    pub(crate) fn for_decoded_messages(transport: impl SinkTransport + 'static, defaults: DeliveryDefaults) -> Self {
        let line_options =
            WriteOptions { precision: Precision::Nanoseconds, meta: MetaAsTags::Prefixed(META_PREFIX.into()) };
        Self { transport: Box::new(transport), line_options, defaults }
    }
}
