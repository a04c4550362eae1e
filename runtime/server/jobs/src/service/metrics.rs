//! The metrics of jobs and of nodes, from the archive or from a source.

use std::collections::BTreeMap;
use std::ops::Range;

use super::JobService;
use crate::archive::ArchiveKey;
use crate::sources::{Loaded, load};
use crate::{Job, JobData, JobMetric, JobResource, JobStatistics, Result, Scope, ServiceError, SubCluster, monitoring};
use ccrt_accounts::Principal;

/// The series that were found, and by metric why others weren't.
#[derive(Clone, Debug, Default)]
pub struct LoadedMetrics {
    /// The series.
    pub data: JobData,
    /// A metric without samples has no fault.
    pub faults: BTreeMap<String, String>,
}

/// One node of a job at one time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RooflinePoint {
    /// Flops per byte.
    pub intensity: f64,
    /// Billions of flops per second.
    pub rate: f64,
    /// How far the job was, from 0 to 1.
    pub progress: f64,
}

impl LoadedMetrics {
    /// The metrics that a roofline needs.
    pub const ROOFLINE: [&str; 2] = ["flops_any", "mem_bw"];

    /// Each metric at each of its scopes.
    pub fn into_list(self) -> impl Iterator<Item = (String, Scope, JobMetric)> {
        self.data
            .into_iter()
            .flat_map(|(name, scopes)| scopes.into_iter().map(move |(scope, metric)| (name.clone(), scope, metric)))
    }

    /// A metric at the scope `node`.
    fn of_nodes(&self, name: &str) -> Option<&JobMetric> {
        self.data.get(name)?.get(&Scope::Node)
    }

    /// Every point at which both rates are above zero.
    pub fn roofline(&self) -> Vec<RooflinePoint> {
        let [Some(flops), Some(bytes)] = Self::ROOFLINE.map(|name| self.of_nodes(name)) else { return Vec::new() };
        let giga = |metric: &JobMetric| if metric.unit.base.is_empty() { 1.0 } else { metric.unit.factor() / 1e9 };
        let traffic: BTreeMap<_, _> = bytes.series.iter().map(|series| (&series.hostname, &series.data)).collect();
        let length = flops.length() as f64;
        let ratio = flops.timestep as f64 / bytes.timestep as f64;
        let flops_scale = giga(flops);
        let bytes_scale = giga(bytes);
        let mut points = Vec::new();
        for (series, traffic) in flops.series.iter().filter_map(|series| Some((series, traffic.get(&series.hostname)?)))
        {
            points.extend(series.data.iter().enumerate().filter_map(|(step, rate)| {
                let rate = rate * flops_scale;
                let bytes = traffic.get((step as f64 * ratio) as usize)? * bytes_scale;
                (rate > 0.0 && bytes > 0.0).then(|| RooflinePoint {
                    intensity: rate / bytes,
                    rate,
                    progress: step as f64 / length,
                })
            }));
        }
        points
    }
}

impl From<Loaded> for LoadedMetrics {
    fn from(Loaded { data, faults }: Loaded) -> Self {
        Self { data, faults: faults.into_iter().map(|(metric, fault)| (metric, fault.to_string())).collect() }
    }
}

/// Of the scopes that were archived: each that is asked for, or else the nearest.
fn keep_nearest(stored: &mut BTreeMap<Scope, JobMetric>, asked: &[Scope]) {
    let nearest = |&scope: &Scope| match scope {
        Scope::Node => stored.keys().next_back(),
        _ if stored.contains_key(&Scope::Accelerator) => Some(&Scope::Accelerator),
        Scope::Accelerator => stored.keys().next_back(),
        _ => stored.range(scope..).next().or(stored.iter().next_back()).map(|entry| entry.0),
    };
    let kept: Vec<Scope> = asked.iter().filter_map(nearest).copied().collect();
    stored.retain(|scope, _| kept.contains(scope));
}

fn is_among(names: &[impl AsRef<str>], name: &str) -> bool {
    names.is_empty() || names.iter().any(|one| one.as_ref() == name)
}

impl JobService {
    /// A job's metrics with these names, or all, at the scopes that are nearest to those asked for.
    pub fn metrics(
        &self,
        viewer: &Principal,
        id: i64,
        names: &[impl AsRef<str>],
        scopes: &[Scope],
    ) -> Result<LoadedMetrics> {
        self.metrics_on(viewer, id, None, names, scopes)
    }

