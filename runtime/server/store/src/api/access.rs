//! Who may use the API.

use std::collections::HashMap;
use std::sync::Mutex;

use ccrt_auth::PublicKey;
use ccrt_system::lock;
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;

use crate::now;

/// Checking a signature takes longer than storing a node's samples, and each node may have a token.
const REMEMBERED_TOKENS: usize = 16_384;

/// Who may use the API.
#[derive(Clone, Copy, Debug)]
pub enum StoreAccess {
    /// Anyone.
    Open,
    /// Whoever has a token that this key has signed, whatever its roles.
    Signed(PublicKey),
    /// Nobody, since the configured key is none.
    Closed,
}

pub(super) struct Gate {
    access: StoreAccess,
    /// With the second in which each expires.
    verified: Mutex<HashMap<String, Option<u64>>>,
}

impl Gate {
    pub(super) fn new(access: StoreAccess) -> Self {
        Self { access, verified: Mutex::default() }
    }

    pub(super) fn admit(&self, headers: &HeaderMap) -> Result<(), String> {
        let key = match &self.access {
            StoreAccess::Open => return Ok(()),
            StoreAccess::Closed => return Err("the store's \"jwt-public-key\" isn't a key".into()),
            StoreAccess::Signed(key) => key,
        };
        let header = headers.get(AUTHORIZATION).or(headers.get("x-auth-token")).and_then(|value| value.to_str().ok());
        let token = ccrt_auth::bearer_token(header.ok_or("send a JWT as \"Authorization: Bearer TOKEN\"")?);
        if lock(&self.verified).get(token).is_some_and(|expiry| expiry.is_none_or(|end| now().cast_unsigned() < end)) {
            return Ok(());
        }
        let expiry = ccrt_auth::verify_any_token(token, key).map_err(|error| error.to_string())?;
        let mut verified = lock(&self.verified);
        if verified.len() >= REMEMBERED_TOKENS {
            verified.clear();
        }
        verified.insert(token.into(), expiry);
        Ok(())
    }
}
