//! The receiver `promql`, which sends periodic queries to Prometheus or to a database with its API.

use std::collections::HashMap;

use ccrt_config::ConfigError;
use ccrt_network::excerpt;
use reqwest::RequestBuilder;
use reqwest::header::CONTENT_TYPE;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::metric::BridgedMetric;
use super::queries::{BridgeQueryLanguage, QueryStepRange, RawBridgeDatabaseConfig, RawPeriodicQueryConfig};
use crate::samples::{ReceivedSamples, milliseconds_to_nanoseconds};
use crate::task::{RawReceiverConfig, ReceiverTask};

/// The options of the receiver `promql`, as written in the configuration file. It sends periodic PromQL queries to
/// Prometheus, or to a database with its API.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawPromQlReceiverConfig {
    #[serde(rename = "$flatten_database")]
    #[schemars(flatten)]
    database: RawBridgeDatabaseConfig,
    #[serde(rename = "$flatten_queries")]
    #[schemars(flatten)]
    queries: RawPeriodicQueryConfig,
}

impl RawReceiverConfig for RawPromQlReceiverConfig {
    fn into_task(self) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let database = self.database.into_server("api/v1/query_range")?;
        self.queries.into_task::<PromQlLanguage>(database)
    }
}

/// The body of a successful reply to a range query.
#[derive(Deserialize)]
struct PromQlRangeReply {
    data: PromQlMatrix,
}

/// The series that a range query has found.
#[derive(Deserialize)]
struct PromQlMatrix {
    result: Vec<PromQlMatrixSeries>,
}

/// One series in the result of a range query.
#[derive(Deserialize)]
struct PromQlMatrixSeries {
    #[serde(rename = "metric")]
    labels: HashMap<String, String>,
    /// The samples, each as its time in seconds since 1970 and the text of its value.
    #[serde(default)]
    values: Vec<(f64, String)>,
    /// The samples that are native histograms, which are only counted as refused.
    #[serde(default)]
    histograms: Vec<IgnoredAny>,
}

/// The way to send a query in Prometheus's language PromQL to the API for range queries, and to read the reply.
pub(super) struct PromQlLanguage;

impl BridgeQueryLanguage for PromQlLanguage {
    const HOSTNAME_LABEL: &str = "instance";
    const MAX_STEPS: i64 = 30;

    fn complete_request(request: RequestBuilder, query: &str, steps: QueryStepRange) -> RequestBuilder {
        let form = url::form_urlencoded::Serializer::new(String::new())
            .append_pair("query", query)
            .append_pair("start", &format_as_seconds(steps.first_ms))
            .append_pair("end", &format_as_seconds(steps.last_ms))
            .append_pair("step", &format!("{}ms", steps.interval_ms))
            .finish();
        request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form)
    }

    fn parse_reply(
        reply: &[u8],
        _: QueryStepRange,
        metric: &BridgedMetric,
        meta_source: &str,
    ) -> Result<ReceivedSamples, String> {
        let Ok(parsed) = serde_json::from_slice::<PromQlRangeReply>(reply) else {
            return Err(format!("the reply isn't a query's result: {}", excerpt(reply)));
        };
        let mut samples = ReceivedSamples::default();
        for found in parsed.data.result {
            add_series(found, metric, meta_source, &mut samples);
        }
        Ok(samples)
    }
}

fn format_as_seconds(milliseconds: i64) -> String {
    format!("{:.3}", milliseconds as f64 / 1e3)
}

/// Adds the samples of one series of a reply to `samples`, or counts them as refused.
fn add_series(found: PromQlMatrixSeries, metric: &BridgedMetric, meta_source: &str, samples: &mut ReceivedSamples) {
    samples.refuse(found.histograms.len(), format_args!("{}: a histogram is no number", metric.name()));

    let series = match metric.map_series(|label| found.labels.get(label).map(String::as_str), meta_source) {
        Ok(series) => series,
        Err(reason) => {
            samples.refuse(found.values.len(), reason);
            return;
        }
    };
    for (seconds, text) in found.values {
        let value = metric.scale_value(text.parse().unwrap_or(f64::NAN));
        match milliseconds_to_nanoseconds((seconds * 1e3).round() as i64) {
            Ok(time) => samples.add_to_series(&series, time, value),
            Err(reason) => samples.refuse(1, reason),
        }
    }
}
