//! The state that the handlers of the admin API share.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use bytes::Bytes;
use ccrt_agent::AgentHandle;
use ccrt_api::{AgentStatus, MAX_MODULE_BYTES};
use ccrt_network::{BodyBudget, ContentEncoding, HttpError};

use crate::access::AdminAccess;

/// The longest line of JSON that may precede the code in an upload.
pub(crate) const MAX_METADATA_BYTES: usize = 1 << 20;

/// The time within which a request's body, which may be a large module, must arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(300);

/// The time within which the agent's router must report its status. A slower router isn't healthy.
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);

/// The state that all handlers of the admin API share: a handle to the agent, the access rules and the body limits.
pub(crate) struct AdminState {
    agent: Arc<AgentHandle>,
    pub(crate) access: AdminAccess,
    bodies: BodyBudget,
}

impl AdminState {
    pub(crate) fn new(agent: Arc<AgentHandle>, access: AdminAccess) -> Self {
        Self { agent, access, bodies: BodyBudget::new(MAX_MODULE_BYTES + MAX_METADATA_BYTES, BODY_TIMEOUT) }
    }

    /// Reads the body of `request`, within the API's budget.
    pub(crate) async fn read_body(&self, mut request: Request) -> Result<Bytes, HttpError> {
        self.bodies.read_body(&mut request, ContentEncoding::Identity).await
    }

    /// Runs `call` on another thread. The agent's calls block, and the current thread serves every socket.
    pub(crate) async fn call_agent<T: Send + 'static>(
        &self,
        call: impl FnOnce(&AgentHandle) -> T + Send + 'static,
    ) -> Result<T, HttpError> {
        let agent = self.agent.clone();
        tokio::task::spawn_blocking(move || call(&agent)).await.map_err(HttpError::internal)
    }

    /// Returns the agent's status, or a 503 if its router doesn't report one in time.
    pub(crate) async fn agent_status(&self) -> Result<AgentStatus, HttpError> {
        match tokio::time::timeout(STATUS_TIMEOUT, self.call_agent(AgentHandle::status)).await {
            Ok(Ok(Some(status))) => Ok(status),
            Ok(Err(error)) => Err(error),
            Ok(Ok(None)) | Err(_) => Err(HttpError::unavailable("the router doesn't answer")),
        }
    }
}
