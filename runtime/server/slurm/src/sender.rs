//! Sends the events of an outbox to the job service, in order.
//!
//! While the service is unreachable, the first event is retried and the others wait. An event that the
//! service refuses moves to a second outbox, so that it holds up no other, and is offered again later.
//!
//! An *event* is the start or the stop of a job. An *outbox* is a queue on disk of events that have yet to be sent.
//! The *job service* is the server that records jobs: ClusterCockpit's cc-backend, or one with its API.

use std::sync::Arc;
use std::time::Instant;

use ccrt_system::now_in_seconds;

use crate::config::AdapterConfig;
use crate::event::JobEvent;
use crate::outbox::Outbox;
use crate::retry::{RetryLog, retry_delay};
use crate::service::{JobServiceClient, NatsEventPublisher, SubmitOutcome};
use crate::shutdown::{AdapterStopping, InterruptibleWaiter};

/// The number of internal errors of the service after which an event is set aside, so that the others
/// get their turn.
const MAX_SERVER_ERRORS: u32 = 6;

/// The text that is appended to the warning when the service doesn't know the job of a stop event.
const RERUN_ADVICE: &str = "; cc-backend takes no second run of a requeued job within a day";

/// The client through which events reach the job service.
pub(crate) enum EventTransport {
    Rest(JobServiceClient),
    Nats(NatsEventPublisher),
}

/// A worker that sends the events of one outbox over one transport, on a thread of its own.
pub(crate) struct OutboxSender {
    pub(crate) config: Arc<AdapterConfig>,
    pub(crate) waiter: InterruptibleWaiter,
    pub(crate) transport: EventTransport,
    /// The events that are waiting to be sent.
    pub(crate) outbox: Arc<Outbox>,
    /// The events that the service has refused. They are offered again each time that `reconcile_interval` has passed.
    pub(crate) refused: Outbox,
    /// The NATS sender's outbox, which gets each event that was new to the service. `None` means that
    /// no other sender follows this one.
    pub(crate) forward_to: Option<Arc<Outbox>>,
}

impl OutboxSender {
    /// Sends events until the adapter stops.
    pub(crate) fn run(mut self) -> Result<(), AdapterStopping> {
        let operation = match &self.transport {
            EventTransport::Rest(client) => format!("submit jobs to {client}"),
            EventTransport::Nats(_) => "publish jobs on NATS".into(),
        };
        let mut retry_log = RetryLog::new(operation);

        // The previous process may have sent the first event, and died before the answer came.
        let mut may_have_been_sent = self.outbox.len() > 0;
        loop {
            self.offer_refused_events(&mut retry_log)?;

            let next_offer = Instant::now() + self.config.reconcile_interval;
            while Instant::now() < next_offer {
                if let Some((event, ticket)) = self.retry_on_disk(|| self.outbox.next())? {
                    self.deliver(event, may_have_been_sent, &mut retry_log)?;
                    self.outbox.release(ticket);
                    may_have_been_sent = false;
                } else {
                    self.wait_for_event(next_offer)?;
                }
            }
        }
    }

    /// Offers each refused event once more. An event that is refused again goes to the end of the same outbox.
    fn offer_refused_events(&mut self, retry_log: &mut RetryLog) -> Result<(), AdapterStopping> {
        for _ in 0..self.refused.len() {
            let Some((event, ticket)) = self.retry_on_disk(|| self.refused.next())? else { break };
            let may_have_been_sent = false;
            self.deliver(event, may_have_been_sent, retry_log)?;
            self.refused.release(ticket);
        }
        Ok(())
    }

    /// Waits until an event is added to the outbox, or until `deadline`.
    fn wait_for_event(&self, deadline: Instant) -> Result<(), AdapterStopping> {
        let event_added = self.outbox.event_added.notified();
        self.waiter.block_on(async {
            let _ = tokio::time::timeout_at(deadline.into(), event_added).await;
        })
    }

