//! Answers queries: gathers the series, combines those that are selected, and shapes the result.

mod combine;
mod health;
mod request;
mod resample;
mod tracks;

use std::collections::BTreeSet;

pub(crate) use health::health;
pub use health::{HealthRequest, HealthState, NodeHealth};
pub(crate) use request::or_default;
pub use request::{MetricQuery, QueryReply, QueryRequest, QueryResult, QueryTooLarge};

use self::combine::combine;
use self::tracks::{Track, Tracks};
use crate::StoredMetric;
use crate::archive::Unreadable;
use crate::memory::{ALL_TIME, HostName};
use crate::store::Shared;

/// One answer may span this part of the limit, which is four years of minutes by default.
const ANSWERS_PER_LIMIT: usize = 16;

/// A request may work through this many times the values that it may return.
const WORK_PER_LIMIT: usize = 16;

/// What a query or a selector counts for, whatever it finds.
const OVERHEAD_VALUES: usize = 32;

/// How many more values may be held.
#[derive(Clone, Copy)]
struct Budget {
    left: usize,
    limit: usize,
}

impl Budget {
    fn of(limit: usize) -> Self {
        Self { left: limit, limit }
    }

    fn spend(&mut self, values: usize) -> Result<(), QueryTooLarge> {
        self.left = self.left.checked_sub(values).ok_or(QueryTooLarge(self.limit))?;
        Ok(())
    }
}

/// Levels below the host, and the ids in them.
struct Selector<'a> {
    path: Vec<String>,
    type_id: Option<&'a String>,
    subtype_id: Option<&'a String>,
}

struct Asking<'a> {
    shared: &'a Shared,
    request: &'a QueryRequest,
    budget: Budget,
    work: Budget,
    unreadable: Unreadable,
}

pub(crate) fn answer(shared: &Shared, request: &QueryRequest) -> Result<QueryReply, QueryTooLarge> {
    let budget = Budget::of(shared.options.max_query_values);
    let work = Budget { left: budget.limit.saturating_mul(WORK_PER_LIMIT), ..budget };
    let mut asking = Asking { shared, request, budget, work, unreadable: Unreadable::new() };
    asking.check_range()?;
    let queries = asking.for_all_nodes()?;
    let results =
        request.queries.iter().chain(&queries).map(|query| asking.answers(query)).collect::<Result<_, _>>()?;
    Ok(QueryReply { queries, results, unreadable: asking.unreadable.into_iter().collect() })
}

