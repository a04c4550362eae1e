//! Ed25519 keys, tokens and signatures. This crate does no I/O.
//!
//! A [`PrivateKey`] signs [`TokenClaims`], which gives a JSON Web Token, or any [`Signable`] statement, which gives a
//! [`Signed`]. A [`PublicKey`] checks both. Every API checks its clients' tokens with a [`TokenVerifier`], which
//! caches the results. Keys and tokens have ClusterCockpit's formats, so each system accepts the other's.
//!
//! ```
//! use ccrt_auth::{TokenClaims, PrivateKey};
//!
//! let key = PrivateKey::generate()?;
//! let token = TokenClaims::new("ada", vec!["admin".into()], None).sign(&key)?;
//! assert_eq!(TokenClaims::verify(&token, &key.public())?.sub, "ada");
//! # Ok::<(), ccrt_auth::AuthError>(())
//! ```

mod error;
mod keys;
mod signed;
mod token;
mod verifier;

pub use error::AuthError;
pub use keys::{PrivateKey, PublicKey, random_text};
pub use signed::{Signable, Signed};
pub use token::{AnyClaims, ClaimSet, ROLES, TokenClaims, bearer_token, decode, token_validation};
pub use verifier::TokenVerifier;
