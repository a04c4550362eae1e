//! Decides who may use the store's API.

use ccrt_auth::{AnyClaims, TokenVerifier, bearer_token};
use ccrt_config::Located;
use ccrt_network::{AUTH_TOKEN_HEADER, HttpError};
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use schemars::JsonSchema;
use serde::Deserialize;

/// The option that protects the store's API, as written in the section `main` of the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct RawStoreAccessConfig {
    /// The Ed25519 public key, in base64, that a client's JWT must fit. Without a key, anyone may use the API.
    jwt_public_key: Option<Located<String>>,
}

impl RawStoreAccessConfig {
    /// Returns the access rule that the configuration key `jwt-public-key` sets.
    ///
    /// A malformed key gives only a warning, since cc-metric-store starts with one too. Nobody is then admitted.
    pub fn into_access(self) -> StoreAccess {
        let Some(Located { value, node }) = self.jwt_public_key else { return StoreAccess::Open };
        match value.parse() {
            Ok(key) => StoreAccess::Signed(TokenVerifier::new(key)),
            Err(error) => {
                node.warn(node.error(format!("{error}; until then every request is refused")));
                StoreAccess::Closed
            }
        }
    }
}

/// The rule for who may use the store's API. It is the checked form of [`RawStoreAccessConfig`].
pub enum StoreAccess {
    /// Anyone may.
    Open,
    /// A client needs a token that this verifier accepts. The token's roles don't matter.
    Signed(TokenVerifier<AnyClaims>),
    /// Nobody may, since the configured key is malformed.
    Closed,
}

impl StoreAccess {
    /// Returns a 401 unless a request with these headers may use the API.
    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), HttpError> {
        let verifier = match self {
            Self::Open => return Ok(()),
            Self::Closed => return Err(HttpError::unauthorized("the store's \"jwt-public-key\" isn't a key")),
            Self::Signed(verifier) => verifier,
        };

        let header = headers.get(AUTHORIZATION).or_else(|| headers.get(AUTH_TOKEN_HEADER));
        let Some(header) = header.and_then(|value| value.to_str().ok()) else {
            return Err(HttpError::unauthorized("send a JWT as \"Authorization: Bearer TOKEN\""));
        };
        verifier.verify(bearer_token(header)).map_err(HttpError::unauthorized)?;
        Ok(())
    }
}