impl Asking<'_> {
    fn check_range(&self) -> Result<(), QueryTooLarge> {
        let QueryRequest { from, to, queries, for_all_nodes, .. } = self.request;
        let metrics = queries.iter().map(|query| &query.metric).chain(for_all_nodes);
        let most = self.budget.limit / ANSWERS_PER_LIMIT;
        let step = metrics.filter_map(|metric| self.shared.options.frequency(metric)).min();
        let is_too_long = step.is_some_and(|step| from < to && to.abs_diff(*from) / step.cast_unsigned() > most as u64);
        if is_too_long { Err(QueryTooLarge(self.budget.limit)) } else { Ok(()) }
    }

    /// Nothing can be outside of these, and no arithmetic within them overflows.
    fn times(&self) -> std::ops::Range<i64> {
        let [from, to] = [self.request.from, self.request.to].map(|time| time.clamp(ALL_TIME.start, ALL_TIME.end));
        from..to
    }

    fn for_all_nodes(&mut self) -> Result<Vec<MetricQuery>, QueryTooLarge> {
        let QueryRequest { cluster, for_all_nodes: metrics, .. } = self.request;
        let times = self.times();
        if metrics.is_empty() {
            return Ok(Vec::new());
        }
        let archived = self.shared.archive.as_ref().map(|archive| archive.hosts(cluster, &times, &mut self.unreadable));
        let mut hosts: BTreeSet<_> = archived.unwrap_or_default();
        let present =
            self.shared.tree.hosts().into_iter().filter(|host| host.name.cluster() == cluster && !host.is_empty());
        hosts.extend(present.map(|host| host.name.host().to_owned()));
        let for_each_host: usize = metrics.iter().map(|metric| OVERHEAD_VALUES + metric.len()).sum();
        self.budget.spend(for_each_host.saturating_mul(hosts.len()))?;
        let query = |host: &String, metric: &String| MetricQuery {
            metric: metric.clone(),
            host: host.clone(),
            ..MetricQuery::default()
        };
        Ok(hosts.iter().flat_map(|host| metrics.iter().map(move |metric| query(host, metric))).collect())
    }

    fn selectors<'q>(&mut self, query: &'q MetricQuery) -> Result<Vec<Selector<'q>>, QueryTooLarge> {
        let Some(type_name) = &query.type_name else {
            return Ok(vec![Selector { path: Vec::new(), type_id: None, subtype_id: None }]);
        };
        let below: Vec<_> = match &query.subtype {
            Some(subtype) => query.subtype_ids.iter().map(|id| Some((subtype, id))).collect(),
            None => vec![None],
        };
        let longest = |ids: &[String]| ids.iter().map(String::len).max().unwrap_or(0);
        let text = type_name.len()
            + query.subtype.as_ref().map_or(0, String::len)
            + longest(&query.type_ids)
            + longest(&query.subtype_ids);
        self.budget
            .spend(query.type_ids.len().saturating_mul(below.len()).saturating_mul(OVERHEAD_VALUES + text / 4))?;
        let selector = |id: &'q String, below: Option<(&String, &'q String)>| Selector {
            path: [(type_name, id)].into_iter().chain(below).map(|(name, id)| format!("{name}{id}")).collect(),
            type_id: Some(id),
            subtype_id: below.map(|(_, id)| id),
        };
        Ok(query.type_ids.iter().flat_map(|id| below.iter().map(move |&below| selector(id, below))).collect())
    }

    fn answers(&mut self, query: &MetricQuery) -> Result<Vec<QueryResult>, QueryTooLarge> {
        self.budget.spend(OVERHEAD_VALUES)?;
        let selectors = self.selectors(query)?;
        let groups = selectors.chunks(if query.aggregate { selectors.len().max(1) } else { 1 });
        let metric = match self.shared.options.metrics.get(&query.metric) {
            _ if self.request.from > self.request.to => Err("invalid time range".into()),
            metric => metric.ok_or_else(|| format!("unknown metric: {:.100}", query.metric)),
        };
        let metric = match metric {
            Ok(metric) => *metric,
            Err(reason) => return Ok(groups.map(|_| failed(reason.clone())).collect()),
        };
        let Ok(host) = HostName::new(&self.request.cluster, &query.host) else { return Ok(Vec::new()) };
        let tracks = Tracks::gather(self, &host, (&query.metric, metric.frequency), &selectors)?;
        let mut answers = Vec::new();
        for group in groups {
            let members: Vec<_> = group.iter().flat_map(|selector| tracks.select(&selector.path)).collect();
            if !members.is_empty() {
                self.work.spend(members.len().saturating_mul(combine::span(
                    &members,
                    &self.times(),
                    metric.frequency,
                )))?;
                let mut answer = self.answer(query, metric, &members).unwrap_or_else(failed);
                self.budget.spend(answer.data.len())?;
                if !query.aggregate {
                    answer.type_id = group[0].type_id.cloned();
                    answer.subtype_id = group[0].subtype_id.cloned();
                }
                answers.push(answer);
            }
        }
        Ok(answers)
    }

    fn answer(&self, query: &MetricQuery, metric: StoredMetric, members: &[&Track]) -> Result<QueryResult, String> {
        let times = self.times();
        let step = metric.frequency;
        let mut answer = combine(members, metric, &times)?;
        resample::resample(&mut answer, query.resolution)?;
        if let Some(factor) = query.scale_by.filter(|&factor| factor != 0.0) {
            for value in &mut answer.data {
                *value *= factor;
            }
        }
        if self.request.with_stats {
            let values = || answer.data.iter().copied().filter(|value| !value.is_nan());
            let avg = values().sum::<f64>() / values().count() as f64;
            answer.avg = avg;
            answer.min = values().fold(f64::NAN, f64::min);
            answer.max = values().fold(f64::NAN, f64::max);
        }
        if !self.request.with_data {
            answer.data = Vec::new();
        } else if self.request.with_padding {
            let periods = answer.from.min(times.end).div_euclid(step) - times.start.div_euclid(step);
            answer.data.splice(0..0, std::iter::repeat_n(f64::NAN, (periods * step / answer.resolution) as usize));
        }
        Ok(answer)
    }
}

fn failed(reason: String) -> QueryResult {
    QueryResult { error: Some(reason), ..QueryResult::default() }
}
