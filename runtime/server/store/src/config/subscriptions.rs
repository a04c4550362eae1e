//! Subscriptions to NATS, each of which is a receiver of the type `nats`.

use std::sync::Arc;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue};
use ccrt_network::ShutdownSignal;
use ccrt_receivers::{Payload, Receipt, Receiver, RouterHandle, Submission};
use futures_util::FutureExt;
use tokio::sync::oneshot;

use crate::disk::Waiter;
use crate::memory::check_name;
use crate::{MetricStore, WriteBatch, WriteOutcome};

/// The options of a receiver for one server of the section `nats`, if that has an address.
pub fn nats_receiver(server: &ConfigNode) -> Result<Option<Vec<(String, ConfigNode)>>, ConfigError> {
    let mut keys = server.table()?;
    keys.child("subscriptions");
    let Some(address) = keys.given("address") else { return Ok(None) };
    let addresses = address
        .get::<String>()?
        .split(',')
        .map(|one| address.with_json(ConfigValue::Text(one.trim().into())))
        .collect();
    let rest = server.with_entries(keys.into_rest());
    let mut entry = rest.renamed(&[("username", "user"), ("creds-file-path", "nkey_file")])?;
    entry.push(("servers".into(), address.with_json(ConfigValue::List(addresses))));
    entry.push(("type".into(), server.with_json(ConfigValue::Text("nats".into()))));
    Ok(Some(entry))
}

/// A subject whose messages are stored.
pub struct Subscription {
    receiver: Receiver,
    cluster: Option<Arc<str>>,
}

impl Subscription {
    /// Reads the section `nats`, which is one server or a list, and `nats-subscriptions`, which are
    /// for the first. A server may have `subscriptions` of its own.
    pub fn read_all(servers: Option<&ConfigNode>, mut listed: Vec<ConfigNode>) -> Result<Vec<Self>, ConfigError> {
        let mut all = Vec::new();
        for server in servers.map_or(&[][..], ConfigNode::one_or_many) {
            let own: Vec<ConfigNode> = server.table()?.or_default("subscriptions")?;
            let Some(entry) = nats_receiver(server)? else { continue };
            for subscription in std::mem::take(&mut listed).iter().chain(&own) {
                all.push(Self::read(subscription, &entry)?);
            }
        }
        if let Some(orphan) = listed.first() {
            orphan.warn(orphan.problem("there is no \"nats\" with an \"address\", so nothing is subscribed to"));
        }
        Ok(all)
    }

    fn read(subscription: &ConfigNode, server: &[(String, ConfigNode)]) -> Result<Self, ConfigError> {
        let mut keys = subscription.table()?;
        let subject: ConfigNode = keys.required("subscribe-to")?;
        let cluster = keys.given("cluster-tag").map(|node| {
            let name: String = node.get()?;
            check_name("cluster", &name).map(|()| name.into()).map_err(|reason| node.problem(reason))
        });
        let rest = keys.into_rest();
        for (key, node) in &rest {
            if key == "process_messages" {
                return Err(node.key_problem("the rules belong in \"metric-store\", for all that is written"));
            } else if key == "jetstream" && node.table()?.child("consumer").is_none() {
                return Err(
                    node.problem("name a \"consumer\" for this store alone; stores that share one each get a part")
                );
            }
        }
        let entry = server.iter().cloned().chain(rest).chain([("subject".into(), subject.clone())]);
        let receiver = ccrt_receivers::configure(&subject.get::<String>()?, &subscription.with_entries(entry))?;
        Ok(Self { receiver, cluster: cluster.transpose()? })
    }

    /// Receives until `stop`. Then it drops `running`.
    pub fn start(
        self,
        store: Arc<MetricStore>,
        stop: ShutdownSignal,
        running: impl Send + Sync + 'static,
    ) -> Result<(), ConfigError> {
        self.receiver.start(Arc::new(Inlet { store, cluster: self.cluster, _running: running }), stop, false)
    }
}

struct Inlet<T> {
    store: Arc<MetricStore>,
    cluster: Option<Arc<str>>,
    _running: T,
}

impl<T: Send + Sync> RouterHandle for Inlet<T> {
    /// The receipt comes before the sync, so that the next message can share it.
    fn submit(&self, Submission { payload, reply, .. }: Submission) -> bool {
        let Payload::Lines(lines, precision) = payload else { return false };
        let respond = |result: Result<WriteOutcome, _>| {
            let (synced, safe) = oneshot::channel();
            let safe = Some(safe.map(|answer| answer == Ok(true)).boxed());
            let _ = reply.send(Receipt { refused: result.ok()?.refused, bad_lines: Vec::new(), safe });
            Some(Box::new(|result: Result<(), _>| synced.send(result.is_ok()).unwrap_or_default()) as Waiter)
        };
        self.store.submit(WriteBatch { lines, precision, cluster: self.cluster.clone() }, Box::new(respond))
    }
}