    /// The same, on one of its nodes if `host` names one.
    pub fn metrics_on(
        &self,
        viewer: &Principal,
        id: i64,
        host: Option<&str>,
        names: &[impl AsRef<str>],
        scopes: &[Scope],
    ) -> Result<LoadedMetrics> {
        let mut job = self.database.job(viewer, id)?;
        let scopes = if scopes.is_empty() { &[Scope::Node] } else { scopes };
        let is_wanted = |name: &str| host.is_none_or(|host| host == name);
        job.resources.retain(|resource| is_wanted(&resource.hostname));
        if host.is_some() && job.resources.is_empty() {
            return Err(ServiceError::invalid("host", "the job didn't run on this node"));
        }
        if job.monitoring_status != monitoring::ARCHIVED {
            return self.load(viewer, &job, self.clusters.of_job(&job)?, names, scopes).map(LoadedMetrics::from);
        }
        let hidden = self.hidden_metrics(viewer, &job);
        let mut data = self
            .archive
            .data(&ArchiveKey::of(&job)?)?
            .parse(|name| is_among(names, name) && !hidden.contains(&name))?;
        for stored in data.values_mut() {
            stored.retain(|_, metric| metric.timestep > 0);
            keep_nearest(stored, scopes);
            for metric in stored.values_mut() {
                metric.series.retain(|series| is_wanted(&series.hostname));
            }
        }
        Ok(LoadedMetrics { data, ..LoadedMetrics::default() })
    }

    /// Of a job that the viewer has got from here: the archive's, or else those of its series so far.
    pub fn statistics(
        &self,
        viewer: &Principal,
        mut job: Job,
        names: &[impl AsRef<str>],
    ) -> Result<BTreeMap<String, JobStatistics>> {
        if job.monitoring_status != monitoring::ARCHIVED {
            let sub_cluster = self.clusters.of_job(&job)?;
            job.summarise(&self.load(viewer, &job, sub_cluster, names, &[Scope::Node])?.data, sub_cluster);
        }
        let mut all = self.as_seen_by(viewer, self.with_statistics(job)).statistics;
        all.retain(|name, _| is_among(names, name));
        Ok(all)
    }

    /// The metrics of whole nodes, which only staff may see.
    pub fn node_metrics(
        &self,
        viewer: &Principal,
        (cluster, hosts): (&str, &[String]),
        names: &[impl AsRef<str>],
        scopes: &[Scope],
        times: Range<i64>,
    ) -> Result<LoadedMetrics> {
        viewer.require_staff()?;
        let duration = times.end.checked_sub(times.start).filter(|&duration| duration >= 0 && times.start >= 0);
        let duration =
            duration.ok_or_else(|| ServiceError::invalid("from", "expected a time from 1970 on, and before \"to\""))?;
        let cluster = self.clusters.get(cluster)?;
        let mut all = LoadedMetrics::default();
        for part in &cluster.sub_clusters {
            let own = hosts.iter().filter(|host| cluster.is_in(host, &part.name));
            let job = Job {
                cluster: cluster.name.clone(),
                start_time: times.start,
                duration,
                num_acc: part.topology.accelerators.len() as u32,
                resources: own.map(|host| JobResource { hostname: host.clone(), ..JobResource::default() }).collect(),
                ..Job::default()
            };
            let mut found = LoadedMetrics::from(self.load(
                viewer,
                &job,
                part,
                names,
                if scopes.is_empty() { &[Scope::Node] } else { scopes },
            )?);
            all.faults.append(&mut found.faults);
            for (name, scope, mut metric) in found.into_list() {
                let series = std::mem::take(&mut metric.series);
                all.data.entry(name).or_default().entry(scope).or_insert(metric).series.extend(series);
            }
        }
        Ok(all)
    }

    pub(crate) fn load(
        &self,
        viewer: &Principal,
        job: &Job,
        sub_cluster: &SubCluster,
        names: &[impl AsRef<str>],
        scopes: &[Scope],
    ) -> Result<Loaded> {
        let all = sub_cluster.metric_config.iter();
        let metrics: Vec<_> =
            all.filter(|metric| is_among(names, &metric.name) && metric.is_visible_to(viewer)).collect();
        load(self.source(&job.cluster, &sub_cluster.name)?, job, sub_cluster, &metrics, scopes)
    }
}
