//! Requests to one Redfish service, and the login that they need.

use ccrt_network::{Credentials, HttpClient, Secret, explain, read_reply};
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderValue, LOCATION};
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde_json::{Value, json};
use url::Url;

use crate::samples::offload;

pub(super) const ROOT: &str = "/redfish/v1/";
const USUAL_SESSIONS: &str = "/redfish/v1/SessionService/Sessions";
const TOKEN_HEADER: &str = "x-auth-token";
const MAX_BYTES: usize = 4 << 20;
const MAX_REDIRECTS: usize = 3;

/// Why a resource can't be had.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    NoAnswer(String),
    /// Further attempts could lock the account.
    #[error("the login was refused ({0}); check the credentials")]
    LoginRefused(StatusCode),
    #[error("{0}")]
    Status(StatusCode),
    #[error("{0}")]
    Unusable(String),
}

enum Login {
    None,
    /// The session's token, and where to end it.
    Token(Secret, Option<Url>),
    /// For a service that offers no session.
    Basic,
}

/// One session is kept from poll to poll: a BMC has few of them, and logs each login.
pub(super) struct Session {
    client: HttpClient,
    endpoint: Url,
    username: String,
    password: Secret,
    login: Login,
    /// The link to the service's sessions.
    sessions: String,
}

impl Session {
    pub(super) fn new(
        client: HttpClient,
        endpoint: &str,
        username: String,
        password: Secret,
    ) -> Result<Self, &'static str> {
        let is_plain = |url: &Url| {
            ["http", "https"].contains(&url.scheme()) && url.username().is_empty() && url.password().is_none()
        };
        let endpoint = Url::parse(endpoint).ok().filter(is_plain);
        let endpoint = endpoint.ok_or("expected a URL that starts with http:// or https://, and holds no login")?;
        Ok(Self { client, endpoint, username, password, login: Login::None, sessions: USUAL_SESSIONS.into() })
    }

    /// The resource behind a link. Logs in first, except for the root, which is public.
    pub(super) async fn get(&mut self, link: &str) -> Result<Value, Fault> {
        let has_user = !self.username.is_empty();
        if has_user && link != ROOT && matches!(self.login, Login::None) {
            self.log_in().await?;
        }
        let mut response = self.follow(self.url_of(link)?).await?;
        if has_user && response.status() == StatusCode::UNAUTHORIZED {
            // The session has expired, or the BMC has restarted.
            self.log_out().await;
            self.log_in().await?;
            response = self.follow(self.url_of(link)?).await?;
        }
        match response.status() {
            StatusCode::UNAUTHORIZED => return Err(Fault::LoginRefused(response.status())),
            status if !status.is_success() => return Err(Fault::Status(status)),
            _ => {}
        }
        let body = read_reply(response, MAX_BYTES).await.map_err(Fault::NoAnswer)?;
        let resource = offload(move || serde_json::from_slice::<Value>(&body)).await.map_err(Fault::Unusable)?;
        let resource = resource.map_err(|_| Fault::Unusable("the reply isn't JSON".into()))?;
        if let (ROOT, Some(sessions)) = (link, resource["Links"]["Sessions"]["@odata.id"].as_str()) {
            self.sessions = sessions.into();
        }
        Ok(resource)
    }

    pub(super) async fn log_out(&mut self) {
        if let Login::Token(_, Some(session)) = &self.login
            && let Ok(request) = self.request(Method::DELETE, session.clone())
        {
            // If this fails, the session expires in time.
            let _ = request.send().await;
        }
        self.login = Login::None;
    }

    async fn log_in(&mut self) -> Result<(), Fault> {
        let url = self.url_of(&self.sessions)?;
        let body = json!({"UserName": self.username, "Password": self.password.reveal()}).to_string();
        let response =
            send(self.request(Method::POST, url)?.header(CONTENT_TYPE, "application/json").body(body)).await?;
        let token = response.headers().get(TOKEN_HEADER).and_then(|token| token.to_str().ok());
        self.login = match (response.status(), token) {
            (status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN), _) => {
                return Err(Fault::LoginRefused(status));
            }
            (status, Some(token)) if status.is_success() => {
                // Services behind a proxy or an alias name themselves otherwise than we do.
                let session = location_of(&response).and_then(|session| self.url_of(session.path()).ok());
                Login::Token(token.to_owned().into(), session)
            }
            _ => Login::Basic,
        };
        Ok(())
    }

    /// Follows redirects within the service, as some have them for a final slash.
    async fn follow(&self, mut url: Url) -> Result<Response, Fault> {
        for _ in 0..=MAX_REDIRECTS {
            let response = send(self.request(Method::GET, url)?).await?;
            let is_redirect = response.status().is_redirection();
            match location_of(&response).filter(|next| is_redirect && next.origin() == self.endpoint.origin()) {
                Some(next) => url = next,
                None => return Ok(response),
            }
        }
        Err(Fault::Unusable("too many redirects".into()))
    }

    fn request(&self, method: Method, url: Url) -> Result<RequestBuilder, Fault> {
        let request = self.client.request(method, url).map_err(Fault::NoAnswer)?.header(ACCEPT, "application/json");
        Ok(match &self.login {
            Login::None => request,
            Login::Basic => Credentials::Basic(self.username.clone(), self.password.clone()).apply(request),
            Login::Token(token, _) => {
                let mut token =
                    HeaderValue::try_from(token.reveal()).map_err(|error| Fault::Unusable(error.to_string()))?;
                token.set_sensitive(true);
                request.header(TOKEN_HEADER, token)
            }
        })
    }

    /// A link gives only the path and the query, so the login never goes to another server.
    fn url_of(&self, link: &str) -> Result<Url, Fault> {
        if !link.starts_with('/') {
            return Err(Fault::Unusable("the link leads out of the service".into()));
        }
        let link = link.split('#').next().unwrap_or(link);
        let (path, query) = link.split_once('?').map_or((link, None), |(path, query)| (path, Some(query)));
        let mut url = self.endpoint.clone();
        url.set_path(&format!("{}{path}", self.endpoint.path().trim_end_matches('/')));
        url.set_query(query);
        Ok(url)
    }
}

async fn send(request: RequestBuilder) -> Result<Response, Fault> {
    request.send().await.map_err(|error| Fault::NoAnswer(explain(error)))
}

fn location_of(response: &Response) -> Option<Url> {
    response.url().join(response.headers().get(LOCATION)?.to_str().ok()?).ok()
}
