//! A fleet's two stores in JetStream.

use std::fmt::Display;
use std::time::Duration;

use async_nats::jetstream::{self, kv, object_store, stream};
use ccrt_auth::Signed;
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::io::AsyncReadExt;

use super::{FleetConfig, FleetReport};
use crate::MAX_MODULE_BYTES;

const TIME_TO_FETCH: Duration = Duration::from_secs(120);
const READS_AT_ONCE: usize = 64;

/// A connection to the two stores of a fleet.
#[derive(Clone)]
pub struct Bus {
    entries: kv::Store,
    code: object_store::ObjectStore,
}

fn failed(error: impl Display) -> String {
    format!("JetStream: {error}")
}

fn report_of(entry: &kv::Entry) -> Option<FleetReport> {
    Some(FleetReport { time: entry.created.unix_timestamp(), ..serde_json::from_slice(&entry.value).ok()? })
}

impl Bus {
    /// Makes the stores if nobody has yet.
    pub async fn connect(fleet: &FleetConfig) -> Result<Self, String> {
        let context = jetstream::new(fleet.server.connect(drop).await?);
        let bucket = fleet.name.clone();
        let num_replicas = fleet.replicas;
        // The client's own way to make a key-value store needs a server from 2.10 on.
        let config = stream::Config {
            name: format!("KV_{bucket}"),
            subjects: vec![format!("$KV.{bucket}.>")],
            max_messages_per_subject: 1,
            discard: stream::DiscardPolicy::New,
            allow_rollup: true,
            deny_delete: true,
            num_replicas,
            ..stream::Config::default()
        };
        context.get_or_create_stream(config).await.map_err(failed)?;
        let entries = context.get_key_value(&bucket).await.map_err(failed)?;
        let code = match context.get_object_store(&bucket).await {
            Ok(store) => store,
            Err(_) => {
                let config = object_store::Config { bucket, num_replicas, ..Default::default() };
                context.create_object_store(config).await.map_err(failed)?
            }
        };
        Ok(Self { entries, code })
    }

    pub(crate) async fn put_code(&self, name: &str, digest: &str, mut code: &[u8]) -> Result<(), String> {
        self.code.put(format!("{name}-{digest}").as_str(), &mut code).await.map(drop).map_err(failed)
    }

    /// Fetches the code of the module `name` that has this digest.
    pub async fn get_code(&self, name: &str, digest: &str) -> Result<Vec<u8>, String> {
        let mut code = Vec::new();
        let fetch = async {
            let object = self.code.get(format!("{name}-{digest}")).await.map_err(failed)?;
            object.take(MAX_MODULE_BYTES as u64 + 1).read_to_end(&mut code).await.map_err(failed)
        };
        tokio::time::timeout(TIME_TO_FETCH, fetch).await.map_err(|_| failed("the code doesn't come"))??;
        Ok(code)
    }

    pub(crate) async fn delete_code(&self, name: &str, digest: &str) {
        // What stays only takes space.
        let _ = self.code.delete(format!("{name}-{digest}")).await;
    }

    /// The order as it is stored, and its revision.
    pub(crate) async fn get_order(&self, name: &str) -> Result<(Option<Vec<u8>>, u64), String> {
        let entry = self.entries.entry(format!("order.{name}")).await.map_err(failed)?;
        let revision = entry.as_ref().map_or(0, |entry| entry.revision);
        Ok((entry.filter(|entry| entry.operation == kv::Operation::Put).map(|entry| entry.value.into()), revision))
    }

    /// Replaces the order of `revision`, and returns the new revision.
    pub(crate) async fn put_order(&self, name: &str, order: &Signed, revision: u64) -> Result<u64, String> {
        let stored = self
            .entries
            .update(format!("order.{name}"), serde_json::to_vec(order).map_err(failed)?.into(), revision)
            .await;
        stored.map_err(|error| match error.kind() {
            kv::UpdateErrorKind::WrongLastRevision => "someone else has given an order meanwhile".into(),
            _ => failed(error),
        })
    }

    /// Each module's name and present order, and then every new one.
    pub async fn watch_orders(&self) -> Result<impl Stream<Item = Result<(String, Vec<u8>), String>> + use<>, String> {
        let watch = self.entries.watch_with_history("order.*").await.map_err(failed)?;
        Ok(watch
            .map_ok(|entry| (entry.key.trim_start_matches("order.").to_owned(), entry.value.into()))
            .map_err(failed))
    }

    /// Replaces the report of its node.
    pub async fn put_report(&self, report: &FleetReport) -> Result<(), String> {
        let key = format!("node.{}", report.node.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_"));
        self.entries.put(key, serde_json::to_vec(report).map_err(failed)?.into()).await.map(drop).map_err(failed)
    }

    /// The store's own list of keys follows the changes made meanwhile, so in a busy fleet it
    /// repeats keys and may never end. The stream's list of subjects is of one moment.
    pub(crate) async fn reports(&self) -> Result<Vec<FleetReport>, String> {
        let prefix = &self.entries.prefix;
        let subjects = self.entries.stream.info_with_subjects(format!("{prefix}node.*")).await.map_err(failed)?;
        let keys = subjects.map_ok(|(subject, _)| subject.trim_start_matches(prefix).to_owned()).map_err(failed);
        let entries =
            keys.map_ok(|key| async { self.entries.entry(key).await.map_err(failed) }).try_buffered(READS_AT_ONCE);
        Ok(entries.try_collect::<Vec<_>>().await?.iter().flatten().filter_map(report_of).collect())
    }

    /// The reports from now on.
    pub(crate) async fn watch_reports(&self) -> Result<impl Stream<Item = FleetReport> + use<>, String> {
        let watch = self.entries.watch("node.*").await.map_err(failed)?;
        Ok(watch.filter_map(|entry| std::future::ready(entry.ok().as_ref().and_then(report_of))))
    }
}
