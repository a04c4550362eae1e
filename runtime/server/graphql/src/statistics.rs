//! Sums and histograms over many jobs.

use std::sync::Arc;

use async_graphql::{ComplexObject, Context, Enum, ID, Object, Result, SimpleObject};
use ccrt_jobs::{
    Group, Job, JobCondition, JobFilter, JobOrder, LoadedMetrics, NumberField, Pagination, ServiceError, TextField,
    UsageOrder, UsageSums,
};

use crate::filters::{JobFilterInput, PageRequest, filter_of, page_cost, page_of};
use crate::jobs::User;
use crate::limits::{LOOKUP, MAX_SURVEYED_JOBS, SCAN, SURVEY};
use crate::metrics::NamedStats;
use crate::scalars::Floats;
use crate::{Asker, asker};

const MAX_BINS: i64 = 1000;
const MAX_METRICS: usize = 50;

#[derive(Enum, Clone, Copy, PartialEq, Eq)]
enum Aggregate {
    User,
    Project,
    Cluster,
    Subcluster,
}

#[derive(Enum, Clone, Copy, PartialEq, Eq)]
#[graphql(rename_items = "UPPERCASE")]
#[expect(clippy::enum_variant_names, reason = "they are the schema's")]
enum SortByAggregate {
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

impl Aggregate {
    fn fields(self) -> (Group, TextField) {
        match self {
            Self::User => (Group::User, TextField::User),
            Self::Project => (Group::Project, TextField::Project),
            Self::Cluster => (Group::Cluster, TextField::Cluster),
            Self::Subcluster => (Group::SubCluster, TextField::SubCluster),
        }
    }
}

impl From<SortByAggregate> for UsageOrder {
    fn from(order: SortByAggregate) -> Self {
        match order {
            SortByAggregate::TotalWalltime => Self::Hours,
            SortByAggregate::TotalJobs => Self::Jobs,
            SortByAggregate::TotalUsers => Self::Users,
            SortByAggregate::TotalNodes => Self::Nodes,
            SortByAggregate::TotalNodeHours => Self::NodeHours,
            SortByAggregate::TotalCores => Self::Hwthreads,
            SortByAggregate::TotalCoreHours => Self::HwthreadHours,
            SortByAggregate::TotalAccs => Self::Accelerators,
            SortByAggregate::TotalAccHours => Self::AcceleratorHours,
        }
    }
}

#[derive(Default)]
pub(crate) struct Queries;

/// The jobs whose series a field reads.
fn surveyed(context: &Context<'_>, filter: Option<Vec<JobFilterInput>>) -> Result<Vec<Job>> {
    let Asker { service, viewer, .. } = asker(context)?;
    let jobs = service.jobs(
        viewer,
        &filter_of(filter)?,
        &JobOrder::default(),
        Pagination::first(MAX_SURVEYED_JOBS + 1),
        false,
    )?;
    if jobs.len() as i64 > MAX_SURVEYED_JOBS {
        return Err(ServiceError::invalid("filter", format!("it may find {MAX_SURVEYED_JOBS} jobs")).into());
    }
    Ok(jobs)
}

#[Object(name = "StatisticsQueries")]
impl Queries {
    /// Without a page, up to 10,000 groups.
    #[graphql(
        complexity = "SCAN + if group_by.is_some() { page_cost(page, child_complexity) } else { child_complexity }"
    )]
    #[expect(clippy::too_many_arguments, reason = "they are the schema's")]
    async fn jobs_statistics(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<JobFilterInput>>,
        metrics: Option<Vec<String>>,
        page: Option<PageRequest>,
        sort_by: Option<SortByAggregate>,
        group_by: Option<Aggregate>,
        num_duration_bins: Option<String>,
        num_metric_bins: Option<i64>,
    ) -> Result<Vec<JobsStatistics>> {
        let Asker { service, viewer, .. } = asker(context)?;
        let filter = filter_of(filter)?;
        let metrics = metrics.unwrap_or_default();
        let durations =
            [("1m", (60, 60)), ("10m", (600, 72)), ("1h", (3600, 48)), ("6h", (21_600, 12)), ("12h", (43_200, 14))];
        let duration_bins = durations
            .into_iter()
            .find(|bins| Some(bins.0) == num_duration_bins.as_deref())
            .map_or((3600, 24), |bins| bins.1);
        if metrics.len() > MAX_METRICS {
            return Err(ServiceError::invalid("metrics", format!("it may name {MAX_METRICS}")).into());
        }
        let (group, text) = group_by.map(Aggregate::fields).unzip();
        let page = if page.is_some() { page_of(page)? } else { Pagination::first(10_000) };
        let order = sort_by.map_or(UsageOrder::Jobs, UsageOrder::from);
        let mut groups = service.database.usage(viewer, &filter, (group, order), page, service.config.short_job)?;
        groups.extend((groups.is_empty() && group.is_none()).then(UsageSums::default));
        let filter = Arc::new(filter);
        let metrics = Arc::<[String]>::from(metrics);
        let statistics = |usage: UsageSums| JobsStatistics {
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
            of_all_groups: filter.clone(),
            grouped_by: text,
            id: usage.key.into(),
            metrics: metrics.clone(),
            duration_bins,
            metric_bins: num_metric_bins.unwrap_or(10).clamp(1, MAX_BINS),
        };
        Ok(groups.into_iter().map(statistics).collect())
    }

    #[graphql(complexity = "SURVEY + 100 * child_complexity")]
    async fn jobs_metric_stats(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<JobFilterInput>>,
        metrics: Option<Vec<String>>,
    ) -> Result<Vec<JobStats>> {
        let names = metrics.unwrap_or_default();
        let of_job = |job: Job| {
            Ok(JobStats {
                id: job.id,
                job_id: job.job_id.to_string(),
                start_time: job.start_time,
                duration: job.duration,
                cluster: job.cluster.clone(),
                sub_cluster: job.sub_cluster.clone(),
                num_nodes: job.num_nodes,
                num_hwthreads: Some(job.num_hwthreads),
                num_accelerators: Some(job.num_acc),
                stats: NamedStats::of(context, job, &names)?,
            })
        };
        surveyed(context, filter)?.into_iter().map(of_job).collect()
    }

    /// Each metric's average for each job, and the jobs' weights in the same order.
    #[graphql(complexity = "SURVEY + child_complexity")]
    async fn jobs_footprints(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<JobFilterInput>>,
        metrics: Vec<String>,
    ) -> Result<Option<Footprints>> {
        let Asker { service, viewer, values, .. } = asker(context)?;
        let jobs = surveyed(context, filter)?;
        values.spend(metrics.len() * jobs.len())?;
        let hours = |count: fn(&Job) -> u32| {
            Floats(jobs.iter().map(|job| f64::from(count(job)) * job.duration as f64 / 3600.0).collect())
        };
        let time_weights = TimeWeights {
            node_hours: hours(|job| job.num_nodes),
            acc_hours: hours(|job| job.num_acc),
            core_hours: hours(|job| job.num_hwthreads),
        };
        let found: Vec<_> =
            jobs.into_iter().map(|job| service.statistics(viewer, job, &metrics)).collect::<Result<_, _>>()?;
        let averages = |metric: String| MetricFootprints {
            data: Floats(found.iter().map(|job| job.get(&metric).map_or(f64::NAN, |found| found.values.avg)).collect()),
            metric,
        };
        Ok(Some(Footprints { time_weights, metrics: metrics.into_iter().map(averages).collect() }))
    }

    /// How many samples fall in each cell. Rows are flop rates, columns are intensities, and both are logarithmic.
    #[graphql(complexity = "SURVEY")]
    #[expect(clippy::too_many_arguments, reason = "they are the schema's")]
    async fn roofline_heatmap(
        &self,
        context: &Context<'_>,
        filter: Vec<JobFilterInput>,
        rows: usize,
        cols: usize,
        min_x: f64,
        min_y: f64,
        max_x: f64,
        max_y: f64,
    ) -> Result<Vec<Vec<f64>>> {
        let has_area = 0.0 < min_x && min_x < max_x && 0.0 < min_y && min_y < max_y;
        if !has_area || ![rows, cols].iter().all(|count| (1..=256).contains(count)) {
            return Err("expected 1 to 256 rows and cols, and 0 < min < max".into());
        }
        let Asker { service, viewer, .. } = asker(context)?;
        let mut cells = vec![vec![0.0; cols]; rows];
        let place = |value: f64, min: f64, max: f64, count| {
            (min..max).contains(&value).then(|| ((value / min).log(max / min) * count as f64) as usize)
        };
        for job in surveyed(context, Some(filter))? {
            let metrics = match service.metrics(viewer, job.id, &LoadedMetrics::ROOFLINE_METRICS, &[]) {
                Err(ServiceError::Missing(_)) => continue,
                found => found?,
            };
            for point in metrics.roofline() {
                let found = place(point.rate, min_y, max_y, rows).zip(place(point.intensity, min_x, max_x, cols));
                if let Some(cell) = found.and_then(|(row, column)| cells.get_mut(row)?.get_mut(column)) {
                    *cell += 1.0;
                }
            }
        }
        Ok(cells)
    }
}

