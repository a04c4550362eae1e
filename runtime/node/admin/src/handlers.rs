//! The handlers of the admin API. The middleware in `routes.rs` has already checked each client's permission.
//!
//! The agent's *parts* are its collectors, receivers, router, running modules and sinks. A *tap* is a live copy of
//! the messages at one stage of the agent. A *shadow* is a version of a module that runs on a copy of the traffic,
//! with no effect.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use bytes::Bytes;
use ccrt_agent::AgentHandle;
use ccrt_api::{TapRequest, check_name};
use ccrt_network::{Content, HttpError, JSON_CONTENT_TYPE, Response, prometheus_text, reply, reply_as};
use ccrt_pipeline::{ModuleChange, ModuleChangeError, ModuleHost};
use ccrt_rollout::DeploymentError;
use hyper::StatusCode;
use serde::Serialize;
use serde_json::json;

use crate::access::AdminCaller;
use crate::metrics::status_as_prometheus_text;
use crate::state::{AdminState, MAX_METADATA_BYTES};

/// The start of the paths that go on with a module's name.
pub(crate) const MODULE_PATH_PREFIX: &str = "/v1/modules/";

/// The number of batches by which the reader of a tap may fall behind.
const TAP_BUFFER_BATCHES: usize = 64;

/// An axum extractor for the checked module name after [`MODULE_PATH_PREFIX`] in a path. It isn't percent-decoded.
pub(crate) struct ModuleNameInPath(String);

impl ModuleNameInPath {
    pub(crate) fn parse(path: &str) -> Result<Self, HttpError> {
        let rest = path.strip_prefix(MODULE_PATH_PREFIX).unwrap_or_default();
        let name = rest.split('/').next().unwrap_or_default();
        check_name(name).map_err(HttpError::bad_request)?;
        Ok(Self(name.to_owned()))
    }
}

impl<S: Sync> FromRequestParts<S> for ModuleNameInPath {
    type Rejection = HttpError;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, HttpError> {
        Self::parse(request.uri.path())
    }
}

/// Returns a response with `content` as one line of JSON.
pub(crate) fn json_response(status: StatusCode, content: &impl Serialize) -> Response {
    reply_as(JSON_CONTENT_TYPE, status, serde_json::to_string(content).unwrap_or_default() + "\n")
}

/// Answers 200 for as long as the agent's router answers, with the number of the agent's parts that are failing.
pub(crate) async fn health(State(state): State<Arc<AdminState>>) -> Result<Response, HttpError> {
    let status = state.agent_status().await?;
    let failing = status.parts.iter().filter(|part| part.failure.is_some()).count();
    let summary = if failing == 0 { "ok" } else { "degraded" };
    Ok(json_response(StatusCode::OK, &json!({"status": summary, "failing": failing})))
}

/// Returns the agent's counters for Prometheus.
pub(crate) async fn metrics(State(state): State<Arc<AdminState>>) -> Result<Response, HttpError> {
    let text = status_as_prometheus_text(&state.agent_status().await?);
    Ok(reply_as(prometheus_text::CONTENT_TYPE, StatusCode::OK, text))
}

/// Returns the agent's counters as JSON.
pub(crate) async fn status(State(state): State<Arc<AdminState>>) -> Result<Response, HttpError> {
    Ok(json_response(StatusCode::OK, &state.agent_status().await?))
}

/// Returns the alerts that are firing.
pub(crate) async fn list_alerts(State(state): State<Arc<AdminState>>) -> Result<Response, HttpError> {
    Ok(json_response(StatusCode::OK, &state.call_agent(AgentHandle::firing_alerts).await?))
}

/// Returns the status of each module.
pub(crate) async fn list_modules(State(state): State<Arc<AdminState>>) -> Result<Response, HttpError> {
    Ok(json_response(StatusCode::OK, &state.call_agent(AgentHandle::module_statuses).await?))
}

