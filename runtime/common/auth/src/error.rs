//! The error of this crate.

/// The reason why a key, a token or a signature can't be used. It never quotes a key or a token.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum AuthError {
    #[error("expected a public key: 32 bytes in base64")]
    PublicKey,
    #[error("expected a private key: 64 bytes in base64")]
    PrivateKey,
    #[error("the cryptographic library has failed")]
    Library,
    #[error("the token has expired")]
    Expired,
    #[error("the token isn't valid yet")]
    Early,
    #[error("the token wasn't signed with the configured key")]
    WrongTokenKey,
    #[error("the token isn't an EdDSA JWT with the claims sub and roles")]
    MalformedToken,
    #[error("no trusted key has made this signature")]
    Untrusted,
    #[error("the signature has format {0}, from a later release")]
    LaterFormat(u32),
    #[error("what was signed can't be read: {0}")]
    MalformedStatement(String),
}
