//! The receiver `prometheus_remote_write`, which takes what Prometheus pushes in version 1 of its protocol.
//!
//! A part is one series, label or sample of a request. Parts are counted to bound the memory that decoding takes.

use std::sync::Arc;

use ccrt_config::ConfigError;
use ccrt_message::{Number, Series, SeriesBuilder};
use ccrt_network::remote_write::{NAME_LABEL, TimeSeries, WriteRequest, count_parts};
use ccrt_network::{ContentEncoding, Request, Response, reply};
use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;
use prost::Message;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Semaphore;

use super::metric::{BridgedMetric, BridgedMetricEntries};
use super::tags::{RawTagMappingConfig, TagMapping};
use crate::context::ReceiverContext;
use crate::endpoint::{RawWriteEndpointConfig, WriteEndpoint, submit_request};
use crate::exposition::{ExpositionLabel, ExpositionSeries, parse_series};
use crate::listening::{RawListeningReceiverConfig, ReceiverService};
use crate::samples::{ReceivedSamples, milliseconds_to_nanoseconds, run_blocking};
use crate::submission::Payload;
use crate::task::{RawReceiverConfig, ReceiverTask};

const DEFAULT_HOST: &str = "127.0.0.1";
const DEFAULT_PORT: u16 = 9201;
const DEFAULT_HOSTNAME_LABEL: &str = "instance";

/// The bits of the NaN by which Prometheus says that a series has ended.
const STALENESS_MARKER: u64 = 0x7ff0_0000_0000_0002;

/// The most series, labels and samples in one request, and in all requests in progress together.
const MAX_PARTS: usize = 1 << 20;

/// The options of the receiver `prometheus_remote_write`, as written in the configuration file. It takes the samples
/// that Prometheus pushes.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawRemoteWriteReceiverConfig {
    #[serde(rename = "$flatten_tag_mapping")]
    #[schemars(flatten)]
    tag_mapping: RawTagMappingConfig,
    /// The metrics by name, each with its selector. By default every series is kept, with its name and all its labels.
    metrics: Option<BridgedMetricEntries>,
    #[serde(rename = "$flatten_endpoint")]
    #[schemars(flatten)]
    endpoint: RawWriteEndpointConfig,
    #[serde(rename = "$flatten_listening")]
    #[schemars(flatten)]
    listening: RawListeningReceiverConfig,
}

impl RawReceiverConfig for RawRemoteWriteReceiverConfig {
    fn into_task(self) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let tag_mapping = TagMapping::new(self.tag_mapping, DEFAULT_HOSTNAME_LABEL);
        let selection = match self.metrics {
            None => RemoteWriteSelection::All(tag_mapping),
            Some(entries) => {
                let metrics = entries.into_metrics(&tag_mapping)?;
                RemoteWriteSelection::Metrics(metrics.into_iter().map(SelectedMetric::new).collect::<Result<_, _>>()?)
            }
        };
        let service = RemoteWriteService {
            endpoint: WriteEndpoint::new(self.endpoint)?,
            part_permits: Arc::new(Semaphore::new(MAX_PARTS)),
            selection: Arc::new(selection),
        };
        self.listening.into_task(DEFAULT_HOST, DEFAULT_PORT, service)
    }
}

/// Answers the requests of Prometheus's remote write protocol.
struct RemoteWriteService {
    endpoint: WriteEndpoint,
    /// Bounds the memory of the requests in progress, with a permit for each series, label and sample.
    part_permits: Arc<Semaphore>,
    selection: Arc<RemoteWriteSelection>,
}

impl ReceiverService for RemoteWriteService {
    async fn respond(&self, request: &mut Request, context: &ReceiverContext) -> Result<Response, Box<Response>> {
        if !self.endpoint.matches_path(request) {
            return Err(self.endpoint.not_found());
        }
        let body = self.endpoint.read_body(request, ContentEncoding::Snappy).await?;
        if names_another_version(request) {
            return Ok(reply(StatusCode::UNSUPPORTED_MEDIA_TYPE, "send prometheus.WriteRequest, of version 1\n"));
        }

        let parts = count_parts(&body, MAX_PARTS);
        if parts > MAX_PARTS {
            let reason = format!("a request may have {MAX_PARTS} series, labels and samples\n");
            return Ok(reply(StatusCode::PAYLOAD_TOO_LARGE, reason));
        }
        let permits = self.part_permits.clone().acquire_many_owned(parts as u32).await;

        // The permits pass through the blocking task, which goes on even if the sender disconnects.
        let selection = self.selection.clone();
        let meta_source = context.meta_source.clone();
        let decoding = run_blocking(move || {
            let decoded = WriteRequest::decode(body).map(|write| selection.apply(&write, &meta_source));
            (decoded, permits)
        });
        let (decoded, _permits) =
            decoding.await.map_err(|error| reply(StatusCode::INTERNAL_SERVER_ERROR, error + "\n"))?;
        let mut samples = match decoded {
            Ok(samples) => samples,
            Err(error) => {
                context.count_refused(1, &error);
                return Ok(reply(StatusCode::BAD_REQUEST, format!("{error}\n")));
            }
        };

        if !samples.messages.is_empty() {
            submit_request(Payload::Messages(std::mem::take(&mut samples.messages).into()), context).await?;
        }
        // The refusals are counted last, since a request that has found the sinks full is sent again.
        samples.report_refusals(context);
        Ok(reply(StatusCode::NO_CONTENT, ""))
    }
}

