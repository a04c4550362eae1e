//! Implements the sink `nats`, which publishes line protocol to a subject, plainly or through JetStream.
//!
//! JetStream is the layer of NATS that stores messages in streams. A batch is the lines that are published at once.

use std::time::Duration;

use async_nats::Client;
use async_nats::jetstream::{self, message::PublishMessage};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, DurationOrDefault, FromNode, NonEmpty, Parsed};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{
    ConfiguredHost, NatsPublisher, NatsServer, RawNatsServerConfig, RawNatsSubjectConfig, RawStreamConfig,
    StreamOptions,
};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError, block_on};

const DEFAULT_FLUSH_DELAY: Duration = Duration::from_secs(5);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// The part of the server's largest payload that is kept free for the header with the batch's id.
const HEADER_BYTES: usize = 256;

/// The options of the sink `nats`, as written in the configuration file. It publishes line protocol to a subject of
/// NATS.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawNatsSinkConfig {
    #[serde(rename = "$flatten_subject")]
    #[schemars(flatten)]
    subject: RawNatsSubjectConfig,
    /// If true, messages are kept while nobody subscribes to the subject. The default is true. JetStream ignores it.
    require_subscriber: Option<bool>,
    /// If true, the sink publishes through JetStream. An object does the same, and describes a stream to create if it
    /// is missing. The default is false.
    jetstream: Option<SinkJetStreamSetting>,
    /// The server's name or IP address. The default is localhost, with port 4222.
    #[serde(default)]
    host: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_server")]
    #[schemars(flatten)]
    server: RawNatsServerConfig,
    /// The time limit for connecting and publishing one batch. The default is 10s.
    #[serde(default)]
    timeout: DurationOrDefault,
    /// The unit of timestamps: s, ms, us or ns. The default is s.
    #[serde(default)]
    precision: NonEmpty<Parsed<Precision>>,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

/// The choice whether a sink publishes through JetStream, and of a stream to create. It is read from the configuration
/// key `jetstream`: `true`, `false`, or an object, which counts as `true`.
struct SinkJetStreamSetting {
    is_enabled: bool,
    /// The options of the stream, from the object. `None` means that the value is a boolean.
    stream: Option<RawStreamConfig>,
}

impl FromNode for SinkJetStreamSetting {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.value() {
            ConfigValue::Bool(is_enabled) => Ok(Self { is_enabled: *is_enabled, stream: None }),
            _ => Ok(Self { is_enabled: true, stream: Some(node.deserialize()?) }),
        }
    }
}

ccrt_config::config_field!(SinkJetStreamSetting, |generator| json_schema!({
    "anyOf": [{"type": "boolean"}, generator.subschema_for::<RawStreamConfig>()],
}));

impl RawBuiltinSinkConfig for RawNatsSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let allows_wildcards = false;
        let subject = self.subject.subject(allows_wildcards)?;
        let mode = match self.jetstream {
            Some(SinkJetStreamSetting { is_enabled: true, stream }) => {
                let stream = stream.and_then(|raw_config| StreamOptions::new(raw_config, &subject));
                NatsPublishMode::JetStream { stream: stream.map(Box::new) }
            }
            _ => NatsPublishMode::Plain { requires_subscriber: self.require_subscriber.unwrap_or(true) },
        };
        let defaults = DeliveryDefaults {
            flush_delay: DEFAULT_FLUSH_DELAY,
            // JetStream recognizes a repeated batch by its id, so the same lines must keep theirs.
            joins_chunks: matches!(mode, NatsPublishMode::Plain { .. }),
            ..DeliveryDefaults::NETWORK
        };

        let transport = NatsTransport {
            server: NatsServer::new(self.host.0, &self.server)?,
            subject,
            mode,
            timeout: self.timeout.or(DEFAULT_TIMEOUT),
            connection: None,
        };
        let precision = self.precision.0.map_or(Precision::Seconds, |parsed| parsed.0);
        Ok(ConfiguredTransport::for_line_protocol(transport, precision, self.meta, defaults))
    }
}

