//! Empties an outbox, in order. What the service refuses is set aside, and offered again later.

use std::sync::Arc;
use std::time::Instant;

use super::{Answer, Nats, Rest};
use crate::AdapterConfig;
use crate::event::{Event, Function};
use crate::outbox::Outbox;
use crate::patience::{Trouble, Waiter, backoff};

/// After so many internal errors on one event, the others get their turn.
const MAX_FAILURES: u32 = 6;

const RERUN_HINT: &str = "; cc-backend takes no second run of a requeued job within a day";

pub(crate) enum Route {
    Rest(Rest),
    Nats(Nats),
}

pub(crate) struct Courier {
    pub(crate) config: Arc<AdapterConfig>,
    pub(crate) waiter: Waiter,
    pub(crate) route: Route,
    pub(crate) outbox: Arc<Outbox>,
    pub(crate) refused: Outbox,
    /// Gets each event that was news to the service.
    pub(crate) onward: Option<Arc<Outbox>>,
}

/// Here `None` says that the daemon stops.
impl Courier {
    pub(crate) fn run(mut self) -> Option<()> {
        let mut trouble = Trouble::new(match &self.route {
            Route::Rest(rest) => format!("submit jobs to {rest}"),
            Route::Nats(_) => "publish jobs on NATS".into(),
        });
        // The last process may have sent it, and died before the answer.
        let mut is_in_doubt = self.outbox.len() > 0;
        loop {
            for _ in 0..self.refused.len() {
                let Some((event, ticket)) = self.persist(|| self.refused.next())? else { break };
                self.deliver(event, false, &mut trouble)?;
                self.refused.release(ticket);
            }
            let second_chance = Instant::now() + self.config.reconcile_interval;
            while Instant::now() < second_chance {
                if let Some((event, ticket)) = self.persist(|| self.outbox.next())? {
                    self.deliver(event, std::mem::take(&mut is_in_doubt), &mut trouble)?;
                    self.outbox.release(ticket);
                } else {
                    let arrival = self.outbox.arrival.notified();
                    self.waiter.wait(async { tokio::time::timeout_at(second_chance.into(), arrival).await.ok() })?;
                }
            }
        }
    }

    /// Waits for the disk to work.
    fn persist<T>(&self, attempt: impl Fn() -> Result<T, String>) -> Option<T> {
        let mut trouble = Trouble::new("use the outbox");
        loop {
            match trouble.note(attempt()) {
                Some(done) => return Some(done),
                None => self.waiter.sleep(backoff(trouble.failures, self.config.poll_interval))?,
            }
        }
    }

    fn deliver(&mut self, mut event: Event, mut is_in_doubt: bool, trouble: &mut Trouble) -> Option<()> {
        let mut failures = 0;
        loop {
            let answer = match &mut self.route {
                Route::Rest(rest) => self.waiter.wait(rest.submit(&event)),
                Route::Nats(nats) => self.waiter.wait(nats.submit(&event)),
            }?;
            let obstacle = match answer {
                Answer::Known if !is_in_doubt => {
                    tracing::debug!("{event} was known already");
                    return trouble.note(Ok(()));
                }
                Answer::Taken | Answer::Known => {
                    tracing::info!("{event} is submitted");
                    if let Some(Err(reason)) = self.onward.as_ref().map(|onward| onward.add(&event)) {
                        tracing::error!("{event} won't be published on NATS: {reason}");
                    }
                    return trouble.note(Ok(()));
                }
                Answer::TooLarge if event.shorten() => {
                    tracing::warn!("{event} is too large, and goes without its script");
                    continue;
                }
                Answer::TooLarge => return self.set_aside(event, "it is too large"),
                Answer::Refused(reason) => return self.set_aside(event, &reason),
                // One that has been set aside has had its attempts.
                Answer::Failed(reason) if failures + 1 >= MAX_FAILURES || event.refused.is_some() => {
                    return self.set_aside(event, &reason);
                }
                Answer::Failed(reason) => {
                    failures += 1;
                    reason
                }
                Answer::Unreachable(reason) => reason,
            };
            is_in_doubt = true;
            trouble.note::<()>(Err(obstacle));
            self.waiter.sleep(backoff(trouble.failures, self.config.poll_interval))?;
        }
    }

    fn set_aside(&self, mut event: Event, reason: &str) -> Option<()> {
        if event.refused.is_none() {
            let hint = if event.function == Function::StopJob && reason.starts_with("404") { RERUN_HINT } else { "" };
            tracing::warn!("{event} is refused, and will be offered again: {reason}{hint}");
        }
        if *event.refused.get_or_insert_with(crate::now) < self.config.span_start() {
            tracing::error!("{event} is dropped, having been refused for longer than slurmQueryMaxSpan: {reason}");
        } else if self.refused.is_full() {
            tracing::error!("{event} is dropped, as too much has been refused: {reason}");
        } else {
            self.persist(|| self.refused.add(&event))?;
            self.persist(|| self.refused.sync())?;
        }
        Some(())
    }
}
