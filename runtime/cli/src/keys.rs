//! Implements `runtime keys` and `runtime token`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ccrt_auth::{PrivateKey, ROLES, TokenClaims};

use crate::dotenv;
use crate::key_file::{PRIVATE_KEY_VARIABLE, format_key_pair, read_key_file, write_key_file};
use crate::outcome::CommandOutcome;
use crate::text_io::print;
use crate::value_parsers::parse_duration;

/// The arguments of `runtime keys`.
#[derive(clap::Args)]
pub(crate) struct KeysArgs {
    /// Write the pair to this new file, which only you can read, and print the public key alone
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

/// The arguments of `runtime token`.
#[derive(clap::Args)]
pub(crate) struct TokenArgs {
    /// Whose token it is, as the log will say
    user: String,
    /// What it allows
    #[arg(long, required = true, value_delimiter = ',', value_parser = ROLES)]
    roles: Vec<String>,
    /// How long it lasts; 0 for ever
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = parse_duration)]
    max_age: Duration,
    /// The file of `runtime keys` [default: $JWT_PRIVATE_KEY, which may be in .env]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

/// Generates a pair of keys, and prints it or writes it to a file.
pub(crate) fn keys(args: &KeysArgs) -> Result<CommandOutcome> {
    let key = PrivateKey::generate()?;
    if let Some(path) = &args.out {
        write_key_file(&key, path)?;
        print(&format!("{}\n", key.public()))?;
    } else {
        print(&format_key_pair(&key))?;
    }
    Ok(CommandOutcome::Success)
}

/// Signs a token and prints it. The user needn't exist in any database.
pub(crate) fn token(args: &TokenArgs) -> Result<CommandOutcome> {
    let key = match &args.key {
        Some(path) => read_key_file(path)?,
        None => key_from_environment()?,
    };
    let lifetime = if args.max_age.is_zero() { None } else { Some(args.max_age) };
    let claims = TokenClaims::new(&args.user, args.roles.clone(), lifetime);
    print(&(claims.sign(&key)? + "\n"))?;
    Ok(CommandOutcome::Success)
}

fn key_from_environment() -> Result<PrivateKey> {
    dotenv::load()?;
    let Ok(text) = std::env::var(PRIVATE_KEY_VARIABLE) else {
        bail!("give --key, or set {PRIVATE_KEY_VARIABLE}");
    };
    text.parse().context(PRIVATE_KEY_VARIABLE)
}
