//! A job's time series, as the APIs and the archive's `data.json` have them.
//!
//! A missing sample is a gap, which is NaN here and `null` in JSON.
//!
//! A *scope* is the hardware that one series covers, such as a core or a whole node. A *part* of a node is a hardware
//! thread, core, memory domain, socket or accelerator.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::keywords::{FootprintStatistic, MetricScope};
use super::unit::MetricUnit;

/// All series of a job, by the metric's name and then by scope.
pub type JobData = BTreeMap<String, BTreeMap<MetricScope, JobMetric>>;

/// Returns the number of values in all series, gaps included.
pub(crate) fn count_values(data: &JobData) -> usize {
    let metrics = data.values().flat_map(BTreeMap::values);
    metrics.flat_map(|metric| &metric.series).map(|series| series.data.len()).sum()
}

/// A job's time series of one metric at one scope, such as `flops_any` per core, as plots and the archive have them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct JobMetric {
    /// The unit of the values.
    #[serde(default)]
    pub unit: MetricUnit,
    /// The seconds between two values. The first value is at the job's start.
    pub timestep: i64,
    /// One series for each node, or for each part of a node at a finer scope.
    #[serde(deserialize_with = "null_as_default")]
    pub series: Vec<JobSeries>,
    /// The statistics across the series, if the archive's file had them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub statistics_series: Option<StatisticsSeries>,
}

impl JobMetric {
    /// Returns the number of values in the longest series.
    pub fn step_count(&self) -> usize {
        self.series.iter().map(|series| series.data.len()).max().unwrap_or(0)
    }

    /// Returns the number of values that aren't gaps, in all series together.
    pub(crate) fn sample_count(&self) -> usize {
        self.series.iter().map(|series| without_gaps(&series.data).count()).sum()
    }

    /// Returns the value of each series at the index `step`, and skips the gaps.
    pub fn values_at_step(&self, step: usize) -> impl Iterator<Item = f64> {
        self.series.iter().filter_map(move |series| series.data.get(step).copied()).filter(|value| !value.is_nan())
    }

    /// Computes the mean, median, minimum and maximum across the series at each step.
    pub fn compute_statistics_series(&self) -> StatisticsSeries {
        let mut statistics = StatisticsSeries::default();
        let mut sorted = Vec::new();
        for step in 0..self.step_count() {
            sorted.clear();
            sorted.extend(self.values_at_step(step));
            sorted.sort_unstable_by(f64::total_cmp);

            // If no series has a value at this step, each statistic is a gap.
            let value_at = |index: usize| sorted.get(index).copied().unwrap_or(f64::NAN);
            let count = sorted.len();
            let last = count.saturating_sub(1);
            statistics.mean.push(round_metric_value(sorted.iter().sum::<f64>() / count as f64));
            statistics.median.push(round_metric_value(f64::midpoint(value_at(last / 2), value_at(count / 2))));
            statistics.min.push(value_at(0));
            statistics.max.push(value_at(last));
        }
        statistics
    }

    /// Averages neighbouring values, so that the timestep becomes its largest multiple up to `resolution` seconds.
    ///
    /// If that changes the timestep, `statistics_series` is dropped.
    pub fn coarsen(&mut self, resolution: i64) {
        let factor = (resolution / self.timestep.max(1)).min(self.step_count() as i64);
        if factor <= 1 {
            return;
        }
        for series in &mut self.series {
            series.data = series.data.chunks(factor as usize).map(rounded_mean).collect();
        }
        self.timestep *= factor;
        self.statistics_series = None;
    }
}

/// The values of one metric during a job, for one node or for one part of a node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "StoredSeries")]
pub struct JobSeries {
    /// The node's name.
    pub hostname: String,
    /// The id of the node's part, such as a core's number. It is `None` at the scope `node`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// The statistics of the values over time.
    pub statistics: SeriesStatistics,
    /// One value for each timestep.
    pub data: Vec<f64>,
}

/// A [`JobSeries`] as any version of the archive has it. Older files have numbers as ids, and some lack the statistics.
#[derive(Deserialize)]
struct StoredSeries {
    hostname: String,
    id: Option<Value>,
    statistics: Option<SeriesStatistics>,
    #[serde(deserialize_with = "nulls_as_gaps")]
    data: Vec<f64>,
}

impl From<StoredSeries> for JobSeries {
    fn from(stored: StoredSeries) -> Self {
        let id = stored.id.map(|id| match id {
            Value::String(text) => text,
            number => number.to_string(),
        });
        let statistics = stored.statistics.or_else(|| SeriesStatistics::of(&stored.data)).unwrap_or_default();
        Self { hostname: stored.hostname, id, statistics, data: stored.data }
    }
}

