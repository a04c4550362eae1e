//! A configured receiver of any type, which the agent opens and starts.

use std::sync::Arc;

use ccrt_config::{ConfigError, ConfigNode};
use ccrt_network::ShutdownSignal;

use crate::context::ReceiverContext;
use crate::health::ReceiverHealth;
use crate::submission::RouterHandle;
use crate::task::{HostRules, ReceiverTask};

/// A receiver that is configured but isn't running yet.
pub struct Receiver {
    /// The receiver's key in the section `receivers`.
    pub(crate) name: String,
    /// The receiver's entry in the configuration, to which an error on opening points.
    pub(crate) entry: ConfigNode,
    /// The work that is particular to the receiver's type.
    pub(crate) task: Box<dyn ReceiverTask>,
    /// True if data is confirmed to its sender only once every sink has delivered it or synced it to disk.
    pub(crate) is_durable: bool,
    /// The meta `source` of the receiver's messages, such as `HttpReceiver(NAME)`.
    pub meta_source: String,
    /// The counters and the current failure, which the receiver updates once it runs.
    pub health: Arc<ReceiverHealth>,
}

impl Receiver {
    /// Returns true if the receiver asks for its data, and false if it waits for data to arrive.
    pub fn is_polling(&self) -> bool {
        self.task.is_polling()
    }

    /// Returns the processing rules for some of the receiver's hosts. No host has more than one set.
    pub fn host_rules(&self) -> &[HostRules] {
        self.task.host_rules()
    }

    /// Opens the receiver's listening socket, if it has one. This starts no thread.
    pub fn open(&mut self) -> Result<(), ConfigError> {
        self.task.open().map_err(|error| self.entry.key_error(error))
    }

    /// Starts the receiver on the network's runtime.
    ///
    /// The receiver runs until `shutdown`, or for one poll if `polls_once`. Then it drops `router`.
    pub fn start(
        self,
        router: Arc<dyn RouterHandle>,
        shutdown: ShutdownSignal,
        polls_once: bool,
    ) -> Result<(), ConfigError> {
        let runtime = ccrt_network::runtime().map_err(ConfigError::new)?;
        let context = ReceiverContext::new(
            self.name,
            self.meta_source,
            self.is_durable,
            polls_once,
            router,
            self.health,
            shutdown,
        );
        runtime.spawn(self.task.run(context));
        Ok(())
    }
}
