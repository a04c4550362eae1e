//! Reads and writes a fleet's data in JetStream.
//!
//! The key-value store has the keys `order.MODULE` and `node.NODE`. The object store has each release's
//! code as `MODULE-DIGEST`. Both are named after the fleet.
//!
//! A *fleet* is a group of agents. An *order* says which *release* (version) of a module each node should run, and
//! a *report* says what one node runs.

use std::fmt::Display;
use std::time::Duration;

use async_nats::jetstream::{self, kv, object_store, stream};
use ccrt_auth::Signed;
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::io::AsyncReadExt;

use super::config::FleetConfig;
use super::report::FleetReport;
use crate::release::MAX_MODULE_BYTES;

const CODE_FETCH_TIMEOUT: Duration = Duration::from_secs(120);

/// The number of reports that are fetched at the same time.
const CONCURRENT_READS: usize = 64;

/// A module's order as the store holds it, before its signature is checked.
pub(super) struct StoredOrder {
    /// The signed order. `None` means that the module has none.
    pub(super) json: Option<Vec<u8>>,
    /// The key's revision, which an update must name. It is 0 for a key that never existed.
    pub(super) revision: u64,
}

/// A connection to a fleet's two JetStream stores, through which operators and agents exchange orders, reports and
/// modules' code. Clones share the connection.
#[derive(Clone)]
pub struct FleetStore {
    /// The orders and the reports.
    entries: kv::Store,
    /// The code of the releases.
    code: object_store::ObjectStore,
}

impl FleetStore {
    /// Connects, and creates the stores if nobody has yet.
    pub async fn connect(fleet: &FleetConfig) -> Result<Self, String> {
        // `drop` ignores the connection's events.
        let context = jetstream::new(fleet.server.connect(drop).await?);
        let bucket = fleet.name.clone();
        // The key-value store is created as a plain stream, because the client's own way needs a server from 2.10 on.
        let config = stream::Config {
            name: format!("KV_{bucket}"),
            subjects: vec![format!("$KV.{bucket}.>")],
            max_messages_per_subject: 1,
            discard: stream::DiscardPolicy::New,
            allow_rollup: true,
            deny_delete: true,
            num_replicas: fleet.replicas,
            ..stream::Config::default()
        };
        context.get_or_create_stream(config).await.map_err(jetstream_error)?;
        let entries = context.get_key_value(&bucket).await.map_err(jetstream_error)?;

        let code = match context.get_object_store(&bucket).await {
            Ok(store) => store,
            Err(_) => {
                let config = object_store::Config { bucket, num_replicas: fleet.replicas, ..Default::default() };
                context.create_object_store(config).await.map_err(jetstream_error)?
            }
        };
        Ok(Self { entries, code })
    }

    pub(super) async fn put_code(&self, module: &str, digest: &str, mut code: &[u8]) -> Result<(), String> {
        self.code.put(code_name(module, digest).as_str(), &mut code).await.map_err(jetstream_error)?;
        Ok(())
    }

    /// Fetches the code of a release. The caller must check it against `digest`, since NATS isn't trusted.
    pub async fn get_code(&self, module: &str, digest: &str) -> Result<Vec<u8>, String> {
        let fetch = async {
            let object = self.code.get(code_name(module, digest)).await.map_err(jetstream_error)?;
            let mut code = Vec::new();
            object.take(MAX_MODULE_BYTES as u64 + 1).read_to_end(&mut code).await.map_err(jetstream_error)?;
            Ok(code)
        };
        match tokio::time::timeout(CODE_FETCH_TIMEOUT, fetch).await {
            Ok(result) => result,
            Err(_) => Err(jetstream_error("the code doesn't come")),
        }
    }

    pub(super) async fn delete_code(&self, module: &str, digest: &str) {
        // Code that stays after a failure only takes space.
        let _ = self.code.delete(code_name(module, digest)).await;
    }

    pub(super) async fn get_order(&self, module: &str) -> Result<StoredOrder, String> {
        let stored = match self.entries.entry(format!("order.{module}")).await.map_err(jetstream_error)? {
            Some(entry) if entry.operation == kv::Operation::Put => {
                StoredOrder { json: Some(entry.value.into()), revision: entry.revision }
            }
            Some(deleted) => StoredOrder { json: None, revision: deleted.revision },
            None => StoredOrder { json: None, revision: 0 },
        };
        Ok(stored)
    }

    /// Replaces the order that has `revision`, and returns the new revision.
    pub(super) async fn put_order(&self, module: &str, order: &Signed, revision: u64) -> Result<u64, String> {
        let json = serde_json::to_vec(order).map_err(jetstream_error)?;
        let updated = self.entries.update(format!("order.{module}"), json.into(), revision).await;
        updated.map_err(|error| match error.kind() {
            kv::UpdateErrorKind::WrongLastRevision => "someone else has given an order meanwhile".into(),
            _ => jetstream_error(error),
        })
    }

    /// Returns each module's name with its current signed order, and then with every new one.
    pub async fn watch_orders(&self) -> Result<impl Stream<Item = Result<(String, Vec<u8>), String>> + use<>, String> {
        let entries = self.entries.watch_with_history("order.*").await.map_err(jetstream_error)?;
        let orders = entries.map_ok(|entry| (entry.key.trim_start_matches("order.").to_owned(), entry.value.into()));
        Ok(orders.map_err(jetstream_error))
    }

    /// Replaces the previous report of the report's node.
    pub async fn put_report(&self, report: &FleetReport) -> Result<(), String> {
        let node = report.node.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        let json = serde_json::to_vec(report).map_err(jetstream_error)?;
        self.entries.put(format!("node.{node}"), json.into()).await.map_err(jetstream_error)?;
        Ok(())
    }

    /// Returns the latest report of each node.
    pub(super) async fn reports(&self) -> Result<Vec<FleetReport>, String> {
        // The store's own list of keys follows the changes that are made meanwhile, so in a busy fleet it
        // repeats keys and may never end. The stream's list of subjects is of one moment.
        let prefix = &self.entries.prefix;
        let subjects =
            self.entries.stream.info_with_subjects(format!("{prefix}node.*")).await.map_err(jetstream_error)?;
        let keys =
            subjects.map_ok(|(subject, _)| subject.trim_start_matches(prefix).to_owned()).map_err(jetstream_error);
        let reads = keys.map_ok(|key| async { self.entries.entry(key).await.map_err(jetstream_error) });
        let entries: Vec<_> = reads.try_buffered(CONCURRENT_READS).try_collect().await?;
        Ok(entries.iter().flatten().filter_map(parse_report).collect())
    }

    /// Returns every report that a node sends from now on.
    pub(super) async fn watch_reports(&self) -> Result<impl Stream<Item = FleetReport> + use<>, String> {
        let entries = self.entries.watch("node.*").await.map_err(jetstream_error)?;
        Ok(entries.filter_map(|entry| std::future::ready(entry.ok().as_ref().and_then(parse_report))))
    }
}

fn code_name(module: &str, digest: &str) -> String {
    format!("{module}-{digest}")
}

/// Parses a report, and gives it the time at which NATS got it. A malformed or deleted one gives `None`.
fn parse_report(entry: &kv::Entry) -> Option<FleetReport> {
    let report = serde_json::from_slice(&entry.value).ok()?;
    Some(FleetReport { time: entry.created.unix_timestamp(), ..report })
}

fn jetstream_error(error: impl Display) -> String {
    format!("JetStream: {error}")
}
