//! The clusters, and each one's nodes as a heat map.

use std::collections::HashMap;

use ccrt_jobs::{
    Health, JobFilter, MetricConfig, NodeStateRecord, Result, SchedulerState, ServiceError, SubCluster, TextField, now,
};
use maud::{Markup, html};

use super::jobs::PATH;
use crate::PageContext;
use crate::format::{badge, count, number};
use crate::layout::{empty, plots};
use crate::visit::{cluster_path, link, node_path};

/// The shades between zero and a metric's peak.
const SHADES: usize = 5;

/// A node's latest value is from this many timesteps ago at most.
const RECENT_STEPS: i64 = 5;

pub(super) fn hardware(part: &SubCluster) -> String {
    let cores = part.topology.core.len().max(part.sockets_per_node as usize * part.cores_per_socket as usize);
    let sizes = [(cores, "core"), (part.topology.accelerators.len(), "accelerator")];
    let sizes = sizes.into_iter().filter(|size| size.0 > 0).map(|(number, thing)| count(number, thing));
    [part.processor_type.trim().to_owned()]
        .into_iter()
        .filter(|text| !text.is_empty())
        .chain(sizes)
        .collect::<Vec<_>>()
        .join(", ")
}

fn running_jobs(visit: &PageContext<'_>, cluster: &str) -> Result<Markup> {
    let jobs = visit.service.database.count_jobs(
        visit.viewer,
        &JobFilter::running().with(TextField::Cluster, cluster),
        i64::MAX,
    )?;
    Ok(
        html! { a href=(link(PATH, [("cluster", cluster), ("state", "running")])) { (count(jobs as usize, "running job")) } },
    )
}

/// All clusters.
pub fn clusters(visit: &PageContext<'_>) -> Result<String> {
    visit.viewer.require_staff()?;
    let content = html! {
        h1 { "Clusters" }
        @if visit.service.clusters.0.is_empty() { (empty("There are no clusters yet. “runtime archive import cluster.json” adds one.")) }
        div.cards {
            @for cluster in &visit.service.clusters.0 {
                section.card {
                    h2 { a href=(cluster_path(&cluster.name)) { (cluster.name) } }
                    p { (count(visit.service.hosts(visit.viewer, &cluster.name)?.len(), "node")) ", " (running_jobs(visit, &cluster.name)?) }
                    dl { @for part in &cluster.sub_clusters { dt { (part.name) } dd { (hardware(part)) } } }
                }
            }
        }
    };
    Ok(visit.page("Clusters", &content))
}

/// The scheduler's state of a node, and its health.
fn words(state: Option<&NodeStateRecord>) -> [&'static str; 2] {
    state.map_or(["unknown", ""], |state| [state.scheduler.as_str(), state.health.as_str()])
}

fn latest_values(visit: &PageContext<'_>, hosts: &[String], metric: &MetricConfig) -> Result<HashMap<String, f64>> {
    let times = now() - RECENT_STEPS * metric.timestep..now() + 1;
    let mut found =
        visit.service.node_metrics(visit.viewer, (visit.argument(0), hosts), &[&metric.name], &[], times)?;
    found.faults.pop_first().map_or(Ok(()), |(_, fault)| Err(ServiceError::unavailable(fault)))?;
    let series = found.into_list().flat_map(|(.., metric)| metric.series);
    Ok(series.filter_map(|one| Some((one.hostname, one.data.into_iter().rfind(|value| !value.is_nan())?))).collect())
}

