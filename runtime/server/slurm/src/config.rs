//! cc-slurm-adapter's configuration file.

use std::path::PathBuf;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader};
use ccrt_network::{HttpClient, NatsServer, Secret, read_subject, read_url};
use regex::Regex;

use crate::HookEndpoint;
use crate::service::{NatsTarget, Rest};

/// Where the configuration is without `-config`.
pub const DEFAULT_CONFIG_PATH: &str = "/etc/cc-slurm-adapter/config.json";

/// Anything longer is a slip, and could overflow a clock.
const MAX_SECONDS: i64 = 100 * 365 * 24 * 3600;

/// What the daemon is to do.
pub struct AdapterConfig {
    pub(crate) pid_file: PathBuf,
    pub(crate) last_run: PathBuf,
    pub(crate) listen: HookEndpoint,
    connect: HookEndpoint,
    pub(crate) poll_interval: Duration,
    pub(crate) query_delay: Duration,
    pub(crate) max_span: Duration,
    pub(crate) max_retries: usize,
    pub(crate) command_timeout: Duration,
    pub(crate) reconcile_interval: Duration,
    pub(crate) request_timeout: Duration,
    pub(crate) rest: Option<Rest>,
    pub(crate) submits_by_rest: bool,
    pub(crate) nats: Option<NatsTarget>,
    /// For the hosts that match, the id of each GPU. The first match counts.
    pub(crate) gpus: Vec<(Regex, Vec<String>)>,
    ignored_hosts: Option<Regex>,
}

