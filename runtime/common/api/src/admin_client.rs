//! The client of an agent's admin API, for `runtime module`, `tap` and `top`, and for the server's pages.
//!
//! A module's *shadow* is a candidate version that runs on a copy of the traffic, with no effect. To *tap* is to
//! watch the messages at one stage of the agent, such as the router's rules.

use std::path::Path;
use std::time::Duration;

use ccrt_network::{describe_request_error_with_advice, excerpt, read_reply};
use reqwest::{Certificate, Method, RequestBuilder, Response};
use serde::de::DeserializeOwned;

use crate::{AgentStatus, ModuleStatus, TapRequest, UploadMetadata, check_name};

const MAX_REPLY_BYTES: usize = 64 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The time limit of a request that only reads.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// The time limit of a change, which is longer than the agent allows for a compilation.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(900);

/// The reason why a call to the admin API has no result.
#[derive(Debug, thiserror::Error)]
pub enum AdminClientError {
    /// The agent has refused the request, and nothing has changed.
    #[error("{0}")]
    Refused(String),
    /// No valid answer has come. The fields are the agent's address and the reason.
    #[error("can't talk to the agent at {0}: {1}")]
    Unreachable(String, String),
}

/// A client of one agent's admin API. Its calls block.
pub struct AdminClient {
    http: reqwest::Client,
    /// The address as the operator gave it, for errors.
    address: String,
    /// The URL that the routes are appended to.
    base_url: String,
    /// The bearer token for each request. `None` means that requests carry none.
    token: Option<String>,
}

impl AdminClient {
    /// Makes a client for `address`, which is a URL or the path of a Unix socket.
    ///
    /// `authority` is the only certificate to trust, in PEM form. With `None`, the system's are trusted.
    pub fn new(address: &str, token: Option<String>, authority: Option<&[u8]>) -> Result<Self, AdminClientError> {
        let unreachable = |error| AdminClientError::Unreachable(address.into(), explain(error));
        let builder = reqwest::Client::builder().no_proxy().connect_timeout(CONNECT_TIMEOUT);
        let builder = match authority {
            Some(pem) => builder.tls_certs_only(Certificate::from_pem_bundle(pem).map_err(unreachable)?),
            None if address.starts_with("https://") => builder,
            // Without TLS, the system's certificates needn't be loaded.
            None => builder.tls_certs_only([]),
        };
        let (builder, base) = match address.split_once("://") {
            Some(_) => (builder, address.trim_end_matches('/')),
            None => (builder.unix_socket(Path::new(address)), "http://localhost"),
        };
        Ok(Self { http: builder.build().map_err(unreachable)?, address: address.into(), base_url: base.into(), token })
    }

    /// Returns the health and the counters of the agent's collectors, receivers, router, modules and sinks.
    pub fn status(&self) -> Result<AgentStatus, AdminClientError> {
        self.call(self.request(Method::GET, "status").timeout(READ_TIMEOUT))
    }

    /// Returns the alerts that are firing, the oldest first.
    pub fn alerts(&self) -> Result<Vec<crate::FiringAlert>, AdminClientError> {
        self.call(self.request(Method::GET, "alerts").timeout(READ_TIMEOUT))
    }

    /// Returns the versions and the shadow of each module.
    pub fn modules(&self) -> Result<Vec<ModuleStatus>, AdminClientError> {
        self.call(self.request(Method::GET, "modules").timeout(READ_TIMEOUT))
    }

    /// Uploads a version of the module `name`.
    pub fn push(&self, name: &str, upload: &UploadMetadata, code: &[u8]) -> Result<ModuleStatus, AdminClientError> {
        let line = serde_json::to_vec(upload).map_err(|error| AdminClientError::Refused(error.to_string()))?;
        self.change(Method::PUT, name, "", [&line, code].join(&b'\n'))
    }

    /// Makes the shadow the active version.
    pub fn promote(&self, name: &str) -> Result<ModuleStatus, AdminClientError> {
        self.change(Method::POST, name, "/promote", Vec::new())
    }

    /// Makes the previous version of the module active again.
    pub fn roll_back(&self, name: &str) -> Result<ModuleStatus, AdminClientError> {
        self.change(Method::POST, name, "/rollback", Vec::new())
    }

    /// Removes the shadow, and every other upload too unless `only_shadow` is true.
    pub fn remove(&self, name: &str, only_shadow: bool) -> Result<ModuleStatus, AdminClientError> {
        self.change(Method::DELETE, name, if only_shadow { "/shadow" } else { "" }, Vec::new())
    }

    /// Passes the tapped messages to `take` as pieces of line protocol, until `take` returns false or the stage ends.
    pub fn tap(&self, request: &TapRequest, mut take: impl FnMut(&[u8]) -> bool) -> Result<(), AdminClientError> {
        let body = serde_json::to_vec(request).map_err(|error| AdminClientError::Refused(error.to_string()))?;
        self.block_on(async {
            let mut response = self.send(self.request(Method::POST, "tap").body(body)).await?;
            while let Some(piece) = response.chunk().await.map_err(|error| self.unreachable(explain(error)))? {
                if !take(&piece) {
                    break;
                }
            }
            Ok(())
        })
    }

    /// Sends a request to `/v1/modules/NAME`, with `action` appended to that path.
    fn change(
        &self,
        method: Method,
        name: &str,
        action: &str,
        body: Vec<u8>,
    ) -> Result<ModuleStatus, AdminClientError> {
        check_name(name).map_err(AdminClientError::Refused)?;
        self.call(self.request(method, &format!("modules/{name}{action}")).body(body).timeout(CHANGE_TIMEOUT))
    }

    fn request(&self, method: Method, route: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}/v1/{route}", self.base_url));
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    /// Sends a request, and parses the JSON of its reply.
    fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, AdminClientError> {
        self.block_on(async {
            let body = read_reply(self.send(request).await?, MAX_REPLY_BYTES)
                .await
                .map_err(|reason| self.unreachable(reason))?;
            serde_json::from_slice(&body).map_err(|_| self.unreachable("this is no agent's admin API"))
        })
    }

    /// Sends a request, and turns a reply that isn't a success into an error.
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
    describe_request_error_with_advice(error, "name its authority with --ca-file")
}
