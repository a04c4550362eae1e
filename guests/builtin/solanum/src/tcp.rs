//! The source `tcp`: whether a port takes connections.

use ccrt_guest::{ErrorKind, tcp};
use ccrt_settings::{Keys, Setting};

use crate::event::{Event, Events};
use crate::words::up_to;
use crate::{Configured, Outcome, Source};

const TIMEOUT_MS: u32 = 1000;

struct Tcp {
    host: String,
    port: u16,
    label: String,
}

pub(crate) fn configure(keys: &mut Keys<'_>) -> Configured {
    let port = up_to(u16::MAX.into())(&keys.required("port")?)? as u16;
    let host = keys.optional("host", Setting::scalar)?.unwrap_or_else(|| "localhost".into());
    Ok(Box::new(Tcp {
        host,
        port,
        label: keys.optional("label", Setting::scalar)?.unwrap_or_else(|| port.to_string()),
    }))
}

impl Source for Tcp {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        let Self { host, port, label } = self;
        let result = tcp::probe(host, *port, Some(TIMEOUT_MS));
        let description = match &result {
            Ok(()) => format!("TCP port {port} is open on {host}"),
            Err(error) if error.kind == ErrorKind::TimedOut => {
                format!("Timed out connecting to TCP port {port} on {host}")
            }
            Err(error) => format!("Error connecting to TCP port {port} on {host}\n{}", error.message),
        };
        events.push(Event::health("tcp socket open", result.is_ok()).with("port", label).describe(description));
        Ok(())
    }
}
