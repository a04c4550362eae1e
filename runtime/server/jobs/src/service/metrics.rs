//! Loads the metrics of jobs and of nodes, from the archive or from a source.
//!
//! In each call here, an empty list of `names` means all metrics, and an empty list of `scopes` means the scope `node`.
//!
//! A *source* is a database from which the metrics of jobs are read until they are archived. A *scope* is the hardware
//! that one series covers, such as a core or a whole node.

use std::collections::BTreeMap;
use std::ops::Range;

use ccrt_accounts::Principal;
use ccrt_database::{Result, ServiceError};

use super::JobService;
use super::loaded_metrics::LoadedMetrics;
use crate::archive::ArchiveKey;
use crate::model::{Job, JobMetric, JobResource, JobStatistics, MetricScope, SubCluster, monitoring};
use crate::sources::{FetchedJobData, fetch_job_data};

impl JobService {
    /// Returns the named metrics (or all) of the job with this database id, at the scopes nearest to `scopes`.
    pub fn job_metrics(
        &self,
        principal: &Principal,
        id: i64,
        names: &[impl AsRef<str>],
        scopes: &[MetricScope],
    ) -> Result<LoadedMetrics> {
        let only_host = None;
        self.job_metrics_on_host(principal, id, only_host, names, scopes)
    }

    /// Returns the named metrics (or all) of a job on one of its nodes, or on all of them if `host` is `None`.
    pub fn job_metrics_on_host(
        &self,
        principal: &Principal,
        id: i64,
        host: Option<&str>,
        names: &[impl AsRef<str>],
        scopes: &[MetricScope],
    ) -> Result<LoadedMetrics> {
        let mut job = self.database.job(principal, id)?;
        let scopes = or_node_scope(scopes);
        if let Some(host) = host {
            job.resources.retain(|resource| resource.hostname == host);
            if job.resources.is_empty() {
                return Err(ServiceError::invalid("host", "the job didn't run on this node"));
            }
        }

        if job.monitoring_status != monitoring::ARCHIVED {
            let sub_cluster = self.clusters.sub_cluster_of_job(&job)?;
            return Ok(self.fetch_from_source(principal, &job, sub_cluster, names, scopes)?.into());
        }

        let hidden = self.hidden_metrics(principal, &job);
        let archived = self.archive.series(&ArchiveKey::of(&job)?)?;
        let mut data = archived.parse(|name| is_requested(names, name) && !hidden.contains(&name))?;
        for by_scope in data.values_mut() {
            by_scope.retain(|_, metric| metric.timestep > 0);
            keep_nearest_scopes(by_scope, scopes);
            if let Some(host) = host {
                for metric in by_scope.values_mut() {
                    metric.series.retain(|series| series.hostname == host);
                }
            }
        }
        Ok(LoadedMetrics { data, ..LoadedMetrics::default() })
    }

    /// Returns the statistics of the named metrics (or all): the archived ones, or else those of the series so far.
    ///
    /// The principal must have got `job` from this service, since this call doesn't check that they may see it.
    pub fn job_statistics(
        &self,
        principal: &Principal,
        mut job: Job,
        names: &[impl AsRef<str>],
    ) -> Result<BTreeMap<String, JobStatistics>> {
        if job.monitoring_status != monitoring::ARCHIVED {
            let sub_cluster = self.clusters.sub_cluster_of_job(&job)?;
            let fetched = self.fetch_from_source(principal, &job, sub_cluster, names, &[MetricScope::Node])?;
            job.update_statistics(&fetched.data, sub_cluster);
        }
        self.fill_missing_statistics(&mut job);
        self.remove_hidden_metrics(principal, &mut job);
        job.statistics.retain(|name, _| is_requested(names, name));
        Ok(job.statistics)
    }

