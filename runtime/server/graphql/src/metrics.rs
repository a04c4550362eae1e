//! The series and statistics of one job.

use async_graphql::{ComplexObject, Context, ID, Object, Result, SimpleObject};
use ccrt_jobs::{self as jobs, LoadedMetrics, Scope, ServiceError};

use crate::clusters::Unit;
use crate::limits::SCAN;
use crate::scalars::{Floats, MetricScope};
use crate::{Asker, all, asker, parse_id};

#[derive(Default)]
pub(crate) struct Queries;

pub(crate) fn scopes_of(scopes: Option<Vec<MetricScope>>) -> Vec<Scope> {
    scopes.into_iter().flatten().map(|scope| scope.0).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

fn load(
    context: &Context<'_>,
    id: &ID,
    names: Option<Vec<String>>,
    scopes: Option<Vec<MetricScope>>,
) -> Result<LoadedMetrics> {
    let Asker { service, viewer, .. } = asker(context)?;
    Ok(unless_all_failed(service.metrics(viewer, parse_id(id)?, &names.unwrap_or_default(), &scopes_of(scopes))?)?)
}

#[Object(name = "MetricQueries")]
impl Queries {
    #[graphql(complexity = "SCAN + child_complexity")]
    async fn job_metrics(
        &self,
        context: &Context<'_>,
        id: ID,
        metrics: Option<Vec<String>>,
        scopes: Option<Vec<MetricScope>>,
        resolution: Option<i64>,
    ) -> Result<Vec<JobMetricWithName>> {
        Ok(load(context, &id, metrics, scopes)?
            .into_list()
            .map(|found| JobMetricWithName::new(found, resolution))
            .collect())
    }

    #[graphql(complexity = "SCAN + child_complexity")]
    async fn job_stats(&self, context: &Context<'_>, id: ID, metrics: Option<Vec<String>>) -> Result<Vec<NamedStats>> {
        let Asker { service, viewer, .. } = asker(context)?;
        NamedStats::of(context, service.job(viewer, parse_id(&id)?)?, &metrics.unwrap_or_default())
    }

    #[graphql(complexity = "SCAN + child_complexity")]
    async fn scoped_job_stats(
        &self,
        context: &Context<'_>,
        id: ID,
        metrics: Option<Vec<String>>,
        scopes: Option<Vec<MetricScope>>,
    ) -> Result<Vec<NamedStatsWithScope>> {
        let of_series =
            |jobs::JobSeries { hostname, id, statistics, .. }| ScopedStats { hostname, id, data: statistics.into() };
        let of_metric = |(name, scope, metric): (_, _, jobs::JobMetric)| NamedStatsWithScope {
            name,
            scope: MetricScope(scope),
            stats: metric.series.into_iter().map(of_series).collect(),
        };
        Ok(load(context, &id, metrics, scopes)?.into_list().map(of_metric).collect())
    }
}

#[derive(SimpleObject)]
pub(crate) struct JobMetricWithName {
    name: String,
    scope: MetricScope,
    metric: JobMetric,
}

impl JobMetricWithName {
    pub(crate) fn new((name, scope, mut metric): (String, Scope, jobs::JobMetric), resolution: Option<i64>) -> Self {
        metric.coarsen(resolution.unwrap_or(0));
        Self {
            name,
            scope: MetricScope(scope),
            metric: JobMetric { unit: Some((&metric.unit).into()), timestep: metric.timestep, metric },
        }
    }
}

#[derive(SimpleObject)]
#[graphql(complex)]
struct JobMetric {
    unit: Option<Unit>,
    timestep: i64,
    #[graphql(skip)]
    metric: jobs::JobMetric,
}

#[ComplexObject]
impl JobMetric {
    #[graphql(complexity = "100 + child_complexity")]
    async fn series(&self) -> Option<Vec<Series>> {
        Some(all(self.metric.series.iter().cloned()))
    }

    #[graphql(complexity = "100 + child_complexity")]
    async fn statistics_series(&self) -> Option<StatsSeries> {
        let jobs::StatisticsSeries { mean, median, min, max } = self.metric.spread();
        Some(StatsSeries { mean: Floats(mean), median: Floats(median), min: Floats(min), max: Floats(max) })
    }
}

#[derive(SimpleObject)]
struct Series {
    hostname: String,
    id: Option<String>,
    statistics: Option<MetricStatistics>,
    data: Floats,
}

impl From<jobs::JobSeries> for Series {
    fn from(jobs::JobSeries { hostname, id, statistics, data }: jobs::JobSeries) -> Self {
        Self { hostname, id, statistics: Some(statistics.into()), data: Floats(data) }
    }
}

#[derive(SimpleObject)]
struct StatsSeries {
    mean: Floats,
    median: Floats,
    min: Floats,
    max: Floats,
}

#[derive(SimpleObject)]
struct MetricStatistics {
    avg: f64,
    min: f64,
    max: f64,
}

impl From<jobs::SeriesStatistics> for MetricStatistics {
    fn from(jobs::SeriesStatistics { avg, min, max }: jobs::SeriesStatistics) -> Self {
        Self { avg, min, max }
    }
}

#[derive(SimpleObject)]
pub(crate) struct NamedStats {
    name: String,
    data: MetricStatistics,
}

impl NamedStats {
    pub(crate) fn of(context: &Context<'_>, job: jobs::Job, names: &[String]) -> Result<Vec<Self>> {
        let Asker { service, viewer, .. } = asker(context)?;
        Ok(service
            .statistics(viewer, job, names)?
            .into_iter()
            .map(|(name, found)| Self { name, data: found.values.into() })
            .collect())
    }
}

#[derive(SimpleObject)]
struct NamedStatsWithScope {
    name: String,
    scope: MetricScope,
    stats: Vec<ScopedStats>,
}

#[derive(SimpleObject)]
struct ScopedStats {
    hostname: String,
    id: Option<String>,
    data: MetricStatistics,
}

/// Where nothing is found, a fault says why.
pub(crate) fn unless_all_failed(metrics: LoadedMetrics) -> Result<LoadedMetrics, ServiceError> {
    match metrics.faults.first_key_value().filter(|_| metrics.data.is_empty()) {
        Some((metric, fault)) => Err(ServiceError::unavailable(fault).about(metric)),
        None => Ok(metrics),
    }
}
