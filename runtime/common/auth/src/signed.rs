//! Signs and checks statements, such as the description of a module's version or an instruction to many agents.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::AuthError;
use crate::keys::{PrivateKey, PublicKey};

/// The version of the format that this build writes, and the newest that it reads.
const FORMAT_VERSION: u32 = 1;

/// A kind of statement that can be signed.
pub trait Signable: Serialize + DeserializeOwned {
    /// A name that is signed with the statement, so that a signature for one kind is valid for no other.
    const PURPOSE: &str;
}

/// A statement with its signature, in the form in which it is sent and stored. The recipient calls
/// [`verify`](Self::verify) to get the statement only if a trusted key has signed it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed {
    /// The [`FORMAT_VERSION`] of the program that made the signature.
    format: u32,
    /// The statement as JSON, in the very text that was signed.
    statement: String,
    /// The Ed25519 signature, in base64.
    signature: String,
}

impl Signed {
    /// Signs `statement` with `key`.
    pub fn new<T: Signable>(statement: &T, key: &PrivateKey) -> Result<Self, AuthError> {
        let statement =
            serde_json::to_string(statement).map_err(|error| AuthError::MalformedStatement(error.to_string()))?;
        let signature = key.pair.try_sign(&bytes_to_sign::<T>(&statement)).map_err(|_| AuthError::Library)?;
        Ok(Self { format: FORMAT_VERSION, statement, signature: BASE64_STANDARD.encode(signature) })
    }

    /// Returns the statement, if the signature fits one of `keys`.
    pub fn verify<T: Signable>(&self, keys: &[PublicKey]) -> Result<T, AuthError> {
        if self.format > FORMAT_VERSION {
            return Err(AuthError::LaterFormat(self.format));
        }

        let signature = BASE64_STANDARD.decode(&self.signature).map_err(|_| AuthError::Untrusted)?;
        let signed_bytes = bytes_to_sign::<T>(&self.statement);
        if !keys.iter().any(|key| key.has_signed(&signed_bytes, &signature)) {
            return Err(AuthError::Untrusted);
        }
        self.unverified()
    }

    /// Returns the statement without checking the signature.
    pub fn unverified<T: Signable>(&self) -> Result<T, AuthError> {
        serde_json::from_str(&self.statement).map_err(|error| AuthError::MalformedStatement(error.to_string()))
    }
}

/// Returns the bytes that a signature covers: a line with the purpose and the format's version, and then the statement.
fn bytes_to_sign<T: Signable>(statement: &str) -> Vec<u8> {
    format!("ccrt {} {FORMAT_VERSION}\n{statement}", T::PURPOSE).into_bytes()
}
