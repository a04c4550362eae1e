//! The result of `jobsStatistics`: the usage of each group of jobs, with histograms that are computed on request.
//!
//! Usage is the sums of jobs, hours and resources. A job's footprint is a summary with one statistic for each of a few
//! chosen metrics, such as `flops_any_avg`. A metric's peak is the highest value that a node can reach.
//!
//! A field that is always `Some` is an `Option` because the schema follows cc-backend (ClusterCockpit's web server), in
//! which the field may be null.

use std::sync::Arc;

use async_graphql::{ComplexObject, Context, Enum, ID, Result, SimpleObject};
use ccrt_jobs::{
    HistogramBin, JobCondition, JobFilter, MetricConfig, NumberField, ServiceError, TextField, UsageGrouping,
    UsageOrder, UsageSums,
};

use crate::jobs::find_user;
use crate::limits::LOOKUP_COST;
use crate::request_state::{GraphQlRequestState, request_state};

const DEFAULT_METRIC_BINS: i64 = 10;
const MAX_METRIC_BINS: i64 = 1000;
const MAX_HISTOGRAM_METRICS: usize = 50;

/// The share of the reply's values that each histogram uses up, which allows 256 histograms.
///
/// A histogram is a pass over jobs, and the query's cost can't cover it because the number of groups isn't known then.
const VALUES_PER_HISTOGRAM: usize = 64 << 10;

/// The field by which jobs are grouped.
#[derive(Enum, Clone, Copy, PartialEq, Eq)]
#[graphql(name = "Aggregate")]
pub(crate) enum GraphQlUsageGrouping {
    User,
    Project,
    Cluster,
    Subcluster,
}

impl GraphQlUsageGrouping {
    pub(crate) fn to_grouping(self) -> UsageGrouping {
        match self {
            Self::User => UsageGrouping::User,
            Self::Project => UsageGrouping::Project,
            Self::Cluster => UsageGrouping::Cluster,
            Self::Subcluster => UsageGrouping::SubCluster,
        }
    }

    fn to_text_field(self) -> TextField {
        match self {
            Self::User => TextField::User,
            Self::Project => TextField::Project,
            Self::Cluster => TextField::Cluster,
            Self::Subcluster => TextField::SubCluster,
        }
    }
}

/// The total by which groups are sorted, with the largest first.
#[derive(Enum, Clone, Copy, PartialEq, Eq)]
#[graphql(name = "SortByAggregate", rename_items = "UPPERCASE")]
#[expect(clippy::enum_variant_names, reason = "they are the schema's")]
pub(crate) enum GraphQlUsageOrder {
    TotalWalltime,
    TotalJobs,
    TotalUsers,
    TotalNodes,
    TotalNodeHours,
    TotalCores,
    TotalCoreHours,
    TotalAccs,
    TotalAccHours,
}

impl From<GraphQlUsageOrder> for UsageOrder {
    fn from(order: GraphQlUsageOrder) -> Self {
        match order {
            GraphQlUsageOrder::TotalWalltime => Self::Hours,
            GraphQlUsageOrder::TotalJobs => Self::Jobs,
            GraphQlUsageOrder::TotalUsers => Self::Users,
            GraphQlUsageOrder::TotalNodes => Self::Nodes,
            GraphQlUsageOrder::TotalNodeHours => Self::NodeHours,
            GraphQlUsageOrder::TotalCores => Self::Hwthreads,
            GraphQlUsageOrder::TotalCoreHours => Self::HwthreadHours,
            GraphQlUsageOrder::TotalAccs => Self::Accelerators,
            GraphQlUsageOrder::TotalAccHours => Self::AcceleratorHours,
        }
    }
}

/// The arguments of `jobsStatistics` that the histograms of all its groups share.
pub(crate) struct HistogramSettings {
    /// The filter for the jobs of all groups together.
    pub(crate) filter: JobFilter,
    /// The field that tells the groups apart, or `None` if all jobs are one group.
    grouping: Option<GraphQlUsageGrouping>,
    /// The metrics whose footprints get a histogram.
    metrics: Vec<String>,
    metric_bin_count: i64,
    duration_bins: DurationBins,
}

impl HistogramSettings {
    pub(crate) fn new(
        filter: JobFilter,
        grouping: Option<GraphQlUsageGrouping>,
        metrics: Option<Vec<String>>,
        duration_bin_width: Option<&str>,
        metric_bin_count: Option<i64>,
    ) -> Result<Self, ServiceError> {
        let metrics = metrics.unwrap_or_default();
        if metrics.len() > MAX_HISTOGRAM_METRICS {
            return Err(ServiceError::invalid("metrics", format!("it may name {MAX_HISTOGRAM_METRICS}")));
        }
        Ok(Self {
            filter,
            grouping,
            metrics,
            metric_bin_count: metric_bin_count.unwrap_or(DEFAULT_METRIC_BINS).clamp(1, MAX_METRIC_BINS),
            duration_bins: DurationBins::with_width(duration_bin_width),
        })
    }
}

