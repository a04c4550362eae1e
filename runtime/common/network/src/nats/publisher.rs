//! Publishes to plain NATS, and finds out whether the server has taken the message.

use std::error::Error;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, Event, StatusCode, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::time::sleep;

use super::server::NatsServer;

/// The time that a publisher without an inbox waits for the server to report an error.
const SERVER_ERROR_WAIT: Duration = Duration::from_millis(50);

/// A private subject through which a publisher confirms that the server has taken a message.
///
/// The publisher sends a marker to itself there. The server also reports there if a message had no subscriber.
struct ConfirmationInbox {
    subject: String,
    subscription: Subscriber,
}

impl ConfirmationInbox {
    /// Waits until `marker` comes back.
    ///
    /// The error says that an earlier message had no subscriber, or that the connection is closed.
    async fn wait_for_echo(&mut self, marker: &str) -> Result<(), String> {
        while let Some(reply) = self.subscription.next().await {
            if reply.status == Some(StatusCode::NO_RESPONDERS) {
                return Err("nobody subscribes to the subject".to_owned());
            }
            if reply.payload == marker {
                return Ok(());
            }
        }
        Err("the connection is closed".to_owned())
    }
}

/// A NATS connection that publishes messages, and confirms that the server has taken each.
///
/// Drop it after any failure, so that nothing waits in the client's buffers.
pub struct NatsPublisher {
    client: Client,
    /// The errors that the server has sent, such as a violation of permissions.
    server_errors: UnboundedReceiver<String>,
    /// The inbox for confirmations. `None` means that it isn't open, or that the user may not have one.
    inbox: Option<ConfirmationInbox>,
    /// The number of messages that were sent to the inbox, which gives each a marker of its own.
    echo_count: u64,
}

impl NatsPublisher {
    /// Connects, with one attempt at each server.
    pub async fn connect(server: &NatsServer) -> Result<Self, String> {
        let (error_sender, server_errors) = mpsc::unbounded_channel();
        let on_event = move |event| {
            if let Event::ServerError(error) = event {
                let _ = error_sender.send(error.to_string());
            }
        };
        Ok(Self { client: server.connect(on_event).await?, server_errors, inbox: None, echo_count: 0 })
    }

    /// Subscribes to the inbox through which [`publish`](Self::publish) is confirmed.
    pub async fn open_inbox(&mut self) -> Result<(), String> {
        let subject = self.client.new_inbox();
        let subscription = self.client.subscribe(subject.clone()).await.map_err(|error| error.to_string())?;
        self.inbox = Some(ConfirmationInbox { subject, subscription });
        Ok(())
    }

    /// Returns the underlying client, such as for JetStream.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Returns true if the client is connected at present.
    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    /// Publishes a payload, and waits until the server has it.
    ///
    /// Plain NATS confirms nothing, but it keeps order. So a later message to the publisher's own inbox
    /// that comes back shows that the payload has arrived. With `requires_subscriber`, the server reports
    /// before that if nobody subscribes, which is an error. Without an inbox, the publisher can only
    /// flush and wait briefly for an error.
    pub async fn publish(
        &mut self,
        subject: String,
        payload: Bytes,
        requires_subscriber: bool,
    ) -> Result<(), Box<dyn Error + Send + Sync>> {
        let connections_before = self.connection_count();
        match &self.inbox {
            Some(inbox) if requires_subscriber => {
                self.client.publish_with_reply(subject, inbox.subject.clone(), payload).await?;
            }
            _ => self.client.publish(subject, payload).await?,
        }

        if let Some(inbox) = &mut self.inbox {
            self.echo_count += 1;
            let marker = self.echo_count.to_string();
            self.client.publish(inbox.subject.clone(), marker.clone().into()).await?;
            tokio::select! {
                biased;
                Some(error) = self.server_errors.recv() => self.handle_server_error(error)?,
                echoed = inbox.wait_for_echo(&marker) => echoed?,
            }
        }
        // The server may have refused the inbox just now.
        if self.inbox.is_none() {
            self.client.flush().await?;
            sleep(SERVER_ERROR_WAIT).await;
        }

        // The client reports errors from a task of its own, which has had its turn once this new task has run.
        tokio::spawn(tokio::task::yield_now()).await?;
        while let Ok(error) = self.server_errors.try_recv() {
            self.handle_server_error(error)?;
        }

        if self.connection_count() != connections_before || !self.is_connected() {
            return Err("the connection was lost".into());
        }
        Ok(())
    }

    /// Returns how often the client has connected, which grows with each reconnection.
    fn connection_count(&self) -> u64 {
        self.client.statistics().connects.load(Relaxed)
    }

    /// Passes a server's error on, unless it is about the inbox. A user who may only publish does without one.
    fn handle_server_error(&mut self, error: String) -> Result<(), String> {
        if !error.to_uppercase().contains("_INBOX") {
            return Err(error);
        }
        self.inbox = None;
        Ok(())
    }
}
