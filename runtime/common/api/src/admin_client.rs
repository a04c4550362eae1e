//! The other end of the routes.

use std::path::Path;
use std::time::Duration;

use ccrt_network::{excerpt, explain_with, read_reply};
use reqwest::{Certificate, Method, RequestBuilder, Response};
use serde::de::DeserializeOwned;

use crate::{AgentStatus, ModuleStatus, TapRequest, UploadMetadata, check_name};

const MAX_REPLY_BYTES: usize = 64 << 20;
const TIME_TO_CONNECT: Duration = Duration::from_secs(10);
const TIME_TO_LOOK: Duration = Duration::from_secs(30);

/// More than the agent allows a compilation.
const TIME_TO_CHANGE: Duration = Duration::from_secs(900);

/// Why a call has no result.
#[derive(Debug, thiserror::Error)]
pub enum AdminClientError {
    /// The agent has answered, and nothing has changed.
    #[error("{0}")]
    Refused(String),
    /// It hasn't.
    #[error("can't talk to the agent at {0}: {1}")]
    Unreachable(String, String),
}

/// Talks to one agent. Its calls block.
pub struct AdminClient {
    http: reqwest::Client,
    address: String,
    base: String,
    token: Option<String>,
}

impl AdminClient {
    /// `address` is a URL, or the path of a Unix socket. `authority` is a certificate in PEM form.
    pub fn new(address: &str, token: Option<String>, authority: Option<&[u8]>) -> Result<Self, AdminClientError> {
        let unreachable = |error| AdminClientError::Unreachable(address.into(), explain(error));
        let builder = reqwest::Client::builder().no_proxy().connect_timeout(TIME_TO_CONNECT);
        let builder = match authority {
            Some(pem) => builder.tls_certs_only(Certificate::from_pem_bundle(pem).map_err(unreachable)?),
            None if address.starts_with("https://") => builder,
            None => builder.tls_certs_only([]),
        };
        let (builder, base) = match address.split_once("://") {
            Some(_) => (builder, address.trim_end_matches('/')),
            None => (builder.unix_socket(Path::new(address)), "http://localhost"),
        };
        Ok(Self { http: builder.build().map_err(unreachable)?, address: address.into(), base: base.into(), token })
    }

    /// The counters.
    pub fn status(&self) -> Result<AgentStatus, AdminClientError> {
        self.call(self.request(Method::GET, "status").timeout(TIME_TO_LOOK))
    }

    /// What each of its modules holds.
    pub fn modules(&self) -> Result<Vec<ModuleStatus>, AdminClientError> {
        self.call(self.request(Method::GET, "modules").timeout(TIME_TO_LOOK))
    }

    /// Uploads a module.
    pub fn push(&self, name: &str, upload: &UploadMetadata, code: &[u8]) -> Result<ModuleStatus, AdminClientError> {
        let line = serde_json::to_vec(upload).map_err(|error| AdminClientError::Refused(error.to_string()))?;
        self.change(Method::PUT, name, "", [&line, code].join(&b'\n'))
    }

    /// Makes the shadow the active version.
    pub fn promote(&self, name: &str) -> Result<ModuleStatus, AdminClientError> {
        self.change(Method::POST, name, "/promote", Vec::new())
    }

    /// Returns to the version before.
    pub fn roll_back(&self, name: &str) -> Result<ModuleStatus, AdminClientError> {
        self.change(Method::POST, name, "/rollback", Vec::new())
    }

    /// Removes the shadow, or all uploads.
    pub fn remove(&self, name: &str, only_shadow: bool) -> Result<ModuleStatus, AdminClientError> {
        self.change(Method::DELETE, name, if only_shadow { "/shadow" } else { "" }, Vec::new())
    }

    /// Gives `take` line protocol in pieces, until it returns false or the stage is gone.
    pub fn tap(&self, request: &TapRequest, mut take: impl FnMut(&[u8]) -> bool) -> Result<(), AdminClientError> {
        let body = serde_json::to_vec(request).map_err(|error| AdminClientError::Refused(error.to_string()))?;
        self.block_on(async {
            let mut response = self.send(self.request(Method::POST, "tap").body(body)).await?;
            while response
                .chunk()
                .await
                .map_err(|error| self.unreachable(explain(error)))?
                .is_some_and(|piece| take(&piece))
            {}
            Ok(())
        })
    }

    fn change(
        &self,
        method: Method,
        name: &str,
        action: &str,
        body: Vec<u8>,
    ) -> Result<ModuleStatus, AdminClientError> {
        check_name(name).map_err(AdminClientError::Refused)?;
        self.call(self.request(method, &format!("modules/{name}{action}")).body(body).timeout(TIME_TO_CHANGE))
    }

    fn request(&self, method: Method, route: &str) -> RequestBuilder {
        self.token
            .iter()
            .fold(self.http.request(method, format!("{}/v1/{route}", self.base)), RequestBuilder::bearer_auth)
    }

    fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, AdminClientError> {
        self.block_on(async {
            let body = read_reply(self.send(request).await?, MAX_REPLY_BYTES)
                .await
                .map_err(|reason| self.unreachable(reason))?;
            serde_json::from_slice(&body).map_err(|_| self.unreachable("this is no agent's admin API"))
        })
    }

    async fn send(&self, request: RequestBuilder) -> Result<Response, AdminClientError> {
        let response = request.send().await.map_err(|error| self.unreachable(explain(error)))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body = read_reply(response, MAX_REPLY_BYTES).await.unwrap_or_default();
        match serde_json::from_slice::<serde_json::Value>(&body).unwrap_or_default()["error"].as_str() {
            Some(reason) => Err(AdminClientError::Refused(reason.into())),
            None => Err(self.unreachable(format!("{status}: {}", excerpt(&body)))),
        }
    }

    fn block_on<T>(&self, work: impl Future<Output = Result<T, AdminClientError>>) -> Result<T, AdminClientError> {
        ccrt_network::runtime().map_err(|error| self.unreachable(error))?.block_on(work)
    }

    fn unreachable(&self, reason: impl ToString) -> AdminClientError {
        AdminClientError::Unreachable(self.address.clone(), reason.to_string())
    }
}

fn explain(error: reqwest::Error) -> String {
    explain_with(error, "name its authority with --ca-file")
}
