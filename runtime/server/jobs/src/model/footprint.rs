//! Computes a job's statistics, footprint and energy from its series.
//!
//! A job's *footprint* is one statistic for each of a few metrics, by which jobs are sorted and filtered.

use super::cluster::SubCluster;
use super::data::{JobData, JobMetric, SeriesStatistics, round_metric_value};
use super::job::{Job, JobStatistics};
use super::keywords::{EnergyKind, MetricScope};

impl Job {
    /// Replaces the job's statistics by those of the series at the scope `node`, and updates its footprint and energy.
    pub(crate) fn update_statistics(&mut self, data: &JobData, sub_cluster: &SubCluster) {
        self.statistics.clear();
        for (name, scopes) in data {
            if let Some(metric) = scopes.get(&MetricScope::Node)
                && let Some(statistics) = statistics_over_nodes(metric, self.num_nodes)
            {
                self.statistics.insert(name.clone(), statistics);
            }
        }
        self.update_footprint(sub_cluster);
    }

    /// Sets the job's footprint and energy from its statistics. A metric without statistics keeps its old values.
    pub(crate) fn update_footprint(&mut self, sub_cluster: &SubCluster) {
        let node_hours = f64::from(self.num_nodes) * self.duration as f64 / 3600.0;
        for metric in &sub_cluster.metric_config {
            let Some(JobStatistics { unit, values }) = self.statistics.get(&metric.name) else { continue };
            if let Some(statistic) = metric.footprint
                && let Some(key) = metric.footprint_key()
            {
                self.footprint.insert(key, values.get(statistic));
            }
            if let Some(kind) = metric.energy {
                let kilowatt_hours = match kind {
                    EnergyKind::Power => round_metric_value(values.avg * unit.factor() * node_hours / 1000.0),
                    EnergyKind::Energy => 0.0,
                };
                self.energy_footprint.insert(metric.name.clone(), kilowatt_hours);
            }
        }
        if !self.energy_footprint.is_empty() {
            self.energy = round_metric_value(self.energy_footprint.values().sum());
        }
    }
}

/// Combines the statistics of each node's series, or returns `None` if there is no series.
///
/// The average is over all `node_count` nodes, so a node without a series counts as zero.
fn statistics_over_nodes(metric: &JobMetric, node_count: u32) -> Option<JobStatistics> {
    let (first, others) = metric.series.split_first()?;
    let mut values: SeriesStatistics = first.statistics;
    for series in others {
        values.avg += series.statistics.avg;
        values.min = values.min.min(series.statistics.min);
        values.max = values.max.max(series.statistics.max);
    }
    values.avg = round_metric_value(values.avg / f64::from(node_count.max(1)));
    Some(JobStatistics { unit: metric.unit.clone(), values })
}
