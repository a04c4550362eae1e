//! Evaluates the queries of one request, within the request's budgets.
//!
//! A *budget* limits the number of values that a request may use. A *selector* is a path to a part of a host, such
//! as a socket. The *members* are the series that go into one result.

use std::collections::BTreeSet;
use std::ops::Range;

use super::budget::{OVERHEAD_VALUES, QueryTooLarge, ValueBudget};
use super::combine::{combine, estimate_work};
use super::gather::{GatheredSeries, SeriesSearch, select};
use super::request::{MetricQuery, QueryReply, QueryRequest, QueryResult};
use super::resample::resample;
use super::selector::selectors_of;
use crate::archive::UnreadableFiles;
use crate::memory::{ALL_TIME, HostName};
use crate::options::{StoreOptions, StoredMetric};
use crate::state::StoreState;

/// The divisor of the configuration key `max-query-values` that gives the most values in one result. By default a
/// result can then span nearly four years of minutes.
const RESULTS_PER_LIMIT: usize = 16;

/// Answers all queries of a request.
///
/// A fault of one query shows in that query's results. Only a request that is too large fails as a whole.
pub(crate) fn answer_request(state: &StoreState, request: &QueryRequest) -> Result<QueryReply, QueryTooLarge> {
    check_range_length(request, &state.options)?;

    let mut evaluation = RequestEvaluation::new(state, request);
    let added_queries = evaluation.expand_for_all_nodes()?;
    let mut results = Vec::new();
    for query in request.queries.iter().chain(&added_queries) {
        results.push(evaluation.answer_query(query)?);
    }
    Ok(QueryReply { queries: added_queries, results, unreadable: evaluation.unreadable.into_iter().collect() })
}

/// Refuses a request whose range of time has too many values for the most frequent of its metrics.
fn check_range_length(request: &QueryRequest, options: &StoreOptions) -> Result<(), QueryTooLarge> {
    let metrics = request.queries.iter().map(|query| &query.metric).chain(&request.for_all_nodes);
    let shortest_step = metrics.filter_map(|metric| options.frequency(metric)).min();
    if let Some(step) = shortest_step
        && request.from < request.to
    {
        let slots = request.to.abs_diff(request.from) / step.cast_unsigned();
        let max_slots = options.max_query_values / RESULTS_PER_LIMIT;
        if slots > max_slots as u64 {
            return Err(QueryTooLarge(options.max_query_values));
        }
    }
    Ok(())
}

/// An evaluator that answers the queries of one request, and charges them to the request's budgets.
struct RequestEvaluation<'a> {
    state: &'a StoreState,
    request: &'a QueryRequest,
    /// The request's range, clamped to the times that samples can have, so that no arithmetic on it overflows.
    times: Range<i64>,
    /// The budget for all that the reply holds.
    reply_budget: ValueBudget,
    /// The budget for the values that are laid out to be combined.
    work_budget: ValueBudget,
    /// The archive's files that the queries have needed and couldn't read.
    unreadable: UnreadableFiles,
}

impl<'a> RequestEvaluation<'a> {
    fn new(state: &'a StoreState, request: &'a QueryRequest) -> Self {
        let from = request.from.clamp(ALL_TIME.start, ALL_TIME.end);
        let to = request.to.clamp(ALL_TIME.start, ALL_TIME.end);
        Self {
            state,
            request,
            times: from..to,
            reply_budget: ValueBudget::for_memory(state.options.max_query_values),
            work_budget: ValueBudget::for_work(state.options.max_query_values),
            unreadable: UnreadableFiles::new(),
        }
    }

    /// Returns a query for each host of the cluster and each metric of `for-all-nodes`.
    fn expand_for_all_nodes(&mut self) -> Result<Vec<MetricQuery>, QueryTooLarge> {
        let metrics = &self.request.for_all_nodes;
        if metrics.is_empty() {
            return Ok(Vec::new());
        }
        let hosts = self.hosts_of_cluster();
        let cost_per_host: usize = metrics.iter().map(|metric| OVERHEAD_VALUES + metric.len()).sum();
        self.reply_budget.spend(cost_per_host.saturating_mul(hosts.len()))?;

        let mut queries = Vec::new();
        for host in &hosts {
            for metric in metrics {
                queries.push(MetricQuery { metric: metric.clone(), host: host.clone(), ..MetricQuery::default() });
            }
        }
        Ok(queries)
    }

