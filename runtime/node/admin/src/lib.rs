//! The admin API: an agent's [`Admin`] serves it, and `runtime module`, `tap` and `top` are its
//! [`Client`]s. `docs/modules.md` lists the routes.

mod access;
mod client;
mod metrics;
mod routes;

use std::sync::Arc;

use ccrt_agent::Control;
use ccrt_config::{Node, Problem};
use ccrt_network::{Address, Listener, Place, Stopper};

use access::Access;
pub use client::{Client, ClientError};

/// The admin API of an agent that isn't running yet.
pub struct Admin {
    section: Node,
    listeners: Vec<Listener>,
    access: Access,
}

impl Admin {
    /// Reads the section `admin`. Opens nothing.
    pub fn read(section: &Node) -> Result<Self, Problem> {
        let mut options = section.table()?;
        let group = |node: &Node| ccrt_system::group_id(&node.get::<String>()?).map_err(|error| node.problem(error));
        let socket = options.optional("socket")?;
        let group = options.child("group").map(group).transpose()?;
        let has_port = options.child("port").or(options.child("address")).is_some();
        let address =
            has_port.then(|| Address::read(&mut options, "address", (Some("127.0.0.1"), None))).transpose()?;
        let places = socket.map(|path| Place::Unix(path, group)).into_iter().chain(address.map(Place::Tcp));
        let listeners: Vec<_> = places.map(|place| Listener::read(&mut options, place)).collect::<Result<_, _>>()?;
        if listeners.is_empty() {
            return Err(section.problem(r#"give a "socket" or a "port""#));
        }
        let access = Access::read(&mut options, has_port)?;
        options.finish();
        Ok(Self { section: section.clone(), listeners, access })
    }

    /// Opens its sockets, which may need root.
    pub fn open(&mut self) -> Result<(), Problem> {
        self.listeners.iter_mut().try_for_each(Listener::bind).map_err(|error| self.section.key_problem(error))
    }

    /// Serves its open sockets until the result is dropped.
    pub fn start(self, control: Arc<Control>) -> std::io::Result<Stopper> {
        let api = Arc::new(routes::Api::new(control, self.access));
        let stopper = Stopper::default();
        for listener in self.listeners {
            ccrt_network::runtime()?.spawn(listener.serve(api.clone(), stopper.subscribe()));
        }
        Ok(stopper)
    }
}
