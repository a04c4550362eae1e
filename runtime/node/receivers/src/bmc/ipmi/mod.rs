//! The receiver `ipmi`, which runs FreeIPMI's `ipmi-sensors` once for each host and poll.
//!
//! A BMC (baseboard management controller) is the service processor that watches a node's hardware. A poll is one
//! reading of a host's BMC.

mod cli_options;
mod command;
pub(crate) mod sensors;

use std::net::Ipv6Addr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ccrt_config::{ConfigError, CountOrDefault, DurationOrDefault, FilePath, Located, NonEmpty, OneOrMany};
use ccrt_network::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

use self::cli_options::IpmiCliOptions;
use self::command::{IpmiDriver, IpmiSensorsCommand, find_program};
use super::host_group::{
    BmcHost, BmcHostGroup, RawBmcAccessConfig, RawBmcHostGroupConfig, RawBmcScheduleConfig, client_config_entries,
};
use crate::context::ReceiverContext;
use crate::polling::{FanoutLimit, PollTarget, PollingReceiver};
use crate::samples::run_blocking;
use crate::task::{RawReceiverConfig, ReceiverTask};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// The limit on the commands that all IPMI receivers together run at once.
///
/// Each command takes one of the runtime's 512 blocking threads, which other receivers need too.
static COMMAND_LIMIT: LazyLock<FanoutLimit> = LazyLock::new(|| FanoutLimit::new(384));

/// The options of the receiver `ipmi`, as written in the configuration file.
///
/// The receiver reads the sensors of BMCs through FreeIPMI's ipmi-sensors.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawIpmiReceiverConfig {
    #[serde(rename = "$flatten_schedule")]
    #[schemars(flatten)]
    schedule: RawBmcScheduleConfig,
    #[serde(rename = "$flatten_protocol")]
    #[schemars(flatten)]
    protocol: RawIpmiProtocolConfig,
    /// The program to run. By default ipmi-sensors is looked for on the PATH and in /usr/sbin.
    ipmisensors_path: Option<FilePath>,
    /// The time after which a command is killed. The default is 1m.
    #[serde(default)]
    timeout: DurationOrDefault,
    #[serde(rename = "$flatten_access")]
    #[schemars(flatten)]
    access: RawBmcAccessConfig,
    /// The groups of hosts to read.
    client_config: Located<OneOrMany<RawIpmiHostGroupConfig>>,
}

/// The options of one group of hosts, as written in the configuration file. They take precedence over the receiver's.
#[derive(Deserialize, JsonSchema)]
struct RawIpmiHostGroupConfig {
    #[serde(rename = "$flatten_hosts")]
    #[schemars(flatten)]
    hosts: RawBmcHostGroupConfig,
    /// The number of this entry's hosts that are read at once. By default they count towards the receiver's `fanout`.
    #[serde(default)]
    fanout: CountOrDefault,
    #[serde(rename = "$flatten_protocol")]
    #[schemars(flatten)]
    protocol: RawIpmiProtocolConfig,
    /// Further arguments for ipmi-sensors.
    /// Arguments for the login, host, driver, fan-out, debugging and columns are refused.
    #[serde(default)]
    cli_options: IpmiCliOptions,
}

/// The options of the IPMI protocol, as written in the configuration file.
///
/// They may stand in the receiver and in each entry of `client_config`.
#[derive(Deserialize, JsonSchema)]
struct RawIpmiProtocolConfig {
    /// The version of the protocol. The default is LAN_2_0.
    #[serde(default)]
    driver_type: NonEmpty<IpmiDriver>,
    /// The BMC's key: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    k_g: NonEmpty<Secret>,
}

impl RawReceiverConfig for RawIpmiReceiverConfig {
    fn into_task(self) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let program = match self.ipmisensors_path {
            Some(FilePath(path)) => path,
            None => find_program(),
        };
        let receiver_fanout = self.schedule.fanout_limit();
        let mut receiver = PollingReceiver::new(self.schedule.interval());

        for entry in client_config_entries(self.client_config)? {
            let group = BmcHostGroup::new(entry.hosts, &self.access)?;
            // A `fanout` that is absent or 0 means that the entry shares the receiver's limit.
            let fanout = match entry.fanout.or(0) {
                0 => receiver_fanout.clone(),
                max_at_once => FanoutLimit::new(max_at_once),
            };
            let configured_driver = entry.protocol.driver_type.0.or(self.protocol.driver_type.0);
            let command = IpmiSensorsCommand {
                program: program.clone(),
                timeout: self.timeout.or(DEFAULT_TIMEOUT),
                driver: configured_driver.unwrap_or(IpmiDriver::Lan2),
                username: group.username,
                password: group.password,
                bmc_key: entry.protocol.k_g.0.or_else(|| self.protocol.k_g.0.clone()),
                cli_options: entry.cli_options,
            };
            let settings = Arc::new(IpmiGroupSettings { command, excluded_metrics: group.excluded_metrics });

            for BmcHost { hostname, endpoint } in group.hosts {
                let Some(address) = bmc_address(&endpoint) else {
                    return Err(group.endpoint_node.error("expected ipmi-sensors://HOST or ipmi-sensors://HOST:PORT"));
                };
                let bmc = IpmiBmc { hostname: hostname.clone(), address: address.into(), settings: settings.clone() };
                receiver.add_target(hostname, &fanout, bmc);
            }
        }
        Ok(Box::new(receiver))
    }
}

/// Returns the `HOST` or `HOST:PORT` in an endpoint, or `None` unless the endpoint names exactly one host.
///
/// Without a host, `ipmi-sensors` would read this node's own sensors.
fn bmc_address(endpoint: &str) -> Option<&str> {
    let address = endpoint.strip_prefix("ipmi-sensors://")?;

    // Brackets are allowed only around an IPv6 address, since FreeIPMI would take others for a range of hosts.
    let mut unchecked = address;
    if let Some(after_bracket) = address.strip_prefix('[')
        && let Some((host, port)) = after_bracket.split_once(']')
        && host.parse::<Ipv6Addr>().is_ok()
    {
        unchecked = port;
    }

    let is_one_host = !address.is_empty() && unchecked.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:".contains(c));
    is_one_host.then_some(address)
}

/// The command and the excluded metrics that a group of hosts shares. A group is one entry of the configuration key
/// `client_config`.
struct IpmiGroupSettings {
    command: IpmiSensorsCommand,
    excluded_metrics: Vec<String>,
}

/// The BMC of one host, which is read through `ipmi-sensors`.
#[derive(Clone)]
struct IpmiBmc {
    /// The name of the host, for the tag `hostname`.
    hostname: String,
    /// The BMC's own `HOST` or `HOST:PORT`.
    address: String,
    settings: Arc<IpmiGroupSettings>,
}

impl PollTarget for IpmiBmc {
    async fn poll(&mut self, context: &ReceiverContext) -> Result<(), String> {
        let Self { hostname, address, settings } = self.clone();
        let meta_source = context.meta_source.clone();
        let reading = run_blocking(move || {
            let output = settings.command.run(&address);
            let samples = sensors::parse_output(&output.stdout, &hostname, &meta_source, &settings.excluded_metrics);
            (samples, output.result)
        });

        let (samples, result) = COMMAND_LIMIT.run(reading).await?;
        samples.deliver(context).await;
        result
    }
}
