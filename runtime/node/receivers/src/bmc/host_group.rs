//! Reads the groups of hosts in the configuration key `client_config`, whose settings apply on top of their receiver's.
//!
//! A BMC (baseboard management controller) is the service processor that watches a node's hardware. The receivers
//! `ipmi` and `redfish` poll BMCs, and `client_config` is their option that lists the hosts.

use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, CountOrDefault, DurationOrDefault, Located, OneOrMany, expand_host_list};
use ccrt_network::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::polling::FanoutLimit;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(30);
const DEFAULT_FANOUT: usize = 64;

/// The options for how often and how many BMCs a receiver reads, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawBmcScheduleConfig {
    /// The time from one poll of a host to the next. The default is 30s.
    #[serde(default)]
    interval: DurationOrDefault,
    /// The number of hosts that are read at once. The default is 64.
    #[serde(default)]
    fanout: CountOrDefault,
}

impl RawBmcScheduleConfig {
    pub(super) fn interval(&self) -> Duration {
        self.interval.or(DEFAULT_INTERVAL)
    }

    /// Makes a new bound on the hosts that are read at once.
    pub(super) fn fanout_limit(&self) -> FanoutLimit {
        FanoutLimit::new(self.fanout.or(DEFAULT_FANOUT))
    }
}

/// The options for reaching a BMC and leaving out its metrics, as written in the configuration file.
///
/// They may stand in the receiver and in each entry of `client_config`. An entry's take precedence.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawBmcAccessConfig {
    /// The BMC's address, with %h for the host's name, such as "https://%h-bmc" or "ipmi-sensors://%h-bmc".
    #[schemars(with = "Option<String>")]
    endpoint: Option<ConfigNode>,
    /// The user name on the BMC.
    username: Option<String>,
    /// The password on the BMC: a string, {"file": PATH} or {"env": NAME}.
    password: Option<Secret>,
    /// The names of metrics to leave out. Both the receiver's list and an entry's apply.
    #[serde(default)]
    exclude_metrics: Vec<String>,
}

/// The options of an entry of `client_config` that IPMI and Redfish share, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawBmcHostGroupConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    #[serde(rename = "$flatten_access")]
    #[schemars(flatten)]
    access: RawBmcAccessConfig,
    /// The hosts, such as "n[001-128],login[1,3]". Their names give the tag `hostname`.
    host_list: Located<String>,
}

/// Returns the entries of `client_config`, of which there must be at least one.
pub(super) fn client_config_entries<T>(client_config: Located<OneOrMany<T>>) -> Result<Vec<T>, ConfigError> {
    let OneOrMany(entries) = client_config.value;
    if entries.is_empty() {
        return Err(client_config.node.error(r#"give at least one entry with a "host_list""#));
    }
    Ok(entries)
}

/// A host from the configuration key `host_list`, with the address at which a receiver polls its BMC.
pub(super) struct BmcHost {
    pub(super) hostname: String,
    /// The configured endpoint, with the host's name in place of `%h`.
    pub(super) endpoint: String,
}

/// The checked form of [`RawBmcHostGroupConfig`]: hosts that share a login, with the receiver's settings filled in.
pub(super) struct BmcHostGroup {
    /// The entry in the configuration, for errors about the entry as a whole.
    pub(super) entry_node: ConfigNode,
    /// The value of `endpoint` in the entry or the receiver, for errors about a host's endpoint.
    pub(super) endpoint_node: ConfigNode,
    pub(super) hosts: Vec<BmcHost>,
    pub(super) username: String,
    pub(super) password: Secret,
    pub(super) excluded_metrics: Vec<String>,
}

impl BmcHostGroup {
    /// Expands the entry's host list. Each setting that the entry lacks is taken from `receiver`.
    pub(super) fn new(entry: RawBmcHostGroupConfig, receiver: &RawBmcAccessConfig) -> Result<Self, ConfigError> {
        let RawBmcHostGroupConfig { node: entry_node, access, host_list } = entry;

        let endpoint_node = inherit("endpoint", access.endpoint, receiver.endpoint.as_ref(), &entry_node)?;
        let endpoint_pattern: String = endpoint_node.get()?;
        let mut hosts = Vec::new();
        for hostname in expand_host_list(&host_list.value).map_err(|reason| host_list.node.error(reason))? {
            let endpoint = endpoint_pattern.replace("%h", &hostname);
            hosts.push(BmcHost { hostname, endpoint });
        }

        let username = inherit("username", access.username, receiver.username.as_ref(), &entry_node)?;
        let password = inherit("password", access.password, receiver.password.as_ref(), &entry_node)?;
        let mut excluded_metrics = access.exclude_metrics;
        excluded_metrics.extend_from_slice(&receiver.exclude_metrics);
        Ok(Self { entry_node, endpoint_node, hosts, username, password, excluded_metrics })
    }
}

/// Returns the entry's value of the required `key`, or else the receiver's.
fn inherit<T: Clone>(
    key: &str,
    in_entry: Option<T>,
    in_receiver: Option<&T>,
    entry_node: &ConfigNode,
) -> Result<T, ConfigError> {
    match (in_entry, in_receiver) {
        (Some(value), _) => Ok(value),
        (None, Some(value)) => Ok(value.clone()),
        (None, None) => Err(entry_node.error(format!("the key \"{key}\" is missing, here and in the receiver"))),
    }
}
