//! From a job's series to its statistics, footprint and energy.

use crate::{EnergyKind, Job, JobData, JobStatistics, Scope, SeriesStatistics, SubCluster, round};

impl Job {
    /// Sets its statistics from the scope `node`, and what follows from them.
    pub(crate) fn summarise(&mut self, data: &JobData, sub_cluster: &SubCluster) {
        let nodes = f64::from(self.num_nodes.max(1));
        let of_metric = |metric: &crate::JobMetric| {
            let all = metric.series.iter().map(|series| series.statistics);
            let total = all.reduce(|a, b| SeriesStatistics {
                avg: a.avg + b.avg,
                min: a.min.min(b.min),
                max: a.max.max(b.max),
            })?;
            Some(JobStatistics {
                unit: metric.unit.clone(),
                values: SeriesStatistics { avg: round(total.avg / nodes), ..total },
            })
        };
        self.statistics = data
            .iter()
            .filter_map(|(name, scopes)| Some((name.clone(), of_metric(scopes.get(&Scope::Node)?)?)))
            .collect();
        self.derive_footprint(sub_cluster);
    }

    /// Sets its footprint and energy from its statistics. What those lack stays as it is.
    pub(crate) fn derive_footprint(&mut self, sub_cluster: &SubCluster) {
        let node_hours = f64::from(self.num_nodes) * self.duration as f64 / 3600.0;
        for metric in &sub_cluster.metric_config {
            let Some(JobStatistics { unit, values }) = self.statistics.get(&metric.name) else { continue };
            self.footprint.extend(metric.footprint_key().zip(metric.footprint.map(|statistic| values.get(statistic))));
            let kilowatt_hours = metric.energy.map(|kind| match kind {
                EnergyKind::Power => round(values.avg * unit.factor() * node_hours / 1000.0),
                EnergyKind::Energy => 0.0,
            });
            self.energy_footprint.extend(kilowatt_hours.map(|energy| (metric.name.clone(), energy)));
        }
        if !self.energy_footprint.is_empty() {
            self.energy = round(self.energy_footprint.values().sum());
        }
    }
}