/// The width and the number of the bins in the histogram of job durations.
#[derive(Clone, Copy)]
struct DurationBins {
    width_seconds: i64,
    count: i64,
}

impl DurationBins {
    /// Returns the bins for one of the named widths. Any other name, or none, gives 24 bins of one hour.
    fn with_width(name: Option<&str>) -> Self {
        match name {
            Some("1m") => Self { width_seconds: 60, count: 60 },
            Some("10m") => Self { width_seconds: 600, count: 72 },
            Some("1h") => Self { width_seconds: 3600, count: 48 },
            Some("6h") => Self { width_seconds: 21_600, count: 12 },
            Some("12h") => Self { width_seconds: 43_200, count: 14 },
            _ => Self { width_seconds: 3600, count: 24 },
        }
    }
}

/// The totals of jobs, hours and resources for one group of jobs, such as one user's, in the result of
/// `jobsStatistics`. A core here is a hardware thread, and hours are rounded.
#[derive(SimpleObject)]
#[graphql(name = "JobsStatistics", complex)]
pub(crate) struct JobGroupStatistics {
    /// The name of the group's user, project, cluster or subcluster. It is empty for the total of all jobs.
    id: ID,
    total_users: i64,
    total_jobs: i64,
    running_jobs: i64,
    /// The number of jobs that have run for less than the configuration key `main.short-running-jobs-duration`.
    short_jobs: i64,
    /// The sum of the jobs' durations, in hours.
    total_walltime: i64,
    total_nodes: i64,
    total_node_hours: i64,
    total_cores: i64,
    total_core_hours: i64,
    total_accs: i64,
    total_acc_hours: i64,
    #[graphql(skip)]
    settings: Arc<HistogramSettings>,
}

impl JobGroupStatistics {
    pub(crate) fn new(usage: UsageSums, settings: Arc<HistogramSettings>) -> Self {
        Self {
            id: usage.key.into(),
            total_users: usage.users,
            total_jobs: usage.jobs,
            running_jobs: usage.running_jobs,
            short_jobs: usage.short_jobs,
            total_walltime: usage.hours.round() as i64,
            total_nodes: usage.nodes,
            total_node_hours: usage.node_hours.round() as i64,
            total_cores: usage.hwthreads,
            total_core_hours: usage.hwthread_hours.round() as i64,
            total_accs: usage.accelerators,
            total_acc_hours: usage.accelerator_hours.round() as i64,
            settings,
        }
    }

    /// Returns the filter for the jobs of this group.
    fn group_filter(&self) -> JobFilter {
        let filter = self.settings.filter.clone();
        match self.settings.grouping {
            Some(grouping) => filter.and_equals(grouping.to_text_field(), &self.id),
            None => filter,
        }
    }

    /// Counts the group's jobs for each value of `field` that occurs.
    fn count_by_value(&self, context: &Context<'_>, field: &NumberField) -> Result<Vec<JobHistogramPoint>> {
        let bin_width = 1.0;
        let bins = load_histogram(context, &self.group_filter(), field, bin_width)?;
        Ok(bins.into_iter().map(|bin| JobHistogramPoint { count: bin.jobs, value: bin.index }).collect())
    }
}

#[ComplexObject]
impl JobGroupStatistics {
    /// The user's full name if the jobs are grouped by user, and otherwise an empty string.
    #[graphql(complexity = "LOOKUP_COST")]
    async fn name(&self, context: &Context<'_>) -> Result<String> {
        if self.settings.grouping != Some(GraphQlUsageGrouping::User) {
            return Ok(String::new());
        }
        let user = find_user(context, &self.id)?;
        Ok(user.map(|user| user.name).unwrap_or_default())
    }

    /// The histogram of the jobs' durations. Each value is the end of its bin, in seconds.
    async fn hist_duration(&self, context: &Context<'_>) -> Result<Vec<JobHistogramPoint>> {
        let DurationBins { width_seconds, count } = self.settings.duration_bins;
        let bins = load_histogram(context, &self.group_filter(), &NumberField::Duration, width_seconds as f64)?;
        let points = (0..count)
            .map(|index| JobHistogramPoint { count: jobs_in_bin(&bins, index), value: (index + 1) * width_seconds });
        Ok(points.collect())
    }

    /// The number of jobs for each number of nodes that occurs.
    async fn hist_num_nodes(&self, context: &Context<'_>) -> Result<Vec<JobHistogramPoint>> {
        self.count_by_value(context, &NumberField::Nodes)
    }

    /// The number of jobs for each number of hardware threads that occurs.
    async fn hist_num_cores(&self, context: &Context<'_>) -> Result<Vec<JobHistogramPoint>> {
        self.count_by_value(context, &NumberField::Hwthreads)
    }

