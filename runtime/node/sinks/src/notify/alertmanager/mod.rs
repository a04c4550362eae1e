//! Implements the sink `alertmanager`, which keeps Prometheus's Alertmanager informed of what is firing.
//!
//! The alerts that are open are saved in the sink's spool folder, as `alerts-1.json`.

mod alert;
mod group_timers;
mod open_alerts;

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ccrt_config::{ConfigError, ConfigNode, DurationOrDefault, GoDuration, NonEmpty};
use ccrt_network::{Credentials, HttpUrl, RawBasicAuthConfig, Secret};
use ccrt_system::{FailureLog, files};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use self::open_alerts::{AlertTiming, MAX_OPEN_ALERTS, OpenAlerts};
use super::event::EventDecoder;
use crate::http_poster::{HttpPoster, JSON_HEADERS, RawHttpPosterConfig};
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// Alertmanager groups alerts itself.
const DEFAULT_FLUSH_DELAY: Duration = Duration::from_millis(100);
const DEFAULT_RESEND_INTERVAL: Duration = Duration::from_secs(60);
const DEFAULT_EXPIRE_AFTER: Duration = Duration::from_secs(3600);
const DEFAULT_MAX_AGE: Duration = Duration::from_secs(30 * 24 * 3600);
/// The time that Alertmanager gets beyond its timers, to send a notification.
const NOTIFICATION_MARGIN: Duration = Duration::from_secs(2);

const ALERTS_PATH: &str = "/api/v2/alerts";
const ALERTS_PER_POST: usize = 500;
const STATE_FILE_NAME: &str = "alerts-1.json";

/// The options of the sink `alertmanager`, as written in the configuration file. It passes the alerts and events that are
/// addressed to it to Prometheus's Alertmanager.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawAlertmanagerSinkConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// Alertmanager's URL, such as `http://localhost:9093`. `/api/v2/alerts` is appended unless it ends with that.
    url: HttpUrl,
    #[serde(rename = "$flatten_basic_auth")]
    #[schemars(flatten)]
    basic_auth: RawBasicAuthConfig,
    /// A bearer token: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    bearer_token: NonEmpty<Secret>,
    /// How often the alerts that are firing are posted again. The default is 1m.
    #[serde(default)]
    resend_interval: DurationOrDefault,
    /// How long Alertmanager keeps an alert firing while this agent is down or out of reach. The default is 1h.
    #[serde(default)]
    expire_after: DurationOrDefault,
    /// How long an alert is kept firing at most, in case its resolved message never comes. The default is 720h.
    #[serde(default)]
    max_age: DurationOrDefault,
    /// How long an alert is shown as firing if it had ended before Alertmanager could be told of it. By default it is
    /// the longest `group_wait` or `group_interval` in Alertmanager's configuration.
    min_firing_time: Option<GoDuration>,
    #[serde(rename = "$flatten_poster")]
    #[schemars(flatten)]
    poster: RawHttpPosterConfig,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

impl RawBuiltinSinkConfig for RawAlertmanagerSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let timing = AlertTiming {
            resend_interval: nanoseconds(self.resend_interval.or(DEFAULT_RESEND_INTERVAL)),
            expire_after: nanoseconds(self.expire_after.or(DEFAULT_EXPIRE_AFTER)),
            max_age: nanoseconds(self.max_age.or(DEFAULT_MAX_AGE)),
        };
        if timing.expire_after / 2 < timing.resend_interval {
            return Err(self.node.key_error(r#""expire_after" must be at least twice "resend_interval""#));
        }

        let credentials = Credentials::new(self.basic_auth, self.bearer_token.0)?;
        let alerts_url = api_url(&self.url.0, ALERTS_PATH);
        let transport = AlertmanagerTransport {
            poster: HttpPoster::new(&self.poster, alerts_url, credentials, JSON_HEADERS, DEFAULT_TIMEOUT)?,
            status_url: if self.min_firing_time.is_none() {
                Some(api_url(&self.url.0, "/api/v2/status"))
            } else {
                None
            },
            decoder: EventDecoder::new(self.meta),
            timing,
            min_firing_time: self.min_firing_time.map_or(0, |time| nanoseconds(time.0)),
            alerts: OpenAlerts::default(),
            unanswered_batch: None,
            sink_name: String::new(),
            state_file: None,
            save_failures: FailureLog::default(),
        };
        let defaults = DeliveryDefaults { flush_delay: DEFAULT_FLUSH_DELAY, ..DeliveryDefaults::NOTIFICATIONS };
        Ok(ConfiguredTransport::for_decoded_messages(transport, defaults))
    }
}

fn nanoseconds(duration: Duration) -> i64 {
    duration.as_nanos().try_into().unwrap_or(i64::MAX)
}

/// Returns the URL of `path` below the configured one, which may have a prefix or end with [`ALERTS_PATH`].
fn api_url(configured: &Url, path: &str) -> Url {
    let prefix = configured.path().trim_end_matches('/').trim_end_matches(ALERTS_PATH);
    let mut url = configured.clone();
    url.set_path(&format!("{prefix}{path}"));
    url
}

