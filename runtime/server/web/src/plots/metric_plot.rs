//! Reduces each metric's series to the few lines and points that a plot over time can show.
//!
//! A *scope* is the piece of a node that each series is about, such as a socket or a core. A *subcluster* is a
//! group of a cluster's nodes with the same hardware.

use ccrt_accounts::Principal;
use ccrt_jobs::{
    Job, JobMetric, JobSeries, LoadedMetrics, MetricScope, SeriesStatistics, SubCluster, round_metric_value,
};
use serde::Serialize;

use crate::format::count;
use crate::thresholds::ScaledThresholds;

/// The most points on one line. A day of minutes fits.
const MAX_POINTS: usize = 1500;

/// The most lines in one plot. More series are shown by their minimum, median and maximum.
const MAX_LINES: usize = 64;

/// The data for all of a page's plots over time, which is sent to the browser as JSON.
#[derive(Default, Serialize)]
pub(super) struct PagePlotData {
    plots: Vec<MetricPlot>,
    /// The name of each metric without a plot, and the error in loading it. The error is empty if the metric just
    /// has no samples.
    missing: Vec<(String, String)>,
}

/// The data for the plot of one metric over time, which is sent to the browser as JSON.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct MetricPlot {
    name: String,
    unit: String,
    /// The number and the kind of the series, such as "8 cores".
    #[serde(rename = "about")]
    series_description: String,
    /// A text that says how many nodes have no data. `None` means that all have some.
    warning: Option<String>,
    /// The seconds from one point to the next.
    timestep: i64,
    /// The thresholds to draw. `None` means that none are known for the metric.
    thresholds: Option<ScaledThresholds>,
    /// True if the lines are the maximum, the median and the minimum of the series, instead of the series.
    is_spread: bool,
    /// The label and the values of each line. A gap is NaN, which JSON writes as `null`.
    lines: Vec<(String, Vec<f64>)>,
    /// The text and the target of the links to the nodes with the lowest and the highest average.
    links: Vec<(String, String)>,
}

/// A builder that makes the plots of a job or of some nodes from their loaded metrics.
pub(super) struct MetricPlotBuilder<'a> {
    pub(super) principal: &'a Principal,
    /// The source of the metrics' order and thresholds. `None` means that the subcluster isn't known.
    pub(super) sub_cluster: Option<&'a SubCluster>,
    /// The job that the plots are about. `None` means that they are about whole nodes.
    pub(super) job: Option<&'a Job>,
    /// The number of nodes that should have each metric.
    pub(super) node_count: usize,
    /// True if each of several nodes gets a line of its own, as far as they fit.
    pub(super) wants_line_per_node: bool,
    /// The function that returns the link for a host name.
    pub(super) node_link: &'a dyn Fn(&str) -> String,
}