    /// The number of jobs for each number of accelerators that occurs.
    async fn hist_num_accs(&self, context: &Context<'_>) -> Result<Vec<JobHistogramPoint>> {
        self.count_by_value(context, &NumberField::Accelerators)
    }

    /// A histogram of the jobs' footprints for each of the query's metrics, from 0 to the metric's highest peak.
    async fn hist_metrics(&self, context: &Context<'_>) -> Result<Vec<FootprintHistogram>> {
        let state = request_state(context)?;
        let filter = self.group_filter();
        let mut histograms = Vec::new();
        for name in &self.settings.metrics {
            if let Some(metric) = metric_with_highest_peak(state, filter.exact_value(TextField::Cluster), name)
                && let Some(key) = metric.footprint_key()
            {
                histograms.push(load_footprint_histogram(
                    context,
                    &filter,
                    metric,
                    key,
                    self.settings.metric_bin_count,
                )?);
            }
        }
        Ok(histograms)
    }
}

/// Returns the configuration of a metric on the subcluster where its peak is highest, within `cluster` or anywhere.
///
/// Only subclusters count on which the metric is visible to the caller, has a peak, and is in the footprint.
fn metric_with_highest_peak<'a>(
    state: &'a GraphQlRequestState,
    cluster: Option<&str>,
    name: &str,
) -> Option<&'a MetricConfig> {
    let clusters = state.service.clusters.0.iter().filter(|one| cluster.is_none_or(|cluster| cluster == one.name));
    clusters
        .flat_map(|cluster| &cluster.sub_clusters)
        .filter_map(|sub_cluster| sub_cluster.metric(name))
        .filter(|metric| metric.is_visible_to(&state.principal) && metric.peak > 0.0 && metric.footprint.is_some())
        .max_by(|a, b| a.peak.total_cmp(&b.peak))
}

/// Counts the filter's jobs by the footprint `key` of `metric`, in `bin_count` equal bins from 0 to the metric's peak.
fn load_footprint_histogram(
    context: &Context<'_>,
    filter: &JobFilter,
    metric: &MetricConfig,
    key: String,
    bin_count: i64,
) -> Result<FootprintHistogram> {
    let field = NumberField::Footprint(key);
    let up_to_peak = filter.clone().and(JobCondition::AtMost(field.clone(), metric.peak));
    let width = metric.peak / bin_count as f64;
    // The bins are slightly widened, so that the peak itself falls in the last one.
    let bins = load_histogram(context, &up_to_peak, &field, width * (1.0 + 1e-12))?;

    let points = (0..bin_count).map(|index| FootprintHistogramBin {
        bin: Some(index + 1),
        count: jobs_in_bin(&bins, index),
        min: Some((index as f64 * width).round() as i64),
        max: Some(((index + 1) as f64 * width).round() as i64),
    });
    Ok(FootprintHistogram {
        metric: metric.name.clone(),
        unit: metric.unit.to_string(),
        stat: metric.footprint.map(|statistic| statistic.to_string()),
        data: Some(points.collect()),
    })
}

/// Returns the bins that aren't empty, and counts the histogram towards the reply's limit.
fn load_histogram(
    context: &Context<'_>,
    filter: &JobFilter,
    field: &NumberField,
    bin_width: f64,
) -> Result<Vec<HistogramBin>> {
    let GraphQlRequestState { service, principal, value_budget, .. } = request_state(context)?;
    value_budget.spend(VALUES_PER_HISTOGRAM)?;
    Ok(service.database.histogram(principal, filter, field, bin_width)?)
}

fn jobs_in_bin(bins: &[HistogramBin], index: i64) -> i64 {
    bins.iter().find(|bin| bin.index == index).map_or(0, |bin| bin.jobs)
}

/// The number of jobs at one value of a histogram.
#[derive(SimpleObject)]
#[graphql(name = "HistoPoint")]
struct JobHistogramPoint {
    count: i64,
    value: i64,
}

/// The histogram of one metric's footprint over jobs.
#[derive(SimpleObject)]
#[graphql(name = "MetricHistoPoints")]
struct FootprintHistogram {
    metric: String,
    unit: String,
    /// The statistic that the footprint has of the metric: `avg`, `min` or `max`.
    stat: Option<String>,
    data: Option<Vec<FootprintHistogramBin>>,
}

/// One bin of the histogram of a footprint.
#[derive(SimpleObject)]
#[graphql(name = "MetricHistoPoint")]
struct FootprintHistogramBin {
    /// The bin's number, counted from 1.
    bin: Option<i64>,
    /// The number of jobs in the bin.
    count: i64,
    /// The bin's lower edge, rounded.
    min: Option<i64>,
    /// The bin's upper edge, rounded.
    max: Option<i64>,
}
