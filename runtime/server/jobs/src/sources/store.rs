//! A metric store: the one in this process, or one with cc-metric-store's API.

use std::collections::BTreeMap;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::Credentials;
use ccrt_store::{HealthRequest, HealthState, MetricQuery, MetricStore, QueryReply, QueryRequest};
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use super::remote::Remote;
use super::{Checkup, Fault, Fetched, Selection, Source};
use crate::{Health, SubCluster};

pub(crate) struct Embedded(pub(crate) Arc<MetricStore>);

pub(super) struct External(Remote);

#[derive(Default, Deserialize)]
#[serde(default)]
struct Answer {
    error: Option<String>,
    from: i64,
    resolution: i64,
    data: Option<Vec<Option<f64>>>,
}

/// Each want is one query with one answer, so an unknown id can't shift the others.
fn queries(selection: &Selection<'_>) -> Vec<MetricQuery> {
    let query = |want: &super::Want| MetricQuery {
        metric: selection.metric.name.clone(),
        host: want.host.clone(),
        type_name: selection.part_type().map(String::from),
        type_ids: want.parts.clone(),
        aggregate: true,
        ..MetricQuery::default()
    };
    selection.wants.iter().map(query).collect()
}

fn gather(
    selection: &Selection<'_>,
    answers: impl Iterator<Item = Option<Answer>>,
    unreadable: Vec<String>,
) -> Result<Fetched, Fault> {
    let mut fetched = Fetched { unreadable, ..Fetched::default() };
    let mut reason = None;
    for Answer { error, from, resolution, data } in answers.map(Option::unwrap_or_default) {
        let step = if resolution > 0 { resolution } else { selection.metric.timestep };
        let times = std::iter::successors(Some(from), |time| time.checked_add(step));
        fetched
            .series
            .push(times.zip(data.into_iter().flatten()).filter_map(|(time, value)| Some((time, value?))).collect());
        fetched.step = fetched.step.max(resolution);
        reason = reason.or(error);
    }
    match reason.filter(|_| fetched.unreadable.is_empty() && fetched.series.iter().all(Vec::is_empty)) {
        Some(reason) => Err(Fault::Refused(reason)),
        None => Ok(fetched),
    }
}

fn metric_names(sub_cluster: &SubCluster) -> Vec<String> {
    sub_cluster.metric_config.iter().map(|metric| metric.name.clone()).collect()
}

impl Embedded {
    pub(crate) fn hosts(&self, cluster: &str, sub_cluster: &SubCluster) -> Vec<String> {
        let now = crate::now();
        let for_all_nodes = metric_names(sub_cluster).into_iter().take(1).collect();
        let reply = self.0.query(&QueryRequest {
            for_all_nodes,
            with_data: false,
            ..QueryRequest::new(cluster, now - 1..now, Vec::new())
        });
        reply.unwrap_or_default().queries.into_iter().map(|query| query.host).collect()
    }
}

impl Source for Embedded {
    fn fetch(&self, selection: &Selection<'_>) -> Result<Fetched, Fault> {
        let request = QueryRequest::new(selection.cluster, selection.times.clone(), queries(selection));
        let reply = self.0.query(&QueryRequest { with_stats: false, with_padding: false, ..request });
        let QueryReply { results, unreadable, .. } = reply.map_err(|excess| Fault::Refused(excess.to_string()))?;
        let answers = results.into_iter().map(|mut answers| {
            let ccrt_store::QueryResult { error, from, resolution, data, .. } = answers.pop()?;
            let data = Some(data.into_iter().map(|value| Some(value).filter(|value| !value.is_nan())).collect());
            Some(Answer { error, from, resolution, data })
        });
        gather(selection, answers, unreadable)
    }

    fn health(&self, cluster: &str, sub_cluster: &SubCluster, hosts: &[String]) -> Result<Checkup, Fault> {
        let request =
            HealthRequest { cluster: cluster.into(), nodes: hosts.into(), metric_names: metric_names(sub_cluster) };
        let judged = self.0.health(&request).into_iter().map(|(host, node)| {
            let health = match node.state {
                HealthState::Full => Health::Full,
                HealthState::Partial => Health::Partial,
                HealthState::Failed => Health::Failed,
            };
            (host, (health, json!({"degraded": node.degraded, "missing": node.missing}).to_string()))
        });
        Ok(judged.collect())
    }
}

impl External {
    pub(super) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let credentials = Credentials::read(options, "token")?;
        Remote::read(options, credentials).map(Self)
    }
}

impl Source for External {
    fn fetch(&self, selection: &Selection<'_>) -> Result<Fetched, Fault> {
        #[derive(Deserialize)]
        struct Reply {
            results: Vec<Option<Vec<Answer>>>,
            #[serde(default)]
            unreadable: Vec<String>,
        }
        let Selection { cluster, times, .. } = selection;
        let request = json!({
            "cluster": cluster, "from": times.start, "to": times.end, "queries": queries(selection),
            "with-stats": false, "with-data": true, "with-padding": false,
        });
        let Reply { results, unreadable } =
            self.0.call(Method::GET, "api/query/", "application/json", request.to_string())?;
        if results.len() != selection.wants.len() {
            return Err(Fault::Failed("the store hasn't answered each query".into()));
        }
        gather(selection, results.into_iter().map(|answers| answers?.pop()), unreadable)
    }

    fn health(&self, cluster: &str, sub_cluster: &SubCluster, hosts: &[String]) -> Result<Checkup, Fault> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Verdict {
            state: Health,
            health_metrics: String,
        }
        let request = json!({"cluster": cluster, "nodes": hosts, "metric-names": metric_names(sub_cluster)});
        let all: BTreeMap<String, Verdict> =
            self.0.call(Method::GET, "api/healthcheck/", "application/json", request.to_string())?;
        Ok(all.into_iter().map(|(host, verdict)| (host, (verdict.state, verdict.health_metrics))).collect())
    }
}
