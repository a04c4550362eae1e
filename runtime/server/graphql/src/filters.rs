//! The inputs that filter, sort and page a list, and their conversion to the job service's types.
//!
//! A job's footprint is a summary with one statistic for each of a few chosen metrics, such as `flops_any_avg`.

use async_graphql::{Enum, ID, InputObject};
use ccrt_jobs::{
    JobCondition, JobFilter, JobOrder, NumberField, Pagination, Result, ServiceError, TextField, TextMatch,
    named_span_seconds, now,
};

use crate::limits::MAX_COST;
use crate::scalars::{GraphQlJobState, GraphQlTime, parse_ids};

const DEFAULT_PAGE_SIZE: i64 = 50;
pub(crate) const MAX_PAGE_SIZE: i64 = 10_000;

/// The name that marks a job as interactive.
const INTERACTIVE_JOB_NAME: &str = "interactive";

/// Conditions on jobs. A job must meet all that are given.
#[derive(InputObject)]
#[graphql(name = "JobFilter")]
pub(crate) struct JobFilterInput {
    /// The ids of tags, of which the job must have one.
    tags: Option<Vec<ID>>,
    /// Ids in the database, of which the job must have one.
    db_id: Option<Vec<ID>>,
    /// Conditions on the scheduler's id of the job.
    job_id: Option<StringInput>,
    array_job_id: Option<i64>,
    user: Option<StringInput>,
    project: Option<StringInput>,
    job_name: Option<StringInput>,
    cluster: Option<StringInput>,
    sub_cluster: Option<StringInput>,
    partition: Option<StringInput>,
    /// The range of the duration, in seconds.
    duration: Option<IntRangeInput>,
    /// The range of the energy, in kWh.
    energy: Option<FloatRangeInput>,
    num_nodes: Option<IntRangeInput>,
    num_accelerators: Option<IntRangeInput>,
    #[graphql(name = "numHWThreads")]
    num_hwthreads: Option<IntRangeInput>,
    start_time: Option<TimeRangeInput>,
    state: Option<Vec<GraphQlJobState>>,
    /// Ranges for values of the job's footprint.
    metric_stats: Option<Vec<FootprintRangeInput>>,
    /// The sharing of the job's nodes: `none`, `single_user` or `multi_user`.
    shared: Option<String>,
    /// Either `interactive` for the jobs that have this name, or `batch` for all others.
    schedule: Option<String>,
    /// Conditions on the job's hosts, each of which one of the hosts must meet.
    node: Option<StringInput>,
}

impl JobFilterInput {
    fn into_conditions(self) -> Result<Vec<JobCondition>> {
        let mut conditions = Vec::new();

        let text_tests = [
            (TextField::JobId, self.job_id),
            (TextField::User, self.user),
            (TextField::Project, self.project),
            (TextField::Name, self.job_name),
            (TextField::Cluster, self.cluster),
            (TextField::SubCluster, self.sub_cluster),
            (TextField::Partition, self.partition),
            (TextField::Host, self.node),
        ];
        for (field, input) in text_tests {
            if let Some(input) = input {
                conditions.extend(input.into_tests().map(|test| JobCondition::Text(field, test)));
            }
        }

        let integer_ranges = [
            (NumberField::Duration, self.duration),
            (NumberField::Nodes, self.num_nodes),
            (NumberField::Accelerators, self.num_accelerators),
            (NumberField::Hwthreads, self.num_hwthreads),
            (NumberField::ArrayJobId, self.array_job_id.map(|id| IntRangeInput { from: id, to: id })),
        ];
        for (field, range) in integer_ranges {
            if let Some(range) = range {
                push_bounds(&mut conditions, field, range.from as f64, range.to as f64);
            }
        }
        if let Some(times) = self.start_time {
            let range = times.into_seconds()?;
            push_bounds(&mut conditions, NumberField::StartTime, range.from as f64, range.to as f64);
        }
        if let Some(range) = self.energy {
            push_bounds(&mut conditions, NumberField::Energy, range.from, range.to);
        }
        for FootprintRangeInput { metric_name, range } in self.metric_stats.unwrap_or_default() {
            push_bounds(&mut conditions, NumberField::Footprint(metric_name), range.from, range.to);
        }

        if let Some(ids) = self.tags {
            conditions.push(JobCondition::Tags(parse_ids(&ids)?));
        }
        if let Some(ids) = self.db_id {
            conditions.push(JobCondition::Ids(parse_ids(&ids)?));
        }
        if let Some(states) = self.state {
            conditions.push(JobCondition::States(states.into_iter().map(|GraphQlJobState(state)| state).collect()));
        }
        if let Some(shared) = self.shared {
            conditions.push(JobCondition::Text(TextField::Shared, TextMatch::Is(shared)));
        }
        if let Some(schedule) = self.schedule {
            let test = match schedule.as_str() {
                "interactive" => TextMatch::Is(INTERACTIVE_JOB_NAME.into()),
                "batch" => TextMatch::IsNot(INTERACTIVE_JOB_NAME.into()),
                _ => return Err(ServiceError::invalid("schedule", "expected interactive or batch")),
            };
            conditions.push(JobCondition::Text(TextField::Name, test));
        }
        Ok(conditions)
    }
}

/// Adds a condition for each bound that isn't 0, which stands for an open end.
fn push_bounds(conditions: &mut Vec<JobCondition>, field: NumberField, from: f64, to: f64) {
    if from != 0.0 {
        conditions.push(JobCondition::AtLeast(field.clone(), from));
    }
    if to != 0.0 {
        conditions.push(JobCondition::AtMost(field, to));
    }
}