fn heat_map(
    visit: &PageContext<'_>,
    part: &SubCluster,
    hosts: &[String],
    states: &HashMap<String, NodeStateRecord>,
    name: &str,
) -> Markup {
    let cluster = visit.argument(0);
    let metric = part.metric(name);
    let values = metric.map(|metric| latest_values(visit, hosts, metric)).transpose();
    let failure = values.clone().err();
    let values = values.ok().flatten().unwrap_or_default();
    let top = metric
        .map(|metric| metric.peak)
        .filter(|&peak| peak > 0.0)
        .unwrap_or_else(|| values.values().copied().fold(1e-9, f64::max));
    let cell = |host: &String| {
        let [state, health] = words(states.get(host));
        let (shade, reading) = match (metric, values.get(host)) {
            (Some(metric), Some(value)) => (
                format!("heat{}", ((value / top * SHADES as f64) as usize).min(SHADES - 1)),
                format!(", {} {}", number(*value), metric.unit),
            ),
            (Some(_), None) => ("blank".into(), ", no data".into()),
            (None, _) => (state.into(), String::new()),
        };
        let is_ailing = state == "down" || ["partial", "failed"].contains(&health);
        let label = format!(
            "{host}: {state}{reading}{}",
            if is_ailing && state != "down" { format!(", monitoring {health}") } else { String::new() }
        );
        html! { a.(shade).ailing[is_ailing] href=(node_path(cluster, host)) title=(label) { (host) } }
    };
    html! {
        @if let Some(error) = &failure { p.note.bad role="alert" { (error) } }
        div.columns {
            div.card {
                div.heatmap.dense[hosts.len() > 120] { @for host in hosts { (cell(host)) } }
                p.key {
                    @if let Some(metric) = metric {
                        @for shade in 0..SHADES { span { i.{ "heat" (shade) } {} (number(top * shade as f64 / SHADES as f64)) "+" @if shade + 1 == SHADES { " " (metric.unit) } } }
                        span { i.blank {} "no data" }
                    } @else {
                        @for state in SchedulerState::ALL { span { i.(state.as_str()) {} (state) } }
                    }
                    span { i.ailing {} "down, or lacks metrics" }
                }
            }
            @if metric.is_some() && failure.is_none() {
                (plots(&link(&format!("{}/plots", cluster_path(cluster)), [("subCluster", &*part.name), ("metric", name)])))
            }
        }
    }
}

/// One cluster's nodes.
pub fn cluster(visit: &PageContext<'_>) -> Result<String> {
    let cluster = visit.cluster()?;
    let PageContext { service, viewer, .. } = visit;
    let states: HashMap<_, _> = service
        .database
        .nodes(viewer, Some(&cluster.name))?
        .into_iter()
        .map(|node| (node.hostname, node.state))
        .collect();
    let all = service.hosts(viewer, &cluster.name)?;
    let wanted = visit.get("state");
    let having = |word: &str| {
        all.iter().filter(|host| word.is_empty() || words(states.get(*host)).contains(&word)).collect::<Vec<_>>()
    };
    let names = || cluster.metric_config.iter().map(|metric| &*metric.name);
    let name = Some(visit.get("metric")).filter(|name| !name.is_empty()).or(names().next()).unwrap_or_default();
    let chips = |words: &mut dyn Iterator<Item = &'static str>| {
        html! {
            @for (word, nodes) in words.map(|word| (word, having(word).len())).filter(|one| one.1 > 0) {
                a.chip aria-current=[(word == wanted).then_some("true")] href=(visit.link_with(&[("state", if word == wanted { "" } else { word })])) { b { (nodes) } " " (badge(word)) }
            }
        }
    };
    let content = html! {
        div.heading {
            h1 { (cluster.name) " " small { (count(all.len(), "node")) ", " (running_jobs(visit, &cluster.name)?) } }
            form.fields.inline {
                (visit.kept_fields(&["metric"]))
                (visit.menu("Colour by", "metric", names().map(|name| (name, name)).chain([("state", "the scheduler's state")])))
                div.actions { button { "Show" } }
            }
        }
        @if states.is_empty() { p.muted { "No scheduler has reported on these nodes yet." } } @else {
            p.chips { span.muted { "Scheduler" } (chips(&mut SchedulerState::ALL.iter().map(|state| state.as_str()))) span.muted { "Monitoring" } (chips(&mut Health::ALL.iter().map(|health| health.as_str()))) }
        }
        @if having(wanted).is_empty() { (empty("There are no such nodes.")) }
        @for part in &cluster.sub_clusters {
            @let hosts: Vec<_> = having(wanted).into_iter().filter(|host| cluster.is_in(host, &part.name)).cloned().collect();
            @if !hosts.is_empty() {
                h2 { (part.name) " " small { (count(hosts.len(), "node")) " · " (hardware(part)) } }
                (heat_map(visit, part, &hosts, &states, name))
            }
        }
    };
    Ok(visit.page(&cluster.name, &content))
}
