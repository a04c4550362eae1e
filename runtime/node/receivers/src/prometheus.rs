//! The receiver `prometheus`, which scrapes one exporter.

use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, DurationOrDefault, NonEmpty};
use ccrt_message::{Number, SeriesBuilder};
use ccrt_network::{ConfiguredHost, HostPort, HostPortDefaults, RawPortConfig, excerpt};
use reqwest::Method;
use reqwest::header::ACCEPT;
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use crate::context::ReceiverContext;
use crate::exposition::parse_series;
use crate::polling::{FanoutLimit, PollTarget, PollingReceiver};
use crate::samples::{ReceivedSamples, milliseconds_to_nanoseconds, run_blocking};
use crate::task::{RawReceiverConfig, ReceiverTask};
use crate::upstream::{RawUpstreamServerConfig, UpstreamServer};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const TEXT_FORMAT: &str = "text/plain;version=0.0.4";

/// The options of the receiver `prometheus`, as written in the configuration file. It scrapes one Prometheus exporter.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawPrometheusReceiverConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The exporter's host, which is required. It needs `port`, or must end in :PORT.
    #[serde(default)]
    address: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    /// If true, the exporter is scraped over HTTPS. The default is false.
    #[serde(default)]
    ssl: bool,
    /// The path of the exporter's page, which may have a query. The default is "/metrics".
    path: Option<String>,
    /// The time from one scrape to the next. The default is 5s.
    #[serde(default)]
    interval: DurationOrDefault,
    #[serde(rename = "$flatten_upstream")]
    #[schemars(flatten)]
    upstream: RawUpstreamServerConfig,
}

impl RawReceiverConfig for RawPrometheusReceiverConfig {
    fn into_task(self) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let no_defaults = HostPortDefaults { host_key: "address", host: None, port: None };
        let address = HostPort::new(self.address.0, &self.port, no_defaults)?;
        let root = address.url(self.ssl).map_err(|error| self.node.key_error(error))?;
        let path = self.path.as_deref().unwrap_or("metrics").trim_start_matches('/');
        let url = Url::parse(&format!("{root}{path}"))
            .map_err(|error| self.node.key_error(format!("can't use the path: {error}")))?;
        let exporter = PrometheusExporter(UpstreamServer::new(url, self.upstream, DEFAULT_TIMEOUT)?);

        let mut receiver = PollingReceiver::new(self.interval.or(DEFAULT_INTERVAL));
        let one_poll_at_a_time = FanoutLimit::new(1);
        receiver.add_target(address.to_string(), &one_poll_at_a_time, exporter);
        Ok(Box::new(receiver))
    }
}

/// The target that the receiver `prometheus` polls: an exporter, which is an HTTP server with a page of current metric
/// values. Each poll fetches the page, and delivers its samples.
struct PrometheusExporter(UpstreamServer);

impl PollTarget for PrometheusExporter {
    async fn poll(&mut self, context: &ReceiverContext) -> Result<(), String> {
        let scrape_time = ccrt_system::now();
        let page = self.0.fetch(Method::GET, |request| request.header(ACCEPT, TEXT_FORMAT)).await;
        let page = page.map_err(|error| error.to_string())?;

        let meta_source = context.meta_source.clone();
        let samples = run_blocking(move || parse_page(&page, scrape_time, &meta_source)).await?;
        samples.deliver(context).await;
        Ok(())
    }
}

/// Returns the samples in a page of Prometheus's text format. Those without a time of their own get `scrape_time`.
pub(crate) fn parse_page(page: &[u8], scrape_time: i64, meta_source: &str) -> ReceivedSamples {
    let mut samples = ReceivedSamples::default();
    let mut builder = SeriesBuilder::default();
    for line in page.split(|&byte| byte == b'\n') {
        let line = line.trim_ascii();
        if line.is_empty() || line.starts_with(b"#") {
            continue;
        }
        match parse_line(line, &mut builder) {
            Ok((value, time)) => {
                builder.meta("source", meta_source);
                samples.add(&mut builder, time.unwrap_or(scrape_time), Number::Float(value));
            }
            Err(reason) => samples.refuse(1, format_args!("{reason}: {}", excerpt(line))),
        }
    }
    samples
}

/// Starts `builder` with a line's name and labels. Returns the line's value, and its time in nanoseconds if it has one.
fn parse_line(line: &[u8], builder: &mut SeriesBuilder) -> Result<(f64, Option<i64>), &'static str> {
    let line = str::from_utf8(line).map_err(|_| "the line isn't UTF-8")?;
    let series = parse_series(line)?;
    if series.labels.iter().any(|label| label.is_negated) {
        return Err("a sample's label takes =");
    }

    builder.start(series.name);
    for label in &series.labels {
        // To Prometheus, an empty label is an absent one.
        if !label.value.is_empty() {
            builder.tag(&label.name, &label.value);
        }
    }

    // OpenMetrics puts an exemplar after a '#'.
    let mut words = series.rest.split_whitespace().take_while(|word| !word.starts_with('#'));
    let value = words.next().and_then(|word| word.parse().ok()).ok_or("expected a number")?;
    let Some(timestamp) = words.next() else { return Ok((value, None)) };
    let milliseconds = timestamp.parse().map_err(|_| "expected a timestamp")?;
    Ok((value, Some(milliseconds_to_nanoseconds(milliseconds)?)))
}