struct AlertmanagerTransport {
    poster: HttpPoster,
    /// The URL that tells Alertmanager's timers. `None` means that `min_firing_time` is configured.
    status_url: Option<Url>,
    decoder: EventDecoder,
    timing: AlertTiming,
    /// How long the end of an alert that was announced late is held back, in nanoseconds.
    min_firing_time: i64,
    alerts: OpenAlerts,
    /// The refusals of a batch that has been applied to `alerts`, and has then met an outage.
    unanswered_batch: Option<RefusedMessages>,
    sink_name: String,
    /// The file with the open alerts. `None` means that the sink has no spool.
    state_file: Option<PathBuf>,
    save_failures: FailureLog,
}

impl AlertmanagerTransport {
    fn apply(&mut self, batch: &OutgoingBatch) -> RefusedMessages {
        let (events, refused) = self.decoder.decode(batch);
        let now = ccrt_system::now();
        let mut excess_count = 0;
        for event in &events {
            excess_count += usize::from(!self.alerts.apply(event, self.timing, now));
        }
        let name = &self.sink_name;
        if excess_count > 0 {
            tracing::error!(
                "sink {name}: {MAX_OPEN_ALERTS} alerts are firing, so {excess_count} more are posted only once"
            );
        }
        let forgotten_count = self.alerts.forget_old(self.timing, now);
        if forgotten_count > 0 {
            tracing::warn!("sink {name}: {forgotten_count} alerts have fired for \"max_age\", and are left to expire");
        }
        refused
    }

    /// Posts all that is due, and returns the alerts that Alertmanager has refused.
    fn post_due_alerts(&mut self) -> Result<RefusedMessages, TransportError> {
        if let Some(url) = &self.status_url
            && self.alerts.holds_an_end()
        {
            // A proxy may hide the status, and other programs take alerts without having one.
            let status: Value = serde_json::from_slice(&self.poster.get(url).unwrap_or_default()).unwrap_or_default();
            let config = status["config"]["original"].as_str().unwrap_or_default();
            self.min_firing_time = nanoseconds(group_timers::longest_wait(config) + NOTIFICATION_MARGIN);
        }

        let now = ccrt_system::now();
        let mut refused = RefusedMessages::default();
        for page in self.alerts.due(self.timing, self.min_firing_time, now).chunks(ALERTS_PER_POST) {
            refused = refused.plus(self.post(page)?);
        }
        self.alerts.mark_posted(self.timing, self.min_firing_time, now);
        Ok(refused)
    }

    /// Posts `alerts`, in smaller parts if Alertmanager objects. It takes an alert twice without harm.
    fn post(&self, alerts: &[Value]) -> Result<RefusedMessages, TransportError> {
        let reason = match self.poster.post(Value::from(alerts).to_string().into()) {
            Err(TransportError::Malformed(reason) | TransportError::TooLarge(reason)) => reason,
            result => return result,
        };
        if alerts.is_empty() {
            return Err(TransportError::outage(reason));
        }
        // If an empty list is refused too, the alerts aren't at fault.
        self.post(&[])?;
        if alerts.len() == 1 {
            return Ok(RefusedMessages { count: 1, reason });
        }
        let (first, second) = alerts.split_at(alerts.len() / 2);
        Ok(self.post(first)?.plus(self.post(second)?))
    }

    fn save_if_changed(&mut self) {
        let Some(path) = &self.state_file else { return };
        if self.alerts.has_unsaved_changes {
            let result = save(path, &self.alerts);
            self.alerts.has_unsaved_changes = result.is_err();
            let failure = result.err().map(|error| format!("can't save the alerts that are firing: {error}"));
            self.save_failures.report(format_args!("sink {}", self.sink_name), failure);
        }
    }
}

fn save(path: &Path, alerts: &OpenAlerts) -> io::Result<()> {
    let text = serde_json::to_vec(&alerts.to_save())?;
    files::replace_file(path, |file| file.write_all(&text))?;
    files::sync_folder(path.parent().unwrap_or(path))
}

impl SinkTransport for AlertmanagerTransport {
    fn attach(&mut self, sink_name: &str, spool_folder: Option<&Path>) {
        self.sink_name = sink_name.to_owned();
        self.state_file = spool_folder.map(|folder| folder.join(STATE_FILE_NAME));
    }

    fn start(&mut self) -> Result<(), String> {
        let Some(path) = &self.state_file else { return Ok(()) };
        let saved = match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            result => result.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
        };
        let describe =
            |error| format!("can't read {}, so the alerts that were firing will expire: {error}", path.display());
        self.alerts = OpenAlerts::restore(saved.map_err(describe)?);
        Ok(())
    }

    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        let unreadable = self.unanswered_batch.take().unwrap_or_else(|| self.apply(batch));
        match self.post_due_alerts() {
            Ok(refused) => {
                // The batch leaves the spool after this, so what it has changed must be on disk before.
                self.save_if_changed();
                Ok(unreadable.plus(refused))
            }
            Err(outage) => {
                self.unanswered_batch = Some(unreadable);
                self.alerts.resend_next_time();
                Err(outage)
            }
        }
    }

    fn next_empty_batch_time(&self) -> Option<Instant> {
        let wait = self.alerts.next_due_time(self.min_firing_time)?.saturating_sub(ccrt_system::now());
        Instant::now().checked_add(Duration::from_nanos(wait.clamp(0, self.timing.resend_interval) as u64))
    }
}