    /// Returns the named metrics (or all) of whole nodes of one cluster. Only staff may see them.
    pub fn node_metrics(
        &self,
        principal: &Principal,
        (cluster, hosts): (&str, &[String]),
        names: &[impl AsRef<str>],
        scopes: &[MetricScope],
        times: Range<i64>,
    ) -> Result<LoadedMetrics> {
        principal.require_staff()?;
        if times.start < 0 || times.end < times.start {
            return Err(ServiceError::invalid("from", "expected a time from 1970 on, and before \"to\""));
        }
        let cluster = self.clusters.get(cluster)?;

        let mut merged = LoadedMetrics::default();
        for sub_cluster in &cluster.sub_clusters {
            // Sources are asked for jobs, so each subcluster's hosts become a job that has them to itself.
            let resources = hosts
                .iter()
                .filter(|host| cluster.is_host_in_sub_cluster(host, &sub_cluster.name))
                .map(|host| JobResource { hostname: host.clone(), ..JobResource::default() });
            let job = Job {
                cluster: cluster.name.clone(),
                start_time: times.start,
                duration: times.end - times.start,
                num_acc: sub_cluster.topology.accelerators.len() as u32,
                resources: resources.collect(),
                ..Job::default()
            };
            let fetched = self.fetch_from_source(principal, &job, sub_cluster, names, or_node_scope(scopes))?;
            merge_metrics(&mut merged, fetched.into());
        }
        Ok(merged)
    }

    /// Asks the job's source for those of the named metrics that the principal may see.
    pub(crate) fn fetch_from_source(
        &self,
        principal: &Principal,
        job: &Job,
        sub_cluster: &SubCluster,
        names: &[impl AsRef<str>],
        scopes: &[MetricScope],
    ) -> Result<FetchedJobData> {
        let metrics: Vec<_> = sub_cluster
            .metric_config
            .iter()
            .filter(|metric| is_requested(names, &metric.name) && metric.is_visible_to(principal))
            .collect();
        let source = self.metric_source(&job.cluster, &sub_cluster.name)?;
        fetch_job_data(source, job, sub_cluster, &metrics, scopes)
    }
}

fn is_requested(names: &[impl AsRef<str>], name: &str) -> bool {
    names.is_empty() || names.iter().any(|requested| requested.as_ref() == name)
}

fn or_node_scope(scopes: &[MetricScope]) -> &[MetricScope] {
    if scopes.is_empty() { &[MetricScope::Node] } else { scopes }
}

/// Adds the series and errors of `more` to `merged`. A metric keeps the unit and timestep that it came with first.
fn merge_metrics(merged: &mut LoadedMetrics, mut more: LoadedMetrics) {
    merged.errors.append(&mut more.errors);
    for (name, scope, mut metric) in more.into_list() {
        let series = std::mem::take(&mut metric.series);
        let by_scope = merged.data.entry(name).or_default();
        by_scope.entry(scope).or_insert(metric).series.extend(series);
    }
}

/// Keeps only the archived scopes that are nearest to one of the requested scopes.
fn keep_nearest_scopes(archived: &mut BTreeMap<MetricScope, JobMetric>, requested: &[MetricScope]) {
    let kept: Vec<MetricScope> =
        requested.iter().filter_map(|&scope| nearest_archived_scope(archived, scope)).collect();
    archived.retain(|scope, _| kept.contains(scope));
}

/// Returns the archived scope that best answers a request, or `None` if the metric has no scope at all.
fn nearest_archived_scope(archived: &BTreeMap<MetricScope, JobMetric>, requested: MetricScope) -> Option<MetricScope> {
    let coarsest = *archived.keys().next_back()?;
    if requested == MetricScope::Node {
        return Some(coarsest);
    }
    // An accelerator's metric has no other scope below the node.
    if archived.contains_key(&MetricScope::Accelerator) {
        return Some(MetricScope::Accelerator);
    }
    if requested == MetricScope::Accelerator {
        return Some(coarsest);
    }
    let same_or_coarser = archived.keys().copied().find(|&scope| scope >= requested);
    Some(same_or_coarser.unwrap_or(coarsest))
}
