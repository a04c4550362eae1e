//! Where the metrics of running jobs come from.

mod influxdb;
mod load;
mod parts;
mod prometheus;
mod remote;
mod store;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};

pub(crate) use self::load::{Loaded, load};
use self::parts::Want;
pub(crate) use self::store::Embedded;
use crate::{Aggregation, Health, MetricConfig, Scope, SubCluster};

/// One metric of some parts of some hosts.
pub(crate) struct Selection<'a> {
    cluster: &'a str,
    metric: &'a MetricConfig,
    times: Range<i64>,
    wants: &'a [Want],
}

/// Times and values.
type Samples = Vec<(i64, f64)>;

#[derive(Default)]
pub(crate) struct Fetched {
    /// Seconds between the source's samples.
    step: i64,
    /// For each [`Want`].
    series: Vec<Samples>,
    /// The store's files whose samples are missing, because they can't be read.
    unreadable: Vec<String>,
}

/// Why a source hasn't given a metric.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Fault {
    /// It would give no other either.
    #[error("{0}")]
    Down(String),
    /// It may give this one later.
    #[error("{0}")]
    Failed(String),
    /// It never will.
    #[error("{0}")]
    Refused(String),
}

/// By host: the verdict, and JSON with the lists `missing` and `degraded`.
pub(crate) type Checkup = BTreeMap<String, (Health, String)>;

pub(crate) trait Source: Send + Sync {
    fn fetch(&self, selection: &Selection<'_>) -> Result<Fetched, Fault>;

    /// Which hosts send their metrics.
    fn health(&self, cluster: &str, sub_cluster: &SubCluster, hosts: &[String]) -> Result<Checkup, Fault> {
        const TOLERATED_PERIODS: i64 = 5;
        let now = crate::now();
        let mut missing = vec![Vec::new(); hosts.len()];
        for metric in &sub_cluster.metric_config {
            let wants: Vec<_> =
                hosts.iter().map(|host| Want::whole(host, &sub_cluster.topology, metric.scope)).collect();
            let times = now - TOLERATED_PERIODS * metric.timestep..now;
            let found = self.fetch(&Selection { cluster, metric, times, wants: &wants })?.series;
            for (list, _) in missing.iter_mut().zip(found).filter(|(_, found)| found.is_empty()) {
                list.push(&metric.name);
            }
        }
        let judge = |missing: Vec<&String>| {
            let health = match missing.len() {
                0 => Health::Full,
                count if count == sub_cluster.metric_config.len() => Health::Failed,
                _ => Health::Partial,
            };
            (health, serde_json::json!({"degraded": [], "missing": missing}).to_string())
        };
        Ok(hosts.iter().cloned().zip(missing.into_iter().map(judge)).collect())
    }
}

/// The sources that the configuration names, by scope: `CLUSTER-SUBCLUSTER`, `CLUSTER` or `*`.
/// `None` stands for the embedded store.
#[derive(Clone, Default)]
pub(crate) struct Sources(HashMap<String, Option<Arc<dyn Source>>>);

impl Sources {
    pub(crate) fn add(&mut self, scope: &ConfigNode, mut options: ObjectReader<'_>) -> Result<(), ConfigError> {
        type Reader = fn(&mut ObjectReader<'_>) -> Result<Option<Arc<dyn Source>>, ConfigError>;
        let kinds: [(_, Reader); 4] = [
            ("cc-metric-store", |options| Ok(Some(Arc::new(store::External::read(options)?)))),
            ("cc-metric-store-internal", |_| Ok(None)),
            ("influxdb", |options| Ok(Some(Arc::new(influxdb::InfluxDb::read(options)?)))),
            ("prometheus", |options| Ok(Some(Arc::new(prometheus::Prometheus::read(options)?)))),
        ];
        let read = if options.given("kind").is_some() { options.choice("kind", "kind", &kinds)? } else { &kinds[0].1 };
        let is_repeated = self.0.insert(scope.get()?, read(&mut options)?).is_some();
        options.finish();
        if is_repeated { Err(scope.problem("this has a source already")) } else { Ok(()) }
    }

    pub(crate) fn of(&self, cluster: &str, sub_cluster: &str) -> Option<&dyn Source> {
        [&*format!("{cluster}-{sub_cluster}"), cluster, "*"].into_iter().find_map(|scope| self.0.get(scope))?.as_deref()
    }
}

/// What a database of time series has given, by host and by the id of the part.
type Raw = HashMap<(String, String), Samples>;

impl Selection<'_> {
    /// The value of the tag `type`, unless the metric is about whole nodes.
    fn part_type(&self) -> Option<&'static str> {
        Some(self.metric.scope).filter(|&scope| scope != Scope::Node).map(Scope::as_str)
    }

    /// A regular expression for any of the hosts.
    fn host_pattern(&self) -> String {
        let escape = |c: char| {
            if c.is_alphanumeric() || "-_".contains(c) { c.to_string() } else { format!("\\x{{{:x}}}", u32::from(c)) }
        };
        let mut hosts: Vec<String> = self.wants.iter().map(|want| want.host.chars().map(escape).collect()).collect();
        hosts.dedup();
        hosts.join("|")
    }

    /// Combines the parts of each want, for a source that can't.
    fn combine(&self, raw: &Raw) -> Fetched {
        let of_want = |want: &Want| {
            let whole = [String::new()];
            let mut totals = BTreeMap::<i64, (f64, f64)>::new();
            let parts = if self.part_type().is_some() { &want.parts[..] } else { &whole };
            for &(time, value) in parts.iter().filter_map(|part| raw.get(&(want.host.clone(), part.clone()))).flatten()
            {
                let total = totals.entry(time).or_default();
                *total = (total.0 + value, total.1 + 1.0);
            }
            let is_sum = self.metric.aggregation == Some(Aggregation::Sum);
            totals.into_iter().map(|(time, (sum, count))| (time, if is_sum { sum } else { sum / count })).collect()
        };
        Fetched { step: self.metric.timestep, series: self.wants.iter().map(of_want).collect(), unreadable: Vec::new() }
    }
}
