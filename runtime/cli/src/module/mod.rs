//! Implements `runtime module`, which changes the modules of one running agent or of a fleet.
//!
//! A fleet is a set of agents whose modules are changed together. They follow a stored order, a signed record of the
//! version to run. A release is a module's name, version, digest and settings. A shadow is a candidate version that
//! runs on a copy of the traffic, with no effect.

mod arguments;
mod fleet;
mod listing;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ccrt_api::fleet::FleetReport;
use ccrt_api::{MAX_MODULE_BYTES, ModuleStatus, Release, UploadMetadata, check_name, digest_of};
use ccrt_auth::Signed;
use ccrt_config::{ByteSize, ConfigNode};

pub(crate) use self::arguments::ModuleCommand;
use self::arguments::{ModuleFileArgs, ModuleTargetArgs, PushArgs, RolloutArgs};
use self::fleet::{FleetAccess, rollout_client};
use crate::key_file::read_key_file;
use crate::logging::with_warnings;
use crate::outcome::CommandOutcome;
use crate::text_io::{print, read_text};

pub(crate) fn module(command: &ModuleCommand) -> Result<CommandOutcome> {
    match command {
        ModuleCommand::Sign { module, version, key } => sign(module, *version, key)?,
        ModuleCommand::List { name, json, connection, fleet } => {
            let reports = match fleet {
                Some(config_file) => FleetAccess::read(config_file)?.fleet.reports()?,
                None => vec![report_of_single_agent(connection.client()?.modules()?)],
            };
            list(reports, name.as_deref(), *json)?;
        }
        ModuleCommand::Push(args) => push(args)?,
        ModuleCommand::Promote { name, target, rollout } => promote(name, target, rollout)?,
        ModuleCommand::Rollback { name, target } => roll_back(name, target)?,
        ModuleCommand::Remove { name, shadow, target } => remove(name, *shadow, target)?,
    }
    Ok(CommandOutcome::Success)
}

/// Prints the reports, with all modules or only with the one called `name`.
fn list(mut reports: Vec<FleetReport>, name: Option<&str>, as_json: bool) -> Result<()> {
    if let Some(name) = name {
        for report in &mut reports {
            report.modules.retain(|module| module.name == name);
        }
    }
    let text = if as_json { serde_json::to_string_pretty(&reports)? + "\n" } else { listing::format_reports(&reports) };
    print(&text)
}

/// Signs a release, and writes the signature beside the component.
fn sign(module: &ModuleFileArgs, version: u64, key_file: &Path) -> Result<()> {
    let (_, release) = read_release(module)?;
    let release = Release { version, ..release };
    let signature = serde_json::to_string(&Signed::new(&release, &read_key_file(key_file)?)?)?;

    let path = signature_path(module);
    std::fs::write(&path, signature + "\n").with_context(|| format!("can't write {}", path.display()))?;
    tracing::info!("{} is the signature of {} {release}", path.display(), release.name);
    Ok(())
}

fn push(args: &PushArgs) -> Result<()> {
    let (component, release) = read_release(&args.module)?;
    let starts_over = false;
    let Some(mut fleet) = rollout_client(&args.target, &args.module.name, starts_over)? else {
        return push_to_agent(args, &component, release);
    };

    let release = Release { version: args.version.unwrap_or(fleet.next_version()), ..release };
    let nodes = args.rollout.selection().unwrap_or_default();
    fleet.push(release, &component, nodes, args.shadow, &args.target.rollout_options(Some(&args.rollout)))?;
    log_fleet_change();
    Ok(())
}

/// Uploads to a single agent. Without `--version`, the signature's version counts, or else the agent chooses one.
fn push_to_agent(args: &PushArgs, component: &[u8], release: Release) -> Result<()> {
    let signature = find_signature(args, &release)?;
    let mut version = args.version;
    if version.is_none()
        && let Some(signature) = &signature
        && let Ok(signed_release) = signature.unverified::<Release>()
    {
        version = Some(signed_release.version);
    }

    let upload =
        UploadMetadata { digest: release.digest, version, settings: release.settings, signature, shadow: args.shadow };
    print_status(args.target.connection.client()?.push(&args.module.name, &upload, component)?)
}

/// Signs `release` with `--key`, or else reads the signature beside the component. `None` means that there is none.
fn find_signature(args: &PushArgs, release: &Release) -> Result<Option<Signed>> {
    if let Some(key_file) = &args.target.key {
        let version = args.version.context("a signature needs --version")?;
        let release = Release { version, ..release.clone() };
        return Ok(Some(Signed::new(&release, &read_key_file(key_file)?)?));
    }

    let path = signature_path(&args.module);
    if !path.exists() {
        return Ok(None);
    }
    let signature = serde_json::from_str(&read_text(&path)?).with_context(|| path.display().to_string())?;
    Ok(Some(signature))
}

fn promote(name: &str, target: &ModuleTargetArgs, rollout: &RolloutArgs) -> Result<()> {
    let starts_over = false;
    let Some(mut fleet) = rollout_client(target, name, starts_over)? else {
        return print_status(target.connection.client()?.promote(name)?);
    };
    fleet.promote(rollout.selection(), &target.rollout_options(Some(rollout)))?;
    log_fleet_change();
    Ok(())
}

fn roll_back(name: &str, target: &ModuleTargetArgs) -> Result<()> {
    let starts_over = false;
    let Some(mut fleet) = rollout_client(target, name, starts_over)? else {
        return print_status(target.connection.client()?.roll_back(name)?);
    };
    fleet.roll_back(&target.rollout_options(None))?;
    log_fleet_change();
    Ok(())
}

fn remove(name: &str, only_shadow: bool, target: &ModuleTargetArgs) -> Result<()> {
    // Removing all uploads needs nothing of the stored order, so it works even if that isn't trusted.
    let starts_over = !only_shadow;
    let Some(mut fleet) = rollout_client(target, name, starts_over)? else {
        return print_status(target.connection.client()?.remove(name, only_shadow)?);
    };
    fleet.remove(only_shadow, &target.rollout_options(None))?;
    log_fleet_change();
    Ok(())
}

/// Reads the component and its settings. Returns the component's bytes, and its release.
/// The release's version is 0, a placeholder for the caller to replace.
fn read_release(module: &ModuleFileArgs) -> Result<(Vec<u8>, Release)> {
    check_name(&module.name).map_err(anyhow::Error::msg)?;
    let cannot_read = || format!("can't read {}", module.file.display());
    let size = module.file.metadata().with_context(cannot_read)?.len();
    ensure!(size <= MAX_MODULE_BYTES as u64, "{} is larger than {}", module.file.display(), ByteSize(MAX_MODULE_BYTES));
    let component = std::fs::read(&module.file).with_context(cannot_read)?;

    let settings = match &module.settings {
        Some(file) => Some(with_warnings(|warnings| ConfigNode::read(file, warnings))?.to_json()),
        None => None,
    };
    let release = Release { name: module.name.clone(), version: 0, digest: digest_of(&component), settings };
    Ok((component, release))
}

fn signature_path(module: &ModuleFileArgs) -> PathBuf {
    module.file.with_added_extension("sig")
}

/// Gives a single agent's modules the form of a fleet's report, from a node without a name.
fn report_of_single_agent(modules: Vec<ModuleStatus>) -> FleetReport {
    FleetReport::new(String::new(), modules)
}

/// Prints the status with which a single agent has answered a change.
fn print_status(status: ModuleStatus) -> Result<()> {
    print(&listing::format_reports(&[report_of_single_agent(vec![status])]))
}

fn log_fleet_change() {
    tracing::info!("done; a node that is off catches up when it returns");
}
