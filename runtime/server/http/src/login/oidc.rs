//! Logins through OpenID Connect, by the authorization code flow with PKCE.
//!
//! One random secret in a cookie gives the state, the nonce and the code verifier, so the server keeps nothing for a
//! login that is in progress.

use std::fmt::Display;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ccrt_accounts::{Accounts, Role, User, UserSource};
use ccrt_config::{ConfigError, ConfigNode, NonEmpty};
use ccrt_jobs::ServiceError;
use ccrt_network::{HttpClient, HttpUrl, RawTlsClientConfig, Response, describe_request_error, excerpt, read_reply};
use ccrt_system::lock;
use hyper::header::{CONTENT_TYPE, LOCATION};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Header, Validation};
use reqwest::{Method, RequestBuilder};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use url::Url;
use url::form_urlencoded::{Serializer, byte_serialize};

use super::outcome::{LoginError, VerifiedLogin};
use super::user_sync::RawUserSyncConfig;
use crate::cookies::{derive_from_secret, find_cookie, set_cookie};
use crate::environment::environment_variable;
use crate::request::RequestContext;
use crate::responses::{local_path, redirect};

/// The name of the cookie that holds a [`PendingOidcLogin`].
pub(crate) const OIDC_COOKIE: &str = "ccrt_oidc";

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// The time that a user has to log in at the provider.
const LOGIN_SECONDS: i64 = 600;

/// The time for which the provider's discovery document is cached.
const DISCOVERY_LIFETIME: Duration = Duration::from_secs(600);

/// The options for logins through an OpenID Connect provider, as written in the configuration file.
///
/// This server's credentials are in OID_CLIENT_ID and OID_CLIENT_SECRET.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RawOidcConfig {
    /// The provider's issuer URL, below which `/.well-known/openid-configuration` is found.
    provider: HttpUrl,
    /// The URL of this server's `/oidc-callback`. By default it is made from the request's `Host`.
    #[serde(default)]
    redirect_url: NonEmpty<HttpUrl>,
    #[serde(rename = "$flatten_tls")]
    #[schemars(flatten)]
    tls: RawTlsClientConfig,
    #[serde(rename = "$flatten_user_sync")]
    #[schemars(flatten)]
    user_sync: RawUserSyncConfig,
}

/// The client that logs users in through an OpenID Connect provider (single sign-on). Its calls block.
pub(crate) struct OidcProvider {
    issuer: Url,
    client_id: String,
    /// The client's secret. `None` means that this server is a public client.
    client_secret: Option<String>,
    /// The configured URL of `/oidc-callback`. With `None`, each request's own host is used.
    redirect_url: Option<Url>,
    http: HttpClient,
    user_sync: RawUserSyncConfig,
    /// The discovery document that was fetched last, if any was.
    discovery: Mutex<Option<CachedDiscoveryDocument>>,
}

/// The provider's description of its endpoints, kept for a while so that not every login has to fetch it.
struct CachedDiscoveryDocument {
    document: Value,
    fetched_at: Instant,
}

/// A login for which the browser has been sent to the provider.
///
/// It is kept in a cookie, so that the server can recognise and finish the login when the browser comes back.
struct PendingOidcLogin {
    /// The random text that is PKCE's code verifier, and from which the state and the nonce are derived.
    secret: String,
    /// The path on this server to which the login leads.
    target: String,
}

impl PendingOidcLogin {
    /// Returns the login in the request's cookie, or `None` if that is missing or malformed.
    fn from_cookie(request: &RequestContext) -> Option<Self> {
        let (secret, target) = find_cookie(&request.headers, OIDC_COOKIE)?.split_once('.')?;
        let target = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(target).ok()?).ok()?;
        Some(Self { secret: secret.into(), target })
    }

    fn to_cookie(&self) -> String {
        format!("{}.{}", self.secret, BASE64_URL_SAFE_NO_PAD.encode(&self.target))
    }

    fn state(&self) -> String {
        derive_from_secret(&self.secret, "state ")
    }

    fn nonce(&self) -> String {
        derive_from_secret(&self.secret, "nonce ")
    }

    /// Returns PKCE's challenge for the method S256, which is the digest of the secret alone.
    fn code_challenge(&self) -> String {
        derive_from_secret(&self.secret, "")
    }
}

