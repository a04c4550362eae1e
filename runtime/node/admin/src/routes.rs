//! The routes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ccrt_agent::AgentHandle;
use ccrt_api::{AgentStatus, MAX_MODULE_BYTES, TapRequest, UploadMetadata, check_name};
use ccrt_network::{BodyBudget, Content, ContentEncoding, Handler, Request, Response, reply, reply_as};
use ccrt_pipeline::{ModuleChange, ModuleChangeError, ModuleHost};
use ccrt_rollout::DeploymentError;
use hyper::StatusCode;
use serde::Serialize;
use serde_json::json;

use crate::access::{Access, Right};
use crate::metrics::exposition;

/// For the line before an upload's code.
const MAX_DESCRIPTION_BYTES: usize = 1 << 20;

/// A router that doesn't answer within this isn't healthy.
const PATIENCE: Duration = Duration::from_secs(10);

/// How many batches a tap's reader may be behind.
const TAP_BATCHES: usize = 64;

/// A status and its reason.
type Fault = (StatusCode, String);

pub(crate) struct Api {
    control: Arc<AgentHandle>,
    access: Access,
    bodies: BodyBudget,
}

fn json(status: StatusCode, content: &impl Serialize) -> Response {
    reply_as("application/json", status, serde_json::to_string(content).unwrap_or_default() + "\n")
}

fn invalid(reason: impl ToString) -> Fault {
    (StatusCode::BAD_REQUEST, reason.to_string())
}

impl Handler for Api {
    async fn handle(&self, request: &mut Request) -> Response {
        self.route(request).await.unwrap_or_else(|(status, reason)| json(status, &json!({"error": reason})))
    }
}

impl Api {
    pub(crate) fn new(control: Arc<AgentHandle>, access: Access) -> Self {
        Self {
            control,
            access,
            bodies: BodyBudget::new(MAX_MODULE_BYTES + MAX_DESCRIPTION_BYTES, Duration::from_secs(300)),
        }
    }

    async fn route(&self, request: &mut Request) -> Result<Response, Fault> {
        let method = request.method().clone();
        let path = request.uri().path().to_owned();
        let steps: Vec<_> = path.split('/').skip(1).collect();
        match (method.as_str(), &steps[..]) {
            ("GET", ["health"]) => {
                let failing = self.status().await?.parts.iter().filter(|part| part.failure.is_some()).count();
                Ok(json(
                    StatusCode::OK,
                    &json!({"status": if failing == 0 { "ok" } else { "degraded" }, "failing": failing}),
                ))
            }
            ("GET", ["metrics"]) => {
                self.access.check(request, Right::Metrics)?;
                Ok(reply_as("text/plain; version=0.0.4", StatusCode::OK, exposition(&self.status().await?)))
            }
            ("GET", ["v1", "status"]) => {
                self.access.check(request, Right::Status)?;
                Ok(json(StatusCode::OK, &self.status().await?))
            }
            ("GET", ["v1", "modules"]) => {
                self.access.check(request, Right::Status)?;
                Ok(json(StatusCode::OK, &self.ask(AgentHandle::module_statuses).await?))
            }
            ("POST", ["v1", "tap"]) => self.tap(request).await,
            (method, ["v1", "modules", name, action @ ..]) => self.change(request, method, name, action).await,
            _ => Err((StatusCode::NOT_FOUND, "there is no such route".into())),
        }
    }

    /// The agent's calls wait, and this thread serves every socket.
    async fn ask<T: Send + 'static>(&self, call: impl FnOnce(&AgentHandle) -> T + Send + 'static) -> Result<T, Fault> {
        let control = self.control.clone();
        let answer = tokio::task::spawn_blocking(move || call(&control)).await;
        answer.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
    }

    async fn status(&self) -> Result<AgentStatus, Fault> {
        let status = tokio::time::timeout(PATIENCE, self.ask(AgentHandle::status)).await.unwrap_or(Ok(None))?;
        status.ok_or((StatusCode::SERVICE_UNAVAILABLE, "the router doesn't answer".into()))
    }

    async fn body(&self, request: &mut Request) -> Result<Bytes, Fault> {
        self.bodies.read_or_refuse(request, ContentEncoding::Identity).await
    }

    async fn tap(&self, request: &mut Request) -> Result<Response, Fault> {
        let by = self.access.check(request, Right::Messages)?;
        let wish: TapRequest = serde_json::from_slice(&self.body(request).await?).map_err(invalid)?;
        let stage = wish.stage.clone();
        let (lines, pieces) = tokio::sync::mpsc::channel(TAP_BATCHES);
        self.ask(|control| control.tap(wish, lines)).await?.map_err(invalid)?;
        tracing::info!("admin: {by} taps {stage}");
        Ok(reply(StatusCode::OK, "").map(|_| Content::Stream(pieces)))
    }

    async fn change(
        &self,
        request: &mut Request,
        method: &str,
        name: &str,
        action: &[&str],
    ) -> Result<Response, Fault> {
        let by = self.access.check(request, Right::Change)?;
        check_name(name).map_err(invalid)?;
        let change = match (method, action) {
            ("PUT", []) => {
                let (metadata, code) = split_upload(self.body(request).await?)?;
                ModuleChange::Upload { metadata, code }
            }
            ("POST", ["promote"]) => ModuleChange::Promote,
            ("POST", ["rollback"]) => ModuleChange::RollBack,
            ("DELETE", []) => ModuleChange::RemoveUploads,
            ("DELETE", ["shadow"]) => ModuleChange::RemoveShadow,
            _ => return Err((StatusCode::NOT_FOUND, "there is no such route".into())),
        };
        let name = name.to_owned();
        let changed = self.ask(move |agent| agent.change_module(&name, change, &by)).await?;
        let status = changed.map_err(|error| {
            let status = match &error {
                ModuleChangeError::UnknownModule(_) => StatusCode::NOT_FOUND,
                ModuleChangeError::Refused(DeploymentError::Invalid(_)) => StatusCode::UNPROCESSABLE_ENTITY,
                ModuleChangeError::Refused(DeploymentError::Untrusted(_)) => StatusCode::FORBIDDEN,
                ModuleChangeError::Refused(DeploymentError::Conflict(_)) => StatusCode::CONFLICT,
                ModuleChangeError::Refused(DeploymentError::Unavailable(_)) => StatusCode::INTERNAL_SERVER_ERROR,
            };
            (status, error.to_string())
        })?;
        Ok(json(StatusCode::OK, &status))
    }
}

/// An upload is one line of JSON, and then the code.
fn split_upload(body: Bytes) -> Result<(UploadMetadata, Bytes), Fault> {
    let end = body.iter().take(MAX_DESCRIPTION_BYTES).position(|&byte| byte == b'\n');
    let end = end.ok_or_else(|| invalid("expected a line of JSON, of at most 1 MiB, and then the module"))?;
    let upload =
        serde_json::from_slice(&body[..end]).map_err(|error| invalid(format!("the upload's first line: {error}")))?;
    Ok((upload, body.slice(end + 1..)))
}
