//! Mirrors the keys of cc-slurm-adapter's configuration file. The comments on fields appear in the JSON Schema.
//!
//! cc-slurm-adapter is ClusterCockpit's adapter, which this one can replace. A *hook* is the command that Slurm runs in
//! a job's prolog or epilog to notify the daemon.

use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, Entries, FilePath, FromNode, Located, NonEmpty, Parsed};
use ccrt_network::{ConfiguredHost, HttpUrl, NatsSubject, RawTlsClientConfig, Secret};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use crate::endpoint::{HookEndpoint, RawHookConfig};

/// The longest time that a key may give. Anything longer is a typing error, and could overflow a clock.
const MAX_SECONDS: u64 = 100 * 365 * 24 * 3600;

/// The options of the Slurm adapter, as written in its configuration file, which has cc-slurm-adapter's format.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct RawSlurmAdapterConfig {
    /// The time limit for one request or NATS message, in seconds. The default is 30.
    pub(super) cc_request_timeout: Option<WholeSeconds>,
    /// The spelling of `slurmMaxRetries` in cc-slurm-adapter's manual. It counts if that key is absent.
    pub(super) slurm_query_max_retries: Option<usize>,
    /// The ids of the GPUs in Slurm's order, for each regular expression of host names. The first match counts.
    #[serde(default)]
    pub(super) gpu_pci_addrs: Entries<Located<Vec<String>>>,
    /// A regular expression of host names. These nodes are left out, and so are jobs that have no other nodes.
    #[serde(default)]
    pub(super) ignore_hosts: NonEmpty<Located<String>>,
    /// The daemon's PID file. The default is `/run/cc-slurm-adapter/daemon.pid`.
    pub(super) pid_file_path: Option<FilePath>,
    /// The file whose modification time says how far the accounting has been read. Backdate it before a start to
    /// offer jobs again. The default is `/var/lib/cc-slurm-adapter/lastrun`.
    pub(super) last_run_path: Option<FilePath>,
    /// The socket where the daemon listens for hooks: `PATH`, `unix:PATH` or `tcp:HOST:PORT`. The default is
    /// `/run/cc-slurm-adapter/daemon.sock`.
    #[serde(default)]
    pub(super) prep_sock_listen_path: NonEmpty<Parsed<HookEndpoint>>,
    #[serde(rename = "$flatten_hook")]
    #[schemars(flatten)]
    pub(super) hook: RawHookConfig,
    /// The time between polls, and the longest pause between retries, in seconds. Keep it well below Slurm's
    /// `MinJobAge`. The default is 60.
    pub(super) slurm_poll_interval: Option<WholeSeconds>,
    /// The time from a hook's message until Slurm is asked about the job, in seconds. The default is 1.
    pub(super) slurm_query_delay: Option<WholeSeconds>,
    /// The time for which the adapter looks back, and keeps refused jobs, in seconds. The default is 604800, a week.
    pub(super) slurm_query_max_span: Option<WholeSeconds>,
    /// The number of times that Slurm is asked again until it agrees with a hook. The default is 10.
    pub(super) slurm_max_retries: Option<usize>,
    /// The time limit for one of Slurm's commands, in seconds. The default is 120.
    pub(super) slurm_command_timeout: Option<WholeSeconds>,
    /// The time between comparisons with the job service's running jobs, and between new offers of refused jobs,
    /// in seconds. The default is 21600, six hours.
    pub(super) cc_poll_interval: Option<WholeSeconds>,
    #[serde(rename = "$flatten_rest")]
    #[schemars(flatten)]
    pub(super) rest: RawJobServiceRestConfig,
    /// True if jobs are submitted over REST, which is the default. With `false`, they go over NATS alone. Node states
    /// and the comparison of running jobs still need `ccRestUrl`.
    pub(super) cc_rest_submit_jobs: Option<bool>,
    #[serde(rename = "$flatten_nats")]
    #[schemars(flatten)]
    pub(super) nats: RawJobServiceNatsConfig,
    /// This key has no effect. Use `prepSockListenPath` and `prepSockConnectPath`.
    #[schemars(extend("deprecated" = true))]
    pub(super) ipc_sock_path: Option<ConfigNode>,
}

/// The options for reaching the job service's REST API, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct RawJobServiceRestConfig {
    #[serde(rename = "$flatten_tls")]
    #[schemars(flatten)]
    pub(super) tls: RawTlsClientConfig,
    /// The token for the job service. It needs the role `api`.
    #[serde(default)]
    pub(super) cc_rest_jwt: NonEmpty<Secret>,
    /// The URL of the job service, such as `http://localhost:8080`.
    #[serde(default)]
    pub(super) cc_rest_url: NonEmpty<Located<HttpUrl>>,
}

// The port and the login stay unparsed, because the NATS client that all of ccrt shares reads them.
/// The options for publishing jobs on NATS, as written in the configuration file.
#[derive(Deserialize, JsonSchema, Default)]
#[serde(rename_all = "camelCase", default)]
pub(super) struct RawJobServiceNatsConfig {
    /// The host of the NATS server. Without it, nothing is published. Beside REST, NATS gets each start and stop
    /// that was new to the job service.
    pub(super) nats_server: NonEmpty<ConfiguredHost>,
    /// The port of the NATS server. The default is 4222.
    #[schemars(with = "NonEmpty<u16>")]
    pub(super) nats_port: NonEmpty<ConfigNode>,
    /// The user name for NATS. It needs `natsPassword`, and takes precedence over the files with credentials.
    #[schemars(with = "Option<String>")]
    pub(super) nats_user: NonEmpty<ConfigNode>,
    /// The password of `natsUser`.
    #[schemars(with = "Option<Secret>")]
    pub(super) nats_password: NonEmpty<ConfigNode>,
    /// A file with an NKey seed, to log in to NATS.
    #[serde(rename = "natsNKeySeedFile")]
    #[schemars(with = "Option<String>")]
    pub(super) nats_nkey_seed_file: NonEmpty<ConfigNode>,
    /// A NATS credentials file. It takes precedence over `natsNKeySeedFile`.
    #[schemars(with = "Option<String>")]
    pub(super) nats_creds_file: NonEmpty<ConfigNode>,
    /// The subject that jobs are published on. The default is `jobs`.
    pub(super) nats_subject: NonEmpty<NatsSubject>,
}

/// A duration that is written as a whole number of seconds. Zero or less counts as one second, with a warning.
pub(super) struct WholeSeconds(pub(super) Duration);

impl FromNode for WholeSeconds {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let is_negative = matches!(node.value(), ConfigValue::Number(digits) if digits.starts_with('-'));
        let seconds = match node.get::<usize>() {
            _ if is_negative => 0,
            Ok(seconds) if seconds as u64 <= MAX_SECONDS => seconds as u64,
            _ => return Err(node.expected("a whole number of seconds")),
        };

        if seconds == 0 {
            node.warn(node.error("this is less than 1 second, so 1 counts"));
        }
        Ok(Self(Duration::from_secs(seconds.max(1))))
    }
}

ccrt_config::config_field!(WholeSeconds, |_| json_schema!({"type": ["number", "string"], "pattern": "^[0-9]+$"}));
