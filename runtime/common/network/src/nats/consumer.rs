//! Receives through a durable JetStream consumer, and acknowledges what is delivered or on disk.

use std::fmt::Display;
use std::time::Duration;

use async_nats::Client;
use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::{self, AckKind, Message};
use ccrt_config::{ConfigError, ConfigNode, DurationOrDefault};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use super::handler::{NatsPayloadHandler, OfferOutcome, offer_with_retries};
use super::names::NatsName;
use super::stream::{RawStreamConfig, StreamOptions};
use crate::shutdown::ShutdownSignal;

const DEFAULT_CONSUMER_NAME: &str = "ccrt";
const DEFAULT_ACK_WAIT: Duration = Duration::from_secs(30);

/// The most messages that one pull request asks for.
const PULL_MESSAGES: usize = 32;

/// The time after which a pull request expires. A shutdown waits for that, so that no message is left in transit.
const PULL_TIMEOUT: Duration = Duration::from_secs(1);

/// The time limit for the server to confirm an acknowledgement.
const ACK_TIMEOUT: Duration = Duration::from_secs(1);

/// The options for receiving through a JetStream stream and a durable consumer, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawJetStreamConsumerConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    #[serde(rename = "$flatten_stream")]
    #[schemars(flatten)]
    stream: RawStreamConfig,
    /// The name of the consumer. Subscribers with the same name share the messages. The default is "ccrt".
    consumer: Option<NatsName>,
    /// The time after which the server sends an unacknowledged message again. The default is 30s.
    #[serde(default)]
    ack_wait: DurationOrDefault,
}

/// The part of a subscriber that receives through JetStream: it pulls messages, passes them to a handler and
/// acknowledges them. The server remembers the position under the consumer's name, so a restart continues there.
///
/// Subscribers that use the same consumer name share the stream's messages.
pub(super) struct JetStreamConsumer {
    stream: StreamOptions,
    name: String,
    /// The settings with which to create the consumer. A consumer that exists is left as it is.
    config: pull::Config,
}

impl JetStreamConsumer {
    pub(super) fn new(raw_config: RawJetStreamConsumerConfig, subject: &str) -> Result<Self, ConfigError> {
        let Some(stream) = StreamOptions::new(raw_config.stream, subject) else {
            return Err(raw_config.node.error(r#"the key "stream" is missing"#));
        };
        let name = match raw_config.consumer {
            Some(NatsName(name)) => name,
            None => DEFAULT_CONSUMER_NAME.to_owned(),
        };
        let config = pull::Config {
            durable_name: Some(name.clone()),
            filter_subject: subject.to_owned(),
            ack_wait: raw_config.ack_wait.or(DEFAULT_ACK_WAIT),
            ..pull::Config::default()
        };
        Ok(Self { stream, name, config })
    }

    /// Passes the consumer's messages to `handler`, until the shutdown or a failure.
    pub(super) async fn consume(
        &self,
        client: Client,
        handler: &impl NatsPayloadHandler,
        shutdown: &ShutdownSignal,
    ) -> Result<(), String> {
        let Some(consumer) = shutdown.unless_requested(self.get_or_create(client)).await else { return Ok(()) };
        let consumer = consumer?;
        while !shutdown.is_requested() {
            handler.report_failure(None);
            self.consume_batch(&consumer, handler, shutdown).await?;
        }
        Ok(())
    }

    /// Finds or creates the stream and the consumer. A consumer that exists for another subject is an error.
    async fn get_or_create(&self, client: Client) -> Result<PullConsumer, String> {
        let stream = self.stream.get_or_create(&jetstream::new(client)).await?;
        let consumer = stream.get_or_create_consumer(&self.name, self.config.clone()).await;
        let consumer = consumer.map_err(|error| self.describe_failure(error))?;

        let filter = &consumer.cached_info().config.filter_subject;
        if *filter != self.config.filter_subject && !filter.is_empty() {
            let reason = format!(r#"it exists for the subject {filter}; give this receiver another "consumer""#);
            return Err(self.describe_failure(reason));
        }
        Ok(consumer)
    }

    /// Makes one pull request, and waits until each of its messages is acknowledged or refused.
    async fn consume_batch(
        &self,
        consumer: &PullConsumer,
        handler: &impl NatsPayloadHandler,
        shutdown: &ShutdownSignal,
    ) -> Result<(), String> {
        let ack_wait = consumer.cached_info().config.ack_wait;
        let batch = consumer.batch().max_messages(PULL_MESSAGES).expires(PULL_TIMEOUT).messages().await;
        let mut batch = batch.map_err(|error| self.describe_failure(error))?;

        let offer_lock = Mutex::new(());
        let mut in_progress = FuturesUnordered::new();
        let result = loop {
            tokio::select! {
                biased;
                next = batch.next() => match next {
                    Some(Ok(message)) => in_progress.push(process(message, ack_wait, &offer_lock, handler, shutdown)),
                    Some(Err(error)) => break Err(self.describe_failure(error)),
                    None => break Ok(()),
                },
                Some(()) = in_progress.next() => {}
            }
        };

        // An error ends the batch, but not the work on the messages that the batch has brought.
        while in_progress.next().await.is_some() {}
        result
    }

    fn describe_failure(&self, reason: impl Display) -> String {
        format!("consumer {}: {reason}", self.name)
    }
}

/// Offers one message to `handler` and answers the server, which is meanwhile kept from sending the message again.
async fn process(
    message: Message,
    ack_wait: Duration,
    offer_lock: &Mutex<()>,
    handler: &impl NatsPayloadHandler,
    shutdown: &ShutdownSignal,
) {
    tokio::select! {
        () = hand_over_and_acknowledge(&message, offer_lock, handler, shutdown) => {}
        () = keep_claimed(&message, ack_wait) => {}
    }
}

/// Acknowledges a message once its payload is durable, and otherwise asks the server to send it again.
///
/// `offer_lock` keeps the payloads of a batch in order, while their waits for durability overlap.
async fn hand_over_and_acknowledge(
    message: &Message,
    offer_lock: &Mutex<()>,
    handler: &impl NatsPayloadHandler,
    shutdown: &ShutdownSignal,
) {
    let guard = offer_lock.lock().await;
    let outcome = offer_with_retries(handler, &message.payload, Some(shutdown)).await;
    drop(guard);

    let is_durable = match outcome {
        OfferOutcome::Accepted { durability: Some(durability) } => durability.await,
        OfferOutcome::Accepted { durability: None } => true,
        OfferOutcome::Busy | OfferOutcome::Closed => false,
    };
    let answer = if is_durable { AckKind::Ack } else { AckKind::Nak(None) };
    // Without an answer the server sends the message again, so nothing is lost.
    let _ = timeout(ACK_TIMEOUT, message.double_ack_with(answer)).await;
}

/// Keeps the server from giving a message to another subscriber while the handler is busy. It never returns.
async fn keep_claimed(message: &Message, ack_wait: Duration) {
    loop {
        sleep(ack_wait / 3).await;
        let _ = message.ack_with(AckKind::Progress).await;
    }
}