/// Returns the path to which the request's pending login leads, or an empty string if it has none.
pub(crate) fn oidc_login_target(request: &RequestContext) -> String {
    PendingOidcLogin::from_cookie(request).map(|login| login.target).unwrap_or_default()
}

impl OidcProvider {
    /// Reads the section `auth.oidc`, and the client's credentials from the environment. Opens no connection.
    pub(crate) fn read(section: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config: RawOidcConfig = section.deserialize()?;
        let Some(client_id) = environment_variable("OID_CLIENT_ID") else {
            return Err(section.key_error("this needs the variable OID_CLIENT_ID"));
        };
        Ok(Self {
            issuer: raw_config.provider.0,
            client_id,
            client_secret: environment_variable("OID_CLIENT_SECRET"),
            redirect_url: raw_config.redirect_url.0.map(|url| url.0),
            http: HttpClient::new(&raw_config.tls, REQUEST_TIMEOUT)?,
            user_sync: raw_config.user_sync,
            discovery: Mutex::default(),
        })
    }

    /// Returns a redirection to the provider, with the cookie by which the login is recognised when it comes back.
    pub(crate) fn begin_login(&self, request: &RequestContext) -> Result<Response, LoginError> {
        let discovery = self.discovery_document()?;
        let secret_bytes = 32;
        let login = PendingOidcLogin {
            secret: ccrt_auth::random_text(secret_bytes).map_err(provider_error)?,
            target: local_path(&request.form_field("redirect")).to_owned(),
        };

        let supports_roles = strings_in(&discovery["scopes_supported"]).any(|scope| scope == "roles");
        let mut url = endpoint_url(&discovery["authorization_endpoint"])?;
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", &self.callback_url(request)),
            ("scope", if supports_roles { "openid profile roles" } else { "openid profile" }),
            ("state", &login.state()),
            ("nonce", &login.nonce()),
            ("code_challenge", &login.code_challenge()),
            ("code_challenge_method", "S256"),
        ]);

        // `redirect` accepts only local targets, so the location is replaced afterwards.
        let mut response = redirect("/");
        response.headers_mut().insert(LOCATION, url.as_str().parse().map_err(provider_error)?);
        set_cookie(request, &mut response, OIDC_COOKIE, &login.to_cookie(), LOGIN_SECONDS);
        Ok(response)
    }

    /// Identifies the user of a browser that has come back from the provider with a code.
    pub(crate) fn finish_login(
        &self,
        accounts: &Accounts,
        request: &RequestContext,
    ) -> Result<VerifiedLogin, LoginError> {
        let login = match PendingOidcLogin::from_cookie(request) {
            Some(login) if login.state() == request.form_field("state") => login,
            _ => return Err(LoginError::denied("This login has expired, or wasn't begun here.")),
        };
        let error = request.form_field("error");
        if !error.is_empty() {
            return Err(LoginError::denied(format!(
                "The provider has refused the login: {}",
                excerpt(error.as_bytes())
            )));
        }

        let discovery = self.discovery_document()?;
        let tokens = self.redeem_code(&discovery, &login, request)?;
        let id_claims = self.verify_id_token(&discovery, tokens["id_token"].as_str().unwrap_or_default())?;
        let is_for_another_client = id_claims.get("azp").is_some_and(|party| *party != self.client_id);
        if id_claims["nonce"] != login.nonce() || is_for_another_client {
            return Err(LoginError::denied("The provider's token is for another login."));
        }

        let user_info = self.fetch_user_info(&discovery, &tokens, &id_claims["sub"])?;
        let user = self.user_from_claims(&[user_info, id_claims])?;
        Ok(VerifiedLogin { session: self.user_sync.record_vouched_user(accounts, user)?, valid_until: None })
    }

    /// Returns the URL to which the provider sends the browser back.
    fn callback_url(&self, request: &RequestContext) -> String {
        if let Some(url) = &self.redirect_url {
            return url.to_string();
        }
        let scheme = if request.uses_tls { "https" } else { "http" };
        format!("{scheme}://{}/oidc-callback", request.header("host"))
    }

    /// Returns the provider's description of its endpoints, from the cache if that is recent.
    fn discovery_document(&self) -> Result<Value, LoginError> {
        if let Some(cached) = &*lock(&self.discovery)
            && cached.fetched_at.elapsed() < DISCOVERY_LIFETIME
        {
            return Ok(cached.document.clone());
        }

        let issuer = self.issuer.as_str().trim_end_matches('/');
        let url = Value::from(format!("{issuer}/.well-known/openid-configuration"));
        let document = fetch_json(self.request(Method::GET, &url)?)?;
        if document["issuer"].as_str().map(|name| name.trim_end_matches('/')) != Some(issuer) {
            return Err(provider_error("it calls itself by another URL than \"provider\"").into());
        }

        let cached = CachedDiscoveryDocument { document: document.clone(), fetched_at: Instant::now() };
        *lock(&self.discovery) = Some(cached);
        Ok(document)
    }

    /// Trades the code in `request` for the provider's tokens.
    fn redeem_code(
        &self,
        discovery: &Value,
        login: &PendingOidcLogin,
        request: &RequestContext,
    ) -> Result<Value, LoginError> {
        let form = Serializer::new(String::new())
            .append_pair("grant_type", "authorization_code")
            .append_pair("code", &request.form_field("code"))
            .append_pair("redirect_uri", &self.callback_url(request))
            .append_pair("code_verifier", &login.secret)
            .append_pair("client_id", &self.client_id)
            .finish();

        let mut token_request = self.request(Method::POST, &discovery["token_endpoint"])?;
        if let Some(secret) = &self.client_secret {
            token_request = token_request.basic_auth(form_encode(&self.client_id), Some(form_encode(secret)));
        }
        fetch_json(token_request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form))
    }

    /// Returns the claims of an ID token that one of the provider's keys has signed for this client.
    fn verify_id_token(&self, discovery: &Value, token: &str) -> Result<Value, LoginError> {
        let header = jsonwebtoken::decode_header(token).map_err(invalid_id_token)?;
        let key_set = fetch_json(self.request(Method::GET, &discovery["jwks_uri"])?)?;

        let mut validation = Validation::new(header.alg);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.set_issuer(&[discovery["issuer"].as_str().unwrap_or_default()]);
        validation.set_audience(&[&self.client_id]);

        let mut last_error = LoginError::denied("The provider has no key for its token.");
        for key in candidate_keys(&key_set, &header) {
            match jsonwebtoken::decode(token, &key, &validation) {
                Ok(decoded) => return Ok(decoded.claims),
                Err(error) => last_error = invalid_id_token(error),
            }
        }
        Err(last_error)
    }

    /// Returns the claims from the provider's `userinfo` endpoint, or `null` if it has none for `subject`.
    fn fetch_user_info(&self, discovery: &Value, tokens: &Value, subject: &Value) -> Result<Value, LoginError> {
        let Some(access_token) = tokens["access_token"].as_str() else { return Ok(Value::Null) };
        let Some(url) = discovery.get("userinfo_endpoint") else { return Ok(Value::Null) };
        let claims = fetch_json(self.request(Method::GET, url)?.bearer_auth(access_token))?;
        Ok(if claims["sub"] == *subject { claims } else { Value::Null })
    }

    /// Returns the user that these sets of claims describe.
    ///
    /// The roles come from all sets. Each other field comes from the first set that has it.
    fn user_from_claims(&self, claim_sets: &[Value]) -> Result<User, LoginError> {
        let username = first_string(claim_sets, "preferred_username");
        if username.is_empty() {
            return Err(LoginError::denied("The provider gives no preferred_username."));
        }

        let mut role_names = Vec::new();
        let mut projects = Vec::new();
        for claims in claim_sets {
            // Roles at the provider's other clients don't count.
            for scope in [claims, &claims["realm_access"], &claims["resource_access"][&self.client_id]] {
                role_names.extend(strings_in(&scope["roles"]));
            }
            if projects.is_empty() {
                projects = strings_in(&claims["projects"]).map(String::from).collect();
            }
        }
        let mut roles = Role::known(role_names);
        if roles.iter().all(|role| matches!(role, Role::Anonymous | Role::Api)) {
            roles.insert(Role::User);
        }

        let name = first_string(claim_sets, "name");
        let email = first_string(claim_sets, "email");
        Ok(User { username, name, email, roles, projects, source: UserSource::Oidc })
    }

    /// Begins a request to the URL in the JSON string `url`.
    fn request(&self, method: Method, url: &Value) -> Result<RequestBuilder, ServiceError> {
        self.http.request(method, endpoint_url(url)?).map_err(provider_error)
    }
}

