//! The receivers: one file for each kind, and one registry.
//!
//! [`configure`] checks a receiver's options and opens nothing. A started [`Receiver`] runs on the
//! network's runtime, and hands the router [`Submission`]s. It parses no line protocol: the threads
//! that own a series table do.

mod bmc;
mod bridge;
mod eecpt;
mod endpoint;
mod exposition;
#[doc(hidden)]
pub mod fuzzing;
mod http;
mod intake;
mod listening;
mod nats;
mod polling;
mod prometheus;
mod samples;
mod upstream;

use std::io;
use std::sync::Arc;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_network::ShutdownSignal;
use futures_util::future::BoxFuture;

use intake::ReceiverContext;
pub use intake::{Payload, Receipt, ReceiverHealth, RouterHandle, Submission};

/// What one kind of receiver does.
trait Source: Send {
    /// Opens what may need root, such as a low port.
    fn open(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Whether it asks for its data, and so has a part in `--once`.
    fn polls(&self) -> bool {
        false
    }

    /// The rules that its options give to some of its hosts.
    fn host_rules(&self) -> &[HostRules] {
        &[]
    }

    /// Receives until the intake says to stop.
    fn run(self: Box<Self>, intake: ReceiverContext) -> BoxFuture<'static, ()>;
}

/// A `process_messages` for some of a receiver's hosts, which the router runs before the receiver's own.
///
/// All messages of one submission of such a receiver have the same tag `hostname`.
pub struct HostRules {
    /// The values of the tag `hostname` that the rules are for.
    pub hostnames: Vec<String>,
    /// The rules.
    pub process_messages: ConfigNode,
}

type Constructor = fn(&mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError>;

/// Each type, what the meta `source` of its messages starts with, and how to make it.
const REGISTRY: &[(&str, (&str, Constructor))] = &[
    ("eecpt", ("EECPTReceiver", eecpt::configure)),
    ("flux", ("FluxReceiver", bridge::flux::configure)),
    ("http", ("HttpReceiver", http::configure)),
    ("ipmi", ("IPMIReceiver", bmc::ipmi::configure)),
    ("nats", ("NatsReceiver", nats::configure)),
    ("prometheus", ("PrometheusReceiver", prometheus::configure)),
    ("prometheus_remote_write", ("PrometheusRemoteWriteReceiver", bridge::remote_write::configure)),
    ("promql", ("PromQLReceiver", bridge::promql::configure)),
    ("redfish", ("RedfishReceiver", bmc::redfish::configure)),
];

/// A receiver that isn't running yet.
pub struct Receiver {
    name: String,
    entry: ConfigNode,
    source: Box<dyn Source>,
    is_durable: bool,
    /// The meta `source` of its messages, such as `HttpReceiver(NAME)`.
    pub label: String,
    /// What it says of itself once it runs.
    pub health: Arc<ReceiverHealth>,
}

/// Reads one entry of `receivers`.
pub fn configure(name: &str, entry: &ConfigNode) -> Result<Receiver, ConfigError> {
    let mut options = entry.table()?;
    let (label, constructor) = options.choice("type", "receiver type", REGISTRY)?;
    let receiver = Receiver {
        name: name.to_owned(),
        entry: entry.clone(),
        source: constructor(&mut options)?,
        is_durable: options.or_default("durable")?,
        label: format!("{label}({name})"),
        health: Arc::default(),
    };
    // The router reads and runs those.
    options.child("process_messages");
    options.finish();
    Ok(receiver)
}

impl Receiver {
    /// Whether it asks for its data, rather than waiting for it.
    pub fn polls(&self) -> bool {
        self.source.polls()
    }

    /// The rules for some of its hosts. No host has more than one set.
    pub fn host_rules(&self) -> &[HostRules] {
        self.source.host_rules()
    }

    /// Opens its listener, if it has one. Starts no thread.
    pub fn open(&mut self) -> Result<(), ConfigError> {
        self.source.open().map_err(|error| self.entry.key_problem(error))
    }

    /// Runs until `stop`, or for one poll if `once`. Then it drops `router`.
    pub fn start(self, router: Arc<dyn RouterHandle>, stop: ShutdownSignal, once: bool) -> Result<(), ConfigError> {
        let runtime = ccrt_network::runtime().map_err(ConfigError::new)?;
        let intake = ReceiverContext::new(self.name, self.label, self.is_durable, once, router, self.health, stop);
        runtime.spawn(self.source.run(intake));
        Ok(())
    }
}
