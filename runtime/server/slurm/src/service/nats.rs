//! Events as line protocol, on a NATS subject.

use std::time::Duration;

use ccrt_message::line_protocol::LineWriter;
use ccrt_message::{Batch, Message, SeriesBuilder, SeriesTable, ValueType};
use ccrt_network::{NatsPublisher, NatsServer};

use super::Answer;
use crate::event::{Event, Function};

#[derive(Clone)]
pub(crate) struct NatsTarget {
    pub(crate) server: NatsServer,
    pub(crate) subject: String,
}

pub(crate) struct Nats {
    target: NatsTarget,
    /// Whether an event waits until somebody listens.
    requires_subscriber: bool,
    timeout: Duration,
    connection: Option<NatsPublisher>,
}

impl Nats {
    pub(crate) fn new(target: NatsTarget, requires_subscriber: bool, timeout: Duration) -> Self {
        Self { target, requires_subscriber, timeout, connection: None }
    }

    pub(super) async fn submit(&mut self, event: &Event) -> Answer {
        let Some(line) = line_of(event) else { return Answer::TooLarge };
        let answer = tokio::time::timeout(self.timeout, self.publish(line)).await;
        answer.unwrap_or(Err("no answer in time".into())).unwrap_or_else(Answer::Unreachable)
    }

    /// The connection is kept only if this ends well.
    async fn publish(&mut self, line: Vec<u8>) -> Result<Answer, String> {
        let mut connection = match self.connection.take().filter(NatsPublisher::is_connected) {
            Some(connection) => connection,
            None => {
                let mut connection = NatsPublisher::connect(&self.target.server).await?;
                connection.open_inbox().await.map(|()| connection)?
            }
        };
        let fits = line.len() <= connection.client().max_payload();
        if fits {
            let published = connection.publish(self.target.subject.clone(), line.into(), self.requires_subscriber);
            published.await.map_err(|error| error.to_string())?;
        }
        self.connection = Some(connection);
        Ok(if fits { Answer::Taken } else { Answer::TooLarge })
    }
}

/// Nothing if it is too long for a line.
fn line_of(event: &Event) -> Option<Vec<u8>> {
    let mut series = SeriesBuilder::new("job");
    series.tag("hostname", &rustix::system::uname().nodename().to_string_lossy());
    series.tag("type", "node").tag("type-id", "0").tag("function", event.function.name());
    if event.function == Function::StopJob && !event.partition.is_empty() {
        series.tag("partition", &event.partition);
    }
    let series = series.field("event", ValueType::Text).build().ok()?;
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut line = Vec::new();
    batch.push_message(&Message::text(series, event.time.saturating_mul(1_000_000_000), &event.body), &mut table);
    (LineWriter::default().write(&batch, &table, &mut line) == 0).then_some(line)
}
