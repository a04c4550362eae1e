//! Statements with a signature.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{AuthError, PrivateKey, PublicKey};

const FORMAT: u32 = 1;

/// Something that can be signed.
pub trait Signable: Serialize + DeserializeOwned {
    /// Is signed with it, so that a signature for one kind of statement holds for no other.
    const PURPOSE: &str;
}

/// A statement and its signature.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed {
    format: u32,
    /// JSON, as the very text that was signed.
    statement: String,
    signature: String,
}

fn message<T: Signable>(statement: &str) -> Vec<u8> {
    format!("ccrt {} {FORMAT}\n{statement}", T::PURPOSE).into_bytes()
}

impl Signed {
    /// Signs `statement`.
    pub fn new<T: Signable>(statement: &T, key: &PrivateKey) -> Result<Self, AuthError> {
        let statement =
            serde_json::to_string(statement).map_err(|error| AuthError::MalformedStatement(error.to_string()))?;
        let signature = key.pair.try_sign(&message::<T>(&statement)).map_err(|_| AuthError::Library)?;
        Ok(Self { format: FORMAT, statement, signature: BASE64_STANDARD.encode(signature) })
    }

    /// The statement, if one of `keys` has signed it.
    pub fn verify<T: Signable>(&self, keys: &[PublicKey]) -> Result<T, AuthError> {
        let message = message::<T>(&self.statement);
        let signature = BASE64_STANDARD.decode(&self.signature);
        match signature {
            _ if self.format > FORMAT => Err(AuthError::LaterFormat(self.format)),
            Ok(signature) if keys.iter().any(|key| key.has_signed(&message, &signature)) => self.unverified(),
            _ => Err(AuthError::Untrusted),
        }
    }

    /// The statement, whoever has made it.
    pub fn unverified<T: Signable>(&self) -> Result<T, AuthError> {
        serde_json::from_str(&self.statement).map_err(|error| AuthError::MalformedStatement(error.to_string()))
    }
}
