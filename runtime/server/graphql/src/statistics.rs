//! The queries over many jobs at once: usage, the statistics of each job, and the roofline heatmap.
//!
//! Usage is the sums of jobs, hours and resources. A roofline plot shows the rate of floating-point operations against
//! the intensity, which is the operations per byte of memory traffic.
//!
//! A field that is always `Some` is an `Option` because the schema follows cc-backend (ClusterCockpit's web server), in
//! which the field may be null.

use std::ops::Range;
use std::sync::Arc;

use async_graphql::{Context, Object, Result, SimpleObject};
use ccrt_jobs::{Job, JobOrder, LoadedMetrics, Pagination, ServiceError, UsageOrder, UsageSums};

use crate::filters::{JobFilterInput, MAX_PAGE_SIZE, PageInput, page_cost, to_job_filter, to_pagination};
use crate::limits::{MANY_SERIES_COST, SCAN_COST};
use crate::metrics::{NamedStats, load_job_statistics};
use crate::request_state::{GraphQlRequestState, request_state};
use crate::scalars::NullableFloatList;
use crate::usage::{GraphQlUsageGrouping, GraphQlUsageOrder, HistogramSettings, JobGroupStatistics};

/// The greatest number of jobs whose series one field may read.
const MAX_JOBS_WITH_SERIES: i64 = 500;

/// The greatest number of rows, and of columns, in a heatmap.
const MAX_HEATMAP_SIDE: usize = 256;

/// The schema's queries over many jobs.
#[derive(Default)]
pub(crate) struct StatisticsQueries;

#[Object]
impl StatisticsQueries {
    /// The usage of each group of jobs, or of all jobs together. Without a page, the list has up to 10,000 groups.
    ///
    /// `metrics` and `numMetricBins` are for `histMetrics`. `numDurationBins` is the width of a bin of `histDuration`:
    /// `1m`, `10m`, `1h`, `6h` or `12h`.
    #[graphql(
        complexity = "SCAN_COST + if group_by.is_some() { page_cost(page, child_complexity) } else { child_complexity }"
    )]
    #[expect(clippy::too_many_arguments, reason = "they are the schema's")]
    async fn jobs_statistics(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<JobFilterInput>>,
        metrics: Option<Vec<String>>,
        page: Option<PageInput>,
        sort_by: Option<GraphQlUsageOrder>,
        group_by: Option<GraphQlUsageGrouping>,
        num_duration_bins: Option<String>,
        num_metric_bins: Option<i64>,
    ) -> Result<Vec<JobGroupStatistics>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let filter = to_job_filter(filter)?;
        let settings =
            HistogramSettings::new(filter, group_by, metrics, num_duration_bins.as_deref(), num_metric_bins)?;
        let page = if page.is_some() { to_pagination(page)? } else { Pagination::first(MAX_PAGE_SIZE) };

        let grouping = group_by.map(GraphQlUsageGrouping::to_grouping);
        let order = sort_by.map_or(UsageOrder::Jobs, UsageOrder::from);
        let short_job_seconds = service.config.short_job_seconds;
        let mut groups =
            service.database.usage(principal, &settings.filter, (grouping, order), page, short_job_seconds)?;
        // The total exists even if there is no job.
        if groups.is_empty() && grouping.is_none() {
            groups.push(UsageSums::default());
        }

        let settings = Arc::new(settings);
        Ok(groups.into_iter().map(|usage| JobGroupStatistics::new(usage, settings.clone())).collect())
    }

    /// The statistics of each metric for each of up to 500 jobs.
    #[graphql(complexity = "MANY_SERIES_COST + 100 * child_complexity")]
    async fn jobs_metric_stats(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<JobFilterInput>>,
        metrics: Option<Vec<String>>,
    ) -> Result<Vec<JobWithStatistics>> {
        let names = metrics.unwrap_or_default();
        let mut items = Vec::new();
        for job in find_jobs_for_series(context, filter)? {
            items.push(JobWithStatistics {
                id: job.id,
                job_id: job.job_id.to_string(),
                start_time: job.start_time,
                duration: job.duration,
                cluster: job.cluster.clone(),
                sub_cluster: job.sub_cluster.clone(),
                num_nodes: job.num_nodes,
                num_hwthreads: Some(job.num_hwthreads),
                num_accelerators: Some(job.num_acc),
                stats: load_job_statistics(context, job, &names)?,
            });
        }
        Ok(items)
    }

    /// Each metric's average for each of up to 500 jobs, and the jobs' weights in the same order.
    #[graphql(complexity = "MANY_SERIES_COST + child_complexity")]
    async fn jobs_footprints(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<JobFilterInput>>,
        metrics: Vec<String>,
    ) -> Result<Option<JobAverages>> {
        let GraphQlRequestState { service, principal, value_budget, .. } = request_state(context)?;
        let jobs = find_jobs_for_series(context, filter)?;
        value_budget.spend(metrics.len() * jobs.len())?;

        let time_weights = JobTimeWeights {
            node_hours: resource_hours(&jobs, |job| job.num_nodes),
            acc_hours: resource_hours(&jobs, |job| job.num_acc),
            core_hours: resource_hours(&jobs, |job| job.num_hwthreads),
        };
        let mut statistics_by_job = Vec::new();
        for job in jobs {
            statistics_by_job.push(service.job_statistics(principal, job, &metrics)?);
        }

        let mut averages_by_metric = Vec::new();
        for metric in metrics {
            let averages = statistics_by_job
                .iter()
                .map(|by_metric| by_metric.get(&metric).map_or(f64::NAN, |statistics| statistics.values.avg))
                .collect();
            averages_by_metric.push(MetricAverages { metric, data: NullableFloatList(averages) });
        }
        Ok(Some(JobAverages { time_weights, metrics: averages_by_metric }))
    }

    /// The number of samples of up to 500 jobs in each cell of the roofline plot.
    ///
    /// Rows are flop rates (y), columns are intensities (x), and both axes are logarithmic.
    #[graphql(complexity = "MANY_SERIES_COST")]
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
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let intensity_axis = HeatmapAxis { range: min_x..max_x, cells: cols };
        let rate_axis = HeatmapAxis { range: min_y..max_y, cells: rows };
        if !intensity_axis.is_valid() || !rate_axis.is_valid() {
            return Err("expected 1 to 256 rows and cols, and 0 < min < max".into());
        }

        let mut heatmap = vec![vec![0.0; cols]; rows];
        for job in find_jobs_for_series(context, Some(filter))? {
            let metrics = match service.job_metrics(principal, job.id, &LoadedMetrics::ROOFLINE_METRICS, &[]) {
                Ok(metrics) => metrics,
                Err(ServiceError::Missing(_)) => continue,
                Err(error) => return Err(error.into()),
            };
            for point in metrics.roofline() {
                if let Some(row) = rate_axis.cell_of(point.rate)
                    && let Some(column) = intensity_axis.cell_of(point.intensity)
                {
                    heatmap[row][column] += 1.0;
                }
            }
        }
        Ok(heatmap)
    }
}

