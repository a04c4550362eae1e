//! JSON Web Tokens.

use std::time::Duration;

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, get_current_timestamp};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{AuthError, PrivateKey, PublicKey};

/// ClusterCockpit's roles.
pub const ROLES: [&str; 6] = ["anonymous", "api", "user", "manager", "support", "admin"];

/// What a token says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenClaims {
    /// Whose it is.
    pub sub: String,
    /// Some of [`ROLES`].
    pub roles: Vec<String>,
    /// When it was made, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iat: Option<u64>,
    /// When it expires, if ever.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exp: Option<u64>,
}

impl TokenClaims {
    /// Claims that hold from now on.
    pub fn new(user: &str, roles: Vec<String>, lifetime: Option<Duration>) -> Self {
        let now = get_current_timestamp();
        Self { sub: user.into(), roles, iat: Some(now), exp: lifetime.map(|time| now.saturating_add(time.as_secs())) }
    }

    /// The token.
    pub fn sign(&self, key: &PrivateKey) -> Result<String, AuthError> {
        let key = EncodingKey::from_ed_der(key.pair.to_pkcs8v1().map_err(|_| AuthError::Library)?.as_ref());
        jsonwebtoken::encode(&Header::new(Algorithm::EdDSA), self, &key).map_err(|_| AuthError::Library)
    }

    /// The claims of a token that `key` has signed, and that holds now.
    pub fn verify(token: &str, key: &PublicKey) -> Result<Self, AuthError> {
        decode(token, key, &["sub"])
    }
}

/// Checks a token whatever its claims, as cc-metric-store does. Returns when it expires, if ever.
pub fn verify_any_token(token: &str, key: &PublicKey) -> Result<Option<u64>, AuthError> {
    #[derive(Deserialize)]
    struct Expiry {
        exp: Option<f64>,
    }
    decode(token, key, &[]).map(|Expiry { exp }| exp.map(|seconds| seconds as u64))
}

/// The token in a header's value, with or without `Bearer` before it.
pub fn bearer_token(header: &str) -> &str {
    match header.trim().split_at_checked(7) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer ") => token.trim(),
        _ => header.trim(),
    }
}

/// Whatever claims a token has that `key` has signed, and that holds now. It must have those in `required`.
pub fn decode<T: DeserializeOwned>(token: &str, key: &PublicKey, required: &[&str]) -> Result<T, AuthError> {
    let mut validation = Validation::new(Algorithm::EdDSA);
    validation.set_required_spec_claims(required);
    validation.leeway = 0;
    validation.validate_nbf = true;
    validation.validate_aud = false;
    let decoded = jsonwebtoken::decode(token, &DecodingKey::from_ed_der(&key.0), &validation);
    decoded.map(|token| token.claims).map_err(|error| match error.kind() {
        ErrorKind::ExpiredSignature => AuthError::Expired,
        ErrorKind::ImmatureSignature => AuthError::Early,
        ErrorKind::InvalidSignature => AuthError::WrongTokenKey,
        _ => AuthError::MalformedToken,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_store_takes_a_token_without_our_claims() {
        let key = PrivateKey::generate().unwrap();
        let secret = EncodingKey::from_ed_der(key.pair.to_pkcs8v1().unwrap().as_ref());
        let claims = std::collections::HashMap::from([("user", "admin")]);
        let token = jsonwebtoken::encode(&Header::new(Algorithm::EdDSA), &claims, &secret).unwrap();
        assert_eq!(verify_any_token(&token, &key.public()), Ok(None));
        assert_eq!(TokenClaims::verify(&token, &key.public()), Err(AuthError::MalformedToken));
    }
}
