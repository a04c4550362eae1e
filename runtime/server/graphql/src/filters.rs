//! The inputs that choose, sort and page jobs.

use async_graphql::{Enum, ID, InputObject};
use ccrt_jobs::{
    JobCondition, JobFilter, JobOrder, NumberField, Pagination, Result, ServiceError, TextField, TextMatch, now,
};

use crate::parse_ids;
use crate::scalars::{JobState, Time};

const DEFAULT_PAGE: i64 = 50;
const MAX_PAGE: i64 = 10_000;

#[derive(InputObject)]
#[graphql(name = "JobFilter")]
pub(crate) struct JobFilterInput {
    tags: Option<Vec<ID>>,
    db_id: Option<Vec<ID>>,
    job_id: Option<StringInput>,
    array_job_id: Option<i64>,
    user: Option<StringInput>,
    project: Option<StringInput>,
    job_name: Option<StringInput>,
    cluster: Option<StringInput>,
    sub_cluster: Option<StringInput>,
    partition: Option<StringInput>,
    duration: Option<IntRange>,
    energy: Option<FloatRange>,
    num_nodes: Option<IntRange>,
    num_accelerators: Option<IntRange>,
    #[graphql(name = "numHWThreads")]
    num_hwthreads: Option<IntRange>,
    start_time: Option<TimeRange>,
    state: Option<Vec<JobState>>,
    metric_stats: Option<Vec<MetricStatItem>>,
    shared: Option<String>,
    /// `interactive` or `batch`
    schedule: Option<String>,
    node: Option<StringInput>,
}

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

/// A bound of 0 is none.
#[derive(InputObject)]
struct IntRange {
    from: i64,
    to: i64,
}

/// A bound of 0 is none.
#[derive(InputObject)]
struct FloatRange {
    from: f64,
    to: f64,
}

#[derive(InputObject)]
struct TimeRange {
    /// `last15m`, `last1h`, `last6h`, `last24h`, `last7d` or `last30d`
    range: Option<String>,
    from: Option<Time>,
    to: Option<Time>,
}

#[derive(InputObject)]
struct MetricStatItem {
    /// A key of the footprint, such as `flops_any_avg`
    metric_name: String,
    range: FloatRange,
}

#[derive(InputObject)]
pub(crate) struct OrderByInput {
    pub(crate) field: String,
    /// `col` for a field, and otherwise it is a key of the footprint
    #[graphql(name = "type")]
    kind: String,
    #[graphql(default_with = "SortDirectionEnum::Asc")]
    pub(crate) order: SortDirectionEnum,
}

#[derive(Enum, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SortDirectionEnum {
    Desc,
    Asc,
}

#[derive(InputObject, Clone, Copy)]
pub(crate) struct PageRequest {
    /// -1 asks for the largest page
    items_per_page: i64,
    page: i64,
}

impl StringInput {
    pub(crate) fn matches(self) -> impl Iterator<Item = TextMatch> {
        let Self { eq, neq, contains, starts_with, ends_with, among } = self;
        let exact = [eq.map(TextMatch::Is), neq.map(TextMatch::IsNot), among.map(TextMatch::Among)];
        let partial = [
            contains.map(TextMatch::Contains),
            starts_with.map(TextMatch::StartsWith),
            ends_with.map(TextMatch::EndsWith),
        ];
        exact.into_iter().chain(partial).flatten()
    }
}

impl IntRange {
    fn floats(self) -> FloatRange {
        FloatRange { from: self.from as f64, to: self.to as f64 }
    }
}

impl TimeRange {
    fn floats(self) -> Result<FloatRange> {
        let since = self.range.filter(|range| !range.is_empty() && self.from.or(self.to).is_none());
        let from = since.map(|range| ccrt_jobs::span_named(&range).map(|span| now() - span)).transpose()?;
        let [from, to] =
            [from.or(self.from.map(|time| time.0)), self.to.map(|time| time.0)].map(|time| time.unwrap_or(0) as f64);
        Ok(FloatRange { from, to })
    }
}

