//! Logins through OpenID Connect: the code flow, with PKCE.
//!
//! One random secret in a cookie gives the state, the nonce and the verifier, so the server keeps
//! nothing for a login that is under way.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ccrt_accounts::{Role, User, UserSource};
use ccrt_config::{ConfigError, ConfigNode};
use ccrt_jobs::ServiceError;
use ccrt_network::{HttpClient, excerpt, explain, read_reply, read_url};
use ccrt_system::lock;
use hyper::header::{CONTENT_TYPE, LOCATION};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use url::Url;
use url::form_urlencoded::{Serializer, byte_serialize};

use super::session::{cookie, derive, is_secure, set_cookie};
use super::{Entry, Upkeep, denied};
use crate::app::App;
use crate::browser::{local_path, redirect};
use crate::call::{Call, Outcome};
use crate::variable;

pub(super) const COOKIE: &str = "ccrt_oidc";

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// For the user at the provider, and for the provider's description.
const LIFETIME: Duration = Duration::from_secs(600);

pub(super) struct Provider {
    issuer: Url,
    client_id: String,
    client_secret: Option<String>,
    redirect_url: Option<Url>,
    http: HttpClient,
    upkeep: Upkeep,
    description: Mutex<Option<(Instant, Value)>>,
}

fn failed(reason: impl std::fmt::Display) -> ServiceError {
    ServiceError::unavailable(reason).about("The provider of logins")
}

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// The cookie's secret, and where the login leads.
fn under_way(call: &Call) -> Option<(&str, String)> {
    let (secret, target) = cookie(call, COOKIE)?.split_once('.')?;
    Some((secret, String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(target).ok()?).ok()?))
}

pub(super) fn target(call: &Call) -> String {
    under_way(call).unwrap_or_default().1
}

impl Provider {
    pub(super) fn read(section: &ConfigNode) -> Result<Self, ConfigError> {
        let mut keys = section.table()?;
        let provider = Self {
            issuer: read_url(&keys.required::<ConfigNode>("provider")?)?,
            client_id: variable("OID_CLIENT_ID")
                .ok_or_else(|| section.key_problem("this needs the variable OID_CLIENT_ID"))?,
            client_secret: variable("OID_CLIENT_SECRET"),
            redirect_url: keys.given("redirect-url").map(read_url).transpose()?,
            http: HttpClient::read(&mut keys, TIMEOUT)?,
            upkeep: Upkeep::read(&mut keys)?,
            description: Mutex::default(),
        };
        keys.finish();
        Ok(provider)
    }

