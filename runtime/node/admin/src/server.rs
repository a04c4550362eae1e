//! Reads the section `admin`, opens its sockets and serves the API on them.

use std::sync::Arc;

use ccrt_agent::AgentHandle;
use ccrt_config::{ConfigError, ConfigNode, FilePath, Located, NonEmpty, schema};
use ccrt_network::{
    ConfiguredHost, HostPort, HostPortDefaults, HttpListener, ListenAddress, RawHttpListenerConfig, RawPortConfig,
    ShutdownTrigger,
};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use crate::access::{AdminAccess, RawAdminAccessConfig};
use crate::routes::admin_router;
use crate::state::AdminState;

/// The options of the admin API, as written in the configuration file.
///
/// The API serves uploads, `tap`, `top` and `/metrics`. It needs a `socket` or a `port`, and may have both.
#[derive(Deserialize, JsonSchema)]
struct RawAdminConfig {
    /// The file of a Unix socket. Its owner and the members of `group` may do everything, without a token.
    socket: Option<FilePath>,
    /// The Unix group whose members may use `socket`. By default only the socket's owner may.
    group: Option<Located<String>>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    /// The address at which `port` is opened. The default is 127.0.0.1. There is no default port.
    address: Option<NonEmpty<ConfiguredHost>>,
    #[serde(rename = "$flatten_listener")]
    #[schemars(flatten)]
    listener: RawHttpListenerConfig,
    #[serde(rename = "$flatten_access")]
    #[schemars(flatten)]
    access: RawAdminAccessConfig,
}

/// Returns the JSON Schema of the section `admin`.
pub fn config_schema(generator: &mut SchemaGenerator) -> Schema {
    schema::of::<RawAdminConfig>(generator)
}

/// The server of an agent's admin API, with its checked options, before it is started.
///
/// Call [`open`](Self::open), and then [`start`](Self::start).
pub struct AdminServer {
    /// The section `admin`, at which an error in opening a socket points.
    section: ConfigNode,
    listeners: Vec<HttpListener>,
    access: AdminAccess,
}

impl AdminServer {
    /// Reads the section `admin`. Opens no socket.
    pub fn read(section: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config: RawAdminConfig = section.deserialize()?;
        let group = match &raw_config.group {
            Some(name) => Some(ccrt_system::group_id(&name.value).map_err(|error| name.node.error(error))?),
            None => None,
        };

        let mut addresses = Vec::new();
        if let Some(FilePath(path)) = raw_config.socket {
            addresses.push(ListenAddress::Unix { path, group });
        }
        let has_port = raw_config.port.is_present() || raw_config.address.is_some();
        if has_port {
            let host = raw_config.address.unwrap_or_default().0;
            let defaults = HostPortDefaults { host_key: "address", host: Some("127.0.0.1"), port: None };
            addresses.push(ListenAddress::Tcp(HostPort::new(host, &raw_config.port, defaults)?));
        }
        if addresses.is_empty() {
            return Err(section.error(r#"give a "socket" or a "port""#));
        }

        let mut listeners = Vec::new();
        for address in addresses {
            listeners.push(HttpListener::new(&raw_config.listener, address)?);
        }
        let access = AdminAccess::new(raw_config.access, has_port, section)?;
        Ok(Self { section: section.clone(), listeners, access })
    }

    /// Opens the sockets, which may need root.
    pub fn open(&mut self) -> Result<(), ConfigError> {
        for listener in &mut self.listeners {
            listener.bind().map_err(|error| self.section.key_error(error))?;
        }
        Ok(())
    }

    /// Serves the API of `agent` on the open sockets, until the result is dropped.
    pub fn start(self, agent: Arc<AgentHandle>) -> std::io::Result<ShutdownTrigger> {
        let router = admin_router(Arc::new(AdminState::new(agent, self.access)));
        let shutdown = ShutdownTrigger::default();
        for listener in self.listeners {
            ccrt_network::runtime()?.spawn(listener.serve_router(router.clone(), shutdown.subscribe()));
        }
        Ok(shutdown)
    }
}