#[derive(SimpleObject)]
#[graphql(complex)]
struct JobsStatistics {
    id: ID,
    total_users: i64,
    total_jobs: i64,
    running_jobs: i64,
    short_jobs: i64,
    total_walltime: i64,
    total_nodes: i64,
    total_node_hours: i64,
    total_cores: i64,
    total_core_hours: i64,
    total_accs: i64,
    total_acc_hours: i64,
    #[graphql(skip)]
    of_all_groups: Arc<JobFilter>,
    #[graphql(skip)]
    grouped_by: Option<TextField>,
    #[graphql(skip)]
    metrics: Arc<[String]>,
    /// Their width in seconds, and their number.
    #[graphql(skip)]
    duration_bins: (i64, i64),
    #[graphql(skip)]
    metric_bins: i64,
}

impl JobsStatistics {
    /// The group's jobs.
    fn filter(&self) -> JobFilter {
        self.grouped_by.into_iter().fold(JobFilter::clone(&self.of_all_groups), |all, text| all.with(text, &self.id.0))
    }

    /// Every bin from the first on, with its count.
    fn bins(
        &self,
        context: &Context<'_>,
        filter: &JobFilter,
        field: &NumberField,
        width: f64,
        count: i64,
    ) -> Result<Vec<(i64, i64)>> {
        let Asker { service, viewer, values, .. } = asker(context)?;
        values.spend(HISTOGRAM_VALUES)?;
        let found = service.database.histogram(viewer, filter, field, width)?;
        Ok((0..count).map(|bin| (bin, found.iter().find(|one| one.index == bin).map_or(0, |one| one.jobs))).collect())
    }

