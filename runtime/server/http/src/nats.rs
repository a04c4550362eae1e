//! The NATS API, through which jobs are started and stopped and node states are reported.

use std::io;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use ccrt_accounts::Principal;
use ccrt_config::{ConfigError, ConfigNode, NoEffect, NonEmpty, Parsed};
use ccrt_jobs::{Job, JobService, Result, ServiceError, json};
use ccrt_message::line_protocol::{LineReader, Precision, ReadOptions};
use ccrt_message::{Batch, Message, SeriesTable, ValueRef};
use ccrt_network::{
    NatsPayloadHandler, NatsSectionServer, NatsSubscriber, NatsSubscriptionLog, OfferOutcome, ShutdownTrigger,
};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::oneshot;

/// Other spellings of the keys of `api-subjects`, each with the usual one.
const ALIASES: [(&str, &str); 2] =
    [("subjectJobEvent", "subject-job-event"), ("subjectNodeState", "subject-node-state")];

/// The options of the NATS API, as written in the configuration file.
///
/// They name the subjects on which the server takes events. It subscribes on the first server of `nats`.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RawApiSubjectsConfig {
    /// The subject for the starts and stops of jobs.
    #[serde(default)]
    #[schemars(with = "Option<String>")]
    subject_job_event: NonEmpty<ConfigNode>,
    /// The subject for the states of nodes.
    #[serde(default)]
    #[schemars(with = "Option<String>")]
    subject_node_state: NonEmpty<ConfigNode>,
    /// The durable JetStream consumer for the events of jobs. Without it, a plain subscription is used.
    #[serde(default)]
    #[schemars(schema_with = "NatsSubscriber::jetstream_schema")]
    jetstream: Option<ConfigNode>,
    /// This key of cc-backend has no effect, because events are taken in order.
    #[serde(default)]
    job_concurrency: NoEffect,
    /// This key of cc-backend has no effect, because events are taken in order.
    #[serde(default)]
    node_concurrency: NoEffect,
}

/// The option `precision` of the section `nats`, as written in the configuration file.
///
/// Only the metric store uses the option. The NATS API reads it so that it isn't reported as an unknown key.
#[derive(Deserialize)]
struct RawUnusedPrecisionConfig {
    #[serde(default)]
    #[expect(dead_code, reason = "the key is only checked, and kept from being reported as unknown")]
    precision: NonEmpty<Parsed<Precision>>,
}

/// The subscribers through which the server receives jobs' starts and stops, and node states, over NATS.
///
/// There is one for each configured subject, and each accepts both kinds of event.
pub(crate) struct NatsApi(Vec<NatsSubscriber>);

impl NatsApi {
    /// Reads the configuration section `api-subjects`. `servers` is the section `nats`.
    pub(crate) fn read(section: &ConfigNode, servers: Option<&ConfigNode>) -> Result<Self, ConfigError> {
        let section = section.with_aliases(&ALIASES)?;
        let mut reader = section.object_reader()?;
        let server = match servers.and_then(|servers| servers.one_or_many().first()) {
            Some(server) => NatsSectionServer::from_config(server)?,
            None => None,
        };
        let raw_config: RawApiSubjectsConfig = reader.read()?;

        let job_subject = raw_config.subject_job_event.0;
        let mut node_subject = raw_config.subject_node_state.0;
        if node_subject.as_ref().map(ConfigNode::to_json) == job_subject.as_ref().map(ConfigNode::to_json) {
            node_subject = None;
        }

        let mut subscribers = Vec::new();
        for (subject, jetstream) in [(job_subject, raw_config.jetstream), (node_subject, None)] {
            let Some(subject) = subject else { continue };
            let Some(server) = &server else {
                subject.warn(subject.error("there is no \"nats\" with an \"address\", so nothing is subscribed to"));
                continue;
            };
            let mut entries = vec![("subject".to_owned(), subject)];
            if let Some(jetstream) = jetstream {
                entries.push(("jetstream".to_owned(), jetstream));
            }
            let (subscriber, _) = server.subscriber::<RawUnusedPrecisionConfig>(&section, entries)?;
            subscribers.push(subscriber);
        }

        raw_config.job_concurrency.warn("events are taken in order");
        raw_config.node_concurrency.warn("events are taken in order");
        reader.finish();
        Ok(Self(subscribers))
    }

