//! Reads and writes files with a pair of Ed25519 keys, in the form of `.env`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use ccrt_auth::PrivateKey;

use crate::text_io::read_text;

/// The variable that holds the public key, in a key file or in the environment.
pub(crate) const PUBLIC_KEY_VARIABLE: &str = "JWT_PUBLIC_KEY";

/// The variable that holds the private key, in a key file or in the environment.
pub(crate) const PRIVATE_KEY_VARIABLE: &str = "JWT_PRIVATE_KEY";

/// Returns the content of a key file.
pub(crate) fn format_key_pair(key: &PrivateKey) -> String {
    format!("{PUBLIC_KEY_VARIABLE}=\"{}\"\n{PRIVATE_KEY_VARIABLE}=\"{}\"\n", key.public(), key.reveal())
}

/// Writes the pair to a new file, which only its owner can read. An existing file is an error.
pub(crate) fn write_key_file(key: &PrivateKey, path: &Path) -> Result<()> {
    create_private_file(path, &format_key_pair(key)).with_context(|| format!("can't write {}", path.display()))
}

fn create_private_file(path: &Path, content: &str) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(content.as_bytes())?;
    file.sync_all()
}

/// Reads the private key from a key file, or from a file that holds that key alone.
pub(crate) fn read_key_file(path: &Path) -> Result<PrivateKey> {
    let text = read_text(path)?;
    let variables = ccrt_config::parse_dotenv(&text).unwrap_or_default();
    let key = match variables.into_iter().rfind(|(name, _)| name == PRIVATE_KEY_VARIABLE) {
        Some((_, value)) => value,
        None => text,
    };
    key.parse().with_context(|| path.display().to_string())
}
