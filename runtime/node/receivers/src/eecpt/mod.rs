//! The receiver `eecpt`, which takes line protocol from instrumented jobs.
//!
//! It forwards all lines, and watches one metric that each task (a process of a job) reports as it works. When that
//! metric's rate of growth changes, the job has entered a new phase, and the receiver sends an event. The name `eecpt`
//! is that of the same receiver in ClusterCockpit's node agent, cc-metric-collector.

mod phases;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ccrt_config::{ConfigError, CountOrDefault, DurationOrDefault, Located};
use ccrt_message::line_protocol::{LineReader, Precision, ReadOptions};
use ccrt_message::{Batch, Message, SeriesBuilder, SeriesTable, Value, ValueRef};
use ccrt_network::{ContentEncoding, Request, Response, reply};
use ccrt_system::lock;
use hyper::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::{MissedTickBehavior, interval_at};

use self::phases::{JobTaskId, MIN_HISTORY_LENGTH, PhaseDetector, TaskReport};
use crate::context::ReceiverContext;
use crate::endpoint::{RawWriteEndpointConfig, WriteEndpoint, submit_request};
use crate::http::partial_write_reply;
use crate::listening::{ALL_ADDRESSES, RawListeningReceiverConfig, ReceiverService};
use crate::precision::RawReceivedPrecisionConfig;
use crate::samples::{ReceivedSamples, run_blocking};
use crate::submission::Payload;
use crate::task::{RawReceiverConfig, ReceiverTask};

const DEFAULT_PORT: u16 = 8080;
const DEFAULT_HISTORY_LENGTH: usize = 4;
const DEFAULT_ANALYSIS_INTERVAL: Duration = Duration::from_secs(300);
const DEFAULT_METRIC: &str = "region_metric";

/// A task that is silent for this long, and for two analyses, counts as ended.
const MIN_TASK_EXPIRY: Duration = Duration::from_secs(3600);

/// The number of bytes of a body that are parsed at a time, which bounds the memory for the parsed lines.
const PARSE_CHUNK_BYTES: usize = 256 << 10;

/// The options of the receiver `eecpt`, as written in the configuration file. It takes line protocol from instrumented
/// jobs, and sends an event when a job changes its pace.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawEecptReceiverConfig {
    /// The number of values that are kept of each task. The default is 4, and the least is 3.
    analysis_buffer_size: Option<Located<CountOrDefault>>,
    /// The time from one analysis to the next. The default is 5m.
    #[serde(default)]
    analysis_interval: DurationOrDefault,
    #[serde(rename = "$flatten_endpoint")]
    #[schemars(flatten)]
    endpoint: RawWriteEndpointConfig,
    #[serde(rename = "$flatten_precision")]
    #[schemars(flatten)]
    precision: RawReceivedPrecisionConfig,
    /// The metric to watch, whose value grows as a task works. The default is "region_metric".
    analysis_metric: Option<String>,
    #[serde(rename = "$flatten_listening")]
    #[schemars(flatten)]
    listening: RawListeningReceiverConfig,
}

impl RawReceiverConfig for RawEecptReceiverConfig {
    fn into_task(self) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let mut history_length = DEFAULT_HISTORY_LENGTH;
        if let Some(Located { value, node }) = self.analysis_buffer_size {
            history_length = value.or(DEFAULT_HISTORY_LENGTH);
            if history_length < MIN_HISTORY_LENGTH {
                let warning = format!("the analysis needs {MIN_HISTORY_LENGTH} values, so that many are kept");
                node.warn(node.error(warning));
            }
        }

        let analysis_interval = self.analysis_interval.or(DEFAULT_ANALYSIS_INTERVAL);
        let detector = PhaseDetector::new(history_length, MIN_TASK_EXPIRY.max(2 * analysis_interval));
        let service = EecptService {
            endpoint: WriteEndpoint::new(self.endpoint)?,
            precision: self.precision.get(),
            watched_metric: self.analysis_metric.as_deref().unwrap_or(DEFAULT_METRIC).into(),
            analysis_interval,
            detector: Arc::new(Mutex::new(detector)),
        };
        self.listening.into_task(ALL_ADDRESSES, DEFAULT_PORT, service)
    }
}

/// Forwards the lines of each request, records the watched metric, and analyses its values periodically.
struct EecptService {
    endpoint: WriteEndpoint,
    /// The unit of the timestamps. With `None`, their magnitude tells the unit.
    precision: Option<Precision>,
    watched_metric: Arc<str>,
    analysis_interval: Duration,
    detector: Arc<Mutex<PhaseDetector>>,
}

