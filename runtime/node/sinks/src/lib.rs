//! Sinks, and the queue and spool in front of each.
//!
//! [`SinkRegistry::configure`] checks a sink's options and opens nothing. [`SinkConfig::start`] makes an [`SinkHandle`],
//! which writes batches as line protocol on the caller's thread, and delivers them on its own, so
//! that a dead sink delays no other. Queues and spools hold line protocol whatever the sink; one
//! that speaks something else converts it as it sends.

mod delivery;
mod ganglia;
mod http;
mod influxdb;
mod local;
mod nats;
mod print;
mod prometheus;
mod questdb;
mod riemann;
mod stdout;
mod transport;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};

use delivery::Policy;
pub use delivery::{DeliveryCounts, EncodedLines, SinkCapacity, SinkEncoder, SinkHandle};
pub use ganglia::{GANGLIA_COMMAND, serve_ganglia};
pub use local::{LocalSink, LocalSinkType};
use transport::Kind;
pub use transport::RefusedMessages;

type Constructor = fn(&mut ObjectReader<'_>) -> Result<Kind, ConfigError>;

const REGISTRY: [(&str, Constructor); 12] = [
    ("ganglia", ganglia::configure_gmetric),
    ("http", http::configure),
    ("influxasync", influxdb::configure_async),
    ("influxdb", influxdb::configure),
    ("libganglia", ganglia::configure_library),
    ("nats", nats::configure),
    ("print", print::configure),
    ("prometheus", prometheus::configure_endpoint),
    ("prometheus_remote_write", prometheus::configure_remote_write),
    ("questdb", questdb::configure),
    ("riemann", riemann::configure),
    ("stdout", stdout::configure),
];

/// What the main file says about a sink's spool, unless the sink says otherwise.
#[derive(Clone, Debug, Default)]
pub struct SpoolDefaults {
    /// The folder that holds one folder for each sink. Without one, there are no spools.
    pub directory: Option<PathBuf>,
    /// The key `spool` of the main file.
    pub options: Option<ConfigNode>,
}

/// A sink that isn't running yet.
pub struct SinkConfig {
    name: String,
    entry: ConfigNode,
    kind: Kind,
    policy: Policy,
}

/// One of the types that an entry of `sinks` may name.
#[derive(Clone)]
enum SinkType {
    Builtin(Constructor),
    Local(Arc<dyn LocalSinkType>),
}

/// The types of sink that an agent knows. The default has the built-in ones.
#[derive(Clone)]
pub struct SinkRegistry {
    types: Vec<(&'static str, SinkType)>,
}

impl Default for SinkRegistry {
    fn default() -> Self {
        Self { types: REGISTRY.map(|(name, constructor)| (name, SinkType::Builtin(constructor))).into() }
    }
}

impl SinkRegistry {
    /// Adds the type `name`, whose sinks deliver within this process.
    pub fn add_local(&mut self, name: &'static str, sink_type: impl LocalSinkType + 'static) {
        self.types.push((name, SinkType::Local(Arc::new(sink_type))));
    }

    /// Reads one entry of `sinks`.
    pub fn configure(&self, name: &str, entry: &ConfigNode, spool: &SpoolDefaults) -> Result<SinkConfig, ConfigError> {
        let mut options = entry.table()?;
        let kind = match options.choice("type", "sink type", &self.types)? {
            SinkType::Builtin(constructor) => constructor(&mut options)?,
            SinkType::Local(sink_type) => local::configure(sink_type.as_ref(), &mut options)?,
        };
        let policy = Policy::read(name, &mut options, kind.defaults, spool)?;
        // The router reads and runs the sink's rules.
        options.child("process_messages");
        options.finish();
        Ok(SinkConfig { name: name.to_owned(), entry: entry.clone(), kind, policy })
    }
}

impl SinkConfig {
    /// Whether `folder` is its spool.
    pub fn spools_to(&self, folder: &Path) -> bool {
        self.policy.spool_folder() == Some(folder)
    }

    /// Opens its file or listener, which may need root. It contacts no peer.
    pub fn open(&mut self) -> Result<(), ConfigError> {
        self.kind.transport.open().map_err(|error| self.entry.key_problem(format!("can't open this sink: {error}")))
    }

    /// Starts to deliver, beginning with what an earlier run or `predecessor` has left.
    pub fn start(self, predecessor: Option<SinkHandle>) -> Result<SinkHandle, ConfigError> {
        let outlet = SinkHandle::start(self.name, self.kind, self.policy, predecessor);
        outlet.map_err(|error| self.entry.key_problem(format!("can't start this sink: {error}")))
    }
}
