//! The receiver `prometheus_remote_write`: takes what Prometheus pushes, in version 1 of its protocol.

use std::sync::Arc;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_message::{Number, Series, SeriesBuilder};
use ccrt_network::remote_write::{NAME_LABEL, TimeSeries, WriteRequest, count_parts};
use ccrt_network::{ContentEncoding, Request, Response, reply};
use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;
use prost::Message;
use tokio::sync::Semaphore;

use super::mapping::{Metric, Tagging, read_query};
use crate::endpoint::{Endpoint, hand_over};
use crate::exposition::{Label, split_series};
use crate::intake::ReceiverContext;
use crate::listening::{Listening, Service};
use crate::samples::{Samples, from_milliseconds, offload};
use crate::{Payload, Source};

/// The bits of the NaN by which Prometheus says that a series has ended.
const STALENESS_MARKER: u64 = 0x7ff0_0000_0000_0002;

/// Series, labels and samples: of one request, and of all in progress.
const MAX_PARTS: usize = 1 << 20;

struct RemoteWrite {
    endpoint: Endpoint,
    room: Arc<Semaphore>,
    selection: Arc<Selection>,
}

/// Which series go on, and as what.
pub(super) enum Selection {
    /// All, under their own names and with their labels as tags.
    All(Tagging),
    Metrics(Vec<(Selector, Metric)>),
}

/// `name{label="value",other!="value"}`, as conditions on labels.
pub(super) struct Selector(Vec<Label>);

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let tagging = Tagging::read(options, "instance")?;
    let selection = match options.child("metrics") {
        None => Selection::All(tagging),
        Some(metrics) => {
            let metrics = Metric::read_all(metrics, &tagging)?.into_iter();
            let selected = metrics.map(|(metric, query)| Ok((Selector::read(&query)?, metric)));
            Selection::Metrics(selected.collect::<Result<_, ConfigError>>()?)
        }
    };
    let room = Arc::new(Semaphore::new(MAX_PARTS));
    let service = RemoteWrite { endpoint: Endpoint::read(options, "/")?, room, selection: Arc::new(selection) };
    Listening::configure(options, ("127.0.0.1", 9201), service)
}

impl Service for RemoteWrite {
    async fn answer(&self, request: &mut Request, intake: &ReceiverContext) -> Result<Response, Box<Response>> {
        if !self.endpoint.has_path_of(request) {
            return Err(self.endpoint.not_found());
        }
        let body = self.endpoint.body(request, ContentEncoding::Snappy).await?;
        // Version 2 would decode as an empty request of version 1.
        let content_type = request.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        if content_type.is_some_and(|named| named.contains("proto=") && !named.contains("prometheus.WriteRequest")) {
            return Ok(reply(StatusCode::UNSUPPORTED_MEDIA_TYPE, "send prometheus.WriteRequest, of version 1\n"));
        }
        let parts = count_parts(&body, MAX_PARTS);
        if parts > MAX_PARTS {
            let reason = format!("a request may have {MAX_PARTS} series, labels and samples\n");
            return Ok(reply(StatusCode::PAYLOAD_TOO_LARGE, reason));
        }
        let room = self.room.clone().acquire_many_owned(parts as u32).await;
        let selection = self.selection.clone();
        let source = intake.label.clone();
        // The room stays with the work, even if the sender leaves.
        let decode = move || (WriteRequest::decode(body).map(|write| selection.apply(&write, &source)), room);
        let (decoded, _room) =
            offload(decode).await.map_err(|error| reply(StatusCode::INTERNAL_SERVER_ERROR, error + "\n"))?;
        let mut samples = decoded.map_err(|error| {
            intake.refuse(1, &error);
            reply(StatusCode::BAD_REQUEST, format!("{error}\n"))
        })?;
        if !samples.messages.is_empty() {
            hand_over(Payload::Messages(std::mem::take(&mut samples.messages).into()), intake).await?;
        }
        // Only now, since a request that found no room comes again.
        samples.report_refusals(intake);
        Ok(reply(StatusCode::NO_CONTENT, ""))
    }
}

impl Selection {
    pub(super) fn apply(&self, write: &WriteRequest, source: &str) -> Samples {
        let mut samples = Samples::default();
        for sent in &write.timeseries {
            let label = |name: &str| label_of(sent, name);
            match self {
                Self::All(tagging) => {
                    let mut builder = SeriesBuilder::new(label(NAME_LABEL).unwrap_or_default());
                    for label in sent.labels.iter().filter(|label| label.name != NAME_LABEL && !label.value.is_empty())
                    {
                        builder.tag(&label.name, &label.value);
                    }
                    add(&mut samples, sent, &tagging.finish(&mut builder, label, source), Number::Float);
                }
                Self::Metrics(metrics) => {
                    for (_, metric) in metrics.iter().filter(|(selector, _)| selector.matches(sent)) {
                        add(&mut samples, sent, &metric.series(label, source), |raw| metric.value(raw));
                    }
                }
            }
        }
        samples
    }
}

fn label_of<'a>(sent: &'a TimeSeries, name: &str) -> Option<&'a str> {
    sent.labels.iter().find(|label| label.name == name).map(|label| label.value.as_str())
}

fn add(samples: &mut Samples, sent: &TimeSeries, series: &Result<Series, String>, value: impl Fn(f64) -> Number) {
    for sample in sent.samples.iter().filter(|sample| sample.value.to_bits() != STALENESS_MARKER) {
        match (series, from_milliseconds(sample.timestamp)) {
            (Ok(series), Ok(time)) => samples.add_to(series, time, value(sample.value)),
            (Err(fault), _) => samples.refuse(1, fault),
            (_, Err(fault)) => samples.refuse(1, fault),
        }
    }
}

impl Selector {
    fn read(query: &ConfigNode) -> Result<Self, ConfigError> {
        match split_series(read_query(query)?.trim()) {
            Ok((name, mut conditions, "")) => {
                conditions.insert(0, Label { name: NAME_LABEL.into(), value: name.into(), is_negated: false });
                Ok(Self(conditions))
            }
            _ => Err(query.problem(
                r#"expected a selector such as name{label="value",other!="value"}; for more, use a recording rule"#,
            )),
        }
    }

    fn matches(&self, sent: &TimeSeries) -> bool {
        self.0
            .iter()
            .all(|wanted| (label_of(sent, &wanted.name).unwrap_or_default() == wanted.value) != wanted.is_negated)
    }
}
