//! Finds a server's configuration, Unix account and keys, for the subcommands that work on its files.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ccrt_auth::{PrivateKey, PublicKey};
use ccrt_config::ConfigNode;
use ccrt_http::{ServerConfig, ServerKeys, environment_variable};
use ccrt_jobs::archive::ArchiveLocation;
use ccrt_system::UnixAccount;

use crate::key_file::{PRIVATE_KEY_VARIABLE, PUBLIC_KEY_VARIABLE, read_key_file, write_key_file};
use crate::logging::with_warnings;
use crate::{dotenv, serving};

const DEFAULT_CONFIG_FILE: &str = "./config.json";

/// The name of the key file beside the database, for a server whose environment has no key.
const KEY_FILE: &str = "keys.env";

/// The argument that names the server's configuration file.
#[derive(clap::Args)]
pub(crate) struct ServerConfigArgs {
    /// The server's configuration, in cc-backend's form [default: ./config.json if it exists, and all below ./var]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// The server's loaded configuration, from which a subcommand gets the Unix account and the keys for tokens.
pub(super) struct ServerSetup {
    pub(super) config: ServerConfig,
    /// False if there is no file, so that `config` has only defaults.
    pub(super) has_config_file: bool,
}

impl ServerSetup {
    /// Reads `--config`, or else the default file if that exists. `listen` replaces the configured address.
    /// This also loads `.env` into the environment, so call it before any thread starts.
    pub(super) fn read(args: &ServerConfigArgs, listen: Option<&str>) -> Result<Self> {
        dotenv::load()?;
        let default_file = Path::new(DEFAULT_CONFIG_FILE);
        let file = match &args.config {
            Some(file) => Some(file.as_path()),
            None if default_file.exists() => Some(default_file),
            None => None,
        };
        let config = with_warnings(|warnings| {
            let root = match file {
                Some(file) => ConfigNode::read(file, warnings)?,
                None => ConfigNode::parse("the defaults", "{}", warnings)?,
            };
            ServerConfig::read(&root, listen)
        })?;
        Ok(Self { config, has_config_file: file.is_some() })
    }

    /// Switches to the account in the configuration keys `user` and `group`, so that it owns all files made later.
    pub(super) fn drop_privileges(&self) -> Result<()> {
        let account = UnixAccount::find(self.config.user.as_deref(), self.config.group.as_deref())?;
        let jobs = &self.config.jobs;

        let mut folders = Vec::new();
        if let Some(database_folder) = jobs.database.parent()
            && !database_folder.as_os_str().is_empty()
        {
            folders.push(database_folder);
        }
        if matches!(jobs.archive, ArchiveLocation::Folder(_)) {
            folders.extend(jobs.archive.path());
        }
        folders.extend(self.config.engine.folders());
        serving::drop_privileges(&account, folders)
    }

    /// Returns the keys for tokens from the environment, or else from the key file.
    ///
    /// If the environment has only a public key, the server checks tokens but can issue none.
    pub(super) fn token_keys(&self) -> Result<ServerKeys> {
        let public = match environment_variable(PUBLIC_KEY_VARIABLE) {
            Some(text) => Some(text.parse::<PublicKey>().context(PUBLIC_KEY_VARIABLE)?),
            None => None,
        };
        let private = match (environment_variable(PRIVATE_KEY_VARIABLE), public) {
            (Some(text), _) => text.parse::<PrivateKey>().context(PRIVATE_KEY_VARIABLE)?,
            (None, Some(public)) => return Ok(ServerKeys { public, private: None }),
            (None, None) => self.read_or_create_key_file()?,
        };
        if let Some(public) = public {
            ensure!(public == private.public(), "{PUBLIC_KEY_VARIABLE} doesn't belong to {PRIVATE_KEY_VARIABLE}");
        }
        Ok(ServerKeys { public: private.public(), private: Some(private) })
    }

    fn read_or_create_key_file(&self) -> Result<PrivateKey> {
        let path = self.config.jobs.database.with_file_name(KEY_FILE);
        if !path.exists() {
            write_key_file(&PrivateKey::generate()?, &path)?;
            tracing::info!("the keys for tokens are now in {}", path.display());
        }
        read_key_file(&path)
    }
}