impl MetricPlotBuilder<'_> {
    /// Makes a plot of each metric that has values, at its first scope. Empty `wanted_names` stand for all metrics.
    pub(super) fn build(&self, mut metrics: LoadedMetrics, wanted_names: &[&str]) -> PagePlotData {
        let mut result = PagePlotData::default();
        for name in self.metric_names(&metrics, wanted_names) {
            if let Some(mut by_scope) = metrics.data.remove(&name)
                && let Some((scope, metric)) = by_scope.pop_first()
                && metric.series.iter().any(has_values)
            {
                result.plots.push(self.plot(name, scope, metric));
            } else {
                let fault = metrics.errors.remove(&name).unwrap_or_default();
                result.missing.push((name, fault));
            }
        }
        result
    }

    /// Returns the wanted metrics in the order of the subcluster's configuration, and then all others that are loaded.
    fn metric_names(&self, metrics: &LoadedMetrics, wanted_names: &[&str]) -> Vec<String> {
        let mut names = Vec::new();
        if let Some(sub_cluster) = self.sub_cluster {
            for metric in &sub_cluster.metric_config {
                let is_wanted = wanted_names.is_empty() || wanted_names.contains(&metric.name.as_str());
                if is_wanted && metric.is_visible_to(self.principal) {
                    names.push(metric.name.clone());
                }
            }
        }
        for name in metrics.data.keys() {
            if !names.contains(name) {
                names.push(name.clone());
            }
        }
        names
    }

    fn plot(&self, name: String, scope: MetricScope, mut metric: JobMetric) -> MetricPlot {
        metric.series.retain(has_values);
        let series_count = metric.series.len();
        let compares_nodes = self.node_count > 1 && series_count > 1;
        let is_spread = series_count > MAX_LINES || (compares_nodes && !self.wants_line_per_node);

        let stride = metric.step_count().div_ceil(MAX_POINTS).max(1);
        let lines = if is_spread { spread_lines(&metric, stride) } else { self.series_lines(&metric, scope, stride) };
        MetricPlot {
            unit: metric.unit.to_string(),
            series_description: count(series_count, scope_noun(scope)),
            warning: self.missing_nodes_warning(&metric),
            timestep: metric.timestep * stride as i64,
            thresholds: self.thresholds(&name, scope),
            links: if compares_nodes { self.links_to_extremes(&metric) } else { Vec::new() },
            name,
            is_spread,
            lines,
        }
    }

    /// Returns a line for each series, with the average of every `stride` values.
    fn series_lines(&self, metric: &JobMetric, scope: MetricScope, stride: usize) -> Vec<(String, Vec<f64>)> {
        let mut lines = Vec::new();
        for series in &metric.series {
            let label = match &series.id {
                Some(id) if self.node_count > 1 => format!("{} {id}", series.hostname),
                Some(id) => format!("{} {id}", scope_noun(scope)),
                None => series.hostname.clone(),
            };
            lines.push((label, downsample(&series.data, stride, |chunk| chunk.avg)));
        }
        lines
    }

    fn missing_nodes_warning(&self, metric: &JobMetric) -> Option<String> {
        let nodes_with_data = metric.series.chunk_by(|a, b| a.hostname == b.hostname).count();
        if nodes_with_data >= self.node_count {
            return None;
        }
        Some(format!("no data from {}", count(self.node_count - nodes_with_data, "node")))
    }

    fn thresholds(&self, metric_name: &str, scope: MetricScope) -> Option<ScaledThresholds> {
        let sub_cluster = self.sub_cluster?;
        ScaledThresholds::new(sub_cluster.metric(metric_name)?, sub_cluster, scope, self.job)
    }

    /// Returns links to the nodes whose series have the lowest and the highest average.
    fn links_to_extremes(&self, metric: &JobMetric) -> Vec<(String, String)> {
        let lowest = metric.series.iter().min_by(|a, b| a.statistics.avg.total_cmp(&b.statistics.avg));
        let highest = metric.series.iter().max_by(|a, b| a.statistics.avg.total_cmp(&b.statistics.avg));

        let mut links = Vec::new();
        for (label, series) in [("lowest", lowest), ("highest", highest)] {
            if let Some(series) = series {
                links.push((format!("{label}: {}", series.hostname), (self.node_link)(&series.hostname)));
            }
        }
        links
    }
}

/// Returns the lines of the maximum, the median and the minimum across a metric's series.
fn spread_lines(metric: &JobMetric, stride: usize) -> Vec<(String, Vec<f64>)> {
    let spread = metric.compute_statistics_series();
    vec![
        ("max".into(), downsample(&spread.max, stride, |chunk| chunk.max)),
        ("median".into(), downsample(&spread.median, stride, |chunk| chunk.avg)),
        ("min".into(), downsample(&spread.min, stride, |chunk| chunk.min)),
    ]
}

/// Replaces every `stride` values by one `statistic` of them, or by NaN if all are gaps.
fn downsample(values: &[f64], stride: usize, statistic: fn(SeriesStatistics) -> f64) -> Vec<f64> {
    values
        .chunks(stride)
        .map(|chunk| match SeriesStatistics::of(chunk) {
            Some(statistics) => round_metric_value(statistic(statistics)),
            None => f64::NAN,
        })
        .collect()
}

fn has_values(series: &JobSeries) -> bool {
    series.data.iter().any(|value| !value.is_nan())
}

/// Returns the noun for one part of a node at this scope.
fn scope_noun(scope: MetricScope) -> &'static str {
    if scope == MetricScope::MemoryDomain { "memory domain" } else { scope.as_str() }
}
