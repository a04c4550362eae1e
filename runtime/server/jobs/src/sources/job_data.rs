//! Asks a source for a job's metrics, and resamples them to regular timesteps from the job's start.
//!
//! A *source* is a database from which the metrics of jobs are read until they are archived. A *scope* is the hardware
//! that one series covers, such as a core or a whole node.

use std::cmp::Reverse;

use ccrt_database::{Result, ServiceError};

use super::series_request::{SeriesRequest, nearest_scope, series_of_resource};
use super::source::{MetricSource, MetricSourceError, SampleTotal, SourceQuery, SourceSample};
use crate::model::{
    Job, JobData, JobMetric, JobSeries, MetricConfig, MetricScope, SeriesStatistics, SubCluster, round_metric_value,
};

/// The most values in all metrics of one request together.
const MAX_VALUES: usize = 128 << 20;

/// The most timesteps in one series, which is four years of minutes.
const MAX_STEPS: usize = 2 << 20;

/// The number of measured values that one query should make the source read.
const VALUES_PER_QUERY: usize = 4 << 20;

const MAX_SERIES_PER_QUERY: usize = 2000;

/// The series that a source has delivered for a job, and the reasons why it hasn't delivered others.
#[derive(Default)]
pub(crate) struct FetchedJobData {
    pub(crate) data: JobData,
    pub(crate) failures: Vec<MetricFailure>,
}

/// A metric that a source has failed to deliver for a job, wholly or in part, with the reason.
///
/// The APIs show the reason, and the archiver decides by it whether to try again.
pub(crate) struct MetricFailure {
    pub(crate) metric: String,
    pub(crate) error: MetricSourceError,
}

/// Fetches each of `metrics` at the scopes nearest to `scopes`. The call fails only if the whole source is down.
pub(crate) fn fetch_job_data(
    source: &dyn MetricSource,
    job: &Job,
    sub_cluster: &SubCluster,
    metrics: &[&MetricConfig],
    scopes: &[MetricScope],
) -> Result<FetchedJobData> {
    let mut scoped_metrics = Vec::new();
    for &metric in metrics {
        for &scope in scopes {
            scoped_metrics.push((nearest_scope(metric.scope, scope), metric));
        }
    }
    // The coarsest scope comes first, so that the finer ones can't use up the limit of values before it.
    scoped_metrics.sort_by_key(|&(scope, metric)| (Reverse(scope), &metric.name));
    scoped_metrics.dedup_by_key(|&mut (scope, metric)| (scope, &metric.name));

    let mut fetched = FetchedJobData::default();
    let mut remaining_values = MAX_VALUES;
    for (scope, metric) in scoped_metrics {
        let requests: Vec<SeriesRequest> = job
            .resources
            .iter()
            .flat_map(|resource| series_of_resource(job, resource, &sub_cluster.topology, metric.scope, scope))
            .collect();

        let mut unreadable_files = Vec::new();
        match fetch_metric(source, job, metric, &requests, &mut remaining_values, &mut unreadable_files) {
            Ok(found) if found.series.is_empty() => {}
            Ok(found) => {
                fetched.data.entry(metric.name.clone()).or_default().insert(scope, found);
            }
            Err(MetricSourceError::Down(reason)) => {
                return Err(ServiceError::Unavailable(reason).about("the source of metrics"));
            }
            Err(error) => fetched.failures.push(MetricFailure { metric: metric.name.clone(), error }),
        }
        if let Some(file) = unreadable_files.first() {
            let error = MetricSourceError::Failed(format!("the store can't read {file}"));
            fetched.failures.push(MetricFailure { metric: metric.name.clone(), error });
        }
    }
    Ok(fetched)
}

/// Fetches the requested series of one metric, in as many queries as their size needs.
///
/// A series without any sample is left out. The others are padded with gaps to the same length.
/// The call deducts its values from `remaining_values`, and adds the files that the source can't read to
/// `unreadable_files`.
fn fetch_metric(
    source: &dyn MetricSource,
    job: &Job,
    metric: &MetricConfig,
    requests: &[SeriesRequest],
    remaining_values: &mut usize,
    unreadable_files: &mut Vec<String>,
) -> Result<JobMetric, MetricSourceError> {
    let mut found = JobMetric { unit: metric.unit.clone(), timestep: metric.timestep, ..JobMetric::default() };
    if job.duration <= 0 {
        return Ok(found);
    }

    let steps = (job.duration / metric.timestep + 1) as usize;
    let values = steps.saturating_mul(requests.len());
    if steps > MAX_STEPS || values > *remaining_values {
        let advice = "these are too many values; ask for fewer metrics, or a coarser scope";
        return Err(MetricSourceError::Refused(advice.into()));
    }
    *remaining_values -= values;

    let most_parts = requests.iter().map(|request| request.part_ids.len()).max().unwrap_or(0).max(1);
    let series_per_query = (VALUES_PER_QUERY / steps / most_parts).clamp(1, MAX_SERIES_PER_QUERY);
    for batch in requests.chunks(series_per_query) {
        let query = SourceQuery { cluster: &job.cluster, metric, times: job.start_time..job.end_time(), series: batch };
        let mut reply = source.fetch(&query)?;
        unreadable_files.append(&mut reply.unreadable_files);

        // The first reply with samples decides the timestep of all series.
        if found.series.is_empty() {
            found.timestep = metric.timestep.max(reply.step);
        }
        for (request, samples) in batch.iter().zip(&reply.series) {
            let data = resample(samples, job, reply.step, found.timestep);
            let Some(statistics) = SeriesStatistics::of(&data) else { continue };
            found.series.push(JobSeries {
                hostname: request.host.clone(),
                id: request.id.clone(),
                statistics: statistics.rounded(),
                data: data.into_iter().map(round_metric_value).collect(),
            });
        }
    }

    let step_count = found.step_count();
    for series in &mut found.series {
        series.data.reserve_exact(step_count - series.data.len());
        series.data.resize(step_count, f64::NAN);
    }
    Ok(found)
}

/// Returns one value for each timestep from the job's start, up to the last timestep that has a sample.
///
/// Each sample counts for the nearest of the source's steps. Samples that share a timestep are averaged, and a
/// timestep without any is a gap.
fn resample(samples: &[SourceSample], job: &Job, source_step: i64, timestep: i64) -> Vec<f64> {
    let half_step = source_step.min(timestep) / 2;
    let mut totals: Vec<SampleTotal> = Vec::new();
    for &SourceSample { time, value } in samples {
        if !value.is_finite() || time >= job.end_time() {
            continue;
        }
        let index = time.saturating_sub(job.start_time).saturating_add(half_step).div_euclid(timestep);
        let Ok(index) = usize::try_from(index) else { continue };
        if index >= totals.len() {
            totals.resize(index + 1, SampleTotal::default());
        }
        totals[index].add(value);
    }
    // `into_iter` would keep the allocation, which is two to four times as large.
    totals.iter().map(SampleTotal::mean).collect()
}
