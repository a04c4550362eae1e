//! A real NATS server, with JetStream.

use serde_json::{Value, json};

use super::process::Server;
use crate::support::merged;

pub(crate) struct Nats(pub(crate) Server);

impl Nats {
    /// `more` is added to its configuration.
    pub(crate) fn start(more: &str) -> Self {
        let mut server = Server::new("nats-server");
        server.write("nats.conf", format!("listen: \"{}\"\n{more}\n", server.address()));
        server.command().args(["--config", "nats.conf"]);
        let mut nats = Self(server);
        nats.restart();
        nats
    }

    pub(crate) fn with_jetstream() -> Self {
        Self::start("jetstream { store_dir: store }")
    }

    /// Starts it again after a kill.
    pub(crate) fn restart(&mut self) {
        let starts = |server: &Server| server.log().matches("Server is ready").count();
        let before = starts(&self.0);
        self.0.start().wait_until(|server| starts(server) > before);
    }

    pub(crate) fn sink(&self, more: Value) -> Value {
        merged(json!({"type": "nats", "host": "127.0.0.1", "port": self.0.port, "subject": "metrics.a"}), &more)
    }

    pub(crate) fn receiver(&self, more: Value) -> Value {
        merged(
            json!({"type": "nats", "address": "127.0.0.1", "port": self.0.port.to_string(), "subject": "metrics.>"}),
            &more,
        )
    }
}