/// Returns the jobs whose series a field will read, or an error if the filters pass too many.
fn find_jobs_for_series(context: &Context<'_>, filters: Option<Vec<JobFilterInput>>) -> Result<Vec<Job>> {
    let GraphQlRequestState { service, principal, .. } = request_state(context)?;
    let filter = to_job_filter(filters)?;
    let one_too_many = Pagination::first(MAX_JOBS_WITH_SERIES + 1);
    let with_meta_data = false;
    let jobs = service.jobs(principal, &filter, &JobOrder::default(), one_too_many, with_meta_data)?;
    if jobs.len() as i64 > MAX_JOBS_WITH_SERIES {
        return Err(ServiceError::invalid("filter", format!("it may find {MAX_JOBS_WITH_SERIES} jobs")).into());
    }
    Ok(jobs)
}

/// Returns each job's hours times its count of one resource.
fn resource_hours(jobs: &[Job], count_of: fn(&Job) -> u32) -> NullableFloatList {
    NullableFloatList(jobs.iter().map(|job| f64::from(count_of(job)) * job.duration as f64 / 3600.0).collect())
}

/// A logarithmic axis of the roofline heatmap, which finds the row or column that a sample is counted in.
struct HeatmapAxis {
    range: Range<f64>,
    /// The number of cells into which the range is divided.
    cells: usize,
}

impl HeatmapAxis {
    fn is_valid(&self) -> bool {
        0.0 < self.range.start && self.range.start < self.range.end && (1..=MAX_HEATMAP_SIDE).contains(&self.cells)
    }

    /// Returns the index of the cell that holds `value`, or `None` if the value is off the axis.
    fn cell_of(&self, value: f64) -> Option<usize> {
        if !self.range.contains(&value) {
            return None;
        }
        let fraction = (value / self.range.start).log(self.range.end / self.range.start);
        let index = (fraction * self.cells as f64) as usize;
        // Rounding can take a value just below the end beyond the last cell.
        if index < self.cells { Some(index) } else { None }
    }
}

/// A job's size and time, with the statistics of its metrics.
#[derive(SimpleObject)]
#[graphql(name = "JobStats")]
struct JobWithStatistics {
    /// The job's id in the database.
    id: i64,
    /// The scheduler's id of the job.
    job_id: String,
    /// The time of the job's start, in seconds since 1970.
    start_time: i64,
    /// The seconds that the job has run.
    duration: i64,
    cluster: String,
    sub_cluster: String,
    num_nodes: u32,
    #[graphql(name = "numHWThreads")]
    num_hwthreads: Option<u32>,
    num_accelerators: Option<u32>,
    stats: Vec<NamedStats>,
}

/// The averages of several metrics for several jobs. Each list has one value for each job, in the same order.
#[derive(SimpleObject)]
#[graphql(name = "Footprints")]
struct JobAverages {
    time_weights: JobTimeWeights,
    metrics: Vec<MetricAverages>,
}

/// The node hours, accelerator hours and hardware-thread hours of each job, by which a client can weight the averages.
#[derive(SimpleObject)]
#[graphql(name = "TimeWeights")]
struct JobTimeWeights {
    node_hours: NullableFloatList,
    acc_hours: NullableFloatList,
    core_hours: NullableFloatList,
}

/// The averages of one metric for several jobs.
#[derive(SimpleObject)]
#[graphql(name = "MetricFootprints")]
struct MetricAverages {
    metric: String,
    /// Each job's average, or null for a job that lacks the metric.
    data: NullableFloatList,
}
