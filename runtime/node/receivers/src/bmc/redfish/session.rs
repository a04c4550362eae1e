//! Sends requests to one Redfish service, and keeps the login that they need.
//!
//! Redfish is the REST API of a BMC, the service processor that watches a node's hardware. A resource is one of its
//! JSON documents, and a link is a resource's path.

use ccrt_network::{Credentials, HttpClient, Secret, describe_request_error, read_reply};
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderValue, LOCATION};
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde_json::{Value, json};
use url::Url;

use crate::samples::run_blocking;

/// The link to the root of every Redfish service.
pub(super) const SERVICE_ROOT: &str = "/redfish/v1/";

/// The link at which to log in, unless the service's root names another.
const DEFAULT_SESSIONS_LINK: &str = "/redfish/v1/SessionService/Sessions";

const TOKEN_HEADER: &str = "x-auth-token";
const MAX_RESOURCE_BYTES: usize = 4 << 20;
const MAX_REDIRECTS: usize = 3;

/// The reason why a resource can't be read.
#[derive(Debug, thiserror::Error)]
pub(super) enum RedfishError {
    /// The request has brought no complete reply.
    #[error("{0}")]
    NoAnswer(String),
    /// The service has refused the credentials. Further attempts could lock the account.
    #[error("the login was refused ({0}); check the credentials")]
    LoginRefused(StatusCode),
    /// The service has answered with another status than a success.
    #[error("{0}")]
    Status(StatusCode),
    /// The link or the reply can't be used.
    #[error("{0}")]
    Unusable(String),
}

/// The way in which requests to a service are authenticated at present.
enum RedfishLogin {
    LoggedOut,
    /// The service has opened a session.
    Session {
        token: Secret,
        /// The URL to delete in order to end the session. `None` means that the service has named none.
        session_url: Option<Url>,
    },
    /// The service offers no session, so each request has basic authentication.
    Basic,
}

/// The client of one Redfish service.
///
/// It keeps one session from poll to poll, because a BMC has few sessions and logs each login.
pub(super) struct RedfishSession {
    client: HttpClient,
    /// The URL that every link is appended to.
    endpoint: Url,
    /// The user name. If it is empty, the client never logs in.
    username: String,
    password: Secret,
    login: RedfishLogin,
    /// The link to the service's collection of sessions, at which to log in.
    sessions_link: String,
}

