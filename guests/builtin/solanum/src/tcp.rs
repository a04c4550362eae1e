//! The source `tcp`, which reports whether a port takes connections.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event.

use ccrt_guest::{ErrorKind, tcp};
use ccrt_settings::{JsonSetting, SettingKeys};

use crate::event::{EventWriter, SolanumEvent};
use crate::settings::read_whole_number;
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};

const TIMEOUT_MS: u32 = 1000;

/// The source `tcp`, which tries to connect to one port, and reports whether that worked.
struct TcpPortSource {
    host: String,
    port: u16,
    /// The value of the attribute `port`, which is the port's number by default.
    label: String,
}

pub(crate) fn configure(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    let port = read_whole_number(&keys.required("port")?, u16::MAX.into())? as u16;
    let host = keys.optional("host", JsonSetting::scalar_text)?.unwrap_or_else(|| "localhost".into());
    let label = keys.optional("label", JsonSetting::scalar_text)?.unwrap_or_else(|| port.to_string());
    Ok(Box::new(TcpPortSource { host, port, label }))
}

impl SolanumSource for TcpPortSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let Self { host, port, label } = self;
        let result = tcp::probe(host, *port, Some(TIMEOUT_MS));
        let description = match &result {
            Ok(()) => format!("TCP port {port} is open on {host}"),
            Err(error) if error.kind == ErrorKind::TimedOut => {
                format!("Timed out connecting to TCP port {port} on {host}")
            }
            Err(error) => format!("Error connecting to TCP port {port} on {host}\n{}", error.message),
        };

        let event = SolanumEvent::health("tcp socket open", result.is_ok());
        events.push(event.with_attribute("port", label).with_description(description));
        Ok(())
    }
}
