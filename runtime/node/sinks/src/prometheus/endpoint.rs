//! Implements the sink `prometheus`, which serves the latest value of each series for Prometheus to scrape.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ccrt_config::{ConfigError, DurationOrDefault, NonEmpty};
use ccrt_network::prometheus_text::{ExpositionWriter, MetricType, format_labels};
use ccrt_network::{
    ConfiguredHost, Handler, HostPort, HostPortDefaults, HttpListener, ListenAddress, RawHttpListenerConfig,
    RawPortConfig, Request, Response, ShutdownTrigger, reply, reply_as,
};
use ccrt_system::lock;
use hyper::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::samples::{PrometheusLabels, PrometheusSampleDecoder, RawPrometheusNamingConfig};
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};

/// The default address. Its empty host stands for all of the node's addresses.
const DEFAULT_ADDRESS: HostPortDefaults<'static> = HostPortDefaults { host_key: "host", host: Some(""), port: None };
const DEFAULT_EXPIRE_AFTER: Duration = Duration::from_secs(600);

/// The most series that the page holds. Samples of further series are refused.
const MAX_SERIES: usize = 2_000_000;

const PAGE_CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The options of the sink `prometheus`, as written in the configuration file. It serves a page for Prometheus to
/// scrape.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawPrometheusSinkConfig {
    /// The address to listen on. The default is all addresses. There is no default port.
    #[serde(default)]
    host: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    /// The path of the page. The default is "/", and "/metrics" always works too.
    #[serde(default)]
    path: String,
    /// The time without a message after which a series is taken off the page. The default is 10m.
    #[serde(default)]
    expire_after: DurationOrDefault,
    #[serde(rename = "$flatten_listener")]
    #[schemars(flatten)]
    listener: RawHttpListenerConfig,
    #[serde(rename = "$flatten_naming")]
    #[schemars(flatten)]
    naming: RawPrometheusNamingConfig,
}

impl RawBuiltinSinkConfig for RawPrometheusSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let address = HostPort::new(self.host.0, &self.port, DEFAULT_ADDRESS)?;
        let page = ScrapePage {
            path: format!("/{}", self.path.trim_start_matches('/')),
            expire_after: self.expire_after.or(DEFAULT_EXPIRE_AFTER),
            gauges: Mutex::default(),
        };
        let transport = ScrapePageTransport {
            listener: Some(HttpListener::new(&self.listener, ListenAddress::Tcp(address))?),
            shutdown: ShutdownTrigger::default(),
            page: Arc::new(page),
            decoder: PrometheusSampleDecoder::new(self.naming),
            next_cleanup_time: Instant::now(),
        };
        Ok(ConfiguredTransport::for_decoded_messages(transport, DeliveryDefaults::LOCAL))
    }
}

/// The identity of a series on the page that Prometheus scrapes. Sorting by it keeps the series of one metric together,
/// as Prometheus demands.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct GaugeKey {
    metric_name: String,
    /// The labels as they are written, but without the braces, which would change the order of the series.
    labels: String,
}

impl GaugeKey {
    fn new(metric_name: String, labels: &PrometheusLabels) -> Self {
        let in_braces = format_labels(labels.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        Self { metric_name, labels: in_braces.trim_matches(['{', '}']).to_owned() }
    }
}

/// The latest value of a series, which the page shows to Prometheus until the value is replaced or expires.
struct GaugeValue {
    value: f64,
    /// The time at which the sample reached the page, which isn't its timestamp.
    updated_at: Instant,
}

/// The page that Prometheus scrapes. The sink's thread updates it, and the HTTP server reads it.
struct ScrapePage {
    path: String,
    expire_after: Duration,
    gauges: Mutex<BTreeMap<Arc<GaugeKey>, GaugeValue>>,
}

impl ScrapePage {
    fn has_expired(&self, gauge: &GaugeValue, now: Instant) -> bool {
        now - gauge.updated_at >= self.expire_after
    }

    /// Returns the series that haven't expired, in Prometheus's text format.
    fn render(&self) -> String {
        let gauges = lock(&self.gauges);
        let now = Instant::now();
        let mut writer = ExpositionWriter::default();
        let mut labels = String::new();
        for (key, gauge) in gauges.iter() {
            if self.has_expired(gauge, now) {
                continue;
            }
            labels.clear();
            labels.extend(["{", key.labels.as_str(), "}"]);
            writer.write_sample(&key.metric_name, MetricType::Gauge, &labels, format_args!("{:?}", gauge.value));
        }
        writer.finish()
    }
}

/// The handler that serves a [`ScrapePage`].
struct ScrapePageHandler(Arc<ScrapePage>);

impl Handler for ScrapePageHandler {
    async fn handle(&self, request: &mut Request) -> Response {
        let page = self.0.clone();
        let path = request.uri().path();
        if path != page.path && path != "/metrics" {
            return reply(StatusCode::NOT_FOUND, format!("the metrics are at {}\n", page.path));
        }
        // A relay's page takes long enough to hold up the receivers, which share the network's runtime.
        match tokio::task::spawn_blocking(move || page.render()).await {
            Ok(text) => reply_as(PAGE_CONTENT_TYPE, StatusCode::OK, text),
            Err(error) => reply(StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        }
    }
}

/// Delivers batches to a [`ScrapePage`], and owns the server for that page.
struct ScrapePageTransport {
    /// The server before it is started. Opening the sink takes it, and leaves `None`.
    listener: Option<HttpListener>,
    /// The trigger that stops the server when the transport is dropped.
    shutdown: ShutdownTrigger,
    page: Arc<ScrapePage>,
    decoder: PrometheusSampleDecoder<Arc<GaugeKey>>,
    /// The time from which the next batch removes the expired series.
    next_cleanup_time: Instant,
}

impl SinkTransport for ScrapePageTransport {
    fn open(&mut self) -> io::Result<()> {
        if let Some(mut listener) = self.listener.take() {
            listener.bind()?;
            let handler = Arc::new(ScrapePageHandler(self.page.clone()));
            ccrt_network::runtime()?.spawn(listener.serve(handler, self.shutdown.subscribe()));
        }
        Ok(())
    }

    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        let mut gauges = lock(&self.page.gauges);
        let now = Instant::now();
        if now >= self.next_cleanup_time {
            gauges.retain(|_, gauge| !self.page.has_expired(gauge, now));
            self.next_cleanup_time = now + self.page.expire_after / 2;
        }

        let refused = self.decoder.decode(
            batch,
            |metric_name, labels| Arc::new(GaugeKey::new(metric_name, labels)),
            |key, value, _time| {
                if gauges.len() >= MAX_SERIES && !gauges.contains_key(key) {
                    return false;
                }
                gauges.insert(Arc::clone(key), GaugeValue { value, updated_at: now });
                true
            },
        );
        Ok(refused)
    }
}
