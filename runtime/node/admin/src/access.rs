//! Decides whether a client may use a route of the admin API.

use axum::http::request::Parts;
use ccrt_auth::{PublicKey, TokenClaims, TokenVerifier, bearer_token};
use ccrt_config::{ConfigError, ConfigNode, NonEmpty, Parsed};
use ccrt_network::{AUTH_TOKEN_HEADER, HttpError, PeerInfo, excerpt};
use hyper::StatusCode;
use hyper::header::AUTHORIZATION;
use schemars::JsonSchema;
use serde::Deserialize;

/// The options that protect the admin API's TCP port, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawAdminAccessConfig {
    /// The Ed25519 public key, in base64, that the tokens on `port` must fit. The default is $JWT_PUBLIC_KEY.
    #[serde(default)]
    jwt_public_key: NonEmpty<Parsed<PublicKey>>,
    /// If true, `/metrics` needs no token. The default is false.
    #[serde(default)]
    public_metrics: bool,
}

/// The kind of access that a route gives, which decides the roles that the client needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AdminPermission {
    /// Checking the agent's health, which anyone may do.
    CheckHealth,
    /// Reading `/metrics`, which anyone may do if the configuration key `public_metrics` is true.
    ReadMetrics,
    ReadStatus,
    /// Watching a live copy of the agent's messages.
    TapMessages,
    ChangeModules,
}

impl AdminPermission {
    /// Returns the roles that give this permission. The list is empty if no token is needed.
    fn roles(self) -> &'static [&'static str] {
        match self {
            Self::CheckHealth => &[],
            Self::ReadMetrics | Self::ReadStatus => &["admin", "support", "api"],
            Self::TapMessages => &["admin", "support"],
            Self::ChangeModules => &["admin"],
        }
    }
}

/// The name of an admitted client for the log, such as `ada at 10.0.0.1`.
#[derive(Clone)]
pub(crate) struct AdminCaller(pub(crate) String);

/// The access control of the admin API, which checks each client's token and roles.
pub(crate) struct AdminAccess {
    /// The check for tokens. It is `None` only if the API has neither a TCP port nor a key.
    verifier: Option<TokenVerifier<TokenClaims>>,
    /// True if `/metrics` needs no token.
    has_public_metrics: bool,
}

impl AdminAccess {
    /// Applies `raw_config`. An API with a TCP port needs a key; the error for a missing one points at `section`.
    pub(crate) fn new(
        raw_config: RawAdminAccessConfig,
        has_port: bool,
        section: &ConfigNode,
    ) -> Result<Self, ConfigError> {
        let key = match raw_config.jwt_public_key.0 {
            Some(Parsed(key)) => Some(key),
            None if has_port => Some(key_from_environment(section)?),
            None => None,
        };
        Ok(Self { verifier: key.map(TokenVerifier::new), has_public_metrics: raw_config.public_metrics })
    }

    /// Returns the client that has sent `request`, if it has `permission`.
    pub(crate) fn authorize(&self, request: &Parts, permission: AdminPermission) -> Result<AdminCaller, HttpError> {
        let is_public = permission == AdminPermission::CheckHealth
            || (permission == AdminPermission::ReadMetrics && self.has_public_metrics);
        if is_public {
            return Ok(AdminCaller("anyone".into()));
        }

        let address = match request.extensions.get() {
            // The permissions of the Unix socket have already admitted this user.
            Some(PeerInfo::Local(user_id)) => return Ok(AdminCaller(ccrt_system::user_name(*user_id))),
            Some(PeerInfo::Remote(address)) => address.to_string(),
            None => String::new(),
        };

        let header = request.headers.get(AUTH_TOKEN_HEADER).or_else(|| request.headers.get(AUTHORIZATION));
        let token = header.and_then(|value| value.to_str().ok()).map(bearer_token);
        let (Some(token), Some(verifier)) = (token, &self.verifier) else {
            return Err(HttpError::unauthorized("this needs a token; `runtime token` makes one"));
        };
        let claims = verifier.verify(token).map_err(HttpError::unauthorized)?;

        let roles = permission.roles();
        if !claims.roles.iter().any(|role| roles.contains(&role.as_str())) {
            return Err(HttpError::new(StatusCode::FORBIDDEN, format!("this needs the role {}", roles.join(" or "))));
        }
        Ok(AdminCaller(format!("{} at {address}", excerpt(claims.sub.as_bytes()))))
    }
}

fn key_from_environment(section: &ConfigNode) -> Result<PublicKey, ConfigError> {
    let Ok(text) = std::env::var("JWT_PUBLIC_KEY") else {
        return Err(section.error(r#"a port needs "jwt_public_key"; `runtime keys` makes one"#));
    };
    text.parse().map_err(|error| ConfigError::new(format!("JWT_PUBLIC_KEY: {error}")))
}
