//! The JSON that the script draws. Its size doesn't grow with the number of nodes, or with time.

mod roofline;

use ccrt_jobs::{
    Job, JobMetric, JobSeries, JobState, LoadedMetrics, Result, Scope, SeriesStatistics, ServiceError, SubCluster, now,
    round, span_named,
};
use serde::Serialize;

use self::roofline::Roofline;
use crate::PageContext;
use crate::format::count;
use crate::thresholds::Thresholds;
use crate::visit::node_path;

/// For one line. A day of minutes fits.
const MAX_POINTS: usize = 1500;

/// More series are shown by their minimum, median and maximum.
const MAX_LINES: usize = 64;

/// In seconds, for plots that go on.
const SHORTEST_REFRESH: i64 = 5;

#[derive(Serialize)]
struct Plots {
    /// The time of each line's first value.
    start: i64,
    end: i64,
    /// After how many seconds there is more, if ever.
    refresh: Option<i64>,
    plots: Vec<Plot>,
    /// The metrics without a plot, each with why.
    missing: Vec<(String, String)>,
    roofline: Option<Roofline>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Plot {
    name: String,
    unit: String,
    /// What its lines are.
    about: String,
    /// What it lacks.
    warning: Option<String>,
    timestep: i64,
    thresholds: Option<Thresholds>,
    /// Whether its lines are a maximum, a median and a minimum.
    is_spread: bool,
    lines: Vec<(String, Vec<f64>)>,
    /// To the nodes that stand out: a text, and where it leads.
    links: Vec<(String, String)>,
}

/// What some plots are about.
struct Subject<'a> {
    sub_cluster: Option<&'a SubCluster>,
    job: Option<&'a Job>,
    /// How many nodes should have each metric.
    nodes: usize,
    /// Whether each node has a line of its own.
    has_all_lines: bool,
    node_link: &'a dyn Fn(&str) -> String,
}

fn noun(scope: Scope) -> &'static str {
    if scope == Scope::MemoryDomain { "memory domain" } else { scope.as_str() }
}

impl Subject<'_> {
    fn plots(
        &self,
        visit: &PageContext<'_>,
        mut metrics: LoadedMetrics,
        wanted: &[&str],
    ) -> (Vec<Plot>, Vec<(String, String)>) {
        let configured = self
            .sub_cluster
            .into_iter()
            .flat_map(|part| &part.metric_config)
            .filter(|metric| metric.is_visible_to(visit.viewer));
        let mut names: Vec<_> = configured
            .map(|metric| metric.name.clone())
            .filter(|name| wanted.is_empty() || wanted.contains(&&**name))
            .collect();
        names.extend(metrics.data.keys().filter(|name| !names.contains(name)).cloned().collect::<Vec<_>>());
        let mut plots = Vec::new();
        let mut missing = Vec::new();
        for name in names {
            let found = metrics.data.remove(&name).and_then(|mut scopes| scopes.pop_first());
            match found.filter(|(_, metric)| metric.series.iter().any(has_values)) {
                Some((scope, metric)) => plots.push(self.plot(name, scope, metric)),
                None => missing.push((name.clone(), metrics.faults.remove(&name).unwrap_or_default())),
            }
        }
        (plots, missing)
    }

    fn plot(&self, name: String, scope: Scope, mut metric: JobMetric) -> Plot {
        metric.series.retain(has_values);
        let series = metric.series.len();
        let stride = metric.length().div_ceil(MAX_POINTS).max(1);
        let is_spread = series > MAX_LINES || (self.nodes > 1 && series > 1 && !self.has_all_lines);
        let thin = |values: &[f64], pick: fn(SeriesStatistics) -> f64| {
            values
                .chunks(stride)
                .map(|chunk| SeriesStatistics::of(chunk).map_or(f64::NAN, |all| round(pick(all))))
                .collect()
        };
        let label = |one: &JobSeries| match &one.id {
            Some(id) if self.nodes > 1 => format!("{} {id}", one.hostname),
            Some(id) => format!("{} {id}", noun(scope)),
            None => one.hostname.clone(),
        };
        let lines = if is_spread {
            let spread = metric.spread();
            let lines = [
                ("max", thin(&spread.max, |all| all.max)),
                ("median", thin(&spread.median, |all| all.avg)),
                ("min", thin(&spread.min, |all| all.min)),
            ];
            lines.map(|(label, values)| (label.to_owned(), values)).into()
        } else {
            metric.series.iter().map(|one| (label(one), thin(&one.data, |all| all.avg))).collect()
        };
        let by_average = |a: &&JobSeries, b: &&JobSeries| a.statistics.avg.total_cmp(&b.statistics.avg);
        let extremes =
            [("lowest", metric.series.iter().min_by(by_average)), ("highest", metric.series.iter().max_by(by_average))];
        let extremes = extremes
            .into_iter()
            .filter_map(|(word, one)| Some((word, &one.filter(|_| self.nodes > 1 && series > 1)?.hostname)));
        let nodes = metric.series.chunk_by(|a, b| a.hostname == b.hostname).count();
        let configured = self.sub_cluster.and_then(|part| Some((part.metric(&name)?, part)));
        Plot {
            unit: metric.unit.to_string(),
            about: count(series, noun(scope)),
            warning: (nodes < self.nodes).then(|| format!("no data from {}", count(self.nodes - nodes, "node"))),
            timestep: metric.timestep * stride as i64,
            thresholds: configured.and_then(|(config, part)| Thresholds::of(config, part, scope, self.job)),
            links: extremes.map(|(word, host)| (format!("{word}: {host}"), (self.node_link)(host))).collect(),
            name,
            is_spread,
            lines,
        }
    }
}

