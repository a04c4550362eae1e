//! The receiver `redfish`, which reads temperatures, fans and power from each host's Redfish service.
//!
//! Redfish is the REST API of a BMC, the service processor that watches a node's hardware. A poll is one reading of a
//! host's BMC.

mod readings;
mod session;
mod walk;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, DurationOrDefault, Located, OneOrMany};
use ccrt_network::{HttpClient, RawTlsClientConfig};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::Instant;

use self::readings::RedfishReadings;
use self::session::RedfishSession;
use self::walk::{DisabledResources, RawDisabledResourceConfig, RedfishWalk};
use super::host_group::{
    BmcHost, BmcHostGroup, RawBmcAccessConfig, RawBmcHostGroupConfig, RawBmcScheduleConfig, client_config_entries,
};
use crate::context::ReceiverContext;
use crate::polling::{PollTarget, PollingReceiver};
use crate::task::{HostRules, RawReceiverConfig, ReceiverTask};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// The time after which the resources that had nothing to report are read again.
const REDISCOVERY_INTERVAL: Duration = Duration::from_secs(15 * 60);

/// The time for which an unused connection is kept.
///
/// That carries a connection from one request to the next, but not from poll to poll, because a
/// large cluster has more hosts than the agent has file descriptors.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// The options of the receiver `redfish`, as written in the configuration file.
///
/// The receiver reads temperatures, fans and power from BMCs through Redfish.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawRedfishReceiverConfig {
    #[serde(rename = "$flatten_schedule")]
    #[schemars(flatten)]
    schedule: RawBmcScheduleConfig,
    /// The time limit for one request. The default is 10s.
    #[serde(default)]
    http_timeout: DurationOrDefault,
    #[serde(rename = "$flatten_tls")]
    #[schemars(flatten)]
    tls: RawTlsClientConfig,
    /// If true, any certificate is accepted. The default is `insecure_skip_verify`, or else true without `ca_file`.
    http_insecure: Option<bool>,
    #[serde(rename = "$flatten_disabled")]
    #[schemars(flatten)]
    disabled: RawDisabledResourceConfig,
    #[serde(rename = "$flatten_access")]
    #[schemars(flatten)]
    access: RawBmcAccessConfig,
    /// The groups of hosts to read. A host may be in only one.
    client_config: Located<OneOrMany<RawRedfishHostGroupConfig>>,
}

/// The options of one group of hosts, as written in the configuration file. They take precedence over the receiver's.
#[derive(Deserialize, JsonSchema)]
struct RawRedfishHostGroupConfig {
    #[serde(rename = "$flatten_hosts")]
    #[schemars(flatten)]
    hosts: RawBmcHostGroupConfig,
    #[serde(rename = "$flatten_disabled")]
    #[schemars(flatten)]
    disabled: RawDisabledResourceConfig,
    /// Rules for the messages of this entry's hosts, which run before the receiver's.
    process_messages: Option<ConfigNode>,
}

impl RawRedfishReceiverConfig {
    /// Makes the client for all hosts. BMCs sign their own certificates, so by default it accepts any.
    fn http_client(&self) -> Result<HttpClient, ConfigError> {
        let mut client = HttpClient::new(&self.tls, self.http_timeout.or(DEFAULT_TIMEOUT))?;
        let configured_choice = self.http_insecure.or(self.tls.insecure_skip_verify());
        client.skips_verification = configured_choice.unwrap_or(!self.tls.has_ca_file());
        client.idle_timeout = IDLE_TIMEOUT;
        Ok(client)
    }
}

impl RawReceiverConfig for RawRedfishReceiverConfig {
    fn into_task(self) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let client = self.http_client()?;
        let fanout = self.schedule.fanout_limit();
        let disabled_in_receiver = DisabledResources::default().overridden_by(&self.disabled);
        let mut receiver = PollingReceiver::new(self.schedule.interval());
        let mut known_hostnames = HashSet::new();

        for entry in client_config_entries(self.client_config)? {
            let group = BmcHostGroup::new(entry.hosts, &self.access)?;
            if let Some(process_messages) = entry.process_messages {
                let hostnames = group.hosts.iter().map(|host| host.hostname.clone()).collect();
                receiver.host_rules.push(HostRules { hostnames, process_messages });
            }
            let disabled = disabled_in_receiver.overridden_by(&entry.disabled);
            let excluded_metrics: Arc<[String]> = group.excluded_metrics.into();

            for BmcHost { hostname, endpoint } in group.hosts {
                if !known_hostnames.insert(hostname.clone()) {
                    return Err(group.entry_node.error(format!("the host {hostname} is in an earlier entry too")));
                }
                let session =
                    RedfishSession::new(client.clone(), &endpoint, group.username.clone(), group.password.clone())
                        .map_err(|reason| group.endpoint_node.error(reason))?;
                let bmc = RedfishBmc {
                    hostname: hostname.clone(),
                    session,
                    disabled,
                    excluded_metrics: excluded_metrics.clone(),
                    skipped_links: HashSet::new(),
                    last_discovery: Instant::now(),
                };
                receiver.add_target(hostname, &fanout, bmc);
            }
        }
        Ok(Box::new(receiver))
    }
}

/// The BMC of one host, which is read through its Redfish service.
struct RedfishBmc {
    /// The name of the host, for the tag `hostname`.
    hostname: String,
    session: RedfishSession,
    /// The kinds of resources that the options say not to read.
    disabled: DisabledResources,
    excluded_metrics: Arc<[String]>,
    /// The links to resources that had nothing to report, and so aren't worth a request.
    skipped_links: HashSet<String>,
    /// The time at which `skipped_links` was last emptied.
    last_discovery: Instant,
}

impl PollTarget for RedfishBmc {
    async fn poll(&mut self, context: &ReceiverContext) -> Result<(), String> {
        if self.last_discovery.elapsed() >= REDISCOVERY_INTERVAL {
            self.skipped_links = HashSet::new();
            self.last_discovery = Instant::now();
        }

        let mut readings = RedfishReadings::new(&self.hostname, &context.meta_source, &self.excluded_metrics);
        let walk = RedfishWalk::new(&mut self.session, &mut self.skipped_links);
        let result = walk.run(self.disabled, &mut readings).await;
        readings.samples.deliver(context).await;
        result
    }

    async fn close(&mut self) {
        self.session.log_out().await;
    }
}
