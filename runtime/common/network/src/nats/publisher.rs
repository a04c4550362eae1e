//! Publishing to plain NATS, and knowing whether it has worked.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, Event, StatusCode, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::time::sleep;

use super::server::NatsServer;

/// How long a user who may not have an inbox listens for the server to object.
const TIME_TO_OBJECT: Duration = Duration::from_millis(50);

/// A connection to publish on. Drop it after any failure, so that nothing waits in the client's buffers.
pub struct NatsPublisher {
    client: Client,
    /// What the server has objected to.
    errors: UnboundedReceiver<String>,
    inbox: Option<(String, Subscriber)>,
    echoes: u64,
}

impl NatsPublisher {
    /// Connects, with one attempt at each server.
    pub async fn connect(server: &NatsServer) -> Result<Self, String> {
        let (objections, errors) = mpsc::unbounded_channel();
        let on_event = move |event| {
            if let Event::ServerError(error) = event {
                let _ = objections.send(error.to_string());
            }
        };
        Ok(Self { client: server.connect(on_event).await?, errors, inbox: None, echoes: 0 })
    }

    /// Subscribes to the inbox through which [`publish`](Self::publish) is confirmed.
    pub async fn open_inbox(&mut self) -> Result<(), String> {
        let subject = self.client.new_inbox();
        self.inbox = Some((subject.clone(), self.client.subscribe(subject).await.map_err(|error| error.to_string())?));
        Ok(())
    }

    /// The client underneath.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Whether the connection stands.
    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    /// Plain NATS confirms nothing. But it keeps order, so a message to ourselves that comes back
    /// shows that the payload has arrived, and a payload that nobody listens to is reported before it.
    pub async fn publish(
        &mut self,
        subject: String,
        payload: Bytes,
        requires_subscriber: bool,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let connects = self.client.statistics().connects.load(Relaxed);
        let reply = self.inbox.as_ref().filter(|_| requires_subscriber).map(|(inbox, _)| inbox.clone());
        match reply {
            Some(reply) => self.client.publish_with_reply(subject, reply, payload).await?,
            None => self.client.publish(subject, payload).await?,
        }
        if let Some((inbox, replies)) = &mut self.inbox {
            self.echoes += 1;
            let mark = self.echoes.to_string();
            self.client.publish(inbox.clone(), mark.clone().into()).await?;
            let echo = async {
                while let Some(reply) = replies.next().await {
                    if reply.status == Some(StatusCode::NO_RESPONDERS) {
                        return Err("nobody subscribes to the subject".to_owned());
                    } else if reply.payload == mark {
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
        if is_same && self.is_connected() { Ok(()) } else { Err("the connection was lost".into()) }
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
