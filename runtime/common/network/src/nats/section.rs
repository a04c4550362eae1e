//! Reads the section `nats` of the store's and the job server's files.
//!
//! The section has the keys of cc-metric-store and cc-backend, ClusterCockpit's metric database and job server. They
//! are translated to those of a [`NatsSubscriber`], and then joined with the keys of each subscription.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, Located, NonEmpty, OtherKeys, schema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::subscriber::NatsSubscriber;

/// The section's keys that a subscriber knows under another name, each with that name.
const KEY_ALIASES: [(&str, &str); 2] = [("username", "user"), ("creds-file-path", "nkey_file")];

/// The options of a NATS server or cluster to subscribe on, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawNatsSectionConfig {
    /// The subjects on this server whose metrics are stored.
    #[serde(default)]
    subscriptions: Vec<ConfigNode>,
    /// The server's address, or those of a cluster with commas between them. Without one, nothing is subscribed to.
    #[serde(default)]
    address: NonEmpty<Located<String>>,
    #[serde(rename = "$remaining_keys")]
    #[schemars(skip)]
    other: OtherKeys,
}

/// The options that all of the agent's receivers have, as written in the configuration file.
///
/// A subscription accepts them too, so that a receiver's entry is a valid subscription.
#[derive(Deserialize)]
#[expect(dead_code, reason = "the keys are only checked, and kept from being reported as unknown")]
struct RawAgentReceiverConfig {
    #[serde(default)]
    durable: bool,
    process_messages: Option<ConfigNode>,
}

/// The options of one server in the section `nats`, from which a subscriber is made for each subscription.
pub struct NatsSectionServer {
    /// The entries of the server's own list `subscriptions`, which the store reads.
    pub subscriptions: Vec<ConfigNode>,
    /// The server's other entries, under the keys that a [`NatsSubscriber`] reads.
    subscriber_entries: Vec<(String, ConfigNode)>,
}

impl NatsSectionServer {
    /// Reads one server of the section. Returns `None` if the server has no address.
    pub fn from_config(node: &ConfigNode) -> Result<Option<Self>, ConfigError> {
        let raw_config: RawNatsSectionConfig = node.deserialize()?;
        let Some(address) = raw_config.address.0 else { return Ok(None) };

        let mut servers = Vec::new();
        for server in address.value.split(',') {
            servers.push(address.node.with_value(ConfigValue::Text(server.trim().into())));
        }

        let mut subscriber_entries = raw_config.other.0.entries_with_aliases(&KEY_ALIASES)?;
        subscriber_entries.push(("servers".into(), address.node.with_value(ConfigValue::List(servers))));
        subscriber_entries.push(("type".into(), node.with_value(ConfigValue::Text("nats".into()))));
        Ok(Some(Self { subscriptions: raw_config.subscriptions, subscriber_entries }))
    }

    /// Returns the schema of the whole section: one server or a list. `subscription` is the schema of one subscription.
    pub fn section_schema(generator: &mut SchemaGenerator, subscription: Schema) -> Schema {
        let text = |description: &str| json_schema!({"type": ["string", "null"], "description": description});
        let further_keys = schema::object_with([
            ("subscriptions", json_schema!({"type": ["array", "null"], "items": subscription})),
            ("username", text("The user name. It needs `password`.")),
            ("creds-file-path", text("A file with a user's NKey seed, or with credentials that include a JWT.")),
        ]);
        let own_keys = schema::of::<RawNatsSectionConfig>(generator);
        schema::one_or_many(schema::all_of([own_keys, further_keys, NatsSubscriber::schema(generator)]))
    }

    /// Configures a subscriber on this server, and reads the caller's own struct `K` from the same keys.
    ///
    /// `entries` are the subscription's keys, such as `subject`, and take precedence over the server's.
    /// An error about a missing key points to `subscription`, and unknown keys give warnings.
    pub fn subscriber<K: DeserializeOwned>(
        &self,
        subscription: &ConfigNode,
        entries: impl IntoIterator<Item = (String, ConfigNode)>,
    ) -> Result<(NatsSubscriber, K), ConfigError> {
        let joined = subscription.with_entries(self.subscriber_entries.iter().cloned().chain(entries));
        let mut options = joined.object_reader()?;

        // A subscription has the options of the agent's `nats` receiver, so it may repeat that type.
        options.choice("type", "receiver type", &[("nats", ())])?;
        let subscriber = NatsSubscriber::from_config(&mut options)?;
        let callers_keys = options.read()?;
        options.read::<RawAgentReceiverConfig>()?;
        options.finish();
        Ok((subscriber, callers_keys))
    }
}
