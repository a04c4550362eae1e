//! The receiver `nats`, which passes line protocol from a [`NatsSubscriber`] to the router.

use bytes::Bytes;
use ccrt_config::{ConfigError, NonEmpty, ObjectReader, Parsed};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{NatsPayloadHandler, NatsSubscriber, OfferOutcome};
use futures_util::future::BoxFuture;
use serde::Deserialize;

use crate::intake::ReceiverContext;
use crate::{Payload, Source};

#[derive(Deserialize)]
struct NatsReceiverKeys {
    #[serde(default)]
    precision: NonEmpty<Parsed<Precision>>,
}

struct NatsReceiver {
    subscriber: NatsSubscriber,
    precision: Option<Precision>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let subscriber = NatsSubscriber::from_config(options)?;
    let keys: NatsReceiverKeys = options.read()?;
    Ok(Box::new(NatsReceiver { subscriber, precision: keys.precision.0.map(|parsed| parsed.0) }))
}

impl Source for NatsReceiver {
    fn run(self: Box<Self>, mut context: ReceiverContext) -> BoxFuture<'static, ()> {
        context.is_durable |= self.subscriber.uses_jetstream();
        let shutdown = context.stop.clone();
        Box::pin(self.subscriber.run(RouterPayloadHandler { context, precision: self.precision }, shutdown))
    }
}

struct RouterPayloadHandler {
    context: ReceiverContext,
    precision: Option<Precision>,
}

impl NatsPayloadHandler for RouterPayloadHandler {
    async fn offer(&self, payload: Bytes) -> OfferOutcome {
        let Some(reply) = self.context.offer(Payload::Lines(payload, self.precision)) else {
            return OfferOutcome::Closed;
        };
        match reply.await {
            Ok(receipt) => OfferOutcome::Accepted { durability: receipt.safe },
            Err(_) => OfferOutcome::Busy,
        }
    }

    fn report_failure(&self, failure: Option<String>) {
        self.context.report(failure.map_or(Ok(()), Err));
    }

    fn report_lost(&self, count: u64) {
        self.context.lose(count);
    }
}