impl AdapterConfig {
    /// Reads and checks the whole file.
    pub fn read(root: &ConfigNode) -> Result<Self, ConfigError> {
        let mut table = root.table()?;
        let config = Self::read_keys(&mut table)?;
        if let Some(removed) = table.child("ipcSockPath") {
            removed.warn(removed.key_problem("this key has no effect; use prepSockListenPath and prepSockConnectPath"));
        }
        table.finish();
        match (config.submits_by_rest, &config.rest, &config.nats) {
            (true, None, _) => Err(root.problem(r#"the key "ccRestUrl" is missing"#)),
            (false, _, None) => Err(root.problem(r#"with "ccRestSubmitJobs" false, jobs need a "natsServer""#)),
            _ => Ok(config),
        }
    }

    fn read_keys(table: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let request_timeout = seconds(table, "ccRequestTimeout", 30)?;
        let manuals_retries = table.optional("slurmQueryMaxRetries")?;
        let gpus = table.entries("gpuPciAddrs")?.iter();
        let gpus = gpus.map(|(hosts, ids)| Ok((pattern(hosts).map_err(|why| ids.key_problem(why))?, ids.get()?)));
        let ignored_hosts =
            given(table, "ignoreHosts").map(|node| pattern(&node.get::<String>()?).map_err(|why| node.problem(why)));
        Ok(Self {
            pid_file: table.optional("pidFilePath")?.unwrap_or("/run/cc-slurm-adapter/daemon.pid".into()),
            last_run: table.optional("lastRunPath")?.unwrap_or("/var/lib/cc-slurm-adapter/lastrun".into()),
            listen: table.parsed("prepSockListenPath")?.unwrap_or_default(),
            connect: HookEndpoint::of_daemon(table)?,
            poll_interval: seconds(table, "slurmPollInterval", 60)?,
            query_delay: seconds(table, "slurmQueryDelay", 1)?,
            max_span: seconds(table, "slurmQueryMaxSpan", 7 * 24 * 3600)?,
            max_retries: table.optional("slurmMaxRetries")?.or(manuals_retries).unwrap_or(10),
            command_timeout: seconds(table, "slurmCommandTimeout", 120)?,
            reconcile_interval: seconds(table, "ccPollInterval", 6 * 3600)?,
            request_timeout,
            rest: read_rest(table, request_timeout)?,
            submits_by_rest: table.optional("ccRestSubmitJobs")?.unwrap_or(true),
            nats: read_nats(table)?,
            gpus: gpus.collect::<Result<_, ConfigError>>()?,
            ignored_hosts: ignored_hosts.transpose()?,
        })
    }

    /// The settings that count, without secrets.
    pub fn summary(&self) -> Vec<(&'static str, String)> {
        let or_none = |text: Option<String>| text.unwrap_or("none".into());
        let gpus = self.gpus.iter().map(|(hosts, ids)| ("gpuPciAddrs", format!("{hosts} {}", ids.join(" "))));
        let rows = [
            ("pidFilePath", self.pid_file.display().to_string()),
            ("lastRunPath", self.last_run.display().to_string()),
            ("prepSockListenPath", self.listen.to_string()),
            ("prepSockConnectPath", self.connect.to_string()),
            ("slurmPollInterval", format!("{:?}", self.poll_interval)),
            ("slurmQueryDelay", format!("{:?}", self.query_delay)),
            ("slurmQueryMaxSpan", format!("{:?}", self.max_span)),
            ("slurmMaxRetries", self.max_retries.to_string()),
            ("slurmCommandTimeout", format!("{:?}", self.command_timeout)),
            ("ccRestUrl", or_none(self.rest.as_ref().map(Rest::to_string))),
            ("ccRestSubmitJobs", self.submits_by_rest.to_string()),
            ("ccPollInterval", format!("{:?}", self.reconcile_interval)),
            ("ccRequestTimeout", format!("{:?}", self.request_timeout)),
            ("natsSubject", or_none(self.nats.as_ref().map(|nats| nats.subject.clone()))),
            ("ignoreHosts", or_none(self.ignored_hosts.as_ref().map(Regex::to_string))),
        ];
        rows.into_iter().chain(gpus).collect()
    }

    pub(crate) fn ignores(&self, host: &str) -> bool {
        self.ignored_hosts.as_ref().is_some_and(|pattern| pattern.is_match(host))
    }

    /// The earliest time that is still of interest. To Slurm, 0 would be no time.
    pub(crate) fn span_start(&self) -> i64 {
        crate::now().saturating_sub_unsigned(self.max_span.as_secs()).max(1)
    }
}

/// An empty string counts as absent.
fn given<'a>(table: &mut ObjectReader<'a>, key: &'static str) -> Option<&'a ConfigNode> {
    table.child(key).filter(|node| !matches!(node.json(), ConfigValue::Text(text) if text.is_empty()))
}

fn seconds(table: &mut ObjectReader<'_>, key: &'static str, default: u64) -> Result<Duration, ConfigError> {
    let Some(node) = table.child(key) else { return Ok(Duration::from_secs(default)) };
    let whole = match node.json() {
        ConfigValue::Number(digits) if digits.starts_with('-') => Some(0),
        _ => node.get::<usize>().ok().and_then(|seconds| i64::try_from(seconds).ok()),
    };
    match whole.filter(|&seconds| seconds <= MAX_SECONDS).ok_or_else(|| node.expected("a whole number of seconds"))? {
        0 => {
            node.warn(node.problem("this is less than 1 second, so 1 counts"));
            Ok(Duration::from_secs(1))
        }
        seconds => Ok(Duration::from_secs(seconds.unsigned_abs())),
    }
}

fn pattern(text: &str) -> Result<Regex, String> {
    Regex::new(text).map_err(|error| {
        let error = error.to_string();
        let reason = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
        format!("this isn't a regular expression: {reason}")
    })
}

fn read_rest(table: &mut ObjectReader<'_>, timeout: Duration) -> Result<Option<Rest>, ConfigError> {
    let client = HttpClient::read(table, timeout)?;
    let token = Secret::read(table, "ccRestJwt")?;
    let Some(node) = given(table, "ccRestUrl") else { return Ok(None) };
    if token.is_none() {
        node.warn(node.key_problem(r#"without "ccRestJwt", the job service will probably refuse everything"#));
    }
    Ok(Some(Rest::new(client, read_url(node)?, token)))
}

/// Hands the keys to the common reader, under the names that it knows.
fn read_nats(table: &mut ObjectReader<'_>) -> Result<Option<NatsTarget>, ConfigError> {
    let names = [
        ("natsServer", "host"),
        ("natsPort", "port"),
        ("natsUser", "user"),
        ("natsPassword", "password"),
        ("natsNKeySeedFile", "nkey_file"),
        ("natsCredsFile", "nkey_file"),
    ];
    let entries = names.into_iter().filter_map(|(key, name)| Some((name.to_owned(), given(table, key)?.clone())));
    let entries: Vec<_> = entries.collect();
    let subject = given(table, "natsSubject").map_or(Ok("jobs".into()), |node| read_subject(node, false))?;
    let has = |name: &str| entries.iter().any(|entry| entry.0 == name);
    if !has("host") {
        return Ok(None);
    } else if has("user") != has("password") && !has("nkey_file") {
        return Err(table.node().problem(r#"give both "natsUser" and "natsPassword""#));
    }
    let renamed = table.node().with_json(ConfigValue::Object(entries));
    Ok(Some(NatsTarget { server: NatsServer::read(&mut renamed.table()?, "host")?, subject }))
}
