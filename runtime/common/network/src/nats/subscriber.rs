//! Reads the options of a subscription to NATS, and keeps the subscription running through failures.

use std::time::Duration;

use async_nats::{Client, Event};
use ccrt_config::{ConfigError, Located, NonEmpty, ObjectReader, schema};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::time::sleep;

use super::consumer::{JetStreamConsumer, RawJetStreamConsumerConfig};
use super::handler::NatsPayloadHandler;
use super::names::{NatsSubject, RawNatsSubjectConfig};
use super::plain::relay_subscription;
use super::server::{NatsServer, RawNatsServerConfig};
use crate::address::ConfiguredHost;
use crate::shutdown::ShutdownSignal;

/// The shortest pause after a failure. The pause is random, and up to twice as long.
const MIN_RECONNECT_DELAY: Duration = Duration::from_millis(500);

/// The options that choose a NATS subscriber's subject and stream, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawNatsSourceConfig {
    #[serde(rename = "$flatten_subject")]
    #[schemars(flatten)]
    subject: RawNatsSubjectConfig,
    /// A durable JetStream consumer to receive through. It acknowledges only what is delivered or on disk.
    jetstream: Option<RawJetStreamConsumerConfig>,
}

/// The configuration key `durable` of a subscriber that doesn't use JetStream.
///
/// It is read only to refuse the value true, since plain NATS has no acknowledgements.
#[derive(Deserialize)]
struct RawPlainNatsConfig {
    durable: Option<Located<bool>>,
}

/// The options for a NATS subscriber's connection to its server, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawNatsConnectionConfig {
    /// The server's host, which may end in :PORT. The default is localhost.
    #[serde(default)]
    address: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_server")]
    #[schemars(flatten)]
    server: RawNatsServerConfig,
    /// Subscribers with the same queue group share the messages. It has no effect with `jetstream`.
    queue_group: Option<NatsSubject>,
}

/// A subscriber to one subject, through plain NATS or JetStream. It holds checked options, and connects when it is run.
pub struct NatsSubscriber {
    server: NatsServer,
    subject: String,
    /// The group whose subscribers share the messages in plain NATS. `None` means that this one gets them all.
    queue_group: Option<String>,
    /// The JetStream consumer to receive through. `None` means plain NATS.
    consumer: Option<JetStreamConsumer>,
}

impl NatsSubscriber {
    /// Reads the subscriber's keys from an object in which the caller may have keys of its own.
    pub fn from_config(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let source: RawNatsSourceConfig = options.read()?;
        let allows_wildcards = true;
        let subject = source.subject.subject(allows_wildcards)?;
        let consumer = match source.jetstream {
            Some(raw_config) => Some(JetStreamConsumer::new(raw_config, &subject)?),
            None => None,
        };

        if consumer.is_none()
            && let Some(durable) = options.read::<RawPlainNatsConfig>()?.durable
            && durable.value
        {
            return Err(durable.node.key_error(r#"plain NATS has no acknowledgements; add "jetstream""#));
        }

        let connection: RawNatsConnectionConfig = options.read()?;
        let server = NatsServer::new(connection.address.0, &connection.server)?;
        let queue_group = connection.queue_group.map(|group| group.0);
        Ok(Self { server, subject, queue_group, consumer })
    }

    /// Returns the schema of the keys that [`from_config`](Self::from_config) reads.
    pub fn schema(generator: &mut SchemaGenerator) -> Schema {
        schema::all_of([schema::of::<RawNatsSourceConfig>(generator), schema::of::<RawNatsConnectionConfig>(generator)])
    }

    /// Returns the schema of the key `jetstream`.
    pub fn jetstream_schema(generator: &mut SchemaGenerator) -> Schema {
        schema::of::<Option<RawJetStreamConsumerConfig>>(generator)
    }

    /// Returns the subject, which may have wildcards.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// Returns true if the subscriber acknowledges messages, and so waits for each payload to be durable.
    pub fn uses_jetstream(&self) -> bool {
        self.consumer.is_some()
    }

    /// Receives until the shutdown, and connects anew after any failure. Then it drops `handler`.
    pub async fn run(self, handler: impl NatsPayloadHandler, shutdown: ShutdownSignal) {
        while !shutdown.is_requested() {
            if let Err(failure) = self.run_one_client(&handler, &shutdown).await {
                handler.report_failure(Some(failure));
                let delay = MIN_RECONNECT_DELAY.mul_f64(1.0 + fastrand::f64());
                shutdown.unless_requested(sleep(delay)).await;
            }
        }
    }

    /// Connects and receives, until the shutdown or a failure from which the client doesn't recover by itself.
    async fn run_one_client(&self, handler: &impl NatsPayloadHandler, shutdown: &ShutdownSignal) -> Result<(), String> {
        let (event_sender, events) = mpsc::unbounded_channel();
        let connecting = self.server.connect(move |event| drop(event_sender.send(event)));
        let Some(client) = shutdown.unless_requested(connecting).await else { return Ok(()) };
        let client = client?;

        tokio::select! {
            result = self.receive(client, handler, shutdown) => result,
            () = self.report_events(events, handler) => Err("the connection is closed".into()),
        }
    }

    /// Subscribes or consumes, until the shutdown or a failure.
    async fn receive(
        &self,
        client: Client,
        handler: &impl NatsPayloadHandler,
        shutdown: &ShutdownSignal,
    ) -> Result<(), String> {
        if let Some(consumer) = &self.consumer {
            return consumer.consume(client, handler, shutdown).await;
        }

        let subscription = match self.queue_group.clone() {
            Some(group) => client.queue_subscribe(self.subject.clone(), group).await,
            None => client.subscribe(self.subject.clone()).await,
        };
        let subscription = subscription.map_err(|error| format!("can't subscribe: {error}"))?;
        relay_subscription(subscription, handler, shutdown).await;
        if shutdown.is_requested() { Ok(()) } else { Err("the server has ended the subscription".into()) }
    }

    /// Reports the client's events to `handler`, until the client has ended.
    async fn report_events(&self, mut events: UnboundedReceiver<Event>, handler: &impl NatsPayloadHandler) {
        while let Some(event) = events.recv().await {
            match event {
                Event::Disconnected => handler.report_failure(Some("the connection is lost".into())),
                // A JetStream consumer reports success itself, before each pull request.
                Event::Connected if !self.uses_jetstream() => handler.report_failure(None),
                Event::ServerError(error) => handler.report_failure(Some(error.to_string())),
                Event::SlowConsumer(_) => handler.report_lost(1),
                _ => {}
            }
        }
    }
}
