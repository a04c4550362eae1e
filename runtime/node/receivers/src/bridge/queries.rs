//! Runs the periodic queries of a bridge (a receiver that brings in another database's metrics), so that they neither
//! skip nor repeat samples.
//!
//! A query is evaluated at *steps*, which are the multiples of its interval since 1970. Each query
//! remembers the first step that it has no answer for, so the next poll makes up for a late or failed one.

use std::collections::{HashMap, HashSet};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, CountOrDefault, DurationOrDefault, GoDuration};
use ccrt_message::Series;
use ccrt_network::HttpUrl;
use reqwest::{Method, RequestBuilder};
use schemars::JsonSchema;
use serde::Deserialize;

use super::metric::{BridgedMetric, BridgedMetricEntries};
use super::tags::{RawTagMappingConfig, TagMapping};
use crate::context::ReceiverContext;
use crate::polling::{FanoutLimit, PollTarget, PollingReceiver};
use crate::samples::{ReceivedSamples, run_blocking};
use crate::task::ReceiverTask;
use crate::upstream::{RawUpstreamServerConfig, UpstreamError, UpstreamServer};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_INTERVAL: Duration = Duration::from_secs(60);
const DEFAULT_DELAY: GoDuration = GoDuration(Duration::from_secs(30));
const DEFAULT_MAX_CATCH_UP: GoDuration = GoDuration(Duration::from_secs(24 * 3600));
const DEFAULT_FANOUT: usize = 4;

/// The steps (evaluation times) that one request asks the database for. They are consecutive, and both ends are
/// included.
#[derive(Clone, Copy)]
pub(super) struct QueryStepRange {
    /// The first step, in milliseconds since 1970.
    pub(super) first_ms: i64,
    /// The last step, in milliseconds since 1970.
    pub(super) last_ms: i64,
    /// The time from one step to the next.
    pub(super) interval_ms: i64,
}

/// The part of a querying bridge that differs between databases: how to put a query into an HTTP request, and how to
/// read the reply. [`PeriodicQuery`] does the scheduling for every language.
pub(super) trait BridgeQueryLanguage: 'static {
    /// The default of the configuration key `hostname_label`.
    const HOSTNAME_LABEL: &str;

    /// The most steps that one request can cover.
    const MAX_STEPS: i64;

    /// Adds the headers and the body to a POST request, so that it evaluates `query` at `steps`.
    fn complete_request(request: RequestBuilder, query: &str, steps: QueryStepRange) -> RequestBuilder;

    /// Returns the samples in a reply. The error means that the reply as a whole is a failure.
    fn parse_reply(
        reply: &[u8],
        steps: QueryStepRange,
        metric: &BridgedMetric,
        meta_source: &str,
    ) -> Result<ReceivedSamples, String>;
}

/// The options for reaching the database that a receiver queries, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawBridgeDatabaseConfig {
    /// The database's URL, without /api/v1/query_range or /api/v2/query.
    url: HttpUrl,
    #[serde(rename = "$flatten_upstream")]
    #[schemars(flatten)]
    upstream: RawUpstreamServerConfig,
}

impl RawBridgeDatabaseConfig {
    /// Returns the server that takes queries at `api_path` below the configured URL.
    pub(super) fn into_server(self, api_path: &str) -> Result<UpstreamServer, ConfigError> {
        let HttpUrl(mut url) = self.url;
        url.set_path(&format!("{}/{api_path}", url.path().trim_end_matches('/')));
        UpstreamServer::new(url, self.upstream, DEFAULT_TIMEOUT)
    }
}

/// The options for a receiver's queries and their schedule, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawPeriodicQueryConfig {
    /// The time from one evaluation of a query (a step) to the next. Make it the metric's `frequency` in the store. The
    /// default is 60s.
    #[serde(default)]
    interval: DurationOrDefault,
    /// The time that the database gets to receive a step's data, before it is asked. The default is 30s.
    delay: Option<GoDuration>,
    /// The span of the past that the first poll asks for. The default is 0s.
    #[serde(default)]
    backfill: GoDuration,
    /// The longest span of the past that a poll asks for after an outage. The default is 24h.
    max_catch_up: Option<GoDuration>,
    /// The number of queries that run at once. The default is 4.
    #[serde(default)]
    fanout: CountOrDefault,
    #[serde(rename = "$flatten_tag_mapping")]
    #[schemars(flatten)]
    tag_mapping: RawTagMappingConfig,
    /// The metrics by name, each with its query or an object of options.
    metrics: BridgedMetricEntries,
}

