//! Who may do what.

use ccrt_auth::{PublicKey, TokenClaims, bearer_token};
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::{PeerInfo, Request};
use hyper::StatusCode;
use hyper::header::AUTHORIZATION;

/// What a route does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Right {
    Metrics,
    Status,
    Messages,
    Change,
}

impl Right {
    fn roles(self) -> &'static [&'static str] {
        match self {
            Self::Metrics | Self::Status => &["admin", "support", "api"],
            Self::Messages => &["admin", "support"],
            Self::Change => &["admin"],
        }
    }
}

pub(crate) struct Access {
    key: Option<PublicKey>,
    has_public_metrics: bool,
}

impl Access {
    pub(crate) fn read(options: &mut ObjectReader<'_>, needs_key: bool) -> Result<Self, ConfigError> {
        let key = match (options.parsed("jwt_public_key")?, std::env::var("JWT_PUBLIC_KEY")) {
            (None, Ok(text)) if needs_key => {
                Some(text.parse().map_err(|error| ConfigError::new(format!("JWT_PUBLIC_KEY: {error}")))?)
            }
            (None, Err(_)) if needs_key => {
                return Err(options.node().problem(r#"a port needs "jwt_public_key"; `runtime keys` makes one"#));
            }
            (key, _) => key,
        };
        Ok(Self { key, has_public_metrics: options.or_default("public_metrics")? })
    }

    /// Who has made the request, for the log. The Unix socket's permissions have admitted its user.
    pub(crate) fn check(&self, request: &Request, right: Right) -> Result<String, (StatusCode, String)> {
        let address = match request.extensions().get() {
            Some(PeerInfo::Local(user)) => return Ok(ccrt_system::user_name(*user)),
            _ if right == Right::Metrics && self.has_public_metrics => return Ok("anyone".into()),
            Some(PeerInfo::Remote(address)) => address.to_string(),
            None => String::new(),
        };
        let header = request.headers().get("x-auth-token").or(request.headers().get(AUTHORIZATION));
        let token = header.and_then(|value| value.to_str().ok()).map(bearer_token);
        let (Some(token), Some(key)) = (token, &self.key) else {
            return Err((StatusCode::UNAUTHORIZED, "this needs a token; `runtime token` makes one".into()));
        };
        let claims = TokenClaims::verify(token, key).map_err(|error| (StatusCode::UNAUTHORIZED, error.to_string()))?;
        if claims.roles.iter().any(|role| right.roles().contains(&role.as_str())) {
            return Ok(format!("{} at {address}", ccrt_network::excerpt(claims.sub.as_bytes())));
        }
        Err((StatusCode::FORBIDDEN, format!("this needs the role {}", right.roles().join(" or "))))
    }
}
