//! The result of a request for metrics, and the points of a roofline plot that follow from it.
//!
//! A *roofline plot* shows the rate of floating-point operations against the operations per byte of memory traffic.

use std::collections::BTreeMap;

use crate::model::{JobData, JobMetric, MetricScope};
use crate::sources::FetchedJobData;

/// The answer to a request for a job's or nodes' metrics: the series that were found, and why others are missing.
#[derive(Clone, Debug, Default)]
pub struct LoadedMetrics {
    /// The series that were found.
    pub data: JobData,
    /// The error for each metric that its source couldn't deliver. A metric that merely has no samples has none.
    pub errors: BTreeMap<String, String>,
}

/// One node of a job at one time, as a point of the roofline plot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RooflinePoint {
    /// The floating-point operations for each byte of memory traffic.
    pub intensity: f64,
    /// The floating-point operations per second, in billions.
    pub rate: f64,
    /// The fraction of the job's time that had passed, from 0 to 1.
    pub progress: f64,
}

impl LoadedMetrics {
    /// The names of the metrics that [`roofline`](Self::roofline) needs: the flop rate and the memory bandwidth.
    pub const ROOFLINE_METRICS: [&str; 2] = ["flops_any", "mem_bw"];

    /// Returns the name, the scope and the series of each metric at each of its scopes.
    pub fn into_list(self) -> impl Iterator<Item = (String, MetricScope, JobMetric)> {
        self.data
            .into_iter()
            .flat_map(|(name, scopes)| scopes.into_iter().map(move |(scope, metric)| (name.clone(), scope, metric)))
    }

    /// Returns a point for each node and timestep at which both the flop rate and the bandwidth are above zero.
    pub fn roofline(&self) -> Vec<RooflinePoint> {
        let [Some(flops), Some(bandwidth)] = Self::ROOFLINE_METRICS.map(|name| self.at_node_scope(name)) else {
            return Vec::new();
        };
        let bandwidth_by_host: BTreeMap<_, _> =
            bandwidth.series.iter().map(|series| (&series.hostname, &series.data)).collect();
        let step_count = flops.step_count() as f64;
        let timestep_ratio = flops.timestep as f64 / bandwidth.timestep as f64;
        let flops_scale = factor_to_billions(flops);
        let bandwidth_scale = factor_to_billions(bandwidth);

        let mut points = Vec::new();
        for series in &flops.series {
            let Some(bandwidths) = bandwidth_by_host.get(&series.hostname) else { continue };
            for (step, flop_value) in series.data.iter().enumerate() {
                let Some(bandwidth_value) = bandwidths.get((step as f64 * timestep_ratio) as usize) else { continue };
                let rate = flop_value * flops_scale;
                let byte_rate = bandwidth_value * bandwidth_scale;
                if rate > 0.0 && byte_rate > 0.0 {
                    points.push(RooflinePoint {
                        intensity: rate / byte_rate,
                        rate,
                        progress: step as f64 / step_count,
                    });
                }
            }
        }
        points
    }

    fn at_node_scope(&self, name: &str) -> Option<&JobMetric> {
        self.data.get(name)?.get(&MetricScope::Node)
    }
}

/// Returns the factor that converts a metric's values to billions. Values without a unit are taken to be in billions.
fn factor_to_billions(metric: &JobMetric) -> f64 {
    if metric.unit.base.is_empty() { 1.0 } else { metric.unit.factor() / 1e9 }
}

impl From<FetchedJobData> for LoadedMetrics {
    fn from(fetched: FetchedJobData) -> Self {
        let errors = fetched.failures.into_iter().map(|failure| (failure.metric, failure.error.to_string()));
        Self { data: fetched.data, errors: errors.collect() }
    }
}
