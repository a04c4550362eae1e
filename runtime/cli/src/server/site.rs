//! A server's configuration, account and keys, which its commands share.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ccrt_auth::{PrivateKey, PublicKey};
use ccrt_config::ConfigNode;
use ccrt_http::{ServerConfig, ServerKeys, variable};
use ccrt_system::UnixAccount;

use crate::dotenv;
use crate::keys::{read_key, write_key};
use crate::logging::with_warnings;
use crate::serving::give_folders;

const DEFAULT_FILE: &str = "./config.json";

/// Beside the database, for a server whose environment has no key.
const KEY_FILE: &str = "keys.env";

#[derive(clap::Args)]
pub(crate) struct Location {
    /// The server's configuration, in cc-backend's form [default: ./config.json if it exists, and all below ./var]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(super) struct Site {
    pub(super) config: ServerConfig,
    pub(super) has_file: bool,
}

impl Site {
    pub(super) fn read(location: &Location, listen: Option<&str>) -> Result<Self> {
        dotenv::load()?;
        let file = location.config.as_deref().or(Some(Path::new(DEFAULT_FILE)).filter(|path| path.exists()));
        let config = with_warnings(|warnings| {
            let root = file.map_or_else(
                || ConfigNode::parse("the defaults", "{}", warnings),
                |file| ConfigNode::read(file, warnings),
            );
            ServerConfig::read(&root?, listen)
        })?;
        Ok(Self { config, has_file: file.is_some() })
    }

    /// Gives up root, so that all files are the account's.
    pub(super) fn become_its_user(&self) -> Result<()> {
        let account = UnixAccount::find(self.config.user.as_deref(), self.config.group.as_deref())?;
        if account.differs() {
            let jobs = &self.config.jobs;
            let archive =
                jobs.archive.path().filter(|_| matches!(jobs.archive, ccrt_jobs::archive::ArchiveLocation::Folder(_)));
            let own = jobs.database.parent().filter(|folder| !folder.as_os_str().is_empty()).into_iter().chain(archive);
            give_folders(&account, own.chain(self.config.engine.folders()))?;
            account.assume().context("can't become the configured \"user\" and \"group\"")?;
        }
        Ok(())
    }

    /// Those of the environment, or else those of a file that is made if need be.
    pub(super) fn keys(&self) -> Result<ServerKeys> {
        let public: Option<PublicKey> =
            variable("JWT_PUBLIC_KEY").map(|key| key.parse()).transpose().context("JWT_PUBLIC_KEY")?;
        let private = match (variable("JWT_PRIVATE_KEY"), public) {
            (Some(key), _) => key.parse().context("JWT_PRIVATE_KEY")?,
            (None, Some(public)) => return Ok(ServerKeys { public, private: None }),
            (None, None) => {
                let path = self.config.jobs.database.with_file_name(KEY_FILE);
                if !path.exists() {
                    write_key(&PrivateKey::generate()?, &path)?;
                    tracing::info!("the keys for tokens are now in {}", path.display());
                }
                read_key(&path)?
            }
        };
        ensure!(
            public.is_none_or(|public| public == private.public()),
            "JWT_PUBLIC_KEY doesn't belong to JWT_PRIVATE_KEY"
        );
        Ok(ServerKeys { public: private.public(), private: Some(private) })
    }
}
