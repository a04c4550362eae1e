//! What identifies an upload.

use std::fmt;

use ccrt_auth::{Signable, Signed};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The largest module that can be uploaded.
pub const MAX_MODULE_BYTES: usize = 64 << 20;

const MAX_NAME_BYTES: usize = 64;

/// One version of a module. A signature covers all of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    /// Its key in `modules`.
    pub name: String,
    /// Grows with each release.
    pub version: u64,
    /// The SHA-256 of its code, in hexadecimal.
    pub digest: String,
    /// JSON that replaces the configured `config`.
    pub settings: Option<String>,
}

/// What comes with a module's code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UploadMetadata {
    /// The SHA-256 of the code, in hexadecimal.
    pub digest: String,
    /// Without one, the next.
    pub version: Option<u64>,
    /// JSON that replaces the configured `config`.
    pub settings: Option<String>,
    /// Of the [`Release`] that all this describes.
    pub signature: Option<Signed>,
    /// Whether it is to run on a copy of the traffic, with no effect.
    pub shadow: bool,
}

impl Signable for Release {
    const PURPOSE: &str = "module";
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "version {} (sha256:{})", self.version, self.digest)
    }
}

/// The SHA-256 of `code`, in hexadecimal.
pub fn digest_of(code: &[u8]) -> String {
    format!("{:x}", Sha256::digest(code))
}

/// Only such names can be uploaded to, since they stand in URLs and in NATS's keys.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_plain && (1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(format!(
        "{:?} is no module's name, which has up to {MAX_NAME_BYTES} letters, digits, - and _",
        format!("{name:.80}")
    ))
}
