//! `runtime module`: uploads to one agent, or to a fleet.

mod listing;
mod options;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use ccrt_api::{MAX_MODULE_BYTES, ModuleStatus, Release, UploadMetadata, check_name, digest_of};
use ccrt_auth::Signed;
use ccrt_config::{ByteSize, ConfigNode};

use crate::keys::read_key;
use crate::logging::with_warnings;
use crate::{Verdict, print};
pub(crate) use options::Command;
use options::{Code, Push};

pub(crate) fn module(command: &Command) -> Result<Verdict> {
    let changed = match command {
        Command::Sign { code, version, key } => return sign(code, *version, key),
        Command::List { name, json, remote, fleet } => {
            let reports = match fleet {
                Some(config) => options::read_fleet(config)?.0.reports()?,
                None => listing::of_one_agent(remote.client()?.modules()?),
            };
            return print(&listing::show(reports, name.as_deref(), *json)?).map(|()| Verdict::Success);
        }
        Command::Push(options) => push(options)?,
        Command::Promote { name, target, nodes } => match target.operator(name, false)? {
            Some(mut operator) => operator.promote(nodes.selection(), &target.pace(Some(nodes))).map(|()| None)?,
            None => Some(target.remote.client()?.promote(name)?),
        },
        Command::Rollback { name, target } => match target.operator(name, false)? {
            Some(mut operator) => operator.roll_back(&target.pace(None)).map(|()| None)?,
            None => Some(target.remote.client()?.roll_back(name)?),
        },
        Command::Remove { name, shadow, target } => match target.operator(name, !shadow)? {
            Some(mut operator) => operator.remove(*shadow, &target.pace(None)).map(|()| None)?,
            None => Some(target.remote.client()?.remove(name, *shadow)?),
        },
    };
    match changed {
        Some(status) => print(&listing::show(listing::of_one_agent(vec![status]), None, false)?)?,
        None => tracing::info!("done; a node that is off catches up when it returns"),
    }
    Ok(Verdict::Success)
}

impl Code {
    /// The code, and its release with the version still to be set.
    fn read(&self) -> Result<(Vec<u8>, Release)> {
        check_name(&self.name).map_err(anyhow::Error::msg)?;
        let unreadable = || format!("can't read {}", self.file.display());
        let is_small = self.file.metadata().with_context(unreadable)?.len() <= MAX_MODULE_BYTES as u64;
        ensure!(is_small, "{} is larger than {}", self.file.display(), ByteSize(MAX_MODULE_BYTES));
        let code = std::fs::read(&self.file).with_context(unreadable)?;
        let settings = self
            .settings
            .as_deref()
            .map(|file| with_warnings(|warnings| ConfigNode::read(file, warnings)))
            .transpose()?;
        let settings = settings.as_ref().map(ConfigNode::to_json);
        let release = Release { name: self.name.clone(), version: 0, digest: digest_of(&code), settings };
        Ok((code, release))
    }
}

fn sign(code: &Code, version: u64, key: &Path) -> Result<Verdict> {
    let release = Release { version, ..code.read()?.1 };
    let path = code.file.with_added_extension("sig");
    let signature = serde_json::to_string(&Signed::new(&release, &read_key(key)?)?)?;
    std::fs::write(&path, signature + "\n").with_context(|| format!("can't write {}", path.display()))?;
    tracing::info!("{} is the signature of {} {release}", path.display(), release.name);
    Ok(Verdict::Success)
}

fn push(Push { code, version, shadow, target, nodes }: &Push) -> Result<Option<ModuleStatus>> {
    let (bytes, release) = code.read()?;
    if let Some(mut operator) = target.operator(&code.name, false)? {
        let release = Release { version: version.unwrap_or(operator.next_version()), ..release };
        operator.push(release, &bytes, nodes.selection().unwrap_or_default(), *shadow, &target.pace(Some(nodes)))?;
        return Ok(None);
    }
    let file = code.file.with_added_extension("sig");
    let signature: Option<Signed> = match &target.key {
        Some(key) => {
            let version = version.context("a signature needs --version")?;
            Some(Signed::new(&Release { version, ..release.clone() }, &read_key(key)?)?)
        }
        None if file.exists() => {
            Some(serde_json::from_str(&crate::read_text(&file)?).with_context(|| file.display().to_string())?)
        }
        None => None,
    };
    let signed_version =
        signature.as_ref().and_then(|signature| signature.unverified::<Release>().ok()).map(|signed| signed.version);
    let upload = UploadMetadata {
        digest: release.digest,
        version: version.or(signed_version),
        settings: release.settings,
        signature,
        shadow: *shadow,
    };
    Ok(Some(target.remote.client()?.push(&code.name, &upload, &bytes)?))
}