fn has_values(series: &JobSeries) -> bool {
    series.data.iter().any(|value| !value.is_nan())
}

fn refresh(sub_cluster: Option<&SubCluster>) -> Option<i64> {
    sub_cluster?.metric_config.iter().map(|metric| metric.timestep.max(SHORTEST_REFRESH)).min()
}

/// Of a job: all its nodes, or the one that `host` names, at `scope`.
pub fn job(visit: &PageContext<'_>) -> Result<Vec<u8>> {
    let job = visit.service.job(visit.viewer, visit.job_id()?)?;
    let host = visit.get("host");
    let scope = visit.get("scope");
    let asked = if scope == "nodes" { Scope::Node } else { visit.parsed("scope")?.unwrap_or_default() };
    let hosts = Some(host).filter(|host| !host.is_empty());
    let metrics = visit.service.metrics_on(visit.viewer, job.id, hosts, &[""; 0], &[asked])?;
    let sub_cluster = visit.service.clusters.of_job(&job).ok();
    let page = format!("/monitoring/job/{}", job.id);
    let roofline = sub_cluster.filter(|_| asked == Scope::Node).and_then(|part| Roofline::of(&metrics, part));
    let node_link = |host: &str| visit.link_to(&page, &[("host", host), ("scope", "")]) + "#metrics";
    let nodes = if hosts.is_some() { 1 } else { job.resources.len() };
    let subject =
        Subject { sub_cluster, job: Some(&job), nodes, has_all_lines: scope == "nodes", node_link: &node_link };
    let (plots, missing) = subject.plots(visit, metrics, &[]);
    let refresh = refresh(sub_cluster).filter(|_| job.state == JobState::Running);
    Ok(serde_json::to_vec(&Plots { start: job.start_time, end: job.end_time(), refresh, plots, missing, roofline })?)
}

fn of_hosts(
    visit: &PageContext<'_>,
    hosts: &[String],
    sub_cluster: Option<&SubCluster>,
    names: &[&str],
    range: &str,
) -> Result<Vec<u8>> {
    let cluster = visit.argument(0);
    let end = now() + 1;
    let scope = visit.parsed("scope")?.unwrap_or_default();
    let start = end - span_named(Some(visit.get("range")).filter(|given| !given.is_empty()).unwrap_or(range))?;
    let metrics = visit.service.node_metrics(visit.viewer, (cluster, hosts), names, &[scope], start..end)?;
    let subject = Subject {
        sub_cluster,
        job: None,
        nodes: hosts.len(),
        has_all_lines: false,
        node_link: &|host| node_path(cluster, host),
    };
    let (plots, missing) = subject.plots(visit, metrics, names);
    Ok(serde_json::to_vec(&Plots { start, end, refresh: refresh(sub_cluster), plots, missing, roofline: None })?)
}

/// The range that shows a few hundred samples.
pub(crate) fn usual_range(sub_cluster: Option<&SubCluster>) -> &'static str {
    if refresh(sub_cluster).is_some_and(|step| step < 30) { "last15m" } else { "last6h" }
}

/// Of a node, over the `range` until now.
pub fn node(visit: &PageContext<'_>) -> Result<Vec<u8>> {
    let sub_cluster = visit.cluster()?.sub_cluster_of(visit.argument(1));
    of_hosts(visit, &[visit.argument(1).into()], sub_cluster, &[], usual_range(sub_cluster))
}

/// One `metric` across the nodes of a `subCluster`.
pub fn cluster(visit: &PageContext<'_>) -> Result<Vec<u8>> {
    let cluster = visit.cluster()?;
    let name = visit.get("subCluster");
    let sub_cluster =
        cluster.sub_cluster(name).ok_or_else(|| ServiceError::invalid("subCluster", "there is no such subcluster"))?;
    let mut hosts = visit.service.hosts(visit.viewer, &cluster.name)?;
    hosts.retain(|host| cluster.is_in(host, name));
    let range = if usual_range(Some(sub_cluster)) == "last15m" { "last15m" } else { "last1h" };
    of_hosts(visit, &hosts, Some(sub_cluster), &[visit.get("metric")], range)
}