    fn by_value(&self, context: &Context<'_>, field: &NumberField) -> Result<Vec<HistoPoint>> {
        let Asker { service, viewer, values, .. } = asker(context)?;
        values.spend(HISTOGRAM_VALUES)?;
        Ok(service
            .database
            .histogram(viewer, &self.filter(), field, 1.0)?
            .into_iter()
            .map(|bin| HistoPoint { count: bin.jobs, value: bin.index })
            .collect())
    }
}

/// A histogram is a pass over jobs, and the number of groups isn't known beforehand. This allows 256 of them.
const HISTOGRAM_VALUES: usize = 64 << 10;

#[ComplexObject]
impl JobsStatistics {
    /// A user's full name.
    #[graphql(complexity = "LOOKUP")]
    async fn name(&self, context: &Context<'_>) -> Result<String> {
        Ok(if self.grouped_by == Some(TextField::User) {
            User::find(context, &self.id)?.map(|user| user.name).unwrap_or_default()
        } else {
            String::new()
        })
    }

    /// Each value is its bin's end, in seconds.
    async fn hist_duration(&self, context: &Context<'_>) -> Result<Vec<HistoPoint>> {
        let (width, count) = self.duration_bins;
        let bins = self.bins(context, &self.filter(), &NumberField::Duration, width as f64, count)?;
        Ok(bins.into_iter().map(|(bin, count)| HistoPoint { count, value: (bin + 1) * width }).collect())
    }