impl RawPeriodicQueryConfig {
    /// Makes a receiver that sends each metric's query to `database`, in the language `L`.
    pub(super) fn into_task<L: BridgeQueryLanguage>(
        self,
        database: UpstreamServer,
    ) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let interval = self.interval.or(DEFAULT_INTERVAL);
        let schedule = QuerySchedule {
            interval_ms: to_milliseconds(interval),
            delay_ms: to_milliseconds(self.delay.unwrap_or(DEFAULT_DELAY).0),
            backfill_ms: to_milliseconds(self.backfill.0),
            max_catch_up_ms: to_milliseconds(self.max_catch_up.unwrap_or(DEFAULT_MAX_CATCH_UP).0),
        };
        let database = Arc::new(database);
        let fanout = FanoutLimit::new(self.fanout.or(DEFAULT_FANOUT));
        let tag_mapping = TagMapping::new(self.tag_mapping, L::HOSTNAME_LABEL);

        let mut receiver = PollingReceiver::new(interval);
        for metric in self.metrics.into_metrics(&tag_mapping)? {
            let name = metric.name().to_owned();
            let query = PeriodicQuery::<L> {
                database: database.clone(),
                metric: Arc::new(metric),
                schedule,
                next_step_ms: None,
                newest_times: Arc::default(),
                language: PhantomData,
            };
            receiver.add_target(name, &fanout, query);
        }
        Ok(Box::new(receiver))
    }
}

