//! The admin API: an agent's [`AdminServer`] serves it, and `runtime module`, `tap` and `top` are its
//! clients. `docs/modules.md` lists the routes.

mod access;
mod metrics;
mod routes;

use std::sync::Arc;

use ccrt_agent::AgentHandle;
use ccrt_config::{ConfigError, ConfigNode};
use ccrt_network::{HostPort, HttpListener, ListenAddress, ShutdownTrigger};

use access::Access;

/// The admin API of an agent that isn't running yet.
pub struct AdminServer {
    section: ConfigNode,
    listeners: Vec<HttpListener>,
    access: Access,
}

impl AdminServer {
    /// Reads the section `admin`. Opens nothing.
    pub fn read(section: &ConfigNode) -> Result<Self, ConfigError> {
        let mut options = section.table()?;
        let group =
            |node: &ConfigNode| ccrt_system::group_id(&node.get::<String>()?).map_err(|error| node.problem(error));
        let socket = options.optional("socket")?;
        let group = options.child("group").map(group).transpose()?;
        let has_port = options.child("port").or(options.child("address")).is_some();
        let address =
            has_port.then(|| HostPort::read(&mut options, "address", (Some("127.0.0.1"), None))).transpose()?;
        let places =
            socket.map(|path| ListenAddress::Unix { path, group }).into_iter().chain(address.map(ListenAddress::Tcp));
        let listeners: Vec<_> =
            places.map(|place| HttpListener::read(&mut options, place)).collect::<Result<_, _>>()?;
        if listeners.is_empty() {
            return Err(section.problem(r#"give a "socket" or a "port""#));
        }
        let access = Access::read(&mut options, has_port)?;
        options.finish();
        Ok(Self { section: section.clone(), listeners, access })
    }

    /// Opens its sockets, which may need root.
    pub fn open(&mut self) -> Result<(), ConfigError> {
        self.listeners.iter_mut().try_for_each(HttpListener::bind).map_err(|error| self.section.key_problem(error))
    }

    /// Serves its open sockets until the result is dropped.
    pub fn start(self, control: Arc<AgentHandle>) -> std::io::Result<ShutdownTrigger> {
        let api = Arc::new(routes::Api::new(control, self.access));
        let stopper = ShutdownTrigger::default();
        for listener in self.listeners {
            ccrt_network::runtime()?.spawn(listener.serve(api.clone(), stopper.subscribe()));
        }
        Ok(stopper)
    }
}
