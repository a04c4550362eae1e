//! Implements the sink `riemann`, which sends events in Protocol Buffers over TCP to the monitoring server Riemann.
//!
//! It stands in for the output of that name in Solanum, a monitoring daemon that ccrt can replace.

mod protocol;

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use ccrt_config::{ConfigError, DurationOrDefault, NonEmpty};
use ccrt_network::{ConfiguredHost, HostPort, HostPortDefaults, RawPortConfig, excerpt};
use prost::Message as _;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::decoder::BatchDecoder;
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};
use protocol::{RiemannEvent, RiemannMessage};

const DEFAULT_ADDRESS: HostPortDefaults<'static> =
    HostPortDefaults { host_key: "host", host: Some("localhost"), port: Some(5555) };
const DEFAULT_BATCH_SIZE: usize = 1000;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: u32 = 1 << 20;

/// The options of the sink `riemann`, as written in the configuration file. It sends each message as an event to
/// Riemann.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawRiemannSinkConfig {
    /// The server's name or IP address. The default is localhost, with port 5555.
    #[serde(default)]
    host: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    /// The time limit for connecting, and for each read and write. The default is 10s.
    #[serde(default)]
    timeout: DurationOrDefault,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

impl RawBuiltinSinkConfig for RawRiemannSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let transport = RiemannTransport {
            address: HostPort::new(self.host.0, &self.port, DEFAULT_ADDRESS)?,
            timeout: self.timeout.or(DEFAULT_TIMEOUT),
            stream: None,
            decoder: BatchDecoder::new(self.meta),
        };
        let defaults = DeliveryDefaults { batch_size: DEFAULT_BATCH_SIZE, ..DeliveryDefaults::NETWORK };
        Ok(ConfiguredTransport::for_decoded_messages(transport, defaults))
    }
}

/// Sends each batch as one request to a Riemann server.
struct RiemannTransport {
    address: HostPort,
    timeout: Duration,
    /// The open connection. `None` means that the next attempt connects.
    stream: Option<TcpStream>,
    decoder: BatchDecoder<RiemannEvent>,
}

impl SinkTransport for RiemannTransport {
    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        let mut request = RiemannMessage::default();
        let unreadable_count = self.decoder.decode(batch, RiemannEvent::from_series, |series_event, message| {
            request.events.push(series_event.clone().with_values_of(message));
            true
        });

        let reply = self.exchange(&request).map_err(TransportError::outage)?;
        if reply.ok != Some(true) {
            let error = reply.error.unwrap_or_default();
            return Err(TransportError::Malformed(format!("the server says: {}", excerpt(error.as_bytes()))));
        }
        Ok(RefusedMessages::new(unreadable_count, "their lines don't read back"))
    }
}

impl RiemannTransport {
    /// Sends `request` and returns the reply. The connection is kept only if both steps succeed.
    fn exchange(&mut self, request: &RiemannMessage) -> io::Result<RiemannMessage> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => self.connect()?,
        };
        write_message(&mut stream, request)?;
        let reply = read_message(&mut stream)?;
        self.stream = Some(stream);
        Ok(reply)
    }

    /// Connects to the first of the host's addresses that answers. If none does, it returns the last error.
    fn connect(&self) -> io::Result<TcpStream> {
        let mut last_error = io::Error::other("the host has no address");
        for address in (self.address.host.as_str(), self.address.port).to_socket_addrs()? {
            match TcpStream::connect_timeout(&address, self.timeout) {
                Ok(stream) => {
                    stream.set_read_timeout(Some(self.timeout))?;
                    stream.set_write_timeout(Some(self.timeout))?;
                    return Ok(stream);
                }
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }
}

/// Writes `message` after its length, which is a big-endian number of 32 bits.
fn write_message(stream: &mut TcpStream, message: &RiemannMessage) -> io::Result<()> {
    let body = message.encode_to_vec();
    let length = (body.len() as u32).to_be_bytes();
    stream.write_all(&[&length[..], &body].concat())
}

/// Reads a message in the form that [`write_message`] writes.
fn read_message(stream: &mut TcpStream) -> io::Result<RiemannMessage> {
    let mut length_bytes = [0; 4];
    stream.read_exact(&mut length_bytes)?;
    let length = u32::from_be_bytes(length_bytes);
    if length > MAX_REPLY_BYTES {
        return Err(io::Error::other("this is no Riemann server"));
    }

    let mut body = vec![0; length as usize];
    stream.read_exact(&mut body)?;
    Ok(RiemannMessage::decode(&body[..])?)
}
