//! Asks a source for a job's metrics, and lays them on the job's grid.

use super::parts::{Want, nearest_scope, wants};
use super::{Fault, Samples, Selection, Source};
use crate::{
    Job, JobData, JobMetric, JobSeries, MetricConfig, Result, Scope, SeriesStatistics, ServiceError, SubCluster, round,
};

/// For all metrics of one request.
const MAX_VALUES: usize = 128 << 20;

/// Four years of minutes.
const MAX_STEPS: usize = 2 << 20;

/// Of the measured parts, for one call to the source.
const VALUES_PER_CALL: usize = 4 << 20;

/// What a source has given, and why it hasn't given the rest.
#[derive(Default)]
pub(crate) struct Loaded {
    pub(crate) data: JobData,
    pub(crate) faults: Vec<(String, Fault)>,
}

/// The coarsest scope comes first, so that it has its share of the limit.
pub(crate) fn load(
    source: &dyn Source,
    job: &Job,
    sub_cluster: &SubCluster,
    metrics: &[&MetricConfig],
    scopes: &[Scope],
) -> Result<Loaded> {
    let mut work: Vec<_> = metrics
        .iter()
        .flat_map(|&metric| scopes.iter().map(move |&scope| (nearest_scope(metric.scope, scope), metric)))
        .collect();
    work.sort_by_key(|&(scope, metric)| (std::cmp::Reverse(scope), &metric.name));
    work.dedup_by_key(|&mut (scope, metric)| (scope, &metric.name));
    let mut loaded = Loaded::default();
    let mut budget = MAX_VALUES;
    for (scope, metric) in work {
        let of_node = |resource| wants(job, resource, &sub_cluster.topology, metric.scope, scope);
        let wants = job.resources.iter().flat_map(of_node).collect::<Vec<_>>();
        let mut unreadable = Vec::new();
        match load_one(source, job, metric, &wants, &mut budget, &mut unreadable) {
            Ok(found) if found.series.is_empty() => {}
            Ok(found) => drop(loaded.data.entry(metric.name.clone()).or_default().insert(scope, found)),
            Err(Fault::Down(reason)) => return Err(ServiceError::Unavailable(reason).about("the source of metrics")),
            Err(fault) => loaded.faults.push((metric.name.clone(), fault)),
        }
        let gap = |file| (metric.name.clone(), Fault::Failed(format!("the store can't read {file}")));
        loaded.faults.extend(unreadable.first().map(gap));
    }
    Ok(loaded)
}

fn load_one(
    source: &dyn Source,
    job: &Job,
    metric: &MetricConfig,
    wants: &[Want],
    budget: &mut usize,
    unreadable: &mut Vec<String>,
) -> Result<JobMetric, Fault> {
    let mut found = JobMetric { unit: metric.unit.clone(), timestep: metric.timestep, ..JobMetric::default() };
    if job.duration <= 0 {
        return Ok(found);
    }
    let steps = (job.duration / metric.timestep + 1) as usize;
    let left = budget.checked_sub(steps.saturating_mul(wants.len())).filter(|_| steps <= MAX_STEPS);
    *budget = left
        .ok_or_else(|| Fault::Refused("these are too many values; ask for fewer metrics, or a coarser scope".into()))?;
    let most_parts = wants.iter().map(|want| want.parts.len()).max().unwrap_or(0).max(1);
    for wants in wants.chunks((VALUES_PER_CALL / steps / most_parts).clamp(1, 2000)) {
        let selection = Selection { cluster: &job.cluster, metric, times: job.start_time..job.end_time(), wants };
        let mut fetched = source.fetch(&selection)?;
        unreadable.append(&mut fetched.unreadable);
        if found.series.is_empty() {
            found.timestep = metric.timestep.max(fetched.step);
        }
        for (want, samples) in wants.iter().zip(&fetched.series) {
            let data = lay_out(samples, job, fetched.step, found.timestep);
            found.series.extend(SeriesStatistics::of(&data).map(|statistics| JobSeries {
                hostname: want.host.clone(),
                id: want.id.clone(),
                statistics: statistics.rounded(),
                data: data.into_iter().map(round).collect(),
            }));
        }
    }
    let length = found.length();
    for JobSeries { data, .. } in &mut found.series {
        data.reserve_exact(length - data.len());
        data.resize(length, f64::NAN);
    }
    Ok(found)
}

/// Each sample goes to the nearest of the source's steps. Those that share a timestep are averaged.
fn lay_out(samples: &Samples, job: &Job, step: i64, timestep: i64) -> Vec<f64> {
    let mut totals = Vec::new();
    for &(time, value) in samples.iter().filter(|(time, value)| value.is_finite() && *time < job.end_time()) {
        let index = time.saturating_sub(job.start_time).saturating_add(step.min(timestep) / 2).div_euclid(timestep);
        if let Ok(index) = usize::try_from(index) {
            totals.resize(totals.len().max(index + 1), (0.0, 0.0));
            totals[index] = (totals[index].0 + value, totals[index].1 + 1.0);
        }
    }
    // `into_iter` would keep the allocation, which is two to four times as large.
    totals.iter().map(|&(sum, count): &(f64, f64)| sum / count).collect()
}
