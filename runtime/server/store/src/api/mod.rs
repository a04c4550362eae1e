//! The HTTP routes.

mod access;
mod dump;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use ccrt_network::{BodyBudget, ContentEncoding, Handler, Request, Response, reply, reply_as};
use hyper::header::{ALLOW, HeaderValue, WWW_AUTHENTICATE};
use hyper::{Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::sync::Semaphore;

use self::access::Gate;
pub use self::access::StoreAccess;
use crate::memory::HostName;
use crate::{HealthRequest, MetricStore, NodeHealth, QueryTooLarge, StoreUnavailable, WriteBatch};

const JSON: &str = "application/json";

/// The pairs of a node and a metric that one health check may name.
const MAX_HEALTH_CHECKS: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Query,
    Write,
    Free,
    Debug,
    Health,
    Status,
}

/// A status and its reason.
struct Refusal(StatusCode, String);

fn bad_request(reason: impl ToString) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, reason.to_string())
}

impl From<StoreUnavailable> for Refusal {
    fn from(failure: StoreUnavailable) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, failure.to_string())
    }
}

impl From<QueryTooLarge> for Refusal {
    fn from(excess: QueryTooLarge) -> Self {
        bad_request(excess)
    }
}

impl From<Refusal> for Response {
    fn from(Refusal(status, reason): Refusal) -> Self {
        let mut response =
            reply_as(JSON, status, format!("{}\n", json!({"status": status.canonical_reason(), "error": reason})));
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

/// Answers the requests for one store.
pub struct StoreApi {
    store: Arc<MetricStore>,
    gate: Gate,
    bodies: BodyBudget,
    has_manual: bool,
    /// Reads run on threads of their own, and so many at a time.
    readers: Arc<Semaphore>,
}

impl Handler for StoreApi {
    async fn handle(&self, request: &mut Request) -> Response {
        self.route(request).await.unwrap_or_else(Response::from)
    }
}

impl StoreApi {
    /// With `has_manual`, it serves its OpenAPI document and a page for it below `/swagger/`.
    pub fn new(store: Arc<MetricStore>, access: StoreAccess, bodies: BodyBudget, has_manual: bool) -> Self {
        let readers = Semaphore::new(std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 16)).into();
        Self { store, gate: Gate::new(access), bodies, has_manual, readers }
    }

    async fn route(&self, request: &mut Request) -> Result<Response, Refusal> {
        let path = request.uri().path();
        let route = match path.strip_suffix('/').unwrap_or(path) {
            "/api/query" => Route::Query,
            "/api/write" => Route::Write,
            "/api/free" => Route::Free,
            "/api/debug" => Route::Debug,
            "/api/healthcheck" => Route::Health,
            "/api/status" => Route::Status,
            "/swagger" | "/swagger/index.html" if self.has_manual => {
                return Ok(reply_as("text/html; charset=utf-8", StatusCode::OK, include_str!("manual.html")));
            }
            "/swagger/doc.json" if self.has_manual => {
                return Ok(reply_as(JSON, StatusCode::OK, include_str!("openapi.json")));
            }
            _ => return Err(Refusal(StatusCode::NOT_FOUND, "the routes are below /api/".into())),
        };
        let only_reads = ![Route::Write, Route::Free].contains(&route);
        if request.method() != Method::POST && !(only_reads && request.method() == Method::GET) {
            let allowed = if only_reads { "GET, POST" } else { "POST" };
            let mut response = Response::from(Refusal(StatusCode::METHOD_NOT_ALLOWED, format!("use {allowed}")));
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            return Ok(response);
        }
        self.gate.admit(request.headers()).map_err(|reason| Refusal(StatusCode::UNAUTHORIZED, reason))?;
        let parameters = Parameters::of(request);
        let body = self
            .bodies
            .read_or_refuse(request, ContentEncoding::Identity)
            .await
            .map_err(|(status, why)| Refusal(status, why))?;
        match route {
            Route::Write => self.write(&parameters, body).await,
            Route::Free => self.free(&parameters, &body).await,
            Route::Query => self.read(move |store| Ok(store.query(&parse(&body)?)?)).await,
            Route::Health => self.read(move |store| health(store, &parameters, &body)).await,
            Route::Status => self.read(|store| Ok(store.status())).await,
            Route::Debug => {
                let path = parameters.selector();
                let unknown = bad_request(format!("not found: {}", path.join(":")));
                self.read(move |store| dump::dump(&store.shared, &path)?.ok_or(unknown)).await
            }
        }
    }

    async fn write(&self, parameters: &Parameters, lines: Bytes) -> Result<Response, Refusal> {
        let precision = parameters.get("precision").map(str::parse).transpose();
        let precision = precision.map_err(|expected| bad_request(format!("precision: {expected}")))?;
        let written = self
            .store
            .write(WriteBatch { lines, precision, cluster: parameters.get("cluster").map(Arc::from) })
            .await?;
        if written.refused == 0 {
            return Ok(reply_as(JSON, StatusCode::OK, ""));
        }
        // By these words InfluxDB's clients know not to send the rest again, and our sink by the header.
        let mut response = Response::from(bad_request(format!("partial write: {}", written.explanation)));
        response.headers_mut().insert(ccrt_network::REFUSED_HEADER, written.refused.into());
        Ok(response)
    }

    async fn free(&self, parameters: &Parameters, body: &[u8]) -> Result<Response, Refusal> {
        // A time in milliseconds would free everything.
        let time = parameters.get("to").and_then(|time| time.parse().ok()).filter(|&time: &i64| time < 100_000_000_000);
        let time = time.ok_or_else(|| bad_request("the parameter \"to\" must give a time, in seconds since 1970"))?;
        let buffers = self.store.free(parse(body)?, time).await?;
        Ok(reply(StatusCode::OK, format!("buffers freed: {buffers}\n")))
    }

    async fn read<T: Serialize>(
        &self,
        work: impl FnOnce(&MetricStore) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<Response, Refusal> {
        let failed = |error: &dyn std::error::Error| Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string());
        let store = self.store.clone();
        let turn = self.readers.clone().acquire_owned().await;
        let answering = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            let mut text = serde_json::to_vec(&work(&store)?).map_err(|error| failed(&error))?;
            text.push(b'\n');
            Ok(reply_as(JSON, StatusCode::OK, text))
        });
        answering.await.map_err(|error| failed(&error))?
    }
}

