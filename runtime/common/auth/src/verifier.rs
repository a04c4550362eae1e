//! Checks the tokens of an API's clients, and caches the valid ones.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use jsonwebtoken::get_current_timestamp;

use crate::error::AuthError;
use crate::keys::PublicKey;
use crate::token::{ClaimSet, decode};

/// The number of tokens at which the cache is emptied. Each node of a cluster may have a token of its own.
const MAX_CACHED_TOKENS: usize = 16_384;

/// A verifier that checks tokens against one public key, and reads their claims as `C`.
///
/// Valid tokens are cached, since checking a signature takes longer than most requests do.
pub struct TokenVerifier<C> {
    key: PublicKey,
    /// The claims of the tokens that have passed the check, by the token's text.
    cache: Mutex<HashMap<String, Arc<C>>>,
}

impl<C: ClaimSet> TokenVerifier<C> {
    /// Returns a verifier that accepts the tokens that the private half of `key` has signed.
    pub fn new(key: PublicKey) -> Self {
        Self { key, cache: Mutex::default() }
    }

    /// Returns the claims of `token`, if it has the right signature and is valid now.
    pub fn verify(&self, token: &str) -> Result<Arc<C>, AuthError> {
        let cached = self.lock_cache().get(token).cloned();
        if let Some(claims) = cached
            && claims.expiry().is_none_or(|expiry| get_current_timestamp() < expiry)
        {
            return Ok(claims);
        }

        let claims: Arc<C> = Arc::new(decode(token, &self.key, C::REQUIRED)?);
        let mut cache = self.lock_cache();
        if cache.len() >= MAX_CACHED_TOKENS {
            cache.clear();
        }
        cache.insert(token.into(), claims.clone());
        Ok(claims)
    }

    fn lock_cache(&self) -> MutexGuard<'_, HashMap<String, Arc<C>>> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{PrivateKey, TokenClaims};

    #[test]
    fn a_cached_token_is_refused_once_it_has_expired() {
        let key = PrivateKey::generate().unwrap();
        let verifier = TokenVerifier::<TokenClaims>::new(key.public());
        let claims = TokenClaims { exp: Some(1), ..TokenClaims::new("ada", Vec::new(), None) };
        let token = claims.sign(&key).unwrap();
        verifier.lock_cache().insert(token.clone(), Arc::new(claims));
        assert_eq!(verifier.verify(&token), Err(AuthError::Expired));
    }

    #[test]
    fn only_valid_tokens_are_cached() {
        let key = PrivateKey::generate().unwrap();
        let verifier = TokenVerifier::<TokenClaims>::new(key.public());
        let claims = TokenClaims::new("ada", Vec::new(), None);
        let foreign_token = claims.sign(&PrivateKey::generate().unwrap()).unwrap();
        assert_eq!(verifier.verify(&foreign_token), Err(AuthError::WrongTokenKey));
        assert!(verifier.lock_cache().is_empty());

        let token = claims.sign(&key).unwrap();
        assert!(Arc::ptr_eq(&verifier.verify(&token).unwrap(), &verifier.verify(&token).unwrap()));
    }
}
