//! Makes and decodes JSON Web Tokens.

use std::time::Duration;

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, get_current_timestamp};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::AuthError;
use crate::keys::{PrivateKey, PublicKey};

/// The names of ClusterCockpit's roles.
pub const ROLES: [&str; 6] = ["anonymous", "api", "user", "manager", "support", "admin"];

/// The claims that an API reads from its clients' tokens.
pub trait ClaimSet: DeserializeOwned {
    /// The registered claims, such as `sub`, that a token must have.
    const REQUIRED: &[&str];

    /// Returns the claim `exp`, in seconds since 1970. `None` means that the token doesn't have it.
    fn expiry(&self) -> Option<u64>;
}

/// The content of a token that ccrt issues: its user, the user's roles and its lifetime. An API reads these claims to
/// decide what a client may do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenClaims {
    /// The name of the token's user.
    pub sub: String,
    /// The user's roles, from among [`ROLES`].
    pub roles: Vec<String>,
    /// The time at which the token was made, in seconds since 1970, if the token gives it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iat: Option<u64>,
    /// The time at which the token expires, in seconds since 1970. `None` means never.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exp: Option<u64>,
}

impl TokenClaims {
    /// Returns claims that are valid from now on. Without a `lifetime`, they never expire.
    pub fn new(user: &str, roles: Vec<String>, lifetime: Option<Duration>) -> Self {
        let now = get_current_timestamp();
        let expiry = lifetime.map(|lifetime| now.saturating_add(lifetime.as_secs()));
        Self { sub: user.into(), roles, iat: Some(now), exp: expiry }
    }

    /// Returns a token with these claims, signed with `key`.
    pub fn sign(&self, key: &PrivateKey) -> Result<String, AuthError> {
        let pkcs8 = key.pair.to_pkcs8v1().map_err(|_| AuthError::Library)?;
        let key = EncodingKey::from_ed_der(pkcs8.as_ref());
        jsonwebtoken::encode(&Header::new(Algorithm::EdDSA), self, &key).map_err(|_| AuthError::Library)
    }

    /// Returns the claims of `token`, if its signature fits `key` and it is valid now. Nothing is cached.
    pub fn verify(token: &str, key: &PublicKey) -> Result<Self, AuthError> {
        decode(token, key, Self::REQUIRED)
    }
}

impl ClaimSet for TokenClaims {
    const REQUIRED: &[&str] = &["sub"];

    fn expiry(&self) -> Option<u64> {
        self.exp
    }
}

/// The claims for an API that accepts any signed token, whatever its user and roles.
///
/// ClusterCockpit's metric database, cc-metric-store, has such an API.
#[derive(Deserialize)]
pub struct AnyClaims {
    /// The time at which the token expires, in seconds since 1970. `None` means never.
    exp: Option<f64>,
}

impl ClaimSet for AnyClaims {
    const REQUIRED: &[&str] = &[];

    fn expiry(&self) -> Option<u64> {
        self.exp.map(|seconds| seconds as u64)
    }
}

/// Returns the token in a header's value, which may or may not start with `Bearer`.
pub fn bearer_token(header: &str) -> &str {
    const SCHEME: &str = "bearer ";
    let header = header.trim();
    match header.split_at_checked(SCHEME.len()) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(SCHEME) => token.trim(),
        _ => header,
    }
}

/// Returns the rules for a token: it has `required_claims`, is valid in this very second, and may have any audience.
pub fn token_validation(algorithm: Algorithm, required_claims: &[&str]) -> Validation {
    let mut validation = Validation::new(algorithm);
    validation.set_required_spec_claims(required_claims);
    validation.leeway = 0;
    validation.validate_nbf = true;
    validation.validate_aud = false;
    validation
}

/// Returns the claims of `token`, if its signature fits `key`, it is valid now and it has `required_claims`.
pub fn decode<T: DeserializeOwned>(token: &str, key: &PublicKey, required_claims: &[&str]) -> Result<T, AuthError> {
    let validation = token_validation(Algorithm::EdDSA, required_claims);
    match jsonwebtoken::decode(token, &DecodingKey::from_ed_der(&key.0), &validation) {
        Ok(decoded) => Ok(decoded.claims),
        Err(error) => Err(match error.kind() {
            ErrorKind::ExpiredSignature => AuthError::Expired,
            ErrorKind::ImmatureSignature => AuthError::Early,
            ErrorKind::InvalidSignature => AuthError::WrongTokenKey,
            _ => AuthError::MalformedToken,
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_store_takes_a_token_without_our_claims() {
        let key = PrivateKey::generate().unwrap();
        let encoding_key = EncodingKey::from_ed_der(key.pair.to_pkcs8v1().unwrap().as_ref());
        let claims = std::collections::HashMap::from([("user", "admin")]);
        let token = jsonwebtoken::encode(&Header::new(Algorithm::EdDSA), &claims, &encoding_key).unwrap();

        let any_claims = decode::<AnyClaims>(&token, &key.public(), AnyClaims::REQUIRED);
        assert_eq!(any_claims.map(|claims| claims.expiry()), Ok(None));
        assert_eq!(TokenClaims::verify(&token, &key.public()), Err(AuthError::MalformedToken));
    }
}
