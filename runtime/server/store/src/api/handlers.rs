//! The handlers of the store's routes below `/api`.
//!
//! A *selector* is a path in the store's tree of series: a cluster, a host, and then levels within the host.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::response::IntoResponse;
use ccrt_network::{HttpError, JSON_CONTENT_TYPE, REFUSED_HEADER, Response, reply, reply_as};
use hyper::StatusCode;
use serde_json::{Value, json};

use super::dump::dump_tree;
use super::extractors::{AuthorizedBody, UrlParameters};
use super::state::StoreApiState;
use crate::memory::HostName;
use crate::{HealthRequest, MetricStore, NodeHealth, QueryTooLarge, StoreUnavailable, WriteBatch};

/// The most pairs of a node and a metric that one health check may name.
const MAX_HEALTH_CHECKS: usize = 4 << 20;

/// The number of bytes of a metric's name that count as one more check towards [`MAX_HEALTH_CHECKS`].
const NAME_BYTES_PER_CHECK: usize = 64;

/// A time of this size or more isn't in seconds. Taken as seconds, a time in milliseconds would free everything.
const IMPLAUSIBLE_SECONDS: i64 = 100_000_000_000;

impl From<StoreUnavailable> for HttpError {
    fn from(error: StoreUnavailable) -> Self {
        Self::unavailable(error)
    }
}

impl From<QueryTooLarge> for HttpError {
    fn from(error: QueryTooLarge) -> Self {
        Self::bad_request(error)
    }
}

/// Stores the lines in the body. If some are refused, the others are still stored.
pub(super) async fn write(
    State(state): State<Arc<StoreApiState>>,
    parameters: UrlParameters,
    AuthorizedBody(lines): AuthorizedBody,
) -> Result<axum::response::Response, HttpError> {
    let precision = match parameters.get("precision") {
        Some(text) => Some(text.parse().map_err(|error| HttpError::bad_request(format!("precision: {error}")))?),
        None => None,
    };
    let cluster = parameters.get("cluster").map(Arc::from);
    // The URL points into the connection's buffer, which hyper can reuse only when nothing else refers to it.
    drop(parameters);

    let outcome = state.store.write(WriteBatch { lines, precision, cluster }).await?;
    if outcome.refused == 0 {
        return Ok(reply_as(JSON_CONTENT_TYPE, StatusCode::OK, "").into_response());
    }

    // The words "partial write" tell InfluxDB's clients not to send the lines again, and the header tells our sink.
    let mut response = HttpError::bad_request(format!("partial write: {}", outcome.explanation)).into_response();
    response.headers_mut().insert(REFUSED_HEADER, outcome.refused.into());
    Ok(response)
}

/// Frees the samples before the time `to`, of the selectors in the body.
pub(super) async fn free(
    State(state): State<Arc<StoreApiState>>,
    parameters: UrlParameters,
    body: AuthorizedBody,
) -> Result<Response, HttpError> {
    let time = match parameters.get("to").map(|text| text.parse::<i64>()) {
        Some(Ok(time)) if time < IMPLAUSIBLE_SECONDS => time,
        _ => return Err(HttpError::bad_request("the parameter \"to\" must give a time, in seconds since 1970")),
    };
    let freed_buffers = state.store.free(body.parse_json()?, time).await?;
    Ok(reply(StatusCode::OK, format!("buffers freed: {freed_buffers}\n")))
}

/// Answers the queries in the body.
pub(super) async fn query(
    State(state): State<Arc<StoreApiState>>,
    body: AuthorizedBody,
) -> Result<Response, HttpError> {
    state.read_as_json(move |store| Ok(store.query(&body.parse_json()?)?)).await
}

/// Returns the store's status.
pub(super) async fn status(State(state): State<Arc<StoreApiState>>, _: AuthorizedBody) -> Result<Response, HttpError> {
    state.read_as_json(|store| Ok(store.status())).await
}

/// Returns the chunks of the series below the parameter `selector`.
pub(super) async fn debug(
    State(state): State<Arc<StoreApiState>>,
    parameters: UrlParameters,
    _: AuthorizedBody,
) -> Result<Response, HttpError> {
    let selector = parameters.selector();
    let read = move |store: &MetricStore| {
        dump_tree(store, &selector)?.ok_or_else(|| HttpError::bad_request(format!("not found: {}", selector.join(":"))))
    };
    state.read_as_json(read).await
}

/// Returns the health of the nodes that the body names.
///
/// Without a body, `?selector=CLUSTER:HOST` asks about all the metrics that this host has.
pub(super) async fn health_check(
    State(state): State<Arc<StoreApiState>>,
    parameters: UrlParameters,
    body: AuthorizedBody,
) -> Result<Response, HttpError> {
    let selector = parameters.selector();
    let read = move |store: &MetricStore| {
        let request = match &selector[..] {
            [cluster, host] if body.0.is_empty() => health_request_for_host(store, cluster, host),
            _ => body.parse_json()?,
        };
        health_by_node(store, &request)
    };
    state.read_as_json(read).await
}

/// Returns a request for the health of each configured metric that the host has a series of.
fn health_request_for_host(store: &MetricStore, cluster: &str, host_name: &str) -> HealthRequest {
    let mut metric_names = Vec::new();
    if let Ok(name) = HostName::new(cluster, host_name)
        && let Some(host) = store.state.tree.find(&name)
    {
        for metric in store.state.options.metrics.keys() {
            if host.read().series_of(metric).next().is_some() {
                metric_names.push(metric.clone());
            }
        }
    }
    HealthRequest { cluster: cluster.into(), nodes: vec![host_name.into()], metric_names }
}

/// Checks the nodes' health, unless the request is too large.
fn health_by_node(store: &MetricStore, request: &HealthRequest) -> Result<BTreeMap<String, Value>, HttpError> {
    let checks_per_node: usize = request.metric_names.iter().map(|name| 1 + name.len() / NAME_BYTES_PER_CHECK).sum();
    if request.nodes.len().saturating_mul(checks_per_node) > MAX_HEALTH_CHECKS {
        return Err(HttpError::bad_request("this names too many nodes and metrics; ask for less at a time"));
    }
    Ok(store.health(request).into_iter().map(|(node, health)| (node, health_to_json(health))).collect())
}

/// Returns a node's health in cc-metric-store's form, in which the lists of metrics are JSON inside a string.
fn health_to_json(health: NodeHealth) -> Value {
    let metric_lists = if health.is_known {
        json!({"degraded": health.degraded, "missing": health.missing}).to_string()
    } else {
        String::new()
    };
    json!({"State": health.state, "HealthMetrics": metric_lists})
}