    /// Repeats an operation on an outbox until the disk works, and returns the operation's result.
    fn retry_on_disk<T>(&self, operation: impl Fn() -> Result<T, String>) -> Result<T, AdapterStopping> {
        let mut retry_log = RetryLog::new("use the outbox");
        loop {
            if let Some(result) = retry_log.observe(operation()) {
                return Ok(result);
            }
            self.waiter.sleep(retry_delay(retry_log.consecutive_failures(), self.config.poll_interval))?;
        }
    }

    /// Sends one event until the service has it, or until the event is set aside.
    ///
    /// `may_have_been_sent` is true if an earlier attempt may have arrived without an answer. An event that
    /// the service knows already then counts as newly submitted, and is forwarded.
    fn deliver(
        &mut self,
        mut event: JobEvent,
        mut may_have_been_sent: bool,
        retry_log: &mut RetryLog,
    ) -> Result<(), AdapterStopping> {
        let mut server_errors = 0;
        loop {
            let failure = match self.submit(&event)? {
                SubmitOutcome::AlreadyKnown if !may_have_been_sent => {
                    tracing::debug!("{event} was known already");
                    retry_log.succeeded();
                    return Ok(());
                }
                SubmitOutcome::Accepted | SubmitOutcome::AlreadyKnown => {
                    tracing::info!("{event} is submitted");
                    self.forward(&event);
                    retry_log.succeeded();
                    return Ok(());
                }
                SubmitOutcome::TooLarge => {
                    if !event.remove_script_and_description() {
                        return self.set_aside(event, "it is too large", "");
                    }
                    tracing::warn!("{event} is too large, and goes without its script");
                    continue;
                }
                SubmitOutcome::Refused(reason) => return self.set_aside(event, &reason, ""),
                SubmitOutcome::UnknownJob(reason) => return self.set_aside(event, &reason, RERUN_ADVICE),
                SubmitOutcome::ServerError(reason) => {
                    server_errors += 1;
                    // An event that was set aside before has had its attempts.
                    if server_errors >= MAX_SERVER_ERRORS || event.first_refused_at.is_some() {
                        return self.set_aside(event, &reason, "");
                    }
                    reason
                }
                SubmitOutcome::Unreachable(reason) => reason,
            };

            may_have_been_sent = true;
            retry_log.failed(failure);
            self.waiter.sleep(retry_delay(retry_log.consecutive_failures(), self.config.poll_interval))?;
        }
    }

    /// Makes one attempt to send an event.
    fn submit(&mut self, event: &JobEvent) -> Result<SubmitOutcome, AdapterStopping> {
        match &mut self.transport {
            EventTransport::Rest(client) => self.waiter.block_on(client.submit(event)),
            EventTransport::Nats(publisher) => self.waiter.block_on(publisher.submit(event)),
        }
    }

    /// Passes a submitted event on to the NATS sender, if there is one.
    fn forward(&self, event: &JobEvent) {
        if let Some(outbox) = &self.forward_to
            && let Err(reason) = outbox.add(event)
        {
            tracing::error!("{event} won't be published on NATS: {reason}");
        }
    }

    /// Moves an event to the outbox of refused events. Drops the event instead if it has been refused for
    /// too long, or if that outbox is full. `advice` is appended to the warning about the first refusal.
    fn set_aside(&self, mut event: JobEvent, reason: &str, advice: &str) -> Result<(), AdapterStopping> {
        if event.first_refused_at.is_none() {
            tracing::warn!("{event} is refused, and will be offered again: {reason}{advice}");
        }

        let first_refused_at = *event.first_refused_at.get_or_insert_with(now_in_seconds);
        if first_refused_at < self.config.earliest_time_of_interest() {
            tracing::error!("{event} is dropped, having been refused for longer than slurmQueryMaxSpan: {reason}");
        } else if self.refused.is_full() {
            tracing::error!("{event} is dropped, as too much has been refused: {reason}");
        } else {
            self.retry_on_disk(|| self.refused.add(&event))?;
            self.retry_on_disk(|| self.refused.sync())?;
        }
        Ok(())
    }
}