/// The mean, minimum and maximum that summarise a series over its whole time. Gaps don't count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SeriesStatistics {
    /// The arithmetic mean.
    #[serde(deserialize_with = "null_as_default")]
    pub avg: f64,
    /// The smallest value.
    #[serde(deserialize_with = "null_as_default")]
    pub min: f64,
    /// The largest value.
    #[serde(deserialize_with = "null_as_default")]
    pub max: f64,
}

impl SeriesStatistics {
    /// Computes the statistics of `values`, or returns `None` if there are only gaps.
    pub fn of(values: &[f64]) -> Option<Self> {
        let min = without_gaps(values).reduce(f64::min)?;
        let max = without_gaps(values).reduce(f64::max)?;
        let avg = without_gaps(values).sum::<f64>() / without_gaps(values).count() as f64;
        Some(Self { avg, min, max })
    }

    /// Rounds each statistic to the archive's precision.
    pub fn rounded(self) -> Self {
        Self { avg: round_metric_value(self.avg), min: round_metric_value(self.min), max: round_metric_value(self.max) }
    }

    /// Returns one of the three statistics.
    pub fn get(self, statistic: FootprintStatistic) -> f64 {
        match statistic {
            FootprintStatistic::Average => self.avg,
            FootprintStatistic::Minimum => self.min,
            FootprintStatistic::Maximum => self.max,
        }
    }
}

/// The mean, median, minimum and maximum across all of a metric's series, with one value for each timestep.
///
/// A plot can show these few lines in place of one line for each node or core.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StatisticsSeries {
    /// The arithmetic means. The list may be empty in an archived file.
    #[serde(deserialize_with = "nulls_as_gaps", skip_serializing_if = "Vec::is_empty")]
    pub mean: Vec<f64>,
    /// The medians. The list may be empty in an archived file.
    #[serde(deserialize_with = "nulls_as_gaps", skip_serializing_if = "Vec::is_empty")]
    pub median: Vec<f64>,
    /// The smallest values.
    #[serde(deserialize_with = "nulls_as_gaps")]
    pub min: Vec<f64>,
    /// The largest values.
    #[serde(deserialize_with = "nulls_as_gaps")]
    pub max: Vec<f64>,
}

/// Rounds to the archive's two decimals. A value below a tenth keeps two significant digits instead.
pub fn round_metric_value(value: f64) -> f64 {
    let decimals = if value.abs() < 0.1 { 1.0 - value.abs().log10().floor() } else { 2.0 };
    let scale = 10_f64.powi(decimals.min(20.0) as i32);
    if value.abs() < 1e13 { (value * scale).round() / scale } else { value }
}

/// Returns the rounded mean of `values`, or a gap if there are only gaps.
fn rounded_mean(values: &[f64]) -> f64 {
    SeriesStatistics::of(values).map_or(f64::NAN, |statistics| round_metric_value(statistics.avg))
}

fn without_gaps(values: &[f64]) -> impl Iterator<Item = f64> {
    values.iter().copied().filter(|value| !value.is_nan())
}

fn null_as_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(deserializer: D) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

fn nulls_as_gaps<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<f64>, D::Error> {
    let values: Vec<Option<f64>> = null_as_default(deserializer)?;
    // `into_iter` would keep the list's allocation, which is two to four times as large.
    Ok(values.iter().map(|value| value.unwrap_or(f64::NAN)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_values_keep_two_digits() {
        let values = [1.234, -7.126, 0.126, 0.0123, -0.000_456, 0.0, 1e300];
        assert_eq!(values.map(round_metric_value), [1.23, -7.13, 0.13, 0.012, -0.000_46, 0.0, 1e300]);
    }

    #[test]
    fn statistics_across_series_skip_gaps_and_short_series() {
        let gap = f64::NAN;
        let values = [vec![1.0, gap, gap, 4.0], vec![9.0, 2.0, gap], vec![2.0, 3.0, gap]];
        let series = values.map(|data| JobSeries { data, ..JobSeries::default() }).into();
        let metric = JobMetric { series, ..JobMetric::default() };

        let statistics = serde_json::to_string(&metric.compute_statistics_series()).unwrap();
        let expected = r#"{"mean":[4.0,2.5,null,4.0],"median":[2.0,2.5,null,4.0],"min":[1.0,2.0,null,4.0],"max":[9.0,3.0,null,4.0]}"#;
        assert_eq!(statistics, expected);
    }
}
