//! The sink `nats`: line protocol to a subject, plainly or through JetStream.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::{self, message::PublishMessage};
use async_nats::{Client, Event, StatusCode, Subscriber};
use ccrt_config::{Json, Node, Problem, Table};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{NatsServer, StreamOptions, read_subject};
use futures_util::StreamExt;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::time::{sleep, timeout};

use crate::delivery::Defaults;
use crate::transport::{Failure, Kind, Parcel, Refused, Transport, block_on};

/// For the header that has the id.
const HEADER_BYTES: usize = 256;

/// How long a user who may not have an inbox listens for the server to object.
const TIME_TO_OBJECT: Duration = Duration::from_millis(50);

enum Mode {
    Plain { requires_subscriber: bool },
    JetStream(Option<Box<StreamOptions>>),
}

struct Nats {
    server: NatsServer,
    subject: String,
    mode: Mode,
    timeout: Duration,
    connection: Option<Connection>,
}

/// It is dropped after any failure, so that nothing waits in the client's buffers.
struct Connection {
    client: Client,
    /// What the server has objected to.
    errors: UnboundedReceiver<String>,
    inbox: Option<(String, Subscriber)>,
}

pub(crate) fn configure(options: &mut Table<'_>) -> Result<Kind, Problem> {
    let subject = options.child("subject").or(options.child("database"));
    let subject = read_subject(&subject.cloned().map_or_else(|| options.required("subject"), Ok)?, false)?;
    let plain = Mode::Plain { requires_subscriber: options.optional("require_subscriber")?.unwrap_or(true) };
    let mode =
        options.child("jetstream").map(|node| read_jetstream(node, &subject)).transpose()?.flatten().unwrap_or(plain);
    let defaults = Defaults {
        flush_delay: Duration::from_secs(5),
        joins_chunks: matches!(mode, Mode::Plain { .. }),
        ..Defaults::NETWORK
    };
    let (server, timeout) =
        (NatsServer::read(options, "host")?, options.time_limit("timeout", Duration::from_secs(10))?);
    let precision = options.parsed("precision")?.unwrap_or(Precision::Seconds);
    Kind::of_lines(Nats { server, subject, mode, timeout, connection: None }, precision, defaults, options)
}

fn read_jetstream(node: &Node, subject: &str) -> Result<Option<Mode>, Problem> {
    if let Json::Bool(is_wanted) = node.json() {
        return Ok(is_wanted.then_some(Mode::JetStream(None)));
    }
    let mut options = node.table()?;
    let stream = StreamOptions::read(&mut options, subject)?;
    options.finish();
    Ok(Some(Mode::JetStream(stream.map(Box::new))))
}

impl Transport for Nats {
    fn send(&mut self, parcel: &Parcel) -> Result<Refused, Failure> {
        let (limit, too_slow) = (self.timeout, |_| Failure::outage("no answer in time"));
        let result = block_on(async { timeout(limit, self.publish(parcel)).await.map_err(too_slow)? });
        self.connection.take_if(|_| matches!(result, Err(Failure::Outage(..))));
        result.map(|()| Refused::default())
    }
}

impl Nats {
    async fn connect(&self) -> Result<Connection, String> {
        let (objections, errors) = mpsc::unbounded_channel();
        let on_event = move |event| {
            if let Event::ServerError(error) = event {
                let _ = objections.send(error.to_string());
            }
        };
        let (client, mut inbox) = (self.server.connect(on_event).await?, None);
        match &self.mode {
            Mode::JetStream(Some(stream)) => drop(stream.get_or_create(&jetstream::new(client.clone())).await?),
            Mode::JetStream(None) => {}
            Mode::Plain { .. } => {
                let subject = client.new_inbox();
                inbox = Some((subject.clone(), client.subscribe(subject).await.map_err(|error| error.to_string())?));
            }
        }
        Ok(Connection { client, errors, inbox })
    }

    async fn publish(&mut self, parcel: &Parcel) -> Result<(), Failure> {
        let connection = match self.connection.take().filter(|old| old.client.connection_state() == State::Connected) {
            Some(connection) => connection,
            None => self.connect().await.map_err(Failure::outage)?,
        };
        let (connection, subject) = (self.connection.insert(connection), self.subject.clone());
        let limit = connection.client.max_payload();
        if parcel.lines.len() + HEADER_BYTES > limit {
            return Err(Failure::TooLarge(format!("the server takes at most {limit} bytes")));
        }
        match self.mode {
            Mode::Plain { requires_subscriber } => {
                connection.publish_plainly(subject, parcel, requires_subscriber).await.map_err(Failure::outage)
            }
            Mode::JetStream(_) => connection.publish_to_stream(subject, parcel).await,
        }
    }
}

impl Connection {
    async fn publish_to_stream(&self, subject: String, parcel: &Parcel) -> Result<(), Failure> {
        let (context, message) = (jetstream::new(self.client.clone()), PublishMessage::build().message_id(&parcel.id));
        let acknowledged = async { context.send_publish(subject, message.payload(parcel.lines.clone())).await?.await };
        acknowledged.await.map(drop).map_err(|error| match format!("JetStream: {error}") {
            reason if reason.contains("message size exceeds") => Failure::TooLarge(reason),
            reason => Failure::outage(reason),
        })
    }

    /// Plain NATS confirms nothing. But it keeps order, so a message to ourselves that comes back
    /// shows that the parcel has arrived, and a parcel that nobody listens to is reported before it.
    async fn publish_plainly(
        &mut self,
        subject: String,
        parcel: &Parcel,
        requires_subscriber: bool,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let connects = self.client.statistics().connects.load(Relaxed);
        let reply = self.inbox.as_ref().filter(|_| requires_subscriber).map(|(inbox, _)| inbox.clone());
        match reply {
            Some(reply) => self.client.publish_with_reply(subject, reply, parcel.lines.clone()).await?,
            None => self.client.publish(subject, parcel.lines.clone()).await?,
        }
        if let Some((inbox, replies)) = &mut self.inbox {
            self.client.publish(inbox.clone(), parcel.id.clone().into()).await?;
            let echo = async {
                while let Some(reply) = replies.next().await {
                    if reply.status == Some(StatusCode::NO_RESPONDERS) {
                        return Err("nobody subscribes to the subject".to_owned());
                    } else if reply.payload == parcel.id {
                        return Ok(());
                    }
                }
                Err("the connection is closed".to_owned())
            };
            tokio::select! {
                biased;
                Some(error) = self.errors.recv() => self.note(error)?,
                echoed = echo => echoed?,
            }
        }
        if self.inbox.is_none() {
            self.client.flush().await?;
            sleep(TIME_TO_OBJECT).await;
        }
        // Errors come through a task of their own, which has had its turn once this one has run.
        tokio::spawn(tokio::task::yield_now()).await?;
        while let Ok(error) = self.errors.try_recv() {
            self.note(error)?;
        }
        let is_same = self.client.statistics().connects.load(Relaxed) == connects;
        if is_same && self.client.connection_state() == State::Connected {
            Ok(())
        } else {
            Err("the connection was lost".into())
        }
    }

    /// A user who may only publish to the subject has to do without the inbox.
    fn note(&mut self, error: String) -> Result<(), String> {
        if !error.to_uppercase().contains("_INBOX") {
            return Err(error);
        }
        self.inbox = None;
        Ok(())
    }
}