    async fn hist_num_nodes(&self, context: &Context<'_>) -> Result<Vec<HistoPoint>> {
        self.by_value(context, &NumberField::Nodes)
    }

    async fn hist_num_cores(&self, context: &Context<'_>) -> Result<Vec<HistoPoint>> {
        self.by_value(context, &NumberField::Hwthreads)
    }

    async fn hist_num_accs(&self, context: &Context<'_>) -> Result<Vec<HistoPoint>> {
        self.by_value(context, &NumberField::Accelerators)
    }

    /// Of the footprints of the query's metrics, from 0 to their highest peak.
    async fn hist_metrics(&self, context: &Context<'_>) -> Result<Vec<MetricHistoPoints>> {
        let Asker { service, viewer, .. } = asker(context)?;
        let own = self.filter();
        let chosen = own.exact_value(TextField::Cluster);
        let clusters = service.clusters.0.iter().filter(|cluster| chosen.is_none_or(|name| name == cluster.name));
        let parts = clusters.flat_map(|cluster| &cluster.sub_clusters);
        let mut histograms = Vec::new();
        for name in self.metrics.iter() {
            let configured = parts
                .clone()
                .filter_map(|part| part.metric(name))
                .filter(|metric| metric.is_visible_to(viewer) && metric.peak > 0.0);
            let highest = configured
                .filter_map(|metric| Some((metric, metric.footprint_key()?)))
                .max_by(|a, b| a.0.peak.total_cmp(&b.0.peak));
            let Some((metric, key)) = highest else { continue };
            let field = NumberField::Footprint(key);
            let width = metric.peak / self.metric_bins as f64;
            let filter = own.clone().and(JobCondition::AtMost(field.clone(), metric.peak));
            // The peak itself belongs in the last bin.
            let bins = self.bins(context, &filter, &field, width * (1.0 + 1e-12), self.metric_bins)?;
            let edge = |bin: i64| Some((bin as f64 * width).round() as i64);
            let data = bins.into_iter().map(|(bin, count)| MetricHistoPoint {
                bin: Some(bin + 1),
                count,
                min: edge(bin),
                max: edge(bin + 1),
            });
            let stat = metric.footprint.map(|statistic| statistic.to_string());
            histograms.push(MetricHistoPoints {
                metric: name.clone(),
                unit: metric.unit.to_string(),
                stat,
                data: Some(data.collect()),
            });
        }
        Ok(histograms)
    }
}

#[derive(SimpleObject)]
struct HistoPoint {
    count: i64,
    value: i64,
}

#[derive(SimpleObject)]
struct MetricHistoPoints {
    metric: String,
    unit: String,
    stat: Option<String>,
    data: Option<Vec<MetricHistoPoint>>,
}

#[derive(SimpleObject)]
struct MetricHistoPoint {
    bin: Option<i64>,
    count: i64,
    min: Option<i64>,
    max: Option<i64>,
}

#[derive(SimpleObject)]
struct JobStats {
    id: i64,
    job_id: String,
    start_time: i64,
    duration: i64,
    cluster: String,
    sub_cluster: String,
    num_nodes: u32,
    #[graphql(name = "numHWThreads")]
    num_hwthreads: Option<u32>,
    num_accelerators: Option<u32>,
    stats: Vec<NamedStats>,
}

#[derive(SimpleObject)]
struct Footprints {
    time_weights: TimeWeights,
    metrics: Vec<MetricFootprints>,
}

#[derive(SimpleObject)]
struct TimeWeights {
    node_hours: Floats,
    acc_hours: Floats,
    core_hours: Floats,
}

#[derive(SimpleObject)]
struct MetricFootprints {
    metric: String,
    data: Floats,
}
