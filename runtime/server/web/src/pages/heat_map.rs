//! Renders a subcluster's nodes as a grid, coloured by a metric or by the scheduler's state.
//!
//! A *subcluster* is a group of a cluster's nodes with the same hardware.

use std::collections::HashMap;

use ccrt_jobs::{MetricConfig, NodeStateRecord, Result, SchedulerState, ServiceError, SubCluster, now};
use maud::{Markup, html};

use crate::context::PageContext;
use crate::format::number;
use crate::layout::{error_note, plot_container};
use crate::links::{cluster_path, link, node_path};

/// The number of shades from zero to the top of the scale.
const SHADES: usize = 5;

/// The greatest age of a node's latest value, in timesteps.
const RECENT_STEPS: i64 = 5;

/// With more nodes than this, the cells are too small to show their names.
const MAX_NAMED_CELLS: usize = 120;

/// The latest report of each node that a scheduler has reported on, by host name.
pub(super) type NodeStatesByHost = HashMap<String, NodeStateRecord>;

/// The values of one metric that decide the colours of a heat map.
struct HeatMapValues<'a> {
    metric: &'a MetricConfig,
    /// The latest value of each node that has a recent one, by host name.
    by_host: HashMap<String, f64>,
    /// The top of the scale: the metric's peak, or else the largest value.
    scale_top: f64,
}

impl<'a> HeatMapValues<'a> {
    fn new(metric: &'a MetricConfig, by_host: HashMap<String, f64>) -> Self {
        // The tiny lower bound avoids a division by zero.
        let scale_top = if metric.peak > 0.0 { metric.peak } else { by_host.values().copied().fold(1e-9, f64::max) };
        Self { metric, by_host, scale_top }
    }

    fn shade_of(&self, value: f64) -> usize {
        ((value / self.scale_top * SHADES as f64) as usize).min(SHADES - 1)
    }

    /// Returns the least value that has this shade.
    fn start_of_shade(&self, shade: usize) -> f64 {
        self.scale_top * shade as f64 / SHADES as f64
    }
}

/// Returns the names of a node's scheduler state and of its health. Without a report, the health is empty.
pub(super) fn state_and_health(record: Option<&NodeStateRecord>) -> [&'static str; 2] {
    match record {
        Some(record) => [record.scheduler.as_str(), record.health.as_str()],
        None => ["unknown", ""],
    }
}

/// Renders the heat map of `hosts`, beside a plot of the metric.
///
/// If the subcluster has no metric called `metric_name`, the colours show the scheduler's state.
pub(super) fn heat_map(
    context: &PageContext<'_>,
    sub_cluster: &SubCluster,
    hosts: &[String],
    states: &NodeStatesByHost,
    metric_name: &str,
) -> Markup {
    let cluster = context.path_parameter(0);
    let mut failure = None;
    let mut values = None;
    if let Some(metric) = sub_cluster.metric(metric_name) {
        let by_host = match latest_values(context, cluster, hosts, metric) {
            Ok(by_host) => by_host,
            Err(error) => {
                failure = Some(error.to_string());
                HashMap::new()
            }
        };
        values = Some(HeatMapValues::new(metric, by_host));
    }

    let plots_path = format!("{}/plots", cluster_path(cluster));
    let plots_url = link(&plots_path, [("subCluster", sub_cluster.name.as_str()), ("metric", metric_name)]);
    html! {
        @if let Some(error) = &failure { (error_note(error)) }
        div.columns {
            div.card {
                div.heatmap.dense[hosts.len() > MAX_NAMED_CELLS] {
                    @for host in hosts { (cell(cluster, host, states.get(host), values.as_ref())) }
                }
                (legend(values.as_ref()))
            }
            @if values.is_some() && failure.is_none() { (plot_container(&plots_url)) }
        }
    }
}

/// Returns the latest value of each of `hosts` that has a recent one.
fn latest_values(
    context: &PageContext<'_>,
    cluster: &str,
    hosts: &[String],
    metric: &MetricConfig,
) -> Result<HashMap<String, f64>> {
    let times = now() - RECENT_STEPS * metric.timestep..now() + 1;
    let mut loaded = context.service.node_metrics(context.principal, (cluster, hosts), &[&metric.name], &[], times)?;
    if let Some((_, fault)) = loaded.errors.pop_first() {
        return Err(ServiceError::unavailable(fault));
    }

    let mut values = HashMap::new();
    for series in loaded.into_list().flat_map(|(.., metric)| metric.series) {
        if let Some(latest) = series.data.into_iter().rfind(|value| !value.is_nan()) {
            values.insert(series.hostname, latest);
        }
    }
    Ok(values)
}

/// Renders one node as a coloured link to its page. Without `values`, the colour shows the scheduler's state.
fn cell(cluster: &str, host: &str, record: Option<&NodeStateRecord>, values: Option<&HeatMapValues<'_>>) -> Markup {
    let [state, health] = state_and_health(record);
    let mut tooltip = format!("{host}: {state}");
    let mut class = state.to_owned();
    if let Some(values) = values {
        if let Some(&value) = values.by_host.get(host) {
            class = format!("heat{}", values.shade_of(value));
            tooltip.push_str(&format!(", {} {}", number(value), values.metric.unit));
        } else {
            class = "blank".into();
            tooltip.push_str(", no data");
        }
    }

    let is_down = state == "down";
    let lacks_metrics = matches!(health, "partial" | "failed");
    if lacks_metrics && !is_down {
        tooltip.push_str(&format!(", monitoring {health}"));
    }
    html! { a.(class).ailing[is_down || lacks_metrics] href=(node_path(cluster, host)) title=(tooltip) { (host) } }
}

/// Renders the meaning of each colour.
fn legend(values: Option<&HeatMapValues<'_>>) -> Markup {
    html! {
        p.key {
            @if let Some(values) = values {
                @for shade in 0..SHADES {
                    span {
                        i.{ "heat" (shade) } {}
                        (number(values.start_of_shade(shade))) "+"
                        @if shade + 1 == SHADES { " " (values.metric.unit) }
                    }
                }
                span { i.blank {} "no data" }
            } @else {
                @for state in SchedulerState::ALL { span { i.(state.as_str()) {} (state) } }
            }
            span { i.ailing {} "down, or lacks metrics" }
        }
    }
}