impl JobFilterInput {
    fn conditions(self) -> Result<Vec<JobCondition>> {
        let texts = [
            (TextField::JobId, self.job_id),
            (TextField::User, self.user),
            (TextField::Project, self.project),
            (TextField::Name, self.job_name),
            (TextField::Cluster, self.cluster),
            (TextField::SubCluster, self.sub_cluster),
            (TextField::Partition, self.partition),
            (TextField::Host, self.node),
        ];
        let ranges = [
            (NumberField::Duration, self.duration.map(IntRange::floats)),
            (NumberField::Nodes, self.num_nodes.map(IntRange::floats)),
            (NumberField::Accelerators, self.num_accelerators.map(IntRange::floats)),
            (NumberField::Hwthreads, self.num_hwthreads.map(IntRange::floats)),
            (NumberField::ArrayJobId, self.array_job_id.map(|id| IntRange { from: id, to: id }.floats())),
            (NumberField::StartTime, self.start_time.map(TimeRange::floats).transpose()?),
            (NumberField::Energy, self.energy),
        ];
        let footprints = self
            .metric_stats
            .into_iter()
            .flatten()
            .map(|item| (NumberField::Footprint(item.metric_name), Some(item.range)));
        let mut all = Vec::new();
        for (field, input) in texts {
            all.extend(
                input.into_iter().flat_map(StringInput::matches).map(|pattern| JobCondition::Text(field, pattern)),
            );
        }
        for (field, FloatRange { from, to }) in
            ranges.into_iter().chain(footprints).filter_map(|(field, range)| Some((field, range?)))
        {
            all.extend((from != 0.0).then(|| JobCondition::AtLeast(field.clone(), from)));
            all.extend((to != 0.0).then_some(JobCondition::AtMost(field, to)));
        }
        all.extend(self.tags.as_deref().map(parse_ids).transpose()?.map(JobCondition::Tags));
        all.extend(self.db_id.as_deref().map(parse_ids).transpose()?.map(JobCondition::Ids));
        all.extend(self.state.map(|states| JobCondition::States(states.iter().map(|state| state.0).collect())));
        all.extend(self.shared.map(|shared| JobCondition::Text(TextField::Shared, TextMatch::Is(shared))));
        all.extend(match self.schedule.as_deref() {
            Some("interactive") => Some(JobCondition::Text(TextField::Name, TextMatch::Is("interactive".into()))),
            Some("batch") => Some(JobCondition::Text(TextField::Name, TextMatch::IsNot("interactive".into()))),
            Some(_) => return Err(ServiceError::invalid("schedule", "expected interactive or batch")),
            None => None,
        });
        Ok(all)
    }
}

/// All must hold.
pub(crate) fn filter_of(filters: Option<Vec<JobFilterInput>>) -> Result<JobFilter> {
    let lists: Result<Vec<_>> = filters.into_iter().flatten().map(JobFilterInput::conditions).collect();
    lists.map(|lists| JobFilter(lists.concat()))
}

pub(crate) fn order_of(order: Option<OrderByInput>) -> Result<JobOrder> {
    let Some(OrderByInput { field, kind, order }) = order else { return Ok(JobOrder::default()) };
    let field = if kind == "col" { NumberField::named(&field) } else { Some(NumberField::Footprint(field)) };
    Ok(JobOrder {
        field: field
            .ok_or_else(|| ServiceError::invalid("order.field", "expected a job's number, such as startTime"))?,
        is_ascending: order == SortDirectionEnum::Asc,
    })
}

pub(crate) fn page_of(page: Option<PageRequest>) -> Result<Pagination> {
    match page.map_or((DEFAULT_PAGE, 1), |page| (page.items_per_page, page.page)) {
        (-1, _) => Ok(Pagination::first(MAX_PAGE)),
        (size @ 1..=MAX_PAGE, number @ 1..) => Ok(Pagination::numbered(number, size)),
        _ => Err(ServiceError::invalid("page", format!("expected a page from 1, of 1 to {MAX_PAGE} items"))),
    }
}

/// What a page of items costs.
pub(crate) fn page_cost(page: Option<PageRequest>, item: usize) -> usize {
    // The sums that this enters mustn't overflow.
    page_of(page).map_or(1, |page| page.limit as usize).saturating_mul(item).min(crate::limits::MAX_COST + 1)
}
