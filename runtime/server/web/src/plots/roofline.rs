//! A job's samples, below the roofs of its nodes.

use std::collections::BTreeMap;

use ccrt_jobs::{LoadedMetrics, SubCluster, round};
use serde::Serialize;

/// Samples that are closer than this share a point. It is about two pixels.
const CELLS_PER_DECADE: f64 = 40.0;

/// The fullest cells count.
const MAX_POINTS: usize = 3000;

/// The rates are in billions a second.
#[derive(Serialize)]
pub(super) struct Roofline {
    scalar: f64,
    simd: f64,
    bandwidth: f64,
    /// Each has its intensity, its flop rate, the job's progress from 0 to 1, and its number of samples.
    points: Vec<[f64; 4]>,
}

impl Roofline {
    pub(super) fn of(metrics: &LoadedMetrics, sub_cluster: &SubCluster) -> Option<Self> {
        let mut cells = BTreeMap::<_, [f64; 4]>::new();
        for point in metrics.roofline() {
            let cell = [point.intensity, point.rate].map(|value| (value.log10() * CELLS_PER_DECADE).round() as i32);
            let sums = cells.entry(cell).or_default().iter_mut();
            for (sum, value) in sums.zip([point.intensity, point.rate, point.progress, 1.0]) {
                *sum += value;
            }
        }
        let centre =
            |[x, y, progress, count]: [f64; 4]| [round(x / count), round(y / count), round(progress / count), count];
        let mut points: Vec<_> =
            cells.into_values().map(centre).filter(|point| point[0] > 0.0 && point[1] > 0.0).collect();
        points.sort_by(|a, b| a[3].total_cmp(&b[3]));
        points.drain(..points.len().saturating_sub(MAX_POINTS));
        let [scalar, simd, bandwidth] =
            [&sub_cluster.flop_rate_scalar, &sub_cluster.flop_rate_simd, &sub_cluster.memory_bandwidth]
                .map(|rate| rate.giga());
        (!points.is_empty()).then_some(Self { scalar, simd, bandwidth, points })
    }
}
