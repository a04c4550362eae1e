//! Small functions that several benchmarks need: waiting, ports, configuration, and a server on loopback.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_network::{Handler, HostPort, HttpListener, ListenAddress, ShutdownTrigger};

/// Returns a TCP port on loopback that is unused at the moment.
pub(crate) fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Calls `is_done` every 10 ms until it returns `true`, for up to five minutes. `what` names the event in the error.
pub(crate) fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) -> Result<()> {
    for _ in 0..30_000 {
        if is_done() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    bail!("waited in vain for {what}")
}

pub(crate) fn parse_config(json: &str) -> Result<ConfigNode> {
    Ok(ConfigNode::parse("bench.json", json, &ConfigWarnings::default())?)
}

/// An HTTP server on loopback in this process, which serves a mock for the program under test to send to. It stops when
/// this value is dropped.
pub(crate) struct LoopbackHttpServer {
    pub(crate) port: u16,
    _shutdown: ShutdownTrigger,
}

impl LoopbackHttpServer {
    pub(crate) fn start(handler: Arc<impl Handler>) -> Result<Self> {
        let port = free_port()?;
        let address = ListenAddress::Tcp(HostPort { host: "127.0.0.1".into(), port });
        let mut listener = HttpListener::new(&parse_config("{}")?.deserialize()?, address)?;
        listener.bind()?;

        let shutdown = ShutdownTrigger::default();
        ccrt_network::runtime()?.spawn(listener.serve(handler, shutdown.subscribe()));
        Ok(Self { port, _shutdown: shutdown })
    }
}
