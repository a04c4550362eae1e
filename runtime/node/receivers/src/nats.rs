//! The receiver `nats`, which passes line protocol from a [`NatsSubscriber`] to the router.

use bytes::Bytes;
use ccrt_config::{ConfigError, ObjectReader, schema};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{NatsPayloadHandler, NatsSubscriber, OfferOutcome};
use futures_util::future::BoxFuture;
use schemars::{Schema, SchemaGenerator};

use crate::context::ReceiverContext;
use crate::precision::RawReceivedPrecisionConfig;
use crate::submission::Payload;
use crate::task::ReceiverTask;

/// A receiver that subscribes to one NATS subject.
struct NatsReceiver {
    subscriber: NatsSubscriber,
    /// The unit of the timestamps. With `None`, their magnitude tells the unit.
    precision: Option<Precision>,
}

/// Reads the subscriber's options, and the configuration key `precision`.
pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn ReceiverTask>, ConfigError> {
    let subscriber = NatsSubscriber::from_config(options)?;
    let precision = options.read::<RawReceivedPrecisionConfig>()?.get();
    Ok(Box::new(NatsReceiver { subscriber, precision }))
}

/// Returns the schema of the options that [`configure`] reads.
pub(crate) fn schema(generator: &mut SchemaGenerator) -> Schema {
    schema::all_of([NatsSubscriber::schema(generator), schema::of::<RawReceivedPrecisionConfig>(generator)])
}

impl ReceiverTask for NatsReceiver {
    fn run(self: Box<Self>, mut context: ReceiverContext) -> BoxFuture<'static, ()> {
        context.is_durable |= self.subscriber.uses_jetstream();
        let shutdown = context.shutdown.clone();
        let handler = RouterPayloadHandler { context, precision: self.precision };
        Box::pin(self.subscriber.run(handler, shutdown))
    }
}

/// Hands a subscriber's payloads to the router, and records the subscriber's health as the receiver's.
struct RouterPayloadHandler {
    context: ReceiverContext,
    precision: Option<Precision>,
}

impl NatsPayloadHandler for RouterPayloadHandler {
    async fn offer(&self, payload: Bytes) -> OfferOutcome {
        let no_deadline = None;
        let Some(reply) = self.context.offer(Payload::Lines(payload, self.precision), no_deadline).await else {
            return OfferOutcome::Closed;
        };
        match reply.await {
            Ok(receipt) => OfferOutcome::Accepted { durability: receipt.durability },
            Err(_) => OfferOutcome::Busy,
        }
    }

    fn report_failure(&self, failure: Option<String>) {
        self.context.report_failure(failure);
    }

    fn report_lost(&self, count: u64) {
        self.context.count_lost(count);
    }
}