impl ReceiverService for EecptService {
    async fn respond(&self, request: &mut Request, context: &ReceiverContext) -> Result<Response, Box<Response>> {
        if !self.endpoint.matches_path(request) {
            return Err(self.endpoint.not_found());
        }
        let lines = self.endpoint.read_body(request, ContentEncoding::Identity).await?;

        // Forwarding comes first, since a request that finds the sinks full is resent, and must be recorded once.
        let receipt = submit_request(Payload::Lines(lines.clone(), self.precision), context).await?;

        let watched_metric = self.watched_metric.clone();
        let precision = self.precision;
        let detector = self.detector.clone();
        let recorded = run_blocking(move || {
            let reports = parse_reports(&lines, precision, &watched_metric);
            lock(&detector).record(reports, Instant::now())
        });
        let failure = match recorded.await {
            Ok(Ok(())) => None,
            Ok(Err(reason)) | Err(reason) => Some(reason),
        };
        context.report_failure(failure);

        Ok(if receipt.refused > 0 { partial_write_reply(&receipt) } else { reply(StatusCode::OK, "") })
    }

    async fn run_in_background(&self, context: &ReceiverContext) {
        let mut ticks = interval_at(tokio::time::Instant::now() + self.analysis_interval, self.analysis_interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        while context.shutdown.unless_requested(ticks.tick()).await.is_some() {
            let detector = self.detector.clone();
            let changed_jobs = run_blocking(move || lock(&detector).analyse(Instant::now())).await.unwrap_or_default();
            phase_change_events(&changed_jobs, &context.meta_source).deliver(context).await;
        }
    }
}

/// Returns the values of `watched_metric` among `lines`. Bad lines are passed over, since the router counts them.
fn parse_reports(lines: &[u8], precision: Option<Precision>, watched_metric: &str) -> Vec<TaskReport> {
    let mut reader = LineReader::new(ReadOptions { precision, ..ReadOptions::default() });
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut reports = Vec::new();
    // The time for lines without a timestamp. A report has no time, so any value does.
    let default_time = 0;

    let mut chunks = lines.chunks(PARSE_CHUNK_BYTES).peekable();
    while let Some(chunk) = chunks.next() {
        if chunks.peek().is_some() {
            reader.feed(chunk, default_time, &mut table, &mut batch);
        } else {
            reader.read_all(chunk, default_time, &mut table, &mut batch);
        }
        for row in batch.rows() {
            if table.without_host(row.series).name() == watched_metric
                && let Some(report) = to_report(&batch.message(row, &table))
            {
                reports.push(report);
            }
        }
        batch.clear();
        reader.retire(&table.trim());
    }
    reports
}

/// Returns the job, task and value of a message, or `None` if its field `value` is no finite number.
fn to_report(message: &Message) -> Option<TaskReport> {
    let value = numeric_field(message, "value").filter(|value| value.is_finite())?;
    let series = message.series();
    let job = series.tag("jobid").or(series.tag("application")).unwrap_or_default().into();
    let task = JobTaskId {
        hostname: series.tag("hostname").unwrap_or_default().into(),
        pid_or_rank: integer_tag_or_field(message, "pid").or_else(|| integer_tag_or_field(message, "rank")),
    };
    Some(TaskReport { job, task, value })
}

/// Returns the field `key` as a number, even if the line has it as a string.
fn numeric_field(message: &Message, key: &str) -> Option<f64> {
    let (_, value) = message.fields().find(|(name, _)| *name == key)?;
    match value {
        ValueRef::Number(number) => Some(number.to_f64()),
        ValueRef::Text(text) => text.parse().ok(),
    }
}

/// Returns the tag `key` if that is an integer, and otherwise the field `key`.
fn integer_tag_or_field(message: &Message, key: &str) -> Option<i64> {
    if let Some(tag) = message.series().tag(key)
        && let Ok(integer) = tag.parse()
    {
        return Some(integer);
    }
    numeric_field(message, key).map(|number| number as i64)
}

/// Returns the event "region changed" for each of `jobs`.
fn phase_change_events(jobs: &[String], meta_source: &str) -> ReceivedSamples {
    let mut events = ReceivedSamples::default();
    for job in jobs {
        let mut builder = SeriesBuilder::new("region");
        builder.tag("type", "node").tag("stype", "application").meta("source", meta_source);
        if !job.is_empty() {
            builder.tag("stype-id", job);
        }
        let fields = vec![("event".into(), Value::Text("region changed".into()))];
        match Message::with_fields(&mut builder, fields, ccrt_system::now()) {
            Ok(event) => events.messages.push(event),
            Err(invalid) => events.refuse(1, invalid),
        }
    }
    events
}