/// Streams the messages at the stage that the body names, until the client hangs up.
pub(crate) async fn tap(
    State(state): State<Arc<AdminState>>,
    Extension(AdminCaller(caller)): Extension<AdminCaller>,
    request: Request,
) -> Result<Response, HttpError> {
    let body = state.read_body(request).await?;
    let tap_request: TapRequest = serde_json::from_slice(&body).map_err(HttpError::bad_request)?;
    let stage = tap_request.stage.clone();

    let (line_sender, line_receiver) = tokio::sync::mpsc::channel(TAP_BUFFER_BATCHES);
    state.call_agent(|agent| agent.tap(tap_request, line_sender)).await?.map_err(HttpError::bad_request)?;
    tracing::info!("admin: {caller} taps {stage}");
    Ok(reply(StatusCode::OK, "").map(|_| Content::Stream(line_receiver)))
}

/// Installs the module in the body, as the active version or as a shadow.
pub(crate) async fn upload(
    State(state): State<Arc<AdminState>>,
    Extension(caller): Extension<AdminCaller>,
    name: ModuleNameInPath,
    request: Request,
) -> Result<Response, HttpError> {
    let change = parse_upload(&state.read_body(request).await?)?;
    change_module(&state, caller, name, change).await
}

/// Makes a module's shadow its active version.
pub(crate) async fn promote(
    State(state): State<Arc<AdminState>>,
    Extension(caller): Extension<AdminCaller>,
    name: ModuleNameInPath,
) -> Result<Response, HttpError> {
    change_module(&state, caller, name, ModuleChange::Promote).await
}

/// Returns a module to its previous version.
pub(crate) async fn roll_back(
    State(state): State<Arc<AdminState>>,
    Extension(caller): Extension<AdminCaller>,
    name: ModuleNameInPath,
) -> Result<Response, HttpError> {
    change_module(&state, caller, name, ModuleChange::RollBack).await
}

pub(crate) async fn remove_uploads(
    State(state): State<Arc<AdminState>>,
    Extension(caller): Extension<AdminCaller>,
    name: ModuleNameInPath,
) -> Result<Response, HttpError> {
    change_module(&state, caller, name, ModuleChange::RemoveUploads).await
}

pub(crate) async fn remove_shadow(
    State(state): State<Arc<AdminState>>,
    Extension(caller): Extension<AdminCaller>,
    name: ModuleNameInPath,
) -> Result<Response, HttpError> {
    change_module(&state, caller, name, ModuleChange::RemoveShadow).await
}

/// Parses the body of an upload, which is one line of JSON and then the module's code.
fn parse_upload(body: &Bytes) -> Result<ModuleChange, HttpError> {
    let Some(line_end) = body.iter().take(MAX_METADATA_BYTES).position(|&byte| byte == b'\n') else {
        return Err(HttpError::bad_request("expected a line of JSON, of at most 1 MiB, and then the module"));
    };
    let metadata = serde_json::from_slice(&body[..line_end])
        .map_err(|error| HttpError::bad_request(format!("the upload's first line: {error}")))?;
    Ok(ModuleChange::Upload { metadata, code: body.slice(line_end + 1..) })
}

/// Applies `change`, and returns the module's new status.
async fn change_module(
    state: &AdminState,
    AdminCaller(caller): AdminCaller,
    ModuleNameInPath(name): ModuleNameInPath,
    change: ModuleChange,
) -> Result<Response, HttpError> {
    match state.call_agent(move |agent| agent.change_module(&name, change, &caller)).await? {
        Ok(module_status) => Ok(json_response(StatusCode::OK, &module_status)),
        Err(error) => Err(HttpError::new(status_code_for(&error), error)),
    }
}

fn status_code_for(error: &ModuleChangeError) -> StatusCode {
    match error {
        ModuleChangeError::UnknownModule(_) => StatusCode::NOT_FOUND,
        ModuleChangeError::Refused(DeploymentError::Invalid(_)) => StatusCode::UNPROCESSABLE_ENTITY,
        ModuleChangeError::Refused(DeploymentError::Untrusted(_)) => StatusCode::FORBIDDEN,
        ModuleChangeError::Refused(DeploymentError::Conflict(_)) => StatusCode::CONFLICT,
        ModuleChangeError::Refused(DeploymentError::Unavailable(_)) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
