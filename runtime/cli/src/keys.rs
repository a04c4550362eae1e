//! `runtime keys` and `runtime token`.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use ccrt_auth::{PrivateKey, ROLES, TokenClaims};

use crate::arguments::duration;
use crate::{Verdict, dotenv, print};

const VARIABLE: &str = "JWT_PRIVATE_KEY";

#[derive(clap::Args)]
pub(crate) struct KeysOptions {
    /// Write the pair to this new file, which only you can read, and print the public key alone
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct TokenOptions {
    /// Whose token it is, as the log will say
    user: String,
    /// What it allows
    #[arg(long, required = true, value_delimiter = ',', value_parser = ROLES)]
    roles: Vec<String>,
    /// How long it lasts; 0 for ever
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = duration)]
    max_age: Duration,
    /// The file of `runtime keys` [default: $JWT_PRIVATE_KEY, which may be in .env]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

pub(crate) fn keys(options: &KeysOptions) -> Result<Verdict> {
    let key = PrivateKey::generate()?;
    match &options.out {
        Some(path) => write_key(&key, path).and_then(|()| print(&format!("{}\n", key.public())))?,
        None => print(&pair(&key))?,
    }
    Ok(Verdict::Success)
}

fn pair(key: &PrivateKey) -> String {
    format!("JWT_PUBLIC_KEY=\"{}\"\n{VARIABLE}=\"{}\"\n", key.public(), key.reveal())
}

/// To a new file, which only its owner can read.
pub(crate) fn write_key(key: &PrivateKey, path: &Path) -> Result<()> {
    let written = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
        .and_then(|mut file| file.write_all(pair(key).as_bytes()).and_then(|()| file.sync_all()));
    written.with_context(|| format!("can't write {}", path.display()))
}

pub(crate) fn token(options: &TokenOptions) -> Result<Verdict> {
    let key = match &options.key {
        Some(path) => read_key(path)?,
        None => {
            dotenv::load()?;
            std::env::var(VARIABLE)
                .ok()
                .with_context(|| format!("give --key, or set {VARIABLE}"))?
                .parse()
                .context(VARIABLE)?
        }
    };
    let claims =
        TokenClaims::new(&options.user, options.roles.clone(), Some(options.max_age).filter(|age| !age.is_zero()));
    print(&(claims.sign(&key)? + "\n")).map(|()| Verdict::Success)
}

/// From a file in the form of `.env`, or with the key alone.
pub(crate) fn read_key(path: &Path) -> Result<PrivateKey> {
    let text = crate::read_text(path)?;
    let named = ccrt_config::parse_dotenv(&text).into_iter().flatten().rfind(|variable| variable.0 == VARIABLE);
    named.map_or(text, |variable| variable.1).parse().with_context(|| path.display().to_string())
}
