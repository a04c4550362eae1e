//! Makes and checks the tokens of the APIs.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ccrt_accounts::{Role, User};
use ccrt_auth::{PrivateKey, PublicKey, TokenClaims};
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_jobs::{Result, ServiceError, now};
use ccrt_system::lock;
use serde::Deserialize;
use serde_json::Value;

/// Checking a signature takes longer than most requests, and each node may have a token.
const REMEMBERED_TOKENS: usize = 16_384;

pub(crate) const ALIASES: [(&str, &str); 5] = [
    ("cookieName", "cookie-name"),
    ("validateUser", "validate-user"),
    ("forceJWTValidationViaDatabase", "validate-user"),
    ("trustedIssuer", "trusted-issuer"),
    ("trustedExternalIssuer", "trusted-issuer"),
];

/// The server's own keys.
pub struct ServerKeys {
    /// Checks tokens.
    pub public: PublicKey,
    /// Makes them.
    pub private: Option<PrivateKey>,
}

impl ServerKeys {
    /// A token with a user's roles.
    pub fn issue(&self, user: &User, lifetime: Option<Duration>) -> Result<String> {
        let key = self.private.as_ref().ok_or_else(|| ServiceError::unavailable("JWT_PRIVATE_KEY isn't set"))?;
        let roles = user.roles.iter().map(Role::to_string).collect();
        TokenClaims::new(&user.username, roles, lifetime).sign(key).map_err(ServiceError::unavailable)
    }
}

/// The section `auth.jwts`.
pub(crate) struct TokenOptions {
    pub(crate) max_age: Option<Duration>,
    /// Whether the database's roles count, and not the token's.
    pub(crate) validates_user: bool,
}

impl TokenOptions {
    pub(crate) fn read(keys: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        Ok(Self {
            max_age: Some(keys.time_limit("max-age", Duration::ZERO)?).filter(|age| !age.is_zero()),
            validates_user: keys.or_default("validate-user")?,
        })
    }
}

/// What a token says, whoever has issued it.
#[derive(Debug, Deserialize)]
pub(crate) struct Statement {
    sub: String,
    roles: Option<Vec<String>>,
    projects: Option<Vec<String>>,
    /// A text, or `{"values": [...]}`.
    #[serde(default)]
    name: Value,
    #[serde(default)]
    pub(crate) iss: String,
    iat: Option<f64>,
    exp: Option<f64>,
}

impl Statement {
    pub(crate) fn user(&self) -> User {
        let parts = self.name["values"].as_array().into_iter().flatten().chain([&self.name]);
        User {
            username: self.sub.clone(),
            name: parts.filter_map(Value::as_str).collect::<Vec<_>>().join(" "),
            roles: Role::known(self.roles.iter().flatten()),
            projects: self.projects.clone().unwrap_or_default(),
            ..User::default()
        }
    }

    /// One that doesn't say when it expires does so `max_age` after it was made.
    pub(crate) fn end(&self, max_age: Option<Duration>) -> Option<i64> {
        self.exp.or(self.iat.zip(max_age).map(|(start, age)| start + age.as_secs_f64())).map(|end| end as i64)
    }

    pub(crate) fn has_expired(&self, max_age: Option<Duration>) -> bool {
        self.end(max_age).is_some_and(|end| end < now())
    }
}

/// Checks signatures, and remembers the result.
#[derive(Default)]
pub(crate) struct Verifier(Mutex<HashMap<String, Arc<Statement>>>);

impl Verifier {
    pub(crate) fn verify(
        &self,
        token: &str,
        key: &PublicKey,
        max_age: Option<Duration>,
    ) -> Result<Arc<Statement>, ccrt_auth::AuthError> {
        let known = lock(&self.0).get(token).cloned();
        let statement = match known {
            Some(statement) => statement,
            None => {
                let statement: Arc<Statement> = Arc::new(ccrt_auth::decode(token, key, &["sub"])?);
                let mut all = lock(&self.0);
                if all.len() >= REMEMBERED_TOKENS {
                    all.clear();
                }
                all.entry(token.into()).or_insert(statement).clone()
            }
        };
        match statement {
            _ if statement.sub.is_empty() => Err(ccrt_auth::AuthError::MalformedToken),
            _ if statement.has_expired(max_age) => Err(ccrt_auth::AuthError::Expired),
            _ => Ok(statement),
        }
    }
}