impl RedfishSession {
    /// Checks the endpoint, and doesn't log in yet.
    pub(super) fn new(
        client: HttpClient,
        endpoint: &str,
        username: String,
        password: Secret,
    ) -> Result<Self, &'static str> {
        let endpoint = match Url::parse(endpoint) {
            Ok(url) if is_http_without_login(&url) => url,
            _ => return Err("expected a URL that starts with http:// or https://, and holds no login"),
        };
        let sessions_link = DEFAULT_SESSIONS_LINK.into();
        Ok(Self { client, endpoint, username, password, login: RedfishLogin::LoggedOut, sessions_link })
    }

    /// Returns the resource behind a link. This logs in first, except for the service's root, which is public.
    pub(super) async fn get(&mut self, link: &str) -> Result<Value, RedfishError> {
        let has_user = !self.username.is_empty();
        if has_user && link != SERVICE_ROOT && matches!(self.login, RedfishLogin::LoggedOut) {
            self.log_in().await?;
        }

        let mut response = self.get_with_redirects(link).await?;
        if has_user && response.status() == StatusCode::UNAUTHORIZED {
            // The session has expired, or the BMC has restarted.
            self.log_out().await;
            self.log_in().await?;
            response = self.get_with_redirects(link).await?;
        }

        let resource = read_resource(response).await?;
        if link == SERVICE_ROOT
            && let Some(sessions_link) = resource["Links"]["Sessions"]["@odata.id"].as_str()
        {
            self.sessions_link = sessions_link.into();
        }
        Ok(resource)
    }

    /// Ends the session, if there is one.
    pub(super) async fn log_out(&mut self) {
        if let RedfishLogin::Session { session_url: Some(url), .. } = &self.login
            && let Ok(request) = self.request(Method::DELETE, url.clone())
        {
            // If this fails, the session expires in time.
            let _ = request.send().await;
        }
        self.login = RedfishLogin::LoggedOut;
    }

    /// Opens a session, or falls back on basic authentication if the service neither opens nor refuses one.
    async fn log_in(&mut self) -> Result<(), RedfishError> {
        let url = self.resolve_link(&self.sessions_link)?;
        let body = json!({"UserName": self.username, "Password": self.password.reveal()}).to_string();
        let request = self.request(Method::POST, url)?.header(CONTENT_TYPE, "application/json").body(body);
        let response = send(request).await?;

        let status = response.status();
        if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            return Err(RedfishError::LoginRefused(status));
        }
        self.login = match response.headers().get(TOKEN_HEADER).map(HeaderValue::to_str) {
            Some(Ok(token)) if status.is_success() => {
                // Only the path is used, since a service behind a proxy or an alias has another name for itself.
                let session_url = location_of(&response).and_then(|url| self.resolve_link(url.path()).ok());
                RedfishLogin::Session { token: token.to_owned().into(), session_url }
            }
            _ => RedfishLogin::Basic,
        };
        Ok(())
    }

    /// Requests a link and follows redirects within the service, as some services have them for a final slash.
    async fn get_with_redirects(&self, link: &str) -> Result<Response, RedfishError> {
        let mut url = self.resolve_link(link)?;
        for _ in 0..=MAX_REDIRECTS {
            let response = send(self.request(Method::GET, url)?).await?;
            match location_of(&response) {
                Some(next) if response.status().is_redirection() && next.origin() == self.endpoint.origin() => {
                    url = next;
                }
                _ => return Ok(response),
            }
        }
        Err(RedfishError::Unusable("too many redirects".into()))
    }

    /// Begins a request with the current login.
    fn request(&self, method: Method, url: Url) -> Result<RequestBuilder, RedfishError> {
        let request = self.client.request(method, url).map_err(RedfishError::NoAnswer)?;
        let request = request.header(ACCEPT, "application/json");
        match &self.login {
            RedfishLogin::LoggedOut => Ok(request),
            RedfishLogin::Basic => Ok(Credentials::Basic(self.username.clone(), self.password.clone()).apply(request)),
            RedfishLogin::Session { token, .. } => {
                let mut token =
                    HeaderValue::try_from(token.reveal()).map_err(|error| RedfishError::Unusable(error.to_string()))?;
                token.set_sensitive(true);
                Ok(request.header(TOKEN_HEADER, token))
            }
        }
    }

    /// Returns the URL of a link. A link gives only the path and the query, so the login never goes to another server.
    fn resolve_link(&self, link: &str) -> Result<Url, RedfishError> {
        if !link.starts_with('/') {
            return Err(RedfishError::Unusable("the link leads out of the service".into()));
        }
        let without_fragment = link.split('#').next().unwrap_or(link);
        let (path, query) = match without_fragment.split_once('?') {
            Some((path, query)) => (path, Some(query)),
            None => (without_fragment, None),
        };

        let mut url = self.endpoint.clone();
        url.set_path(&format!("{}{path}", self.endpoint.path().trim_end_matches('/')));
        url.set_query(query);
        Ok(url)
    }
}

fn is_http_without_login(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none()
}

async fn send(request: RequestBuilder) -> Result<Response, RedfishError> {
    request.send().await.map_err(|error| RedfishError::NoAnswer(describe_request_error(error)))
}

/// Checks a reply's status, and parses its body as JSON.
async fn read_resource(response: Response) -> Result<Value, RedfishError> {
    let status = response.status();
    if status == StatusCode::UNAUTHORIZED {
        return Err(RedfishError::LoginRefused(status));
    }
    if !status.is_success() {
        return Err(RedfishError::Status(status));
    }

    let body = read_reply(response, MAX_RESOURCE_BYTES).await.map_err(RedfishError::NoAnswer)?;
    let parsed = run_blocking(move || serde_json::from_slice::<Value>(&body)).await.map_err(RedfishError::Unusable)?;
    parsed.map_err(|_| RedfishError::Unusable("the reply isn't JSON".into()))
}

/// Returns the absolute URL in a reply's header `Location`, if there is a valid one.
fn location_of(response: &Response) -> Option<Url> {
    let location = response.headers().get(LOCATION)?.to_str().ok()?;
    response.url().join(location).ok()
}
