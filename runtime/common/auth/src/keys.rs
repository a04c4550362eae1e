//! Ed25519 keys, which are written as the base64 of their raw bytes, and random secrets.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};

use crate::error::AuthError;

/// An Ed25519 key that checks tokens and signatures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey(pub(crate) [u8; 32]);

/// An Ed25519 key that makes tokens and signatures. Its text holds the seed and then the public key, as in Go.
pub struct PrivateKey {
    seed: [u8; 32],
    public: PublicKey,
    pub(crate) pair: Ed25519KeyPair,
}

impl PublicKey {
    /// Returns true if the private half of this key has made `signature` for `message`.
    pub(crate) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, &self.0).verify(message, signature).is_ok()
    }
}

impl FromStr for PublicKey {
    type Err = AuthError;

    fn from_str(text: &str) -> Result<Self, AuthError> {
        let bytes = BASE64_STANDARD.decode(text.trim()).map_err(|_| AuthError::PublicKey)?;
        bytes.try_into().map(Self).map_err(|_| AuthError::PublicKey)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_STANDARD.encode(self.0))
    }
}

impl PrivateKey {
    /// Returns a new random key.
    pub fn generate() -> Result<Self, AuthError> {
        let mut seed = [0; 32];
        aws_lc_rs::rand::fill(&mut seed).map_err(|_| AuthError::Library)?;
        Self::from_seed(seed).ok_or(AuthError::Library)
    }

    /// Derives the key from `seed`. Returns `None` if the cryptographic library fails.
    fn from_seed(seed: [u8; 32]) -> Option<Self> {
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).ok()?;
        let public = PublicKey(pair.public_key().as_ref().try_into().ok()?);
        Some(Self { seed, public, pair })
    }

    /// Returns the public key that belongs to this key.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// Returns the key as text, which must be kept secret.
    pub fn reveal(&self) -> String {
        BASE64_STANDARD.encode([self.seed, self.public.0].concat())
    }
}

impl FromStr for PrivateKey {
    type Err = AuthError;

    fn from_str(text: &str) -> Result<Self, AuthError> {
        let bytes = BASE64_STANDARD.decode(text.trim()).map_err(|_| AuthError::PrivateKey)?;
        let (seed, public) = bytes.split_first_chunk().ok_or(AuthError::PrivateKey)?;
        match Self::from_seed(*seed) {
            Some(key) if key.public.0 == public => Ok(key),
            _ => Err(AuthError::PrivateKey),
        }
    }
}

/// Returns `byte_count` random bytes, as text that is safe in a URL or a cookie.
pub fn random_text(byte_count: usize) -> Result<String, AuthError> {
    let mut random = vec![0; byte_count];
    aws_lc_rs::rand::fill(&mut random).map_err(|_| AuthError::Library)?;
    Ok(BASE64_URL_SAFE_NO_PAD.encode(random))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_private_key_is_its_seed_and_its_public_key() {
        // The first test vector of RFC 8032.
        let text = "nWGxne/9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2DXWpgBgrEKt9VL/tPJZAc6DuFy89qmIyWvAhpo9wdRGg==";
        let key: PrivateKey = text.parse().unwrap();
        assert_eq!(
            (key.reveal(), key.public().to_string()),
            (text.into(), "11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=".into())
        );
        assert_eq!(text.replace("nWGx", "nWGy").parse::<PrivateKey>().err(), Some(AuthError::PrivateKey));
        assert_eq!(text.parse::<PublicKey>(), Err(AuthError::PublicKey));
    }
}