/// Returns the filter for the jobs that meet the conditions of all inputs.
pub(crate) fn to_job_filter(inputs: Option<Vec<JobFilterInput>>) -> Result<JobFilter> {
    let mut conditions = Vec::new();
    for input in inputs.unwrap_or_default() {
        conditions.extend(input.into_conditions()?);
    }
    Ok(JobFilter(conditions))
}

/// A filter's conditions on one text field, such as a job's user. The text must meet all that are given. `contains`,
/// `startsWith` and `endsWith` ignore the case.
#[derive(InputObject, Clone)]
pub(crate) struct StringInput {
    eq: Option<String>,
    neq: Option<String>,
    contains: Option<String>,
    starts_with: Option<String>,
    ends_with: Option<String>,
    #[graphql(name = "in")]
    among: Option<Vec<String>>,
}

impl StringInput {
    pub(crate) fn into_tests(self) -> impl Iterator<Item = TextMatch> {
        let tests = [
            self.eq.map(TextMatch::Is),
            self.neq.map(TextMatch::IsNot),
            self.among.map(TextMatch::Among),
            self.contains.map(TextMatch::Contains),
            self.starts_with.map(TextMatch::StartsWith),
            self.ends_with.map(TextMatch::EndsWith),
        ];
        tests.into_iter().flatten()
    }
}

/// A filter's range for a whole number, such as a job's number of nodes. It includes its bounds, and a bound of 0
/// leaves that end open.
#[derive(InputObject)]
#[graphql(name = "IntRange")]
struct IntRangeInput {
    from: i64,
    to: i64,
}

/// A filter's range for a number, such as a job's energy. It includes its bounds, and a bound of 0 leaves that end
/// open.
#[derive(InputObject)]
#[graphql(name = "FloatRange")]
struct FloatRangeInput {
    from: f64,
    to: f64,
}

/// A filter's range for the start time of jobs, given by its bounds or by a name such as `last24h`.
#[derive(InputObject)]
#[graphql(name = "TimeRange")]
struct TimeRangeInput {
    /// One of `last15m`, `last1h`, `last6h`, `last24h`, `last7d` and `last30d`. It counts only without `from` and `to`.
    range: Option<String>,
    from: Option<GraphQlTime>,
    to: Option<GraphQlTime>,
}

impl TimeRangeInput {
    /// Returns the bounds in seconds since 1970, with 0 for an open end.
    fn into_seconds(self) -> Result<IntRangeInput> {
        let has_bound = self.from.is_some() || self.to.is_some();
        let name = self.range.unwrap_or_default();
        if !has_bound && !name.is_empty() {
            return Ok(IntRangeInput { from: now() - named_span_seconds(&name)?, to: 0 });
        }
        Ok(IntRangeInput {
            from: self.from.map_or(0, |GraphQlTime(seconds)| seconds),
            to: self.to.map_or(0, |GraphQlTime(seconds)| seconds),
        })
    }
}

/// A condition that one value of a job's footprint lies in a range.
#[derive(InputObject)]
#[graphql(name = "MetricStatItem")]
struct FootprintRangeInput {
    /// The key in the footprint, such as `flops_any_avg`.
    metric_name: String,
    range: FloatRangeInput,
}

/// A client's choice of the field and the direction by which a list is sorted.
#[derive(InputObject)]
pub(crate) struct OrderByInput {
    /// The name of the field to sort by, or a key of the footprint.
    pub(crate) field: String,
    /// The word `col` if `field` names a field of a job. Any other word means that it is a key of the footprint.
    #[graphql(name = "type")]
    kind: String,
    #[graphql(default_with = "SortDirectionEnum::Asc")]
    pub(crate) order: SortDirectionEnum,
}

/// The direction in which a list is sorted.
#[derive(Enum, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SortDirectionEnum {
    Desc,
    Asc,
}

/// Returns the order of a list of jobs. Without an input, the job that started last is first.
pub(crate) fn to_job_order(input: Option<OrderByInput>) -> Result<JobOrder> {
    let Some(input) = input else { return Ok(JobOrder::default()) };
    let field = if input.kind == "col" {
        NumberField::named(&input.field)
            .ok_or_else(|| ServiceError::invalid("order.field", "expected a job's number, such as startTime"))?
    } else {
        NumberField::Footprint(input.field)
    };
    Ok(JobOrder { field, is_ascending: input.order == SortDirectionEnum::Asc })
}

/// A client's choice of one page of a list.
#[derive(InputObject, Clone, Copy)]
#[graphql(name = "PageRequest")]
pub(crate) struct PageInput {
    /// The size of a page, up to 10,000. The value -1 asks for the first page of that largest size.
    items_per_page: i64,
    /// The page's number, counted from 1.
    page: i64,
}

/// Returns the requested page. Without an input, that is the first page of the default size.
pub(crate) fn to_pagination(input: Option<PageInput>) -> Result<Pagination> {
    let Some(PageInput { items_per_page, page }) = input else { return Ok(Pagination::first(DEFAULT_PAGE_SIZE)) };
    if items_per_page == -1 {
        return Ok(Pagination::first(MAX_PAGE_SIZE));
    }
    if page < 1 || !(1..=MAX_PAGE_SIZE).contains(&items_per_page) {
        return Err(ServiceError::invalid("page", format!("expected a page from 1, of 1 to {MAX_PAGE_SIZE} items")));
    }
    Ok(Pagination::numbered(page, items_per_page))
}

/// Returns the cost of a full page, which counts towards the request's [`MAX_COST`]. An invalid page counts as one
/// item, so that the resolver gets to report the error.
pub(crate) fn page_cost(input: Option<PageInput>, item_cost: usize) -> usize {
    let items = to_pagination(input).map_or(1, |page| page.limit as usize);
    // The cost is capped just above the limit, so that the sums that it enters can't overflow.
    items.saturating_mul(item_cost).min(MAX_COST + 1)
}
