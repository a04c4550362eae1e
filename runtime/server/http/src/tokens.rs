//! The server's keys, and the claims of the tokens that it accepts.
//!
//! Tokens may also come from cc-backend (ClusterCockpit's server, which this one can replace), or from a *portal*, a
//! website that shares a secret with the server.

use std::time::Duration;

use ccrt_accounts::{Role, User};
use ccrt_auth::{ClaimSet, PrivateKey, PublicKey, TokenClaims};
use ccrt_jobs::{Result, ServiceError, now};
use serde::Deserialize;
use serde_json::Value;

/// The key pair with which the server signs the JSON Web Tokens that it issues, and checks those that callers send.
pub struct ServerKeys {
    /// The key that checks tokens.
    pub public: PublicKey,
    /// The key that signs tokens. With `None`, the server can't issue any.
    pub private: Option<PrivateKey>,
}

impl ServerKeys {
    /// Returns a token with the name and the roles of `user`. Without a `lifetime`, it never expires.
    pub fn issue(&self, user: &User, lifetime: Option<Duration>) -> Result<String> {
        let key = self.private.as_ref().ok_or_else(|| ServiceError::unavailable("JWT_PRIVATE_KEY isn't set"))?;
        let roles = user.roles.iter().map(Role::to_string).collect();
        TokenClaims::new(&user.username, roles, lifetime).sign(key).map_err(ServiceError::unavailable)
    }
}

/// The rules for issuing and accepting tokens, in the checked form of the section `auth.jwts`.
pub(crate) struct TokenRules {
    /// The lifetime of a new token, and of any token without `exp`. `None` means for ever.
    pub(crate) max_age: Option<Duration>,
    /// True if a token's user must be in the database, whose roles then count instead of the token's.
    pub(crate) validates_user: bool,
}

/// The content of a user's JSON Web Token, from which the server learns the caller's name, roles and projects.
///
/// The token may come from this server, from cc-backend or from a portal.
#[derive(Debug, Deserialize)]
pub(crate) struct UserClaims {
    /// The user's name for logins.
    pub(crate) sub: String,
    roles: Option<Vec<String>>,
    /// The projects that a manager manages.
    projects: Option<Vec<String>>,
    /// The user's full name, as a string or in parts as `{"values": [...]}`.
    #[serde(default)]
    name: Value,
    /// The token's issuer, or an empty string.
    #[serde(default)]
    pub(crate) iss: String,
    /// The time at which the token was made, in seconds since 1970.
    iat: Option<f64>,
    /// The time at which the token expires, in seconds since 1970.
    exp: Option<f64>,
}

impl ClaimSet for UserClaims {
    const REQUIRED: &[&str] = &["sub"];

    fn expiry(&self) -> Option<u64> {
        self.exp.map(|seconds| seconds as u64)
    }
}

impl UserClaims {
    /// Returns the user that the token describes. Unknown roles are left out.
    pub(crate) fn user(&self) -> User {
        User {
            username: self.sub.clone(),
            name: self.full_name(),
            roles: Role::known(self.roles.iter().flatten()),
            projects: self.projects.clone().unwrap_or_default(),
            ..User::default()
        }
    }

    fn full_name(&self) -> String {
        match self.name["values"].as_array() {
            Some(parts) => parts.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" "),
            None => self.name.as_str().unwrap_or_default().to_owned(),
        }
    }

    /// Returns the token's last valid second: its `exp`, or else `max_age` after its `iat`. `None` means no expiry.
    pub(crate) fn valid_until(&self, max_age: Option<Duration>) -> Option<i64> {
        let seconds = match self.exp {
            Some(expiry) => expiry,
            None => self.iat? + max_age?.as_secs_f64(),
        };
        Some(seconds as i64)
    }

    pub(crate) fn has_expired(&self, max_age: Option<Duration>) -> bool {
        self.valid_until(max_age).is_some_and(|last_second| last_second < now())
    }
}
