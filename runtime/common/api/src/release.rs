//! Identifies and describes an uploaded version of a module.

use std::fmt;

use ccrt_auth::{Signable, Signed};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The size of the largest module that can be uploaded.
pub const MAX_MODULE_BYTES: usize = 64 << 20;

const MAX_NAME_BYTES: usize = 64;

/// The description of one version of a module, without its code. An operator signs it, and an agent checks the uploaded
/// code against its digest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    /// The module's name in the configuration section `modules`.
    pub name: String,
    /// A number that grows with each release of the module.
    pub version: u64,
    /// The SHA-256 of the code, in hexadecimal.
    pub digest: String,
    /// JSON that replaces the value of the module's configuration key `config`. `None` keeps that value.
    pub settings: Option<String>,
}

/// The description that an upload to one agent sends before the module's code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UploadMetadata {
    /// The SHA-256 of the code, in hexadecimal.
    pub digest: String,
    /// The version number. With `None`, the agent takes the next one.
    pub version: Option<u64>,
    /// JSON that replaces the value of the module's configuration key `config`. `None` keeps that value.
    pub settings: Option<String>,
    /// The signature of the [`Release`] that the other fields describe. An agent with trusted keys requires one.
    pub signature: Option<Signed>,
    /// True if the version is to run as a shadow: on a copy of the traffic, and with no effect.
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

/// Returns the SHA-256 of `code`, in hexadecimal.
pub fn digest_of(code: &[u8]) -> String {
    format!("{:x}", Sha256::digest(code))
}

/// Checks that a module of this name can take uploads. The name must be safe in URLs and in NATS's keys.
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
