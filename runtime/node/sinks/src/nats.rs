//! The sink `nats`: line protocol to a subject, plainly or through JetStream.

use std::time::Duration;

use async_nats::Client;
use async_nats::jetstream::{self, message::PublishMessage};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{NatsPublisher, NatsServer, StreamOptions, read_subject};
use tokio::time::timeout;

use crate::delivery::Defaults;
use crate::transport::{Failure, Kind, Parcel, RefusedMessages, Transport, block_on};

/// For the header that has the id.
const HEADER_BYTES: usize = 256;

enum Mode {
    Plain { requires_subscriber: bool },
    JetStream(Option<Box<StreamOptions>>),
}

struct Nats {
    server: NatsServer,
    subject: String,
    mode: Mode,
    timeout: Duration,
    connection: Option<NatsPublisher>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let subject = options.child("subject").or(options.child("database"));
    let subject = read_subject(&subject.cloned().map_or_else(|| options.required("subject"), Ok)?, false)?;
    let plain = Mode::Plain { requires_subscriber: options.optional("require_subscriber")?.unwrap_or(true) };
    let mode =
        options.child("jetstream").map(|node| read_jetstream(node, &subject)).transpose()?.flatten().unwrap_or(plain);
    let defaults = Defaults {
        flush_delay: Duration::from_secs(5),
        joins_chunks: matches!(mode, Mode::Plain { .. }),
        ..Defaults::NETWORK
    };
    let server = NatsServer::read(options, "host")?;
    let timeout = options.time_limit("timeout", Duration::from_secs(10))?;
    let precision = options.parsed("precision")?.unwrap_or(Precision::Seconds);
    Kind::of_lines(Nats { server, subject, mode, timeout, connection: None }, precision, defaults, options)
}

fn read_jetstream(node: &ConfigNode, subject: &str) -> Result<Option<Mode>, ConfigError> {
    if let ConfigValue::Bool(is_wanted) = node.json() {
        return Ok(is_wanted.then_some(Mode::JetStream(None)));
    }
    let mut options = node.table()?;
    let stream = StreamOptions::read(&mut options, subject)?;
    options.finish();
    Ok(Some(Mode::JetStream(stream.map(Box::new))))
}

impl Transport for Nats {
    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        let limit = self.timeout;
        let too_slow = |_| Failure::outage("no answer in time");
        let result = block_on(async { timeout(limit, self.publish(parcel)).await.map_err(too_slow)? });
        self.connection.take_if(|_| matches!(result, Err(Failure::Outage(..))));
        result.map(|()| RefusedMessages::default())
    }
}

impl Nats {
    async fn connect(&self) -> Result<NatsPublisher, String> {
        let mut connection = NatsPublisher::connect(&self.server).await?;
        match &self.mode {
            Mode::JetStream(Some(stream)) => {
                stream.get_or_create(&jetstream::new(connection.client().clone())).await?;
            }
            Mode::JetStream(None) => {}
            Mode::Plain { .. } => connection.open_inbox().await?,
        }
        Ok(connection)
    }

    async fn publish(&mut self, parcel: &Parcel) -> Result<(), Failure> {
        let connection = match self.connection.take().filter(NatsPublisher::is_connected) {
            Some(connection) => connection,
            None => self.connect().await.map_err(Failure::outage)?,
        };
        let connection = self.connection.insert(connection);
        let subject = self.subject.clone();
        let limit = connection.client().max_payload();
        if parcel.lines.len() + HEADER_BYTES > limit {
            return Err(Failure::TooLarge(format!("the server takes at most {limit} bytes")));
        }
        match self.mode {
            Mode::Plain { requires_subscriber } => {
                connection.publish(subject, parcel.lines.clone(), requires_subscriber).await.map_err(Failure::outage)
            }
            Mode::JetStream(_) => publish_to_stream(connection.client(), subject, parcel).await,
        }
    }
}

async fn publish_to_stream(client: &Client, subject: String, parcel: &Parcel) -> Result<(), Failure> {
    let context = jetstream::new(client.clone());
    let message = PublishMessage::build().message_id(&parcel.id);
    let acknowledged = async { context.send_publish(subject, message.payload(parcel.lines.clone())).await?.await };
    acknowledged.await.map(drop).map_err(|error| match format!("JetStream: {error}") {
        reason if reason.contains("message size exceeds") => Failure::TooLarge(reason),
        reason => Failure::outage(reason),
    })
}
