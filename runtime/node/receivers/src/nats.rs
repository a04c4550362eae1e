//! The receiver `nats`: line protocol from a subject.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_nats::{Client, Event, Subscriber};
use bytes::Bytes;
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{NatsServer, read_subject};
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::intake::ReceiverContext;
use crate::jetstream::Consumer;
use crate::{Payload, Source};

/// Plain NATS can't be told to wait, so this much waits here while the sinks are full.
const BUFFER_BYTES: usize = 64 << 20;

const RETRY: Duration = Duration::from_millis(500);
const TIME_TO_DRAIN: Duration = Duration::from_secs(1);

struct Nats {
    server: NatsServer,
    subject: String,
    queue_group: Option<String>,
    precision: Option<Precision>,
    consumer: Option<Consumer>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let subject = options.child("subject").or(options.child("database"));
    let subject = read_subject(&subject.cloned().map_or_else(|| options.required("subject"), Ok)?, true)?;
    let consumer = options.child("jetstream").map(|node| Consumer::read(node, &subject)).transpose()?;
    if consumer.is_none()
        && let Some(durable) = options.child("durable")
        && durable.get()?
    {
        return Err(durable.key_problem(r#"plain NATS has no acknowledgements; add "jetstream""#));
    }
    Ok(Box::new(Nats {
        server: NatsServer::read(options, "address")?,
        queue_group: options.child("queue_group").map(|node| read_subject(node, false)).transpose()?,
        precision: options.parsed("precision")?,
        subject,
        consumer,
    }))
}

impl Source for Nats {
    fn run(self: Box<Self>, mut intake: ReceiverContext) -> BoxFuture<'static, ()> {
        intake.is_durable |= self.consumer.is_some();
        Box::pin(async move {
            while !intake.stop.is_requested() {
                if let Err(failure) = self.receive(&intake).await {
                    intake.report(Err(failure));
                    intake.stop.unless_requested(sleep(RETRY.mul_f64(1.0 + fastrand::f64()))).await;
                }
            }
        })
    }
}

impl Nats {
    /// Works with one client, until the stop or a failure that it doesn't mend by itself.
    async fn receive(&self, intake: &ReceiverContext) -> Result<(), String> {
        let (events, mut happened) = mpsc::unbounded_channel();
        let connecting = self.server.connect(move |event| drop(events.send(event)));
        let Some(client) = intake.stop.unless_requested(connecting).await.transpose()? else { return Ok(()) };
        let watch = async {
            while let Some(event) = happened.recv().await {
                match event {
                    Event::Disconnected => intake.report(Err("the connection is lost".into())),
                    Event::Connected if self.consumer.is_none() => intake.report(Ok(())),
                    Event::ServerError(error) => intake.report(Err(error.to_string())),
                    Event::SlowConsumer(_) => intake.lose(1),
                    _ => {}
                }
            }
        };
        let work = async {
            match &self.consumer {
                Some(consumer) => consumer.consume(client, self.precision, intake).await,
                None => self.subscribe(client, intake).await,
            }
        };
        tokio::select! {
            result = work => result,
            () = watch => Err("the connection is closed".into()),
        }
    }

    async fn subscribe(&self, client: Client, intake: &ReceiverContext) -> Result<(), String> {
        let subscribed = match self.queue_group.clone() {
            Some(group) => client.queue_subscribe(self.subject.clone(), group).await,
            None => client.subscribe(self.subject.clone()).await,
        };
        let subscriber = subscribed.map_err(|error| format!("can't subscribe: {error}"))?;
        let (buffer, mut waiting) = mpsc::unbounded_channel::<Bytes>();
        let bytes = AtomicUsize::new(0);
        let lose = |lines: &Bytes| {
            intake.lose(lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).count() as u64)
        };
        let held = &bytes;
        let lose = &lose;
        let fill = drain_into(subscriber, intake, move |lines| {
            if held.load(Relaxed) > BUFFER_BYTES {
                return lose(&lines);
            }
            held.fetch_add(lines.len(), Relaxed);
            let _ = buffer.send(lines);
        });
        let empty = async {
            while let Some(lines) = waiting.recv().await {
                if !intake.insist(Payload::Lines(lines.clone(), self.precision)).await {
                    lose(&lines);
                }
                bytes.fetch_sub(lines.len(), Relaxed);
            }
        };
        tokio::join!(fill, empty);
        if intake.stop.is_requested() { Ok(()) } else { Err("the server has ended the subscription".into()) }
    }
}

/// Passes each payload on, until the stop, and then those that the server had already sent.
async fn drain_into(mut subscriber: Subscriber, intake: &ReceiverContext, take: impl Fn(Bytes)) {
    while let Some(Some(message)) = intake.stop.unless_requested(subscriber.next()).await {
        take(message.payload);
    }
    let rest = async {
        if subscriber.drain().await.is_ok() {
            subscriber.map(|message| take(message.payload)).collect::<()>().await;
        }
    };
    // A server that is gone has sent nothing more.
    let _ = timeout(TIME_TO_DRAIN, rest).await;
}