/// The way in which a NATS sink publishes, which decides what counts as delivered.
enum NatsPublishMode {
    /// A batch is delivered once the server has it, and with `requires_subscriber` only if someone subscribes.
    Plain { requires_subscriber: bool },
    /// A batch is delivered once a stream has acknowledged it. A given `stream` is created if it is missing.
    JetStream { stream: Option<Box<StreamOptions>> },
}

/// Publishes each batch as one message of NATS.
struct NatsTransport {
    server: NatsServer,
    subject: String,
    mode: NatsPublishMode,
    /// The time limit for one attempt, including the connection if that is needed.
    timeout: Duration,
    /// The open connection. `None` means that the next attempt connects.
    connection: Option<NatsPublisher>,
}

impl SinkTransport for NatsTransport {
    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        let timeout = self.timeout;
        let result = block_on(async {
            match tokio::time::timeout(timeout, self.publish(batch)).await {
                Ok(result) => result,
                Err(_) => Err(TransportError::outage("no answer in time")),
            }
        });

        // The connection is dropped after an outage, so that the batch doesn't wait in the client's buffers.
        if matches!(result, Err(TransportError::Outage { .. })) {
            self.connection = None;
        }
        result?;
        Ok(RefusedMessages::default())
    }
}

impl NatsTransport {
    /// Connects, and sets up what the mode needs: the inbox for confirmations, or the stream.
    async fn connect(&self) -> Result<NatsPublisher, String> {
        let mut connection = NatsPublisher::connect(&self.server).await?;
        match &self.mode {
            NatsPublishMode::Plain { .. } => connection.open_inbox().await?,
            NatsPublishMode::JetStream { stream: Some(stream) } => {
                stream.get_or_create(&jetstream::new(connection.client().clone())).await?;
            }
            NatsPublishMode::JetStream { stream: None } => {}
        }
        Ok(connection)
    }

    /// Publishes `batch`, connecting first if necessary, and waits for the confirmation.
    async fn publish(&mut self, batch: &OutgoingBatch) -> Result<(), TransportError> {
        let connection = match self.connection.take().filter(NatsPublisher::is_connected) {
            Some(connection) => connection,
            None => self.connect().await.map_err(TransportError::outage)?,
        };
        let connection = self.connection.insert(connection);

        let max_payload = connection.client().max_payload();
        if batch.lines.len() + HEADER_BYTES > max_payload {
            return Err(TransportError::TooLarge(format!("the server takes at most {max_payload} bytes")));
        }

        let subject = self.subject.clone();
        match self.mode {
            NatsPublishMode::Plain { requires_subscriber } => {
                let result = connection.publish(subject, batch.lines.clone(), requires_subscriber).await;
                result.map_err(TransportError::outage)
            }
            NatsPublishMode::JetStream { .. } => publish_to_stream(connection.client(), subject, batch).await,
        }
    }
}

/// Publishes `batch` with its id, so that the stream can drop a repetition, and waits for the acknowledgement.
async fn publish_to_stream(client: &Client, subject: String, batch: &OutgoingBatch) -> Result<(), TransportError> {
    let context = jetstream::new(client.clone());
    let message = PublishMessage::build().message_id(&batch.id).payload(batch.lines.clone());
    let acknowledgement = context.send_publish(subject, message).await.map_err(classify_jetstream_error)?;
    acknowledgement.await.map_err(classify_jetstream_error)?;
    Ok(())
}

/// Tells a batch that exceeds the stream's limit for one message from an outage.
fn classify_jetstream_error(error: jetstream::context::PublishError) -> TransportError {
    let reason = format!("JetStream: {error}");
    if reason.contains("message size exceeds") {
        return TransportError::TooLarge(reason);
    }
    TransportError::outage(reason)
}