/// Sends a request to the provider, and returns its JSON. A 4xx counts as a denied login, and not as an outage.
fn fetch_json(request: RequestBuilder) -> Result<Value, LoginError> {
    let exchange = async {
        let response = request.send().await.map_err(|error| provider_error(describe_request_error(error)))?;
        let status = response.status();
        let body = read_reply(response, MAX_REPLY_BYTES).await.map_err(provider_error)?;
        Ok::<_, ServiceError>((status, body))
    };
    let (status, body) = ccrt_network::runtime().map_err(provider_error)?.block_on(exchange)?;

    if status.is_success()
        && let Ok(json) = serde_json::from_slice(&body)
    {
        return Ok(json);
    }
    let error = provider_error(format!("it says {status}: {}", excerpt(&body)));
    Err(if status.is_client_error() { LoginError::denied(error) } else { error.into() })
}

/// Returns those of the provider's keys that may have signed a token with `header`.
fn candidate_keys(key_set: &Value, header: &Header) -> Vec<DecodingKey> {
    let mut keys = Vec::new();
    // The key set is public, so anyone could make a symmetric signature with it.
    if matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512) {
        return keys;
    }
    for entry in key_set["keys"].as_array().into_iter().flatten() {
        if header.kid.as_ref().is_none_or(|id| entry["kid"] == *id)
            && let Ok(jwk) = serde_json::from_value::<Jwk>(entry.clone())
            && let Ok(key) = DecodingKey::from_jwk(&jwk)
        {
            keys.push(key);
        }
    }
    keys
}

/// Parses a value of the discovery document as a URL.
fn endpoint_url(url: &Value) -> Result<Url, ServiceError> {
    url.as_str().and_then(|url| Url::parse(url).ok()).ok_or_else(|| provider_error("its description lacks a URL"))
}

/// Returns the strings in a JSON list. Any other value has none.
fn strings_in(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// Returns the first string under `key` in any of `claim_sets`, or an empty string.
fn first_string(claim_sets: &[Value], key: &str) -> String {
    claim_sets.iter().find_map(|claims| claims[key].as_str()).unwrap_or_default().to_owned()
}

/// Encodes a client's id or secret, as OAuth 2.0 demands for basic authentication.
fn form_encode(text: &str) -> String {
    byte_serialize(text.as_bytes()).collect()
}

fn provider_error(reason: impl Display) -> ServiceError {
    ServiceError::unavailable(reason).about("The provider of logins")
}

fn invalid_id_token(error: jsonwebtoken::errors::Error) -> LoginError {
    LoginError::denied(format!("The provider's token isn't valid: {error}"))
}
