//! Solanum's output `riemann`: events in Protocol Buffers, over TCP.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Message, Number, Series, ValueRef};
use ccrt_network::{HostPort, excerpt};
use prost::Message as _;

use crate::delivery::Defaults;
use crate::transport::{Decoder, Failure, Kind, Parcel, RefusedMessages, Transport};

const MAX_REPLY_BYTES: u32 = 1 << 20;

/// Riemann's `Msg`.
#[derive(prost::Message)]
struct Envelope {
    #[prost(bool, optional, tag = "2")]
    ok: Option<bool>,
    #[prost(string, optional, tag = "3")]
    error: Option<String>,
    #[prost(message, repeated, tag = "6")]
    events: Vec<Event>,
}

#[derive(Clone, prost::Message)]
struct Event {
    #[prost(int64, optional, tag = "1")]
    time: Option<i64>,
    #[prost(string, optional, tag = "2")]
    state: Option<String>,
    #[prost(string, optional, tag = "3")]
    service: Option<String>,
    #[prost(string, optional, tag = "4")]
    host: Option<String>,
    #[prost(string, optional, tag = "5")]
    description: Option<String>,
    #[prost(string, repeated, tag = "7")]
    tags: Vec<String>,
    #[prost(float, optional, tag = "8")]
    ttl: Option<f32>,
    #[prost(message, repeated, tag = "9")]
    attributes: Vec<Attribute>,
    #[prost(int64, optional, tag = "10")]
    time_micros: Option<i64>,
    #[prost(sint64, optional, tag = "13")]
    metric_sint64: Option<i64>,
    #[prost(double, optional, tag = "14")]
    metric_d: Option<f64>,
}

#[derive(Clone, prost::Message)]
struct Attribute {
    #[prost(string, required, tag = "1")]
    key: String,
    #[prost(string, optional, tag = "2")]
    value: Option<String>,
}

impl Event {
    fn of_series(series: &Series) -> Self {
        let ttl = series.meta_value("ttl").and_then(|ttl| ttl.parse().ok());
        let mut event = Self { service: Some(series.name().into()), ttl, ..Self::default() };
        for (key, value) in series.tags().filter(|tag| *tag != ("type", "node")) {
            event.set(key, value.into());
        }
        event
    }

    fn set(&mut self, key: &str, value: String) {
        match key {
            "hostname" => self.host = Some(value),
            "state" => self.state = Some(value),
            "description" => self.description = Some(value),
            "tags" => self.tags = value.split(',').map(Into::into).collect(),
            _ => self.attributes.push(Attribute { key: key.into(), value: Some(value) }),
        }
    }

    fn with_values_of(mut self, message: &Message) -> Self {
        self.time = Some(message.time.div_euclid(1_000_000_000));
        self.time_micros = Some(message.time.div_euclid(1000));
        for field in message.fields() {
            match field {
                ("value", ValueRef::Number(number)) => match i64::try_from(number.to_i128()) {
                    Ok(whole) if !matches!(number, Number::Float(_)) => self.metric_sint64 = Some(whole),
                    _ => self.metric_d = Some(number.to_f64()),
                },
                (key, ValueRef::Text(text)) => self.set(key, text.into()),
                (key, value) => self.set(key, crate::print::edn(value)),
            }
        }
        self
    }
}

struct Riemann {
    address: HostPort,
    timeout: Duration,
    stream: Option<TcpStream>,
    decoder: Decoder<Event>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let riemann = Riemann {
        address: HostPort::read(options, "host", (Some("localhost"), Some(5555)))?,
        timeout: options.time_limit("timeout", Duration::from_secs(10))?,
        stream: None,
        decoder: Decoder::read(options)?,
    };
    Ok(Kind::of_messages(riemann, Defaults { batch_size: 1000, ..Defaults::NETWORK }))
}

impl Transport for Riemann {
    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        let mut request = Envelope::default();
        let unreadable = self.decoder.decode(parcel, Event::of_series, |event, message| {
            request.events.push(event.clone().with_values_of(message));
            true
        });
        match self.exchange(&request).map_err(Failure::outage)? {
            Envelope { ok: Some(true), .. } => Ok(RefusedMessages::because(unreadable, "their lines don't read back")),
            Envelope { error, .. } => {
                Err(Failure::Malformed(format!("the server says: {}", excerpt(error.unwrap_or_default().as_bytes()))))
            }
        }
    }
}

impl Riemann {
    fn connect(&self) -> io::Result<TcpStream> {
        let mut result = Err(io::Error::other("the host has no address"));
        for address in (self.address.host.as_str(), self.address.port).to_socket_addrs()? {
            result = result.or_else(|_| TcpStream::connect_timeout(&address, self.timeout));
        }
        let stream = result?;
        stream.set_read_timeout(Some(self.timeout))?;
        stream.set_write_timeout(Some(self.timeout))?;
        Ok(stream)
    }

    /// Each message has its length before it. The connection is kept only if all goes well.
    fn exchange(&mut self, request: &Envelope) -> io::Result<Envelope> {
        let mut stream = self.stream.take().map_or_else(|| self.connect(), Ok)?;
        let body = request.encode_to_vec();
        stream.write_all(&[&(body.len() as u32).to_be_bytes()[..], &body].concat())?;
        let mut length = [0; 4];
        stream.read_exact(&mut length)?;
        let length = Some(u32::from_be_bytes(length)).filter(|&length| length <= MAX_REPLY_BYTES);
        let mut reply = vec![0; length.ok_or_else(|| io::Error::other("this is no Riemann server"))? as usize];
        stream.read_exact(&mut reply)?;
        let reply = Envelope::decode(&reply[..])?;
        self.stream = Some(stream);
        Ok(reply)
    }
}
