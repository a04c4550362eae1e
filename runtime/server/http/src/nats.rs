//! The NATS API: starts and stops of jobs, and node states.

use std::io;
use std::sync::{Arc, mpsc};

use ccrt_accounts::Principal;
use ccrt_config::{ConfigError, ConfigNode};
use ccrt_jobs::{Job, JobService, Result, ServiceError, json};
use ccrt_message::line_protocol::{LineReader, ReadOptions};
use ccrt_message::{Batch, Message, SeriesTable, ValueRef};
use ccrt_network::ShutdownTrigger;
use ccrt_receivers::{Payload, Receipt, Receiver, RouterHandle, Submission};
use futures_util::FutureExt;

const ALIASES: [(&str, &str); 2] =
    [("subjectJobEvent", "subject-job-event"), ("subjectNodeState", "subject-node-state")];

/// A receiver for each subject. Either takes both kinds of message.
pub(crate) struct Subjects(Vec<Receiver>);

impl Subjects {
    /// Reads `api-subjects`. `servers` is the section `nats`.
    pub(crate) fn read(section: &ConfigNode, servers: Option<&ConfigNode>) -> Result<Self, ConfigError> {
        let section = section.with_aliases(&ALIASES)?;
        let mut keys = section.table()?;
        let server = servers
            .and_then(|servers| servers.one_or_many().first())
            .map(ccrt_store::nats_receiver)
            .transpose()?
            .flatten();
        let jobs = keys.given("subject-job-event");
        let nodes = keys.given("subject-node-state");
        let nodes = nodes.filter(|nodes| jobs.is_none_or(|jobs| jobs.to_json() != nodes.to_json()));
        let mut receivers = Vec::new();
        for (subject, stream) in [(jobs, keys.child("jetstream")), (nodes, None)] {
            match (subject, &server) {
                (Some(subject), Some(server)) => {
                    let own = [("subject", Some(subject)), ("jetstream", stream)];
                    let own = own.into_iter().filter_map(|(key, node)| Some((key.to_owned(), node?.clone())));
                    let entry = section.with_entries(server.iter().cloned().chain(own));
                    receivers.push(ccrt_receivers::configure(&subject.get::<String>()?, &entry)?);
                }
                (Some(subject), None) => subject
                    .warn(subject.problem("there is no \"nats\" with an \"address\", so nothing is subscribed to")),
                (None, _) => {}
            }
        }
        keys.ignore(&["job-concurrency", "node-concurrency"], "events are taken in order");
        keys.finish();
        Ok(Self(receivers))
    }

    /// Each has a thread, which drops its clone of `running` after the stop.
    pub(crate) fn start(
        self,
        service: &Arc<JobService>,
        stopper: &ShutdownTrigger,
        running: &mpsc::Sender<()>,
    ) -> io::Result<()> {
        for receiver in self.0 {
            let (inlet, submissions) = mpsc::channel();
            let service = service.clone();
            let running = running.clone();
            std::thread::Builder::new().name("nats-api".into()).spawn(move || {
                for submission in submissions {
                    take(&service, submission);
                }
                drop(running);
            })?;
            receiver.start(Arc::new(Inlet(inlet)), stopper.subscribe(), false).map_err(io::Error::other)?;
        }
        Ok(())
    }
}

struct Inlet(mpsc::Sender<Submission>);

impl RouterHandle for Inlet {
    fn submit(&self, submission: Submission) -> bool {
        self.0.send(submission).is_ok()
    }
}

/// Without a receipt, the message comes again.
fn take(service: &JobService, Submission { payload, reply, .. }: Submission) {
    let Payload::Lines(text, _) = payload else { return };
    let mut refused = 0;
    let mut is_settled = |outcome: Result<()>| {
        match outcome {
            Ok(()) => {}
            Err(ServiceError::Conflict(reason)) => tracing::info!("an event from NATS is repeated: {reason}"),
            Err(ServiceError::Unavailable(reason)) => {
                tracing::error!("an event from NATS has to wait: {reason}");
                return false;
            }
            Err(reason) => {
                tracing::warn!("an event from NATS is refused: {reason}");
                refused += 1;
            }
        }
        true
    };
    let is_done = if text.trim_ascii_start().starts_with(b"{") {
        is_settled(report_nodes(service, &text))
    } else {
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let bad_lines = LineReader::new(ReadOptions::default()).read_all(&text, 0, &mut table, &mut batch);
        let faults = bad_lines.into_iter().map(|bad| Err(ServiceError::Invalid(bad.to_string())));
        faults.chain(batch.messages(&table).map(|message| apply(service, &message))).all(&mut is_settled)
    };
    if is_done {
        let _ = reply.send(Receipt { refused, bad_lines: Vec::new(), safe: Some(std::future::ready(true).boxed()) });
    }
}

fn apply(service: &JobService, message: &Message) -> Result<()> {
    let Some((_, ValueRef::Text(event))) = message.fields().find(|field| field.0 == "event") else {
        return Err(ServiceError::invalid("event", "expected this field, with JSON in a string"));
    };
    let viewer = Principal::service();
    let event = event.as_bytes();
    match (message.series().name(), message.series().tag("function")) {
        ("job", Some("start_job")) => service.start(&viewer, Job::from_request(json::parse_value(event)?)?).map(drop),
        ("job", Some("stop_job")) => service.stop(&viewer, None, json::parse(event)?).map(drop),
        ("job", _) => Err(ServiceError::invalid("function", "expected start_job or stop_job")),
        ("nodestate", _) => report_nodes(service, event),
        _ => Err(ServiceError::Invalid("expected the measurement job or nodestate".into())),
    }
}

fn report_nodes(service: &JobService, report: &[u8]) -> Result<()> {
    service.report_nodes(&Principal::service(), json::parse(report)?)
}
