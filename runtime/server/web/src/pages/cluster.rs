//! Renders the list of clusters, and the page of one cluster with its nodes.
//!
//! A *subcluster* is a group of a cluster's nodes with the same hardware.

use ccrt_jobs::{Cluster, JobFilter, MonitoringHealth, Result, SchedulerState, TextField};
use maud::{Markup, html};

use super::heat_map::{NodeStatesByHost, heat_map, state_and_health};
use crate::context::PageContext;
use crate::format::{badge, count, hardware};
use crate::layout::empty_note;
use crate::links::{JOB_LIST_PATH, cluster_path, link};

/// The nodes of one cluster, with the scheduler's reports on them, from which the cluster's page draws its heat maps
/// and filters.
struct ClusterNodes {
    hosts: Vec<String>,
    states: NodeStatesByHost,
}

impl ClusterNodes {
    fn load(context: &PageContext<'_>, cluster: &str) -> Result<Self> {
        let reported = context.service.database.nodes(context.principal, Some(cluster))?;
        let states = reported.into_iter().map(|node| (node.hostname, node.state)).collect();
        Ok(Self { hosts: context.service.hosts(context.principal, cluster)?, states })
    }

    /// Returns the hosts whose scheduler state or health is called `state`. An empty name selects all.
    fn hosts_in_state(&self, state: &str) -> Vec<&String> {
        let mut hosts = Vec::new();
        for host in &self.hosts {
            if state.is_empty() || state_and_health(self.states.get(host)).contains(&state) {
                hosts.push(host);
            }
        }
        hosts
    }
}

/// Renders the list of all clusters.
pub fn clusters(context: &PageContext<'_>) -> Result<String> {
    context.principal.require_staff()?;
    let clusters = &context.service.clusters.0;
    let content = html! {
        h1 { "Clusters" }
        @if clusters.is_empty() {
            (empty_note("There are no clusters yet. “runtime archive import cluster.json” adds one."))
        }
        div.cards {
            @for cluster in clusters { (cluster_card(context, cluster)?) }
        }
    };
    Ok(context.render_page("Clusters", &content))
}

fn cluster_card(context: &PageContext<'_>, cluster: &Cluster) -> Result<Markup> {
    let nodes = context.service.hosts(context.principal, &cluster.name)?.len();
    Ok(html! {
        section.card {
            h2 { a href=(cluster_path(&cluster.name)) { (cluster.name) } }
            p { (count(nodes, "node")) ", " (running_jobs_link(context, &cluster.name)?) }
            dl {
                @for sub_cluster in &cluster.sub_clusters {
                    dt { (sub_cluster.name) }
                    dd { (hardware(sub_cluster)) }
                }
            }
        }
    })
}

/// Renders the number of a cluster's running jobs, as a link to their list.
fn running_jobs_link(context: &PageContext<'_>, cluster: &str) -> Result<Markup> {
    let filter = JobFilter::running().and_equals(TextField::Cluster, cluster);
    let no_limit = i64::MAX;
    let jobs = context.service.database.count_jobs(context.principal, &filter, no_limit)?;
    let target = link(JOB_LIST_PATH, [("cluster", cluster), ("state", "running")]);
    Ok(html! { a href=(target) { (count(jobs as usize, "running job")) } })
}

/// Renders one cluster, with a heat map for each subcluster.
///
/// The URL parameter `metric` chooses the colours, and `state` selects the nodes.
pub fn cluster(context: &PageContext<'_>) -> Result<String> {
    let cluster = context.cluster()?;
    let nodes = ClusterNodes::load(context, &cluster.name)?;
    let selected_hosts = nodes.hosts_in_state(context.parameter("state"));
    let first_metric = cluster.metric_config.first().map_or("", |metric| metric.name.as_str());
    let metric_name = context.optional_parameter("metric").unwrap_or(first_metric);

    let content = html! {
        div.heading {
            h1 {
                (cluster.name) " "
                small { (count(nodes.hosts.len(), "node")) ", " (running_jobs_link(context, &cluster.name)?) }
            }
            (colour_form(context, cluster))
        }
        (state_filters(context, &nodes))
        @if selected_hosts.is_empty() { (empty_note("There are no such nodes.")) }
        @for sub_cluster in &cluster.sub_clusters {
            @let members = selected_hosts.iter().copied().filter(|host| cluster.is_host_in_sub_cluster(host, &sub_cluster.name));
            @let hosts: Vec<String> = members.cloned().collect();
            @if !hosts.is_empty() {
                h2 { (sub_cluster.name) " " small { (count(hosts.len(), "node")) " · " (hardware(sub_cluster)) } }
                (heat_map(context, sub_cluster, &hosts, &nodes.states, metric_name))
            }
        }
    };
    Ok(context.render_page(&cluster.name, &content))
}

/// Renders the form that chooses what the heat maps' colours show.
fn colour_form(context: &PageContext<'_>, cluster: &Cluster) -> Markup {
    let metrics = cluster.metric_config.iter().map(|metric| (metric.name.as_str(), metric.name.as_str()));
    let choices = metrics.chain([("state", "the scheduler's state")]);
    html! {
        form.fields.inline {
            (context.hidden_parameters_except(&["metric"]))
            (context.menu("Colour by", "metric", choices))
            div.actions { button { "Show" } }
        }
    }
}

/// Renders the number of nodes in each scheduler state and each state of health.
fn state_filters(context: &PageContext<'_>, nodes: &ClusterNodes) -> Markup {
    if nodes.states.is_empty() {
        return html! { p.muted { "No scheduler has reported on these nodes yet." } };
    }
    html! {
        p.chips {
            span.muted { "Scheduler" }
            @for state in SchedulerState::ALL { (state_filter(context, nodes, state.as_str())) }
            span.muted { "Monitoring" }
            @for health in MonitoringHealth::ALL { (state_filter(context, nodes, health.as_str())) }
        }
    }
}

/// Renders a link that selects the nodes in `state`, or undoes that selection. A state without nodes has no link.
fn state_filter(context: &PageContext<'_>, nodes: &ClusterNodes, state: &str) -> Markup {
    let node_count = nodes.hosts_in_state(state).len();
    let is_selected = state == context.parameter("state");
    let target = context.link_with(&[("state", if is_selected { "" } else { state })]);
    html! {
        @if node_count > 0 {
            a.chip aria-current=[is_selected.then_some("true")] href=(target) { b { (node_count) } " " (badge(state)) }
        }
    }
}
