//! Reads the store's subscriptions to NATS, and writes their messages to the store.

use std::sync::Arc;

use bytes::Bytes;
use ccrt_config::{ConfigError, ConfigNode, Located, NonEmpty, OtherKeys, Parsed, schema};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{
    NatsPayloadHandler, NatsSectionServer, NatsSubscriber, NatsSubscriptionLog, OfferOutcome, ShutdownSignal,
};
use futures_util::FutureExt;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;
use tokio::sync::oneshot;

use crate::disk::SyncCallback;
use crate::ingest::{WriteBatch, WriteCallback};
use crate::memory::check_name;
use crate::store::MetricStore;

/// The options of one NATS subscription whose messages are stored, as written in the configuration file. The
/// options of the agent's `nats` receiver are allowed too.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct RawStoreSubscriptionConfig {
    /// The subject, which may have wildcards.
    subscribe_to: Located<String>,
    /// The cluster of the lines that have no tag `cluster`.
    #[serde(default)]
    cluster_tag: NonEmpty<Located<String>>,
    #[serde(rename = "$remaining_keys")]
    #[schemars(skip)]
    other: OtherKeys,
}

/// The option that gives the unit of the timestamps in the line protocol that a subscription receives.
#[derive(Deserialize, JsonSchema)]
struct RawSubscribedLinesConfig {
    /// The unit of the timestamps: s, ms, us or ns. By default it is inferred from their size.
    #[serde(default)]
    precision: NonEmpty<Parsed<Precision>>,
}

/// The key `consumer` of a subscription's `jetstream`, as written in the configuration file. It is read only to check
/// that the key is there: the store requires a name, although the agent has a default.
#[derive(Deserialize)]
struct RawConsumerNameConfig {
    consumer: Option<ConfigNode>,
}

/// The checked configuration of one NATS subscription whose messages are stored. [`Self::start`] subscribes.
pub struct StoreSubscription {
    subscriber: NatsSubscriber,
    /// The unit of the timestamps. `None` means that it is inferred.
    precision: Option<Precision>,
    /// The cluster of the lines that name none. With `None`, such lines are refused.
    cluster: Option<Arc<str>>,
}

impl StoreSubscription {
    /// Reads the section `nats`, which is one server or a list, and the entries of `nats-subscriptions`.
    ///
    /// The `listed` entries are for the first server with an address. A server may have `subscriptions` of its own.
    pub fn read_all(servers: Option<&ConfigNode>, mut listed: Vec<ConfigNode>) -> Result<Vec<Self>, ConfigError> {
        let mut subscriptions = Vec::new();
        for server in servers.map(ConfigNode::one_or_many).unwrap_or_default() {
            let Some(server) = NatsSectionServer::from_config(server)? else { continue };
            for entry in std::mem::take(&mut listed).iter().chain(&server.subscriptions) {
                subscriptions.push(Self::read(entry, &server)?);
            }
        }
        if let Some(entry) = listed.first() {
            entry.warn(entry.error("there is no \"nats\" with an \"address\", so nothing is subscribed to"));
        }
        Ok(subscriptions)
    }

    /// Returns the schema of one entry of `nats-subscriptions`.
    pub fn schema(generator: &mut SchemaGenerator) -> Schema {
        schema::all_of([
            schema::of::<RawStoreSubscriptionConfig>(generator),
            schema::of::<RawSubscribedLinesConfig>(generator),
            NatsSubscriber::schema(generator),
        ])
    }

    /// Returns the schema of the section `nats`.
    pub fn nats_section_schema(generator: &mut SchemaGenerator) -> Schema {
        let subscription = Self::schema(generator);
        NatsSectionServer::section_schema(generator, subscription)
    }

    /// Reads one entry of a list of subscriptions to `server`.
    fn read(entry: &ConfigNode, server: &NatsSectionServer) -> Result<Self, ConfigError> {
        let raw_config: RawStoreSubscriptionConfig = entry.deserialize()?;
        let mut subscriber_entries = raw_config.other.0.entries()?.to_vec();
        check_subscriber_entries(&subscriber_entries)?;
        subscriber_entries.push(("subject".into(), raw_config.subscribe_to.node));
        let (subscriber, lines) = server.subscriber::<RawSubscribedLinesConfig>(entry, subscriber_entries)?;

        let mut cluster = None;
        if let Some(tag) = raw_config.cluster_tag.0 {
            check_name("cluster", &tag.value).map_err(|reason| tag.node.error(reason))?;
            cluster = Some(tag.value.into());
        }
        Ok(Self { subscriber, precision: lines.precision.0.map(|parsed| parsed.0), cluster })
    }

    /// Starts to receive. `running` is dropped when the subscription has ended after the shutdown.
    pub fn start(
        self,
        store: Arc<MetricStore>,
        shutdown: ShutdownSignal,
        running: impl Send + Sync + 'static,
    ) -> Result<(), ConfigError> {
        let log = NatsSubscriptionLog::new(self.subscriber.subject());
        let handler =
            StorePayloadHandler { store, precision: self.precision, cluster: self.cluster, log, _running: running };
        ccrt_network::runtime().map_err(ConfigError::new)?.spawn(self.subscriber.run(handler, shutdown));
        Ok(())
    }
}

/// Refuses the options of the agent's `nats` receiver that would mislead in a store.
fn check_subscriber_entries(entries: &[(String, ConfigNode)]) -> Result<(), ConfigError> {
    for (key, node) in entries {
        if key == "process_messages" {
            return Err(node.key_error("the rules belong in \"metric-store\", for all that is written"));
        }
        if key == "jetstream" && node.object_reader()?.read::<RawConsumerNameConfig>()?.consumer.is_none() {
            return Err(node.error("name a \"consumer\" for this store alone; stores that share one each get a part"));
        }
    }
    Ok(())
}

/// The handler that writes the payloads of one subscription to the store.
struct StorePayloadHandler<T> {
    store: Arc<MetricStore>,
    /// The unit of the timestamps. `None` means that it is inferred.
    precision: Option<Precision>,
    /// The cluster of the lines that name none. With `None`, such lines are refused.
    cluster: Option<Arc<str>>,
    log: NatsSubscriptionLog,
    /// A value whose drop tells the owner of the subscription that the subscription has ended.
    _running: T,
}

impl<T: Send + Sync + 'static> NatsPayloadHandler for StorePayloadHandler<T> {
    /// Accepts a payload before the log is synced, so that the next payload can share that sync.
    async fn offer(&self, payload: Bytes) -> OfferOutcome {
        let (written_sender, written) = oneshot::channel();
        let on_written: WriteCallback = Box::new(move |result| {
            // After a failed write, dropping `written_sender` makes the offer end as busy.
            let Ok(_) = result else { return None };

            let (synced_sender, synced) = oneshot::channel();
            let is_durable = synced.map(|is_synced| is_synced == Ok(true));
            let _ = written_sender.send(is_durable.boxed());

            let on_synced: SyncCallback = Box::new(move |result| {
                let _ = synced_sender.send(result.is_ok());
            });
            Some(on_synced)
        });

        let batch = WriteBatch { lines: payload, precision: self.precision, cluster: self.cluster.clone() };
        if !self.store.submit(batch, on_written) {
            return OfferOutcome::Closed;
        }
        match written.await {
            Ok(is_durable) => OfferOutcome::Accepted { durability: Some(is_durable) },
            Err(_) => OfferOutcome::Busy,
        }
    }

    fn report_failure(&self, failure: Option<String>) {
        self.log.report_failure(failure);
    }

    fn report_lost(&self, count: u64) {
        self.log.report_lost(count);
    }
}