    /// Starts each subscriber with a thread of its own, which drops its clone of `task_guard` after the shutdown.
    pub(crate) fn start(
        self,
        service: &Arc<JobService>,
        shutdown: &ShutdownTrigger,
        task_guard: &mpsc::Sender<()>,
    ) -> io::Result<()> {
        for subscriber in self.0 {
            let (queue, payloads) = mpsc::channel::<QueuedEventPayload>();
            let service = service.clone();
            let task_guard = task_guard.clone();
            std::thread::Builder::new().name("nats-api".into()).spawn(move || {
                for payload in payloads {
                    if apply_payload(&service, &payload.text) {
                        let _ = payload.done.send(());
                    }
                }
                drop(task_guard);
            })?;

            let handler = EventPayloadHandler { queue, log: NatsSubscriptionLog::new(subscriber.subject()) };
            ccrt_network::runtime()?.spawn(subscriber.run(handler, shutdown.subscribe()));
        }
        Ok(())
    }
}

/// A NATS message on its way to the thread that applies its events.
struct QueuedEventPayload {
    text: Bytes,
    /// The channel that confirms that the events were applied or refused. Dropping it asks for the payload again.
    done: oneshot::Sender<()>,
}

/// Passes the payloads of one subject to the thread that applies them, since the job service blocks.
struct EventPayloadHandler {
    queue: mpsc::Sender<QueuedEventPayload>,
    log: NatsSubscriptionLog,
}

impl NatsPayloadHandler for EventPayloadHandler {
    async fn offer(&self, payload: Bytes) -> OfferOutcome {
        let (done, confirmation) = oneshot::channel();
        if self.queue.send(QueuedEventPayload { text: payload, done }).is_err() {
            return OfferOutcome::Closed;
        }
        match confirmation.await {
            Ok(()) => OfferOutcome::Accepted { durability: None },
            Err(_) => OfferOutcome::Busy,
        }
    }

    fn report_failure(&self, failure: Option<String>) {
        self.log.report_failure(failure);
    }

    fn report_lost(&self, count: u64) {
        self.log.report_lost(count);
    }
}

/// Applies the events of a payload, which is JSON or line protocol. Returns false if the payload must come again.
fn apply_payload(service: &JobService, text: &Bytes) -> bool {
    if text.trim_ascii_start().starts_with(b"{") {
        return log_outcome(report_nodes(service, text));
    }

    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    // Each event has its times in its JSON, so the time of a line isn't used.
    let default_time = 0;
    for bad_line in LineReader::new(ReadOptions::default()).read_all(text, default_time, &mut table, &mut batch) {
        log_outcome(Err(ServiceError::Invalid(bad_line.to_string())));
    }
    for message in batch.messages(&table) {
        if !log_outcome(apply_message(service, &message)) {
            return false;
        }
    }
    true
}

/// Logs why an event wasn't applied. Returns false if the event must be tried again later.
fn log_outcome(outcome: Result<()>) -> bool {
    match outcome {
        Ok(()) => {}
        Err(ServiceError::Conflict(reason)) => tracing::info!("an event from NATS is repeated: {reason}"),
        Err(ServiceError::Unavailable(reason)) => {
            tracing::error!("an event from NATS has to wait: {reason}");
            return false;
        }
        Err(reason) => tracing::warn!("an event from NATS is refused: {reason}"),
    }
    true
}

/// Applies the event that a line of line protocol has in its field `event`.
fn apply_message(service: &JobService, message: &Message) -> Result<()> {
    let Some((_, ValueRef::Text(event))) = message.fields().find(|(name, _)| *name == "event") else {
        return Err(ServiceError::invalid("event", "expected this field, with JSON in a string"));
    };
    let principal = Principal::service();
    let event = event.as_bytes();
    match (message.series().name(), message.series().tag("function")) {
        ("job", Some("start_job")) => {
            service.start_job(&principal, Job::from_request(json::parse_value(event)?)?).map(drop)
        }
        ("job", Some("stop_job")) => service.stop_job(&principal, None, json::parse(event)?).map(drop),
        ("job", _) => Err(ServiceError::invalid("function", "expected start_job or stop_job")),
        ("nodestate", _) => report_nodes(service, event),
        _ => Err(ServiceError::Invalid("expected the measurement job or nodestate".into())),
    }
}

/// Records the node states in the JSON of `report`.
fn report_nodes(service: &JobService, report: &[u8]) -> Result<()> {
    service.record_node_states(&Principal::service(), json::parse(report)?)
}
