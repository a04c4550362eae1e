//! The two traits that a type of receiver implements: one for its options, and one for its work.

use std::io;

use ccrt_config::{ConfigError, ConfigNode};
use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use crate::context::ReceiverContext;

/// The options of one type of receiver, as written in the configuration file.
pub(crate) trait RawReceiverConfig: DeserializeOwned + JsonSchema {
    /// Checks the options and applies their defaults. This opens no socket and starts no task.
    fn into_task(self) -> Result<Box<dyn ReceiverTask>, ConfigError>;
}

/// A receiver of one type with its checked options, ready to open its socket and to run.
pub(crate) trait ReceiverTask: Send {
    /// Opens what may need root, such as a low port.
    fn open(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Returns true if the receiver asks for its data, and so takes part in `--once`.
    fn is_polling(&self) -> bool {
        false
    }

    /// Returns the rules that the receiver's options give to some of its hosts.
    fn host_rules(&self) -> &[HostRules] {
        &[]
    }

    /// Receives until the context's shutdown is requested.
    fn run(self: Box<Self>, context: ReceiverContext) -> BoxFuture<'static, ()>;
}

/// Rules that change or drop the messages of some of a receiver's hosts, from the configuration key `process_messages`.
/// The router runs them before the receiver's own rules.
///
/// All messages of one submission of such a receiver have the same tag `hostname`.
pub struct HostRules {
    /// The values of the tag `hostname` that the rules are for.
    pub hostnames: Vec<String>,
    /// The rules as the configuration has them. The router reads them.
    pub process_messages: ConfigNode,
}
