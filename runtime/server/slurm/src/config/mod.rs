//! Reads cc-slurm-adapter's configuration file, checks it, and fills in the defaults.
//!
//! cc-slurm-adapter is ClusterCockpit's adapter, which this one can replace. A *hook* is the command that Slurm runs in
//! a job's prolog or epilog to notify the daemon. An *event* is the start or the stop of a job.

mod raw;

use std::path::PathBuf;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, Entries, FilePath, Located};
use ccrt_network::{HttpClient, HttpUrl, NatsServer, NatsSubject};
use ccrt_system::now_in_seconds;
use regex::Regex;
use schemars::{Schema, SchemaGenerator};

use self::raw::{RawJobServiceNatsConfig, RawJobServiceRestConfig, RawSlurmAdapterConfig, WholeSeconds};
use crate::endpoint::HookEndpoint;
use crate::resources::HostGpuIds;
use crate::service::{JobServiceClient, NatsEventTarget};

/// The path of the configuration file if `-config` isn't given.
pub const DEFAULT_CONFIG_PATH: &str = "/etc/cc-slurm-adapter/config.json";

/// Returns the JSON Schema of the adapter's whole configuration file.
pub fn config_schema(generator: &mut SchemaGenerator) -> Schema {
    generator.subschema_for::<RawSlurmAdapterConfig>()
}

/// The Slurm adapter's configuration in its checked form, with the defaults applied.
pub struct AdapterConfig {
    pub(crate) pid_file: PathBuf,
    /// The file whose modification time says how far Slurm's accounting has been read.
    pub(crate) last_run_file: PathBuf,
    /// The address where the daemon listens for hooks.
    pub(crate) listen_endpoint: HookEndpoint,
    /// The address where hooks connect. The daemon only shows it in the summary.
    connect_endpoint: HookEndpoint,
    /// The time between polls of Slurm, and the longest pause between retries.
    pub(crate) poll_interval: Duration,
    /// The time from a hook's message until Slurm is asked about the job.
    pub(crate) query_delay: Duration,
    /// The age beyond which jobs aren't looked for, and refused events are dropped.
    max_span: Duration,
    /// The number of times that Slurm is asked again until it confirms a hook's message.
    pub(crate) max_retries: usize,
    pub(crate) command_timeout: Duration,
    /// The time between comparisons with the job service's running jobs, and between resends of refused events.
    pub(crate) reconcile_interval: Duration,
    pub(crate) request_timeout: Duration,
    /// The client of the job service's REST API, or `None` if no URL is configured.
    pub(crate) rest_client: Option<JobServiceClient>,
    /// True if events go to the REST API, and false if they go over NATS alone.
    pub(crate) submits_by_rest: bool,
    /// The destination of events on NATS, or `None` if no server is configured.
    pub(crate) nats: Option<NatsEventTarget>,
    /// The GPU ids of each group of hosts. The first entry that matches a host counts.
    pub(crate) gpu_ids: Vec<HostGpuIds>,
    /// The pattern of the hosts to leave out. `None` means that all hosts count.
    ignored_hosts: Option<Regex>,
}

