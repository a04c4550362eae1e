//! The receiver `promql`: periodic queries to Prometheus, or to a database with its API.

use std::collections::HashMap;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::excerpt;
use reqwest::RequestBuilder;
use reqwest::header::CONTENT_TYPE;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::mapping::Metric;
use super::queries::{self, Language, Steps};
use crate::Source;
use crate::samples::{Samples, from_milliseconds};

pub(super) struct PromQl;

#[derive(Deserialize)]
struct Reply {
    data: Matrix,
}

#[derive(Deserialize)]
struct Matrix {
    result: Vec<Row>,
}

#[derive(Deserialize)]
struct Row {
    metric: HashMap<String, String>,
    /// Seconds since 1970, and a number.
    #[serde(default)]
    values: Vec<(f64, String)>,
    #[serde(default)]
    histograms: Vec<IgnoredAny>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let upstream = queries::read_upstream(options, "api/v1/query_range")?;
    queries::configure::<PromQl>(options, upstream)
}

impl Language for PromQl {
    const HOSTNAME_LABEL: &str = "instance";
    const MAX_STEPS: i64 = 30;

    fn ask(request: RequestBuilder, query: &str, steps: Steps) -> RequestBuilder {
        let seconds = |milliseconds: i64| format!("{:.3}", milliseconds as f64 / 1e3);
        let form = url::form_urlencoded::Serializer::new(String::new())
            .append_pair("query", query)
            .append_pair("start", &seconds(steps.first))
            .append_pair("end", &seconds(steps.last))
            .append_pair("step", &format!("{}ms", steps.interval))
            .finish();
        request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form)
    }

    fn read(reply: &[u8], _: Steps, metric: &Metric, source: &str) -> Result<Samples, String> {
        let parsed = serde_json::from_slice::<Reply>(reply);
        let rows = parsed.map_err(|_| format!("the reply isn't a query's result: {}", excerpt(reply)))?.data.result;
        let mut samples = Samples::default();
        for row in rows {
            samples.refuse(row.histograms.len(), format_args!("{}: a histogram is no number", metric.name()));
            let series = match metric.series(|label| row.metric.get(label).map(String::as_str), source) {
                Ok(series) => series,
                Err(fault) => {
                    samples.refuse(row.values.len(), fault);
                    continue;
                }
            };
            for (seconds, value) in row.values {
                match from_milliseconds((seconds * 1e3).round() as i64) {
                    Ok(time) => samples.add_to(&series, time, metric.value(value.parse().unwrap_or(f64::NAN))),
                    Err(fault) => samples.refuse(1, fault),
                }
            }
        }
        Ok(samples)
    }
}
