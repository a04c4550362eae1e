//! Lists the types of sink, and turns an entry of `sinks` into a sink that is ready to start.

use std::path::Path;
use std::sync::Arc;

use ccrt_config::schema::{self, SchemaFn};
use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use crate::delivery::SinkHandle;
use crate::ganglia::{RawGmetricSinkConfig, RawLibgangliaSinkConfig};
use crate::http::RawHttpSinkConfig;
use crate::influxdb::{RawInfluxAsyncSinkConfig, RawInfluxDbSinkConfig};
use crate::local::{self, LocalSinkType};
use crate::nats::RawNatsSinkConfig;
use crate::notify::{RawAlertmanagerSinkConfig, RawSmtpSinkConfig, RawWebhookSinkConfig};
use crate::policy::{DeliveryPolicy, RawDeliveryConfig};
use crate::print::RawPrintSinkConfig;
use crate::prometheus::{RawPrometheusSinkConfig, RawRemoteWriteSinkConfig};
use crate::questdb::RawQuestDbSinkConfig;
use crate::riemann::RawRiemannSinkConfig;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig};
use crate::spool_config::SpoolDefaults;
use crate::stdout::RawStdoutSinkConfig;

/// The options that every type of sink has, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawCommonSinkConfig {
    #[serde(rename = "$flatten_delivery")]
    #[schemars(flatten)]
    delivery: RawDeliveryConfig,
    /// The rules that change or drop messages for this sink alone.
    // The router reads and runs the rules. The field keeps the key from being reported as unknown.
    #[serde(rename = "process_messages")]
    _process_messages: Option<ConfigNode>,
}

/// One type of sink, such as `http`: the way to read such a sink's options, and to describe them in the schema.
#[derive(Clone)]
enum SinkType {
    /// A type of this crate. Both functions come from the struct of its options, so they can't drift apart.
    Builtin { configure: fn(&mut ObjectReader<'_>) -> Result<ConfiguredTransport, ConfigError>, schema: SchemaFn },
    /// A type that another crate has added.
    Local(Arc<dyn LocalSinkType>),
}

impl SinkType {
    /// Returns the built-in type whose options are the struct `Keys`.
    fn builtin<Keys: RawBuiltinSinkConfig>() -> Self {
        Self::Builtin { configure: |options| options.read::<Keys>()?.into_transport(), schema: schema::of::<Keys> }
    }

    /// Reads the options that only this type has.
    fn configure(&self, options: &mut ObjectReader<'_>) -> Result<ConfiguredTransport, ConfigError> {
        match self {
            Self::Builtin { configure, .. } => configure(options),
            Self::Local(sink_type) => local::configure(sink_type.as_ref(), options),
        }
    }

    /// Returns the schema of the options that only this type has.
    fn schema(&self, generator: &mut SchemaGenerator) -> Schema {
        match self {
            Self::Builtin { schema, .. } => schema(generator),
            Self::Local(sink_type) => local::schema(sink_type.as_ref(), generator),
        }
    }
}

/// The types of sink that an agent knows. The default registry has the built-in ones.
#[derive(Clone)]
pub struct SinkRegistry {
    /// Each type, with the value of the configuration key `type` that names it.
    types: Vec<(&'static str, SinkType)>,
}

impl Default for SinkRegistry {
    fn default() -> Self {
        let types = vec![
            ("alertmanager", SinkType::builtin::<RawAlertmanagerSinkConfig>()),
            ("ganglia", SinkType::builtin::<RawGmetricSinkConfig>()),
            ("http", SinkType::builtin::<RawHttpSinkConfig>()),
            ("influxasync", SinkType::builtin::<RawInfluxAsyncSinkConfig>()),
            ("influxdb", SinkType::builtin::<RawInfluxDbSinkConfig>()),
            ("libganglia", SinkType::builtin::<RawLibgangliaSinkConfig>()),
            ("nats", SinkType::builtin::<RawNatsSinkConfig>()),
            ("print", SinkType::builtin::<RawPrintSinkConfig>()),
            ("prometheus", SinkType::builtin::<RawPrometheusSinkConfig>()),
            ("prometheus_remote_write", SinkType::builtin::<RawRemoteWriteSinkConfig>()),
            ("questdb", SinkType::builtin::<RawQuestDbSinkConfig>()),
            ("riemann", SinkType::builtin::<RawRiemannSinkConfig>()),
            ("smtp", SinkType::builtin::<RawSmtpSinkConfig>()),
            ("stdout", SinkType::builtin::<RawStdoutSinkConfig>()),
            ("webhook", SinkType::builtin::<RawWebhookSinkConfig>()),
        ];
        Self { types }
    }
}

impl SinkRegistry {
    /// Adds the type `name`, whose sinks deliver within this process.
    pub fn add_local(&mut self, name: &'static str, sink_type: impl LocalSinkType + 'static) {
        self.types.push((name, SinkType::Local(Arc::new(sink_type))));
    }

    /// Reads and checks the entry `name` of `sinks`. This opens nothing.
    pub fn configure(
        &self,
        name: &str,
        entry: &ConfigNode,
        spool_defaults: &SpoolDefaults,
    ) -> Result<SinkConfig, ConfigError> {
        let mut options = entry.object_reader()?;
        let sink_type = options.choice("type", "sink type", &self.types)?;
        let configured = sink_type.configure(&mut options)?;

        let common: RawCommonSinkConfig = options.read()?;
        let policy = DeliveryPolicy::new(name, &common.delivery, configured.defaults, spool_defaults)?;
        options.finish();

        Ok(SinkConfig { name: name.to_owned(), entry: entry.clone(), configured, policy })
    }

    /// Returns the schema of one entry of `sinks`. It allows any value for `process_messages`.
    pub fn schema(&self, generator: &mut SchemaGenerator) -> Schema {
        let mut variants = Vec::new();
        for (name, sink_type) in &self.types {
            variants.push((*name, sink_type.schema(generator)));
        }
        schema::all_of([schema::tagged_by("type", variants), schema::of::<RawCommonSinkConfig>(generator)])
    }
}

/// A sink whose options have been checked, and that isn't running yet.
pub struct SinkConfig {
    name: String,
    /// The sink's entry in the configuration, to which errors point.
    entry: ConfigNode,
    configured: ConfiguredTransport,
    policy: DeliveryPolicy,
}

impl SinkConfig {
    /// Returns true if `folder` is this sink's spool, where its undelivered messages wait on disk.
    pub fn spools_to(&self, folder: &Path) -> bool {
        self.policy.spool_folder() == Some(folder)
    }

    /// Opens the sink's file or listener, which may need root. This contacts no peer.
    pub fn open(&mut self) -> Result<(), ConfigError> {
        let result = self.configured.transport.open();
        result.map_err(|error| self.entry.key_error(format!("can't open this sink: {error}")))
    }

    /// Starts to deliver, beginning with the messages that an earlier run or `predecessor` has left.
    ///
    /// `predecessor` is the running sink that a reload replaces by this one.
    pub fn start(self, predecessor: Option<SinkHandle>) -> Result<SinkHandle, ConfigError> {
        let result = SinkHandle::start(self.name, self.configured, self.policy, predecessor);
        result.map_err(|error| self.entry.key_error(format!("can't start this sink: {error}")))
    }
}