    fn ask(
        &self,
        method: Method,
        url: &Value,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Outcome<Value> {
        let request = complete(self.http.request(method, endpoint(url)?).map_err(failed)?);
        let (status, body) = ccrt_network::runtime().map_err(failed)?.block_on(async {
            let response = request.send().await.map_err(|error| failed(explain(error)))?;
            Ok::<_, ServiceError>((response.status(), read_reply(response, MAX_REPLY_BYTES).await.map_err(failed)?))
        })?;
        let reason = format!("it says {status}: {}", excerpt(&body));
        match serde_json::from_slice(&body).ok().filter(|_| status.is_success()) {
            None if status.is_client_error() => Err(denied(failed(reason))),
            reply => Ok(reply.ok_or_else(|| failed(reason))?),
        }
    }

    fn describe(&self) -> Outcome<Value> {
        if let Some((_, known)) = lock(&self.description).as_ref().filter(|known| known.0.elapsed() < LIFETIME) {
            return Ok(known.clone());
        }
        let issuer = self.issuer.as_str().trim_end_matches('/');
        let found =
            self.ask(Method::GET, &format!("{issuer}/.well-known/openid-configuration").into(), |request| request)?;
        if found["issuer"].as_str().map(|own| own.trim_end_matches('/')) != Some(issuer) {
            return Err(failed("it calls itself by another URL than \"provider\"").into());
        }
        Ok(lock(&self.description).insert((Instant::now(), found)).1.clone())
    }

    fn callback(&self, app: &App, call: &Call) -> String {
        let own = || {
            format!("{}://{}/oidc-callback", if is_secure(app, call) { "https" } else { "http" }, call.header("host"))
        };
        self.redirect_url.as_ref().map_or_else(own, Url::to_string)
    }

    /// Sends the browser to the provider.
    pub(super) fn begin(&self, app: &App, call: &Call) -> Outcome {
        let description = self.describe()?;
        let secret = ccrt_auth::random_text(32).map_err(failed)?;
        let has_roles = texts(&description["scopes_supported"]).any(|scope| scope == "roles");
        let mut url = endpoint(&description["authorization_endpoint"])?;
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", &self.callback(app, call)),
            ("scope", if has_roles { "openid profile roles" } else { "openid profile" }),
            ("state", &derive(&secret, "state ")),
            ("nonce", &derive(&secret, "nonce ")),
            ("code_challenge", &derive(&secret, "")),
            ("code_challenge_method", "S256"),
        ]);
        let mut response = redirect("/");
        response.headers_mut().insert(LOCATION, url.as_str().parse().map_err(failed)?);
        let value = format!("{secret}.{}", BASE64_URL_SAFE_NO_PAD.encode(local_path(&call.field("redirect"))));
        set_cookie(app, call, &mut response, COOKIE, &value, LIFETIME.as_secs() as i64);
        Ok(response)
    }

    /// When the browser comes back.
    pub(super) fn identify(&self, app: &App, call: &Call) -> Outcome<Entry> {
        let begun = under_way(call).filter(|(secret, _)| derive(secret, "state ") == call.field("state"));
        let (secret, _) = begun.ok_or_else(|| denied("This login has expired, or wasn't begun here."))?;
        if let error @ [_, ..] = call.field("error").as_bytes() {
            return Err(denied(format!("The provider has refused the login: {}", excerpt(error))));
        }
        let description = self.describe()?;
        let code = call.field("code");
        let callback = self.callback(app, call);
        let fields = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("redirect_uri", &callback),
            ("code_verifier", secret),
            ("client_id", &self.client_id),
        ];
        let tokens = self.ask(Method::POST, &description["token_endpoint"], |request| {
            let encoded = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
            let request = self
                .client_secret
                .iter()
                .fold(request, |request, key| request.basic_auth(encoded(&self.client_id), Some(encoded(key))));
            request
                .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
                .body(Serializer::new(String::new()).extend_pairs(fields).finish())
        })?;
        let claims = self.verify(&description, tokens["id_token"].as_str().unwrap_or_default())?;
        if claims["nonce"] != derive(secret, "nonce ")
            || claims.get("azp").is_some_and(|party| *party != self.client_id)
        {
            return Err(denied("The provider's token is for another login."));
        }
        let access = tokens["access_token"].as_str().zip(description.get("userinfo_endpoint"));
        let more =
            access.map(|(token, url)| self.ask(Method::GET, url, |request| request.bearer_auth(token))).transpose()?;
        let user = self.user_of(&[more.filter(|more| more["sub"] == claims["sub"]).unwrap_or_default(), claims])?;
        Ok(Entry { session: self.upkeep.enter(&app.accounts, user)?, ends: None })
    }

    fn verify(&self, description: &Value, token: &str) -> Outcome<Value> {
        let invalid = |error| denied(format!("The provider's token isn't valid: {error}"));
        let header = jsonwebtoken::decode_header(token).map_err(invalid)?;
        let keys = self.ask(Method::GET, &description["jwks_uri"], |request| request)?;
        let mut validation = Validation::new(header.alg);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.set_issuer(&[description["issuer"].as_str().unwrap_or_default()]);
        validation.set_audience(&[&self.client_id]);
        let is_public = ![Algorithm::HS256, Algorithm::HS384, Algorithm::HS512].contains(&header.alg);
        let fitting = keys["keys"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|key| is_public && header.kid.as_ref().is_none_or(|id| key["kid"] == *id));
        let keys =
            fitting.filter_map(|key| DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(key.clone()).ok()?).ok());
        let decoded = keys.map(|key| jsonwebtoken::decode(token, &key, &validation)).reduce(Result::or);
        decoded
            .ok_or_else(|| denied("The provider has no key for its token."))?
            .map(|token| token.claims)
            .map_err(invalid)
    }

    /// Roles at the provider's other clients don't count.
    fn user_of(&self, sources: &[Value]) -> Outcome<User> {
        let text = |key: &str| sources.iter().find_map(|claims| claims[key].as_str()).unwrap_or_default().to_owned();
        let lists = sources
            .iter()
            .flat_map(|claims| [claims, &claims["realm_access"], &claims["resource_access"][&self.client_id]]);
        let mut roles = Role::known(lists.flat_map(|part| texts(&part["roles"])));
        if roles.iter().all(|role| [Role::Anonymous, Role::Api].contains(role)) {
            roles.insert(Role::User);
        }
        let projects = sources
            .iter()
            .map(|claims| texts(&claims["projects"]).map(String::from).collect::<Vec<_>>())
            .find(|all| !all.is_empty());
        let username = Some(text("preferred_username"))
            .filter(|name| !name.is_empty())
            .ok_or_else(|| denied("The provider gives no preferred_username."))?;
        Ok(User {
            username,
            name: text("name"),
            email: text("email"),
            roles,
            projects: projects.unwrap_or_default(),
            source: UserSource::Oidc,
        })
    }
}

fn endpoint(url: &Value) -> Result<Url, ServiceError> {
    url.as_str().and_then(|url| Url::parse(url).ok()).ok_or_else(|| failed("its description lacks a URL"))
}
