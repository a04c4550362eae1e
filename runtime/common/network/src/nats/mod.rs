//! Publishes and subscribes on NATS, with or without JetStream.

mod consumer;
mod handler;
mod names;
mod plain;
mod publisher;
mod section;
mod server;
mod stream;
mod subscriber;

pub use self::handler::{NatsPayloadHandler, NatsSubscriptionLog, OfferOutcome};
pub use self::names::{NatsName, NatsSubject, RawNatsSubjectConfig, read_subject};
pub use self::publisher::NatsPublisher;
pub use self::section::NatsSectionServer;
pub use self::server::{NatsServer, RawNatsServerConfig};
pub use self::stream::{RawStreamConfig, StreamOptions};
pub use self::subscriber::NatsSubscriber;