struct Parameters(HashMap<String, String>);

impl Parameters {
    fn of(request: &Request) -> Self {
        Self(url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()).into_owned().collect())
    }

    /// An empty one counts as absent.
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// An accelerator's address has colons too, so the third level takes them if no fourth can.
    fn selector(&self) -> Vec<String> {
        let Some(selector) = self.get("selector") else { return Vec::new() };
        selector.splitn(if selector.split(':').count() > 4 { 3 } else { 4 }, ':').map(String::from).collect()
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Refusal> {
    ccrt_config::check_json_values(body, ccrt_config::MAX_REQUEST_VALUES).map_err(bad_request)?;
    let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    serde_json::from_slice(json).map_err(|error| bad_request(format!("can't read the request's JSON: {error}")))
}

/// Without a body, `?selector=CLUSTER:HOST` asks about all the metrics that this host has.
fn health(
    store: &MetricStore,
    parameters: &Parameters,
    body: &[u8],
) -> Result<BTreeMap<String, serde_json::Value>, Refusal> {
    let request = match &parameters.selector()[..] {
        [cluster, node] if body.is_empty() => {
            let host = HostName::new(cluster, node).ok().and_then(|name| store.shared.tree.find(&name));
            let has =
                |metric: &&String| host.as_ref().is_some_and(|host| host.read().series_of(metric).next().is_some());
            let metric_names = store.shared.options.metrics.keys().filter(has).cloned().collect();
            HealthRequest { cluster: cluster.clone(), nodes: vec![node.clone()], metric_names }
        }
        _ => parse(body)?,
    };
    let weight: usize = request.metric_names.iter().map(|name| 1 + name.len() / 64).sum();
    if request.nodes.len().saturating_mul(weight) > MAX_HEALTH_CHECKS {
        return Err(bad_request("this names too many nodes and metrics; ask for less at a time"));
    }
    let shown = |NodeHealth { state, is_known, missing, degraded }| {
        let lists = is_known.then(|| json!({"degraded": degraded, "missing": missing}).to_string());
        json!({"State": state, "HealthMetrics": lists.unwrap_or_default()})
    };
    Ok(store.health(&request).into_iter().map(|(node, health)| (node, shown(health))).collect())
}
