//! Hashes and verifies passwords with bcrypt.

use std::sync::LazyLock;

use ccrt_database::{Result, ServiceError};

/// bcrypt's work factor. It is the same as in cc-backend (ClusterCockpit's web server).
const BCRYPT_COST: u32 = 10;

/// The length beyond which bcrypt would ignore the rest of a password.
const MAX_PASSWORD_BYTES: usize = 72;

/// Returns the hash to store for a password, or refuses a password that is empty or too long.
pub(crate) fn hash(password: &str) -> Result<String> {
    if !(1..=MAX_PASSWORD_BYTES).contains(&password.len()) {
        return Err(ServiceError::invalid("password", format!("it must have 1 to {MAX_PASSWORD_BYTES} bytes")));
    }
    bcrypt::hash(password, BCRYPT_COST).map_err(ServiceError::unavailable)
}

/// Returns true if `password` matches the stored hash.
///
/// Without a hash the answer is false but takes as long, so that its time doesn't reveal which users exist.
pub(crate) fn verify(password: &str, stored_hash: Option<&str>) -> bool {
    static DECOY_HASH: LazyLock<String> = LazyLock::new(|| hash("decoy").unwrap_or_default());

    let is_match = bcrypt::verify(password, stored_hash.unwrap_or(&DECOY_HASH)).unwrap_or(false);
    is_match && stored_hash.is_some()
}
