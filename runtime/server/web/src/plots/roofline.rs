//! Reduces a job's samples to the points of a roofline plot: flop rate against arithmetic intensity.

use std::collections::BTreeMap;

use ccrt_jobs::{LoadedMetrics, SubCluster, round_metric_value};
use serde::Serialize;

/// The resolution of the logarithmic grid in whose cells samples are merged. A cell is about two pixels wide.
const CELLS_PER_DECADE: f64 = 40.0;

/// The most points in a plot. The cells with the most samples are kept.
const MAX_POINTS: usize = 3000;

/// The data for a job's roofline plot: the job's samples as points, and the performance limits of one node.
#[derive(Serialize)]
pub(super) struct RooflinePlot {
    /// The node's peak without SIMD instructions, in billions of flops a second.
    scalar: f64,
    /// The node's peak with SIMD instructions, in billions of flops a second.
    simd: f64,
    /// The node's memory bandwidth, in billions of bytes a second.
    bandwidth: f64,
    /// Each point's intensity, flop rate, progress of the job from 0 to 1, and number of samples.
    points: Vec<[f64; 4]>,
}

/// The samples that lie so close together in the plot that they become one point.
///
/// The fields are sums over those samples, until [`average`](Self::average) divides them.
#[derive(Default)]
struct RooflineCell {
    /// The arithmetic intensity, in flops per byte.
    intensity: f64,
    /// The flop rate.
    rate: f64,
    /// The position in the job's run time, from 0 to 1.
    progress: f64,
    /// The number of samples.
    samples: f64,
}

impl RooflineCell {
    fn average(self) -> Self {
        Self {
            intensity: round_metric_value(self.intensity / self.samples),
            rate: round_metric_value(self.rate / self.samples),
            progress: round_metric_value(self.progress / self.samples),
            samples: self.samples,
        }
    }
}

impl RooflinePlot {
    /// Makes the plot, or returns `None` if the metrics give no point.
    pub(super) fn new(metrics: &LoadedMetrics, sub_cluster: &SubCluster) -> Option<Self> {
        let mut grid = BTreeMap::<_, RooflineCell>::new();
        for sample in metrics.roofline() {
            let cell = grid.entry((grid_index(sample.intensity), grid_index(sample.rate))).or_default();
            cell.intensity += sample.intensity;
            cell.rate += sample.rate;
            cell.progress += sample.progress;
            cell.samples += 1.0;
        }

        // Logarithmic axes can't show a value that rounds to zero.
        let mut cells: Vec<_> = grid.into_values().map(RooflineCell::average).collect();
        cells.retain(|cell| cell.intensity > 0.0 && cell.rate > 0.0);
        if cells.is_empty() {
            return None;
        }

        cells.sort_by(|a, b| a.samples.total_cmp(&b.samples));
        let fullest = &cells[cells.len().saturating_sub(MAX_POINTS)..];
        Some(Self {
            scalar: sub_cluster.flop_rate_scalar.in_billions(),
            simd: sub_cluster.flop_rate_simd.in_billions(),
            bandwidth: sub_cluster.memory_bandwidth.in_billions(),
            points: fullest.iter().map(|cell| [cell.intensity, cell.rate, cell.progress, cell.samples]).collect(),
        })
    }
}

/// Returns the number of the grid's row or column that `value` falls in.
fn grid_index(value: f64) -> i32 {
    (value.log10() * CELLS_PER_DECADE).round() as i32
}