/// Returns true if the content type names another protobuf message. Version 2 would decode as an empty request.
fn names_another_version(request: &Request) -> bool {
    let content_type = request.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    content_type.contains("proto=") && !content_type.contains("prometheus.WriteRequest")
}

/// The choice of the pushed series that are kept, and of the metrics that they become.
pub(super) enum RemoteWriteSelection {
    /// Every series is kept, under its own name and with its labels as tags.
    All(TagMapping),
    /// A series becomes each metric whose selector it matches.
    Metrics(Vec<SelectedMetric>),
}

impl RemoteWriteSelection {
    /// Returns the samples of the series in `write` that are kept.
    pub(super) fn apply(&self, write: &WriteRequest, meta_source: &str) -> ReceivedSamples {
        let mut samples = ReceivedSamples::default();
        for pushed in &write.timeseries {
            match self {
                Self::All(tag_mapping) => {
                    let series = series_with_all_labels(pushed, tag_mapping, meta_source);
                    add_samples(&mut samples, pushed, &series, Number::Float);
                }
                Self::Metrics(metrics) => {
                    for SelectedMetric { metric, .. } in metrics.iter().filter(|selected| selected.matches(pushed)) {
                        let series = metric.map_series(|name| find_label(pushed, name), meta_source);
                        add_samples(&mut samples, pushed, &series, |value| metric.scale_value(value));
                    }
                }
            }
        }
        samples
    }
}

/// A configured metric, with the conditions that pick its series out of those that Prometheus pushes. The conditions
/// come from the metric's query, which is a selector such as `name{label="value",other!="value"}`.
pub(super) struct SelectedMetric {
    /// The conditions that a series' labels must all meet. The first is on the metric's name.
    conditions: Vec<ExpositionLabel>,
    metric: BridgedMetric,
}

impl SelectedMetric {
    fn new(metric: BridgedMetric) -> Result<Self, ConfigError> {
        let Ok(ExpositionSeries { name, labels, rest: "" }) = parse_series(metric.query_text().trim()) else {
            return Err(metric.query.node.error(
                r#"expected a selector such as name{label="value",other!="value"}; for more, use a recording rule"#,
            ));
        };
        let mut conditions = vec![ExpositionLabel { name: NAME_LABEL.into(), value: name.into(), is_negated: false }];
        conditions.extend(labels);
        Ok(Self { conditions, metric })
    }

    /// Returns true if a pushed series meets all conditions. An absent label counts as an empty one.
    fn matches(&self, pushed: &TimeSeries) -> bool {
        self.conditions.iter().all(|condition| {
            let is_equal = find_label(pushed, &condition.name).unwrap_or_default() == condition.value;
            is_equal != condition.is_negated
        })
    }
}

fn find_label<'a>(pushed: &'a TimeSeries, name: &str) -> Option<&'a str> {
    pushed.labels.iter().find(|label| label.name == name).map(|label| label.value.as_str())
}

/// Returns a series with the name of the pushed one, its labels as tags, and the mapping's tags on top.
fn series_with_all_labels(pushed: &TimeSeries, tag_mapping: &TagMapping, meta_source: &str) -> Result<Series, String> {
    let mut builder = SeriesBuilder::new(find_label(pushed, NAME_LABEL).unwrap_or_default());
    for label in &pushed.labels {
        if label.name != NAME_LABEL && !label.value.is_empty() {
            builder.tag(&label.name, &label.value);
        }
    }
    tag_mapping.build_series(&mut builder, |name| find_label(pushed, name), meta_source)
}

/// Adds the samples of a pushed series to `series`, or refuses each of them if `series` is an error.
fn add_samples(
    samples: &mut ReceivedSamples,
    pushed: &TimeSeries,
    series: &Result<Series, String>,
    convert_value: impl Fn(f64) -> Number,
) {
    for sample in &pushed.samples {
        if sample.value.to_bits() == STALENESS_MARKER {
            continue;
        }
        match (series, milliseconds_to_nanoseconds(sample.timestamp)) {
            (Ok(series), Ok(time)) => samples.add_to_series(series, time, convert_value(sample.value)),
            (Err(reason), _) => samples.refuse(1, reason),
            (_, Err(reason)) => samples.refuse(1, reason),
        }
    }
}
