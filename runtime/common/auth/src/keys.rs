//! Keys as base64 of their raw bytes.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};

use crate::AuthError;

/// Checks tokens and signatures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey(pub(crate) [u8; 32]);

/// Makes tokens and signatures. As text it is its seed and then its public key, as Go has it.
pub struct PrivateKey {
    seed: [u8; 32],
    public: PublicKey,
    pub(crate) pair: Ed25519KeyPair,
}

impl PublicKey {
    pub(crate) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, &self.0).verify(message, signature).is_ok()
    }
}

impl FromStr for PublicKey {
    type Err = AuthError;

    fn from_str(text: &str) -> Result<Self, AuthError> {
        BASE64_STANDARD
            .decode(text.trim())
            .ok()
            .and_then(|bytes| bytes.try_into().ok())
            .map(Self)
            .ok_or(AuthError::PublicKey)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_STANDARD.encode(self.0))
    }
}

impl PrivateKey {
    /// A new key.
    pub fn generate() -> Result<Self, AuthError> {
        let mut seed = [0; 32];
        aws_lc_rs::rand::fill(&mut seed).ok().and_then(|()| Self::from_seed(seed)).ok_or(AuthError::Library)
    }

    fn from_seed(seed: [u8; 32]) -> Option<Self> {
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).ok()?;
        Some(Self { seed, public: PublicKey(pair.public_key().as_ref().try_into().ok()?), pair })
    }

    /// Its other half.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// The key as text.
    pub fn reveal(&self) -> String {
        BASE64_STANDARD.encode([self.seed, self.public.0].concat())
    }
}

impl FromStr for PrivateKey {
    type Err = AuthError;

    fn from_str(text: &str) -> Result<Self, AuthError> {
        let bytes = BASE64_STANDARD.decode(text.trim()).map_err(|_| AuthError::PrivateKey)?;
        let (seed, public) = bytes.split_first_chunk().ok_or(AuthError::PrivateKey)?;
        Self::from_seed(*seed).filter(|key| key.public.0 == public).ok_or(AuthError::PrivateKey)
    }
}

/// So many random bytes, as text that is safe in a URL or a cookie.
pub fn random_text(bytes: usize) -> Result<String, AuthError> {
    let mut random = vec![0; bytes];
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
