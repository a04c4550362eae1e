//! Writes the JSON from which the script draws plots. Its size grows neither with the nodes nor with time.
//!
//! A *scope* is the piece of a node that each series is about, such as a socket or a core. A *subcluster* is a
//! group of a cluster's nodes with the same hardware.

mod metric_plot;
mod roofline;

use ccrt_jobs::{JobState, MetricScope, Result, ServiceError, SubCluster, named_span_seconds, now};
use serde::Serialize;

use self::metric_plot::{MetricPlotBuilder, PagePlotData};
use self::roofline::RooflinePlot;
use crate::context::PageContext;
use crate::links::{job_path, node_path};

/// The shortest time after which the script fetches live plots again.
const SHORTEST_REFRESH_SECONDS: i64 = 5;

/// A subcluster with a timestep below this gets a short time range by default.
const FINE_TIMESTEP_SECONDS: i64 = 30;

/// The reply with all plots of one page. `static/plots.js` reads it.
#[derive(Serialize)]
struct PlotsReply {
    /// The Unix time of each line's first value.
    start: i64,
    /// The Unix time at which the time axis ends.
    end: i64,
    /// The seconds after which the script should fetch more values. `None` means that there will be no more.
    refresh: Option<i64>,
    #[serde(flatten)]
    metrics: PagePlotData,
    /// The roofline plot. It is `None` except for a job at the scope `node` whose metrics give a point.
    roofline: Option<RooflinePlot>,
}

/// Returns the plots of a job, for all its nodes or for the URL parameter `host`, at the parameter `scope`.
///
/// The scope `nodes` is the scope `node` with a line for each node, instead of their spread.
pub fn job(context: &PageContext<'_>) -> Result<Vec<u8>> {
    let job = context.service.job(context.principal, context.job_id()?)?;
    let host = context.optional_parameter("host");
    let wants_line_per_node = context.parameter("scope") == "nodes";
    let scope =
        if wants_line_per_node { MetricScope::Node } else { context.parsed_parameter("scope")?.unwrap_or_default() };
    let all_metrics: &[&str] = &[];
    let metrics = context.service.job_metrics_on_host(context.principal, job.id, host, all_metrics, &[scope])?;
    let sub_cluster = context.service.clusters.sub_cluster_of_job(&job).ok();

    let roofline = match sub_cluster {
        Some(sub_cluster) if scope == MetricScope::Node => RooflinePlot::new(&metrics, sub_cluster),
        _ => None,
    };
    let builder = MetricPlotBuilder {
        principal: context.principal,
        sub_cluster,
        job: Some(&job),
        node_count: if host.is_some() { 1 } else { job.resources.len() },
        wants_line_per_node,
        node_link: &|host| context.link_to(&job_path(job.id), &[("host", host), ("scope", "")]) + "#metrics",
    };
    let reply = PlotsReply {
        start: job.start_time,
        end: job.end_time(),
        refresh: if job.state == JobState::Running { refresh_seconds(sub_cluster) } else { None },
        metrics: builder.build(metrics, all_metrics),
        roofline,
    };
    Ok(serde_json::to_vec(&reply)?)
}

/// Returns the plots of one node, over the URL parameter `range` until now.
pub fn node(context: &PageContext<'_>) -> Result<Vec<u8>> {
    let host = context.path_parameter(1);
    let sub_cluster = context.cluster()?.sub_cluster_of_host(host);
    plots_of_hosts(context, &[host.into()], sub_cluster, &[], default_node_range(sub_cluster))
}

/// Returns the plot of the URL parameter `metric` across the nodes of the parameter `subCluster`.
pub fn cluster(context: &PageContext<'_>) -> Result<Vec<u8>> {
    let cluster = context.cluster()?;
    let sub_cluster_name = context.parameter("subCluster");
    let Some(sub_cluster) = cluster.sub_cluster(sub_cluster_name) else {
        return Err(ServiceError::invalid("subCluster", "there is no such subcluster"));
    };

    let mut hosts = context.service.hosts(context.principal, &cluster.name)?;
    hosts.retain(|host| cluster.is_host_in_sub_cluster(host, sub_cluster_name));
    let default_range = if has_fine_timestep(Some(sub_cluster)) { "last15m" } else { "last1h" };
    plots_of_hosts(context, &hosts, Some(sub_cluster), &[context.parameter("metric")], default_range)
}

/// Returns the plots of `hosts` in the path's cluster, up to now. Empty `metric_names` stand for all metrics.
fn plots_of_hosts(
    context: &PageContext<'_>,
    hosts: &[String],
    sub_cluster: Option<&SubCluster>,
    metric_names: &[&str],
    default_range: &str,
) -> Result<Vec<u8>> {
    let cluster = context.path_parameter(0);
    let end = now() + 1;
    let scope = context.parsed_parameter("scope")?.unwrap_or_default();
    let start = end - named_span_seconds(context.optional_parameter("range").unwrap_or(default_range))?;
    let metrics =
        context.service.node_metrics(context.principal, (cluster, hosts), metric_names, &[scope], start..end)?;

    let builder = MetricPlotBuilder {
        principal: context.principal,
        sub_cluster,
        job: None,
        node_count: hosts.len(),
        wants_line_per_node: false,
        node_link: &|host| node_path(cluster, host),
    };
    let metrics = builder.build(metrics, metric_names);
    Ok(serde_json::to_vec(&PlotsReply { start, end, refresh: refresh_seconds(sub_cluster), metrics, roofline: None })?)
}

/// Returns the name of the time range in which a node has a few hundred samples of a metric.
pub(crate) fn default_node_range(sub_cluster: Option<&SubCluster>) -> &'static str {
    if has_fine_timestep(sub_cluster) { "last15m" } else { "last6h" }
}

fn has_fine_timestep(sub_cluster: Option<&SubCluster>) -> bool {
    refresh_seconds(sub_cluster).is_some_and(|seconds| seconds < FINE_TIMESTEP_SECONDS)
}

/// Returns the time between two fetches of live plots. It follows the shortest timestep, and is `None` without one.
fn refresh_seconds(sub_cluster: Option<&SubCluster>) -> Option<i64> {
    let shortest_timestep = sub_cluster?.metric_config.iter().map(|metric| metric.timestep).min()?;
    Some(shortest_timestep.max(SHORTEST_REFRESH_SECONDS))
}
