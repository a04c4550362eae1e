//! The receiver `eecpt`: line protocol from instrumented jobs, and an event when one changes its phase.

mod phases;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::line_protocol::{LineReader, Precision, ReadOptions};
use ccrt_message::{Batch, Message, SeriesBuilder, SeriesTable, Value, ValueRef};
use ccrt_network::{ContentEncoding, Request, Response, reply};
use ccrt_system::lock;
use hyper::StatusCode;
use tokio::time::{MissedTickBehavior, interval_at};

use crate::endpoint::{Endpoint, hand_over};
use crate::http::partial_write;
use crate::intake::ReceiverContext;
use crate::listening::{Listening, Service};
use crate::samples::{Samples, offload};
use crate::{Payload, Source};
use phases::{MIN_HISTORY, Phases, Report};

/// A task that is silent for this long, and for two analyses, has ended.
const SILENCE: Duration = Duration::from_secs(3600);

/// How much of a body is parsed at a time, which bounds the memory for it.
const PIECE_BYTES: usize = 256 << 10;

struct Eecpt {
    endpoint: Endpoint,
    precision: Option<Precision>,
    metric: Arc<str>,
    interval: Duration,
    phases: Arc<Mutex<Phases>>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let history = options.count("analysis_buffer_size", 4)?;
    if let Some(node) = options.child("analysis_buffer_size").filter(|_| history < MIN_HISTORY) {
        node.warn(node.problem(format!("the analysis needs {MIN_HISTORY} values, so that many are kept")));
    }
    let interval = options.time_limit("analysis_interval", Duration::from_secs(300))?;
    let service = Eecpt {
        endpoint: Endpoint::read(options, "/")?,
        precision: options.parsed("precision")?,
        metric: options.optional::<String>("analysis_metric")?.as_deref().unwrap_or("region_metric").into(),
        interval,
        phases: Arc::new(Mutex::new(Phases::new(history, SILENCE.max(2 * interval)))),
    };
    Listening::configure(options, ("", 8080), service)
}

impl Service for Eecpt {
    async fn answer(&self, request: &mut Request, intake: &ReceiverContext) -> Result<Response, Box<Response>> {
        if !self.endpoint.has_path_of(request) {
            return Err(self.endpoint.not_found());
        }
        let lines = self.endpoint.body(request, ContentEncoding::Identity).await?;
        // First, since a request that finds no room comes again, and must count only once.
        let receipt = hand_over(Payload::Lines(lines.clone(), self.precision), intake).await?;
        let metric = self.metric.clone();
        let precision = self.precision;
        let phases = self.phases.clone();
        let record = move || {
            let reports = read_reports(&lines, precision, &metric);
            lock(&phases).record(reports, Instant::now())
        };
        intake.report(offload(record).await.flatten());
        Ok(if receipt.refused > 0 { partial_write(&receipt) } else { reply(StatusCode::OK, "") })
    }

    async fn background(&self, intake: &ReceiverContext) {
        let mut ticks = interval_at(tokio::time::Instant::now() + self.interval, self.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        while intake.stop.unless_requested(ticks.tick()).await.is_some() {
            let phases = self.phases.clone();
            let analyse = move || lock(&phases).analyse(Instant::now());
            events(&offload(analyse).await.unwrap_or_default(), &intake.label).deliver(intake).await;
        }
    }
}

/// The reports among `lines`. The router counts the bad lines.
fn read_reports(lines: &[u8], precision: Option<Precision>, metric: &str) -> Vec<Report> {
    let mut reader = LineReader::new(ReadOptions { precision, ..ReadOptions::default() });
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut reports = Vec::new();
    let mut pieces = lines.chunks(PIECE_BYTES).peekable();
    while let Some(piece) = pieces.next() {
        let read = if pieces.peek().is_some() { LineReader::feed } else { LineReader::read_all };
        read(&mut reader, piece, 0, &mut table, &mut batch);
        let rows = batch.rows().filter(|row| table.get(row.series).name() == metric);
        reports.extend(rows.filter_map(|row| report_of(&batch.message(row, &table))));
        batch.clear();
        reader.retire(&table.trim());
    }
    reports
}

fn report_of(message: &Message) -> Option<Report> {
    let series = message.series();
    let field = |key: &str| match message.fields().find(|field| field.0 == key)?.1 {
        ValueRef::Number(number) => Some(number.to_f64()),
        ValueRef::Text(text) => text.parse().ok(),
    };
    let id = |key: &str| series.tag(key).and_then(|id| id.parse().ok()).or_else(|| Some(field(key)? as i64));
    Some(Report {
        job: series.tag("jobid").or(series.tag("application")).unwrap_or_default().into(),
        task: (series.tag("hostname").unwrap_or_default().into(), id("pid").or_else(|| id("rank"))),
        value: field("value").filter(|value| value.is_finite())?,
    })
}

fn events(jobs: &[String], source: &str) -> Samples {
    let mut events = Samples::default();
    for job in jobs {
        let mut builder = SeriesBuilder::new("region");
        builder.tag("type", "node").tag("stype", "application").meta("source", source);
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
