//! Publishes job events on a NATS subject, as line protocol.

use std::time::Duration;

use ccrt_message::line_protocol::LineWriter;
use ccrt_message::{Batch, Message, SeriesBuilder, SeriesTable, ValueType};
use ccrt_network::{NatsPublisher, NatsServer};

use super::SubmitOutcome;
use crate::event::{JobEvent, JobEventKind};

const NANOSECONDS_PER_SECOND: i64 = 1_000_000_000;

/// The NATS server and subject that job events go to.
#[derive(Clone)]
pub(crate) struct NatsEventTarget {
    pub(crate) server: NatsServer,
    pub(crate) subject: String,
}

/// A publisher of job events that connects to its NATS server on demand.
pub(crate) struct NatsEventPublisher {
    target: NatsEventTarget,
    /// True if publishing fails while the subject has no subscriber, so that the event is retried later.
    requires_subscriber: bool,
    /// The time limit for one event, including any time to connect.
    timeout: Duration,
    /// The open connection. It is `None` before the first event and after a failure.
    connection: Option<NatsPublisher>,
}

impl NatsEventPublisher {
    pub(crate) fn new(target: NatsEventTarget, requires_subscriber: bool, timeout: Duration) -> Self {
        Self { target, requires_subscriber, timeout, connection: None }
    }

    /// Makes one attempt to publish an event.
    pub(crate) async fn submit(&mut self, event: &JobEvent) -> SubmitOutcome {
        let Some(line) = to_line_protocol(event) else { return SubmitOutcome::TooLarge };
        match tokio::time::timeout(self.timeout, self.publish(line)).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(reason)) => SubmitOutcome::Unreachable(reason),
            Err(_) => SubmitOutcome::Unreachable("no answer in time".into()),
        }
    }

    /// Publishes one line. The connection is taken out of `self` meanwhile, so that an error or a timeout
    /// closes it.
    async fn publish(&mut self, line: Vec<u8>) -> Result<SubmitOutcome, String> {
        let mut connection = match self.connection.take().filter(NatsPublisher::is_connected) {
            Some(connection) => connection,
            None => connect(&self.target.server).await?,
        };

        let outcome = if line.len() <= connection.client().max_payload() {
            let subject = self.target.subject.clone();
            let published = connection.publish(subject, line.into(), self.requires_subscriber).await;
            published.map_err(|error| error.to_string())?;
            SubmitOutcome::Accepted
        } else {
            SubmitOutcome::TooLarge
        };

        self.connection = Some(connection);
        Ok(outcome)
    }
}

async fn connect(server: &NatsServer) -> Result<NatsPublisher, String> {
    let mut connection = NatsPublisher::connect(server).await?;
    connection.open_inbox().await?;
    Ok(connection)
}

/// Returns the event as one line of line protocol, or `None` if the event is too long for a line.
fn to_line_protocol(event: &JobEvent) -> Option<Vec<u8>> {
    let mut builder = SeriesBuilder::new("job");
    builder.tag("hostname", &rustix::system::uname().nodename().to_string_lossy());
    builder.tag("type", "node").tag("type-id", "0").tag("function", event.kind.api_name());
    if event.kind == JobEventKind::StopJob && !event.partition.is_empty() {
        builder.tag("partition", &event.partition);
    }
    let series = builder.field("event", ValueType::Text).build().ok()?;
    let message = Message::text(series, event.time.saturating_mul(NANOSECONDS_PER_SECOND), &event.body);

    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    batch.push_message(&message, &mut table);

    let mut line = Vec::new();
    let skipped_messages = LineWriter::default().write(&batch, &table, &mut line);
    if skipped_messages == 0 { Some(line) } else { None }
}