    /// Returns the cluster's hosts that have any samples in memory, or archived samples within the request's range.
    fn hosts_of_cluster(&mut self) -> BTreeSet<String> {
        let cluster = &self.request.cluster;
        let mut hosts = match &self.state.archive {
            Some(archive) => archive.hosts(cluster, &self.times, &mut self.unreadable),
            None => BTreeSet::new(),
        };
        for host in self.state.tree.hosts() {
            if host.name.cluster() == cluster && !host.is_empty() {
                hosts.insert(host.name.host().to_owned());
            }
        }
        hosts
    }

    /// Returns a result for each of the query's ids, or one for all of them if the query aggregates.
    ///
    /// An id that selects no series has no result.
    fn answer_query(&mut self, query: &MetricQuery) -> Result<Vec<QueryResult>, QueryTooLarge> {
        self.reply_budget.spend(OVERHEAD_VALUES)?;
        let selectors = selectors_of(query, &mut self.reply_budget)?;
        let selectors_per_result = if query.aggregate { selectors.len().max(1) } else { 1 };
        let selector_groups = selectors.chunks(selectors_per_result);

        let metric = match self.validate(query) {
            Ok(metric) => metric,
            Err(reason) => return Ok(vec![failed_result(reason); selector_groups.len()]),
        };
        let Ok(host) = HostName::new(&self.request.cluster, &query.host) else { return Ok(Vec::new()) };
        let search = SeriesSearch::new(&host, &query.metric, metric.frequency, &self.times, &selectors);
        let gathered = search.gather(self.state, &mut self.unreadable)?;

        let mut results = Vec::new();
        for group in selector_groups {
            let members: Vec<_> = group.iter().flat_map(|selector| select(&gathered, selector)).collect();
            if members.is_empty() {
                continue;
            }
            self.work_budget.spend(estimate_work(&members, &self.times, metric.frequency))?;
            let mut result = self.build_result(query, metric, &members).unwrap_or_else(failed_result);
            self.reply_budget.spend(result.data.len())?;

            if !query.aggregate {
                result.type_id = group[0].type_id.cloned();
                result.subtype_id = group[0].subtype_id.cloned();
            }
            results.push(result);
        }
        Ok(results)
    }

    /// Returns the settings of the query's metric, or the reason why the query can't be answered.
    fn validate(&self, query: &MetricQuery) -> Result<StoredMetric, String> {
        if self.request.from > self.request.to {
            return Err("invalid time range".into());
        }
        match self.state.options.metrics.get(&query.metric) {
            Some(metric) => Ok(*metric),
            None => Err(format!("unknown metric: {:.100}", query.metric)),
        }
    }

    /// Combines `members`, and then resamples, scales, summarises and pads the values as the request asks.
    fn build_result(
        &self,
        query: &MetricQuery,
        metric: StoredMetric,
        members: &[&GatheredSeries],
    ) -> Result<QueryResult, String> {
        let mut result = combine(members, metric, &self.times)?;
        resample(&mut result, query.resolution)?;

        if let Some(factor) = query.scale_by
            && factor != 0.0
        {
            for value in &mut result.data {
                *value *= factor;
            }
        }
        if self.request.with_stats {
            set_statistics(&mut result);
        }
        if !self.request.with_data {
            result.data = Vec::new();
        } else if self.request.with_padding {
            pad_front(&mut result, &self.times, metric.frequency);
        }
        Ok(result)
    }
}

/// Sets the average, minimum and maximum of a result's values. All three are NaN if there are only gaps.
fn set_statistics(result: &mut QueryResult) {
    let values = result.data.iter().copied().filter(|value| !value.is_nan());
    result.avg = values.clone().sum::<f64>() / values.clone().count() as f64;
    result.min = values.clone().fold(f64::NAN, f64::min);
    result.max = values.fold(f64::NAN, f64::max);
}

/// Inserts gaps for the time from the start of `times` to the result's first value. `step` is the metric's frequency.
fn pad_front(result: &mut QueryResult, times: &Range<i64>, step: i64) {
    let missing_periods = result.from.min(times.end).div_euclid(step) - times.start.div_euclid(step);
    let gap_count = (missing_periods * step / result.resolution) as usize;
    result.data.splice(0..0, std::iter::repeat_n(f64::NAN, gap_count));
}

fn failed_result(reason: String) -> QueryResult {
    QueryResult { error: Some(reason), ..QueryResult::default() }
}