fn to_milliseconds(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

/// The timing from which a poll works out the steps to ask for. Each field is the option of the same name in
/// [`RawPeriodicQueryConfig`], in milliseconds and with its default applied.
#[derive(Clone, Copy)]
struct QuerySchedule {
    interval_ms: i64,
    delay_ms: i64,
    backfill_ms: i64,
    max_catch_up_ms: i64,
}

impl QuerySchedule {
    /// Returns the latest step whose data the database should have by now.
    fn latest_step(self) -> i64 {
        let now_ms = ccrt_system::now() / 1_000_000;
        (now_ms - self.delay_ms).div_euclid(self.interval_ms) * self.interval_ms
    }

    /// Returns the earliest step that lies at most `span_ms` before `step_ms`.
    fn step_before(self, step_ms: i64, span_ms: i64) -> i64 {
        step_ms - span_ms / self.interval_ms * self.interval_ms
    }
}

/// The time of each series' newest sample, in nanoseconds since 1970. A query keeps these times to drop the samples
/// that its next reply repeats.
type NewestSampleTimes = HashMap<Series, i64>;

/// The query of one metric as a target to poll. It remembers which steps and samples it has delivered.
struct PeriodicQuery<L> {
    database: Arc<UpstreamServer>,
    metric: Arc<BridgedMetric>,
    schedule: QuerySchedule,
    /// The first step that has no answer yet. It is `None` before the first poll.
    next_step_ms: Option<i64>,
    /// The newest time of each series that the latest reply had.
    newest_times: Arc<NewestSampleTimes>,
    language: PhantomData<fn() -> L>,
}

impl<L: BridgeQueryLanguage> PollTarget for PeriodicQuery<L> {
    /// Evaluates, in order, all steps that are due and have no answer yet.
    async fn poll(&mut self, context: &ReceiverContext) -> Result<(), String> {
        let latest_ms = self.schedule.latest_step();
        let interval_ms = self.schedule.interval_ms;
        let mut first_ms = self.skip_expired_steps(latest_ms, context);
        let mut steps_per_request = L::MAX_STEPS;

        while first_ms <= latest_ms {
            let last_ms = latest_ms.min(first_ms + (steps_per_request - 1) * interval_ms);
            match self.evaluate(QueryStepRange { first_ms, last_ms, interval_ms }, context).await {
                Ok(()) => {}
                // The reply may be too large or too slow, or one step may be at fault.
                Err(_) if last_ms > first_ms => {
                    steps_per_request = 1;
                    continue;
                }
                // Some servers refuse everything while they are unhealthy. So the fault lies with this step
                // only if the server answers another.
                Err(UpstreamError::Refused(reason)) if first_ms < latest_ms && self.is_answered(latest_ms).await => {
                    context.count_refused(1, format_args!("{}: a step is skipped: {reason}", self.metric.name()));
                }
                Err(error) => return Err(error.to_string()),
            }
            first_ms = last_ms + interval_ms;
            self.next_step_ms = Some(first_ms);
        }
        Ok(())
    }
}

impl<L: BridgeQueryLanguage> PeriodicQuery<L> {
    /// Counts the unanswered steps that are too old to ask for as refused, and returns the first remaining step.
    fn skip_expired_steps(&mut self, latest_ms: i64, context: &ReceiverContext) -> i64 {
        let schedule = self.schedule;
        let reach_ms = schedule.max_catch_up_ms.max(schedule.backfill_ms).max(schedule.interval_ms);
        let oldest_ms = schedule.step_before(latest_ms, reach_ms);
        let mut first_ms = self.next_step_ms.unwrap_or_else(|| schedule.step_before(latest_ms, schedule.backfill_ms));

        if first_ms < oldest_ms {
            let skipped = (oldest_ms - first_ms) / schedule.interval_ms;
            let reason = format_args!("{}: steps older than \"max_catch_up\" are skipped", self.metric.name());
            context.count_refused(skipped.unsigned_abs(), reason);
            first_ms = oldest_ms;
        }
        self.next_step_ms = Some(first_ms);
        first_ms
    }

    /// Sends the query for `steps`, and returns the body of the reply.
    async fn fetch(&self, steps: QueryStepRange) -> Result<Vec<u8>, UpstreamError> {
        self.database.fetch(Method::POST, |request| L::complete_request(request, self.metric.query_text(), steps)).await
    }

    /// Returns true if the database answers the query for one step. The answer is dropped.
    async fn is_answered(&self, step_ms: i64) -> bool {
        let steps = QueryStepRange { first_ms: step_ms, last_ms: step_ms, interval_ms: self.schedule.interval_ms };
        self.fetch(steps).await.is_ok()
    }

    /// Sends the query for `steps`, and delivers the samples that are new.
    async fn evaluate(&mut self, steps: QueryStepRange, context: &ReceiverContext) -> Result<(), UpstreamError> {
        let reply = self.fetch(steps).await?;

        let metric = self.metric.clone();
        let meta_source = context.meta_source.clone();
        let previous_times = self.newest_times.clone();
        let parsed = run_blocking(move || -> Result<_, String> {
            let mut samples = L::parse_reply(&reply, steps, &metric, &meta_source)?;
            let newest_times = remove_repeats(&mut samples, &previous_times);
            Ok((samples, newest_times))
        });
        let parse_result = parsed.await?;
        let (samples, newest_times) = parse_result?;

        samples.deliver(context).await;
        self.newest_times = Arc::new(newest_times);
        Ok(())
    }
}

/// Drops the samples that are no newer than the previous reply's, and returns the newest time of each series.
///
/// A query repeats samples if it looks back further than its interval. Of several samples that the mapping
/// has given the same series and time, the first is kept and the others are refused.
fn remove_repeats(samples: &mut ReceivedSamples, previous_times: &NewestSampleTimes) -> NewestSampleTimes {
    let mut newest_times = NewestSampleTimes::new();
    let mut seen = HashSet::new();
    for message in std::mem::take(&mut samples.messages) {
        let series = message.series();
        let previous_time = previous_times.get(series).copied().unwrap_or(i64::MIN);
        let newest_time = newest_times.entry(series.clone()).or_insert(previous_time);
        *newest_time = message.time.max(*newest_time);

        if message.time <= previous_time {
            continue;
        }
        if seen.insert((series.clone(), message.time)) {
            samples.messages.push(message);
        } else {
            samples.refuse(1, format_args!("several series become {series}; aggregate them, or set \"labels\""));
        }
    }
    newest_times
}
