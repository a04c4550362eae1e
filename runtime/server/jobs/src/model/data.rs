//! A job's series, as the APIs and `data.json` have them. NaN is a gap, and `null` in JSON.
#![expect(missing_docs, reason = "the fields are those of ClusterCockpit's schema")]

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};

use crate::{MetricUnit, Scope, Statistic};

/// By metric, and then by scope.
pub type JobData = BTreeMap<String, BTreeMap<Scope, JobMetric>>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct JobMetric {
    #[serde(default)]
    pub unit: MetricUnit,
    /// Seconds between values. The first is at the job's start.
    pub timestep: i64,
    #[serde(deserialize_with = "list_or_null")]
    pub series: Vec<JobSeries>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub statistics_series: Option<StatisticsSeries>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "StoredSeries")]
pub struct JobSeries {
    pub hostname: String,
    /// Which part of the node, below the scope `node`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    pub statistics: SeriesStatistics,
    pub data: Vec<f64>,
}

/// Older files have numbers as ids, and some lack the statistics.
#[derive(Deserialize)]
struct StoredSeries {
    hostname: String,
    id: Option<serde_json::Value>,
    statistics: Option<SeriesStatistics>,
    #[serde(deserialize_with = "with_gaps")]
    data: Vec<f64>,
}

impl From<StoredSeries> for JobSeries {
    fn from(StoredSeries { hostname, id, statistics, data }: StoredSeries) -> Self {
        let id = id.map(|id| id.as_str().map_or_else(|| id.to_string(), String::from));
        Self { hostname, id, statistics: statistics.or_else(|| SeriesStatistics::of(&data)).unwrap_or_default(), data }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SeriesStatistics {
    #[serde(deserialize_with = "or_zero")]
    pub avg: f64,
    #[serde(deserialize_with = "or_zero")]
    pub min: f64,
    #[serde(deserialize_with = "or_zero")]
    pub max: f64,
}

/// Statistics across the series, at each time.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StatisticsSeries {
    #[serde(deserialize_with = "with_gaps", skip_serializing_if = "Vec::is_empty")]
    pub mean: Vec<f64>,
    #[serde(deserialize_with = "with_gaps", skip_serializing_if = "Vec::is_empty")]
    pub median: Vec<f64>,
    #[serde(deserialize_with = "with_gaps")]
    pub min: Vec<f64>,
    #[serde(deserialize_with = "with_gaps")]
    pub max: Vec<f64>,
}

fn or_zero<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

fn list_or_null<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

fn with_gaps<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<f64>, D::Error> {
    // `into_iter` would keep the list's allocation, which is two to four times as large.
    Ok(list_or_null::<_, Option<f64>>(from)?.iter().map(|value| value.unwrap_or(f64::NAN)).collect())
}

/// To the archive's two decimals. A value below a tenth keeps two digits instead.
pub fn round(value: f64) -> f64 {
    let decimals = if value.abs() < 0.1 { 1.0 - value.abs().log10().floor() } else { 2.0 };
    let scale = 10_f64.powi(decimals.min(20.0) as i32);
    if value.abs() < 1e13 { (value * scale).round() / scale } else { value }
}

/// Gaps included.
pub(crate) fn count_values(data: &JobData) -> usize {
    data.values().flat_map(BTreeMap::values).flat_map(|metric| &metric.series).map(|series| series.data.len()).sum()
}

fn present(values: &[f64]) -> impl Iterator<Item = f64> {
    values.iter().copied().filter(|value| !value.is_nan())
}

impl SeriesStatistics {
    /// Nothing if there are only gaps.
    pub fn of(values: &[f64]) -> Option<Self> {
        let min = present(values).reduce(f64::min)?;
        let max = present(values).reduce(f64::max)?;
        Some(Self { avg: present(values).sum::<f64>() / present(values).count() as f64, min, max })
    }

    pub fn rounded(self) -> Self {
        Self { avg: round(self.avg), min: round(self.min), max: round(self.max) }
    }

    pub fn get(self, statistic: Statistic) -> f64 {
        match statistic {
            Statistic::Average => self.avg,
            Statistic::Minimum => self.min,
            Statistic::Maximum => self.max,
        }
    }
}

impl JobMetric {
    /// The length of its longest series.
    pub fn length(&self) -> usize {
        self.series.iter().map(|series| series.data.len()).max().unwrap_or(0)
    }

    pub(crate) fn samples(&self) -> usize {
        self.series.iter().map(|series| present(&series.data).count()).sum()
    }

    /// The values of all series at one step, without gaps.
    pub fn across(&self, step: usize) -> impl Iterator<Item = f64> {
        self.series.iter().filter_map(move |series| series.data.get(step).copied()).filter(|value| !value.is_nan())
    }

    pub fn spread(&self) -> StatisticsSeries {
        let mut spread = StatisticsSeries::default();
        let mut values = Vec::new();
        for step in 0..self.length() {
            values.clear();
            values.extend(self.across(step));
            values.sort_unstable_by(f64::total_cmp);
            let count = values.len();
            let at = |index: usize| values.get(index).copied().unwrap_or(f64::NAN);
            let last = count.saturating_sub(1);
            spread.mean.push(round(values.iter().sum::<f64>() / count as f64));
            spread.median.push(round(f64::midpoint(at(last / 2), at(count / 2))));
            spread.min.push(at(0));
            spread.max.push(at(last));
        }
        spread
    }

    /// Averages neighbouring values, so that the timestep is the largest multiple up to `resolution`.
    pub fn coarsen(&mut self, resolution: i64) {
        let factor = (resolution / self.timestep.max(1)).min(self.length() as i64);
        if factor > 1 {
            let mean =
                |values: &[f64]| SeriesStatistics::of(values).map_or(f64::NAN, |statistics| round(statistics.avg));
            for series in &mut self.series {
                series.data = series.data.chunks(factor as usize).map(mean).collect();
            }
            self.timestep *= factor;
            self.statistics_series = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_values_keep_two_digits() {
        let values = [1.234, -7.126, 0.126, 0.0123, -0.000_456, 0.0, 1e300];
        assert_eq!(values.map(round), [1.23, -7.13, 0.13, 0.012, -0.000_46, 0.0, 1e300]);
    }

    #[test]
    fn a_spread_passes_over_gaps_and_short_series() {
        let gap = f64::NAN;
        let series = [vec![1.0, gap, gap, 4.0], vec![9.0, 2.0, gap], vec![2.0, 3.0, gap]];
        let series = series.map(|data| JobSeries { data, ..JobSeries::default() }).into();
        let spread = serde_json::to_string(&JobMetric { series, ..JobMetric::default() }.spread()).unwrap();
        let expected = r#"{"mean":[4.0,2.5,null,4.0],"median":[2.0,2.5,null,4.0],"min":[1.0,2.0,null,4.0],"max":[9.0,3.0,null,4.0]}"#;
        assert_eq!(spread, expected);
    }
}