impl AdapterConfig {
    /// Reads and checks the whole file.
    pub fn read(root: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config: RawSlurmAdapterConfig = root.deserialize()?;
        if let Some(node) = &raw_config.ipc_sock_path {
            node.warn(node.key_error("this key has no effect; use prepSockListenPath and prepSockConnectPath"));
        }

        let request_timeout = seconds_or(raw_config.cc_request_timeout, 30);
        let config = Self {
            pid_file: path_or(raw_config.pid_file_path, "/run/cc-slurm-adapter/daemon.pid"),
            last_run_file: path_or(raw_config.last_run_path, "/var/lib/cc-slurm-adapter/lastrun"),
            listen_endpoint: HookEndpoint::or_default(raw_config.prep_sock_listen_path),
            connect_endpoint: raw_config.hook.into_endpoint(),
            poll_interval: seconds_or(raw_config.slurm_poll_interval, 60),
            query_delay: seconds_or(raw_config.slurm_query_delay, 1),
            max_span: seconds_or(raw_config.slurm_query_max_span, 7 * 24 * 3600),
            max_retries: raw_config.slurm_max_retries.or(raw_config.slurm_query_max_retries).unwrap_or(10),
            command_timeout: seconds_or(raw_config.slurm_command_timeout, 120),
            reconcile_interval: seconds_or(raw_config.cc_poll_interval, 6 * 3600),
            request_timeout,
            rest_client: rest_client(raw_config.rest, request_timeout)?,
            submits_by_rest: raw_config.cc_rest_submit_jobs.unwrap_or(true),
            nats: nats_target(raw_config.nats, root)?,
            gpu_ids: gpu_ids(raw_config.gpu_pci_addrs)?,
            ignored_hosts: ignored_hosts(raw_config.ignore_hosts.0)?,
        };

        if config.submits_by_rest && config.rest_client.is_none() {
            return Err(root.error(r#"the key "ccRestUrl" is missing"#));
        }
        if !config.submits_by_rest && config.nats.is_none() {
            return Err(root.error(r#"with "ccRestSubmitJobs" false, jobs need a "natsServer""#));
        }
        Ok(config)
    }

    /// Returns each key with the value that is in effect, for `runtime slurm check`. Secrets are left out.
    pub fn summary(&self) -> Vec<(&'static str, String)> {
        let mut rows = vec![
            ("pidFilePath", self.pid_file.display().to_string()),
            ("lastRunPath", self.last_run_file.display().to_string()),
            ("prepSockListenPath", self.listen_endpoint.to_string()),
            ("prepSockConnectPath", self.connect_endpoint.to_string()),
            ("slurmPollInterval", format!("{:?}", self.poll_interval)),
            ("slurmQueryDelay", format!("{:?}", self.query_delay)),
            ("slurmQueryMaxSpan", format!("{:?}", self.max_span)),
            ("slurmMaxRetries", self.max_retries.to_string()),
            ("slurmCommandTimeout", format!("{:?}", self.command_timeout)),
            ("ccRestUrl", text_or_none(self.rest_client.as_ref())),
            ("ccRestSubmitJobs", self.submits_by_rest.to_string()),
            ("ccPollInterval", format!("{:?}", self.reconcile_interval)),
            ("ccRequestTimeout", format!("{:?}", self.request_timeout)),
            ("natsSubject", text_or_none(self.nats.as_ref().map(|nats| &nats.subject))),
            ("ignoreHosts", text_or_none(self.ignored_hosts.as_ref())),
        ];
        for HostGpuIds { hosts, ids } in &self.gpu_ids {
            rows.push(("gpuPciAddrs", format!("{hosts} {}", ids.join(" "))));
        }
        rows
    }

    pub(crate) fn ignores_host(&self, host: &str) -> bool {
        self.ignored_hosts.as_ref().is_some_and(|pattern| pattern.is_match(host))
    }

    /// Returns now minus the configuration key `slurmQueryMaxSpan`, in seconds since 1970. The result is at
    /// least 1, because Slurm takes 0 to mean that no time is given.
    pub(crate) fn earliest_time_of_interest(&self) -> i64 {
        now_in_seconds().saturating_sub_unsigned(self.max_span.as_secs()).max(1)
    }
}

fn seconds_or(configured: Option<WholeSeconds>, default_seconds: u64) -> Duration {
    configured.map_or(Duration::from_secs(default_seconds), |WholeSeconds(duration)| duration)
}

fn path_or(configured: Option<FilePath>, default: &str) -> PathBuf {
    configured.map_or_else(|| default.into(), |FilePath(path)| path)
}

fn text_or_none(value: Option<impl std::fmt::Display>) -> String {
    value.map_or_else(|| "none".into(), |value| value.to_string())
}

/// Returns the client of the REST API, or `None` if the file gives no URL.
fn rest_client(
    raw_config: RawJobServiceRestConfig,
    timeout: Duration,
) -> Result<Option<JobServiceClient>, ConfigError> {
    let http = HttpClient::new(&raw_config.tls, timeout)?;
    let token = raw_config.cc_rest_jwt.0;
    let Some(Located { value: HttpUrl(url), node }) = raw_config.cc_rest_url.0 else { return Ok(None) };
    if token.is_none() {
        node.warn(node.key_error(r#"without "ccRestJwt", the job service will probably refuse everything"#));
    }
    Ok(Some(JobServiceClient::new(http, url, token)))
}

/// Returns the destination of events on NATS, or `None` if the file names no server.
fn nats_target(raw_config: RawJobServiceNatsConfig, root: &ConfigNode) -> Result<Option<NatsEventTarget>, ConfigError> {
    let subject = match raw_config.nats_subject.0 {
        Some(NatsSubject(subject)) => subject,
        None => "jobs".into(),
    };
    if raw_config.nats_server.is_none() {
        return Ok(None);
    }

    let login_file = raw_config.nats_creds_file.0.or(raw_config.nats_nkey_seed_file.0);
    if raw_config.nats_user.is_some() != raw_config.nats_password.is_some() && login_file.is_none() {
        return Err(root.error(r#"give both "natsUser" and "natsPassword""#));
    }

    // The shared NATS client reads the values under its own key names. Its errors still point into this file.
    let renamed = [
        ("port", raw_config.nats_port.0),
        ("user", raw_config.nats_user.0),
        ("password", raw_config.nats_password.0),
        ("nkey_file", login_file),
    ];
    let mut entries = Vec::new();
    for (key, node) in renamed {
        if let Some(node) = node {
            entries.push((key.to_owned(), node));
        }
    }
    let object = root.with_entries(entries);
    let server = NatsServer::new(raw_config.nats_server.0, &object.deserialize()?)?;
    Ok(Some(NatsEventTarget { server, subject }))
}

/// Compiles the host patterns of the configuration key `gpuPciAddrs`.
fn gpu_ids(Entries(entries): Entries<Located<Vec<String>>>) -> Result<Vec<HostGpuIds>, ConfigError> {
    let mut gpu_ids = Vec::new();
    for (pattern, ids) in entries {
        let hosts = compile_regex(&pattern).map_err(|reason| ids.node.key_error(reason))?;
        gpu_ids.push(HostGpuIds { hosts, ids: ids.value });
    }
    Ok(gpu_ids)
}

/// Compiles the pattern of the configuration key `ignoreHosts`, if there is one.
fn ignored_hosts(pattern: Option<Located<String>>) -> Result<Option<Regex>, ConfigError> {
    let Some(pattern) = pattern else { return Ok(None) };
    let regex = compile_regex(&pattern.value).map_err(|reason| pattern.node.error(reason))?;
    Ok(Some(regex))
}

/// Compiles a regular expression. The error has only the last line of the regex crate's message, since the
/// lines before that repeat the pattern.
fn compile_regex(pattern: &str) -> Result<Regex, String> {
    Regex::new(pattern).map_err(|error| {
        let message = error.to_string();
        let reason = message.lines().last().unwrap_or_default().trim_start_matches("error: ");
        format!("this isn't a regular expression: {reason}")
    })
}

#[cfg(test)]
mod tests {
    use super::config_schema;

    #[test]
    fn the_schema_has_the_keys_of_every_group() {
        let schema = ccrt_config::schema::document("Slurm adapter", config_schema);
        let properties = &schema["definitions"]["RawSlurmAdapterConfig"]["properties"];
        for key in ["slurmPollInterval", "prepSockConnectPath", "ccRestUrl", "ca_file", "natsNKeySeedFile"] {
            assert!(properties[key].is_object(), "{key} is missing from {schema:#}");
        }
        assert!(!schema.to_string().contains("\".."), "a group's name has leaked into {schema:#}");
    }
}
