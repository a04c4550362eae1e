//! A durable consumer of JetStream, which acknowledges what is delivered or synced.

use std::time::Duration;

use async_nats::jetstream::consumer::pull;
use async_nats::jetstream::{self, AckKind, Message};
use ccrt_config::{ConfigError, ConfigNode};
use ccrt_message::line_protocol::Precision;
use ccrt_network::StreamOptions;
use futures_util::TryStreamExt;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::Payload;
use crate::intake::ReceiverContext;

/// One request for messages. A stop waits for it to end, so that no message is left in between.
const PULL_MESSAGES: usize = 32;
const PULL_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Consumer {
    stream: StreamOptions,
    name: String,
    config: pull::Config,
}

impl Consumer {
    pub(crate) fn read(node: &ConfigNode, subject: &str) -> Result<Self, ConfigError> {
        let mut options = node.table()?;
        let stream = StreamOptions::read(&mut options, subject)?;
        let stream = stream.ok_or_else(|| node.problem(r#"the key "stream" is missing"#))?;
        let name = StreamOptions::read_name(&mut options, "consumer")?.unwrap_or_else(|| "ccrt".into());
        let config = pull::Config {
            durable_name: Some(name.clone()),
            filter_subject: subject.to_owned(),
            ack_wait: options.time_limit("ack_wait", Duration::from_secs(30))?,
            ..pull::Config::default()
        };
        options.finish();
        Ok(Self { stream, name, config })
    }

    /// Relays that use the same name share the stream's messages.
    pub(crate) async fn consume(
        &self,
        client: async_nats::Client,
        precision: Option<Precision>,
        intake: &ReceiverContext,
    ) -> Result<(), String> {
        let failed = |error: &dyn std::fmt::Display| format!("consumer {}: {error}", self.name);
        let find = async {
            let stream = self.stream.get_or_create(&jetstream::new(client)).await?;
            stream.get_or_create_consumer(&self.name, self.config.clone()).await.map_err(|error| failed(&error))
        };
        let Some(consumer) = intake.stop.unless_requested(find).await.transpose()? else { return Ok(()) };
        let filter = &consumer.cached_info().config.filter_subject;
        if *filter != self.config.filter_subject && !filter.is_empty() {
            return Err(failed(&format_args!(
                r#"it exists for the subject {filter}; give this receiver another "consumer""#
            )));
        }
        let ack_wait = consumer.cached_info().config.ack_wait;
        let order = Mutex::new(());
        while !intake.stop.is_requested() {
            intake.report(Ok(()));
            let batch = consumer.batch().max_messages(PULL_MESSAGES).expires(PULL_TIME).messages().await;
            // An error ends the batch, but not the work on the messages that it has brought.
            let mut error = None;
            let messages = futures_util::StreamExt::scan(batch.map_err(|error| failed(&error))?, (), |(), message| {
                std::future::ready(message.map_err(|cause| error = Some(failed(&cause))).ok().map(Ok::<_, ()>))
            });
            let relay = async |message: Message| {
                tokio::select! {
                    () = relay(&message, precision, &order, intake) => Ok(()),
                    () = keep_claim(&message, ack_wait) => Ok(()),
                }
            };
            let _ = messages.try_for_each_concurrent(None, relay).await;
            error.map_or(Ok(()), Err)?;
        }
        Ok(())
    }
}

async fn relay(message: &Message, precision: Option<Precision>, order: &Mutex<()>, intake: &ReceiverContext) {
    let turn = order.lock().await;
    let receipt = intake.submit(Payload::Lines(message.payload.clone(), precision), None).await;
    drop(turn);
    let is_safe = match receipt {
        Some(mut receipt) => receipt.is_safe().await,
        None => false,
    };
    // Without an answer the server sends the message again, so nothing is lost.
    let _ = timeout(PULL_TIME, message.double_ack_with(if is_safe { AckKind::Ack } else { AckKind::Nak(None) })).await;
}

/// Keeps the server from giving a message to another relay while this one waits for its sinks.
async fn keep_claim(message: &Message, ack_wait: Duration) {
    loop {
        sleep(ack_wait / 3).await;
        let _ = message.ack_with(AckKind::Progress).await;
    }
}
