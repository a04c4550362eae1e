//! Periodic queries that neither skip nor repeat samples.
//!
//! A query is evaluated at *steps*: the multiples of its interval since 1970. It remembers the first
//! step that it has no answer for, so a late or failed poll is made up for by the next.

use std::collections::{HashMap, HashSet};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::Series;
use ccrt_network::read_url;
use reqwest::{Method, RequestBuilder};

use super::mapping::{Metric, Tagging, read_query};
use crate::Source;
use crate::intake::ReceiverContext;
use crate::polling::{Fanout, Polling, Target};
use crate::samples::{Samples, offload};
use crate::upstream::{Failure, Upstream};

/// Consecutive steps, in milliseconds since 1970.
#[derive(Clone, Copy)]
pub(super) struct Steps {
    pub(super) first: i64,
    pub(super) last: i64,
    pub(super) interval: i64,
}

/// A database's query language and its API.
pub(super) trait Language: 'static {
    /// The default of `hostname_label`.
    const HOSTNAME_LABEL: &str;

    /// How many steps one request can cover.
    const MAX_STEPS: i64;

    /// Completes a POST request.
    fn ask(request: RequestBuilder, query: &str, steps: Steps) -> RequestBuilder;

    /// The samples in a reply, unless the reply as a whole is a failure.
    fn read(reply: &[u8], steps: Steps, metric: &Metric, source: &str) -> Result<Samples, String>;
}

/// Reads `url` and the options of requests. `api` is the path below that URL.
pub(super) fn read_upstream(options: &mut ObjectReader<'_>, api: &str) -> Result<Upstream, ConfigError> {
    let mut url = read_url(&options.required("url")?)?;
    url.set_path(&format!("{}/{api}", url.path().trim_end_matches('/')));
    Upstream::read(options, url, Duration::from_secs(30))
}

/// Reads the schedule and the metrics of a receiver that queries `upstream`.
pub(super) fn configure<L: Language>(
    options: &mut ObjectReader<'_>,
    upstream: Upstream,
) -> Result<Box<dyn Source>, ConfigError> {
    let milliseconds = |duration: Duration| i64::try_from(duration.as_millis()).unwrap_or(i64::MAX);
    let interval = options.time_limit("interval", Duration::from_secs(60))?;
    let schedule = Schedule {
        interval: milliseconds(interval),
        delay: milliseconds(options.optional("delay")?.unwrap_or(Duration::from_secs(30))),
        backfill: milliseconds(options.or_default("backfill")?),
        max_catch_up: milliseconds(options.optional("max_catch_up")?.unwrap_or(Duration::from_secs(24 * 3600))),
    };
    let upstream = Arc::new(upstream);
    let fanout = Fanout::new(options.count("fanout", 4)?);
    let tagging = Tagging::read(options, L::HOSTNAME_LABEL)?;
    let mut polling = Polling::every(interval);
    for (metric, text) in Metric::read_all(&options.required("metrics")?, &tagging)? {
        let query = Query::<L> {
            upstream: upstream.clone(),
            text: read_query(&text)?,
            metric: Arc::new(metric),
            schedule,
            next_step: None,
            newest: Arc::default(),
            language: PhantomData,
        };
        polling.add(query.metric.name().into(), &fanout, query);
    }
    Ok(Box::new(polling))
}

/// In milliseconds.
#[derive(Clone, Copy)]
struct Schedule {
    interval: i64,
    delay: i64,
    backfill: i64,
    max_catch_up: i64,
}

impl Schedule {
    /// The latest step whose data the database should have by now.
    fn latest_step(self) -> i64 {
        (ccrt_system::now() / 1_000_000 - self.delay).div_euclid(self.interval) * self.interval
    }

    /// The earliest step that lies at most `span` before `step`.
    fn step_before(self, step: i64, span: i64) -> i64 {
        step - span / self.interval * self.interval
    }
}

/// The time of each series' newest sample.
type Newest = HashMap<Series, i64>;

struct Query<L> {
    upstream: Arc<Upstream>,
    text: String,
    metric: Arc<Metric>,
    schedule: Schedule,
    next_step: Option<i64>,
    /// Of the latest reply.
    newest: Arc<Newest>,
    language: PhantomData<fn() -> L>,
}

impl<L: Language> Target for Query<L> {
    async fn poll(&mut self, intake: &ReceiverContext) -> Result<(), String> {
        let latest = self.schedule.latest_step();
        let interval = self.schedule.interval;
        let mut first = self.first_step(latest, intake);
        let mut stride = L::MAX_STEPS;
        let probe = Steps { first: latest, last: latest, interval };
        while first <= latest {
            let steps = Steps { first, last: latest.min(first + (stride - 1) * interval), interval };
            match self.evaluate(steps, intake).await {
                Ok(()) => {}
                // The reply may be too large or too slow, or one step may be at fault.
                Err(_) if steps.last > steps.first => {
                    stride = 1;
                    continue;
                }
                // Some servers refuse everything when they are ill, so only an answer proves the step at fault.
                Err(Failure { reason, is_refusal: true }) if first < latest && self.ask(probe).await.is_ok() => {
                    intake.refuse(1, format_args!("{}: a step is skipped: {reason}", self.metric.name()));
                }
                Err(failure) => return Err(failure.reason),
            }
            first = steps.last + interval;
            self.next_step = Some(first);
        }
        Ok(())
    }
}

impl<L: Language> Query<L> {
    /// The first step that still needs an answer, and isn't too old to ask for.
    fn first_step(&mut self, latest: i64, intake: &ReceiverContext) -> i64 {
        let schedule = self.schedule;
        let oldest = schedule.step_before(latest, schedule.max_catch_up.max(schedule.backfill).max(schedule.interval));
        let wanted = self.next_step.unwrap_or_else(|| schedule.step_before(latest, schedule.backfill));
        if wanted < oldest {
            let skipped = (oldest - wanted) / schedule.interval;
            let reason = format_args!("{}: steps older than \"max_catch_up\" are skipped", self.metric.name());
            intake.refuse(skipped.unsigned_abs(), reason);
        }
        *self.next_step.insert(wanted.max(oldest))
    }

    async fn ask(&self, steps: Steps) -> Result<Vec<u8>, Failure> {
        self.upstream.ask(Method::POST, |request| L::ask(request, &self.text, steps)).await
    }

    async fn evaluate(&mut self, steps: Steps, intake: &ReceiverContext) -> Result<(), Failure> {
        let reply = self.ask(steps).await?;
        let metric = self.metric.clone();
        let source = intake.label.clone();
        let known = self.newest.clone();
        let read = move || L::read(&reply, steps, &metric, &source).map(|samples| without_repeats(samples, &known));
        let (samples, newest) = offload(read).await??;
        samples.deliver(intake).await;
        self.newest = Arc::new(newest);
        Ok(())
    }
}

/// Drops the samples that the previous reply had, as a query does that looks back further than its
/// interval. Refuses those that the mapping has made alike.
fn without_repeats(mut samples: Samples, known: &Newest) -> (Samples, Newest) {
    let mut newest = Newest::new();
    let mut seen = HashSet::new();
    for message in std::mem::take(&mut samples.messages) {
        let series = message.series();
        let time = message.time;
        let before = known.get(series).copied().unwrap_or(i64::MIN);
        let latest = newest.entry(series.clone()).or_insert(before);
        *latest = time.max(*latest);
        if time <= before {
            continue;
        } else if seen.insert((series.clone(), time)) {
            samples.messages.push(message);
        } else {
            samples.refuse(1, format_args!("several series become {series}; aggregate them, or set \"labels\""));
        }
    }
    (samples, newest)
}
