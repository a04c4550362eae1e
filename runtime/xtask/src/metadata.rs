//! Runs `cargo metadata`, and parses the parts of its output that the lints need.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::commands::{capture_output, cargo};

/// The description of a workspace that `cargo metadata` prints, which the checks of layers and licences read.
#[derive(Deserialize)]
pub(crate) struct CargoMetadata {
    pub(crate) workspace_root: PathBuf,
    pub(crate) packages: Vec<CargoPackage>,
}

/// A crate of the workspace or one that the workspace depends on, with the facts that the checks of layers and licences
/// need.
#[derive(Deserialize)]
pub(crate) struct CargoPackage {
    pub(crate) name: String,
    pub(crate) version: String,
    /// The licence as an SPDX expression, or `None` if the manifest states none.
    pub(crate) license: Option<String>,
    pub(crate) authors: Vec<String>,
    manifest_path: PathBuf,
    /// The normal, dev and build dependencies that the manifest declares.
    pub(crate) dependencies: Vec<CargoDependency>,
}

/// A dependency as a manifest declares it. The check of layers uses its path to find the layer that is depended on.
#[derive(Deserialize)]
pub(crate) struct CargoDependency {
    pub(crate) name: String,
    /// The absolute path of the dependency's folder, or `None` for a crate from a registry.
    pub(crate) path: Option<PathBuf>,
}

impl CargoMetadata {
    /// Runs `cargo metadata` in `workspace`, with these further options.
    pub(crate) fn load(workspace: &Path, options: &[&str]) -> Result<Self> {
        let mut command = cargo(workspace);
        command.args(["metadata", "--locked", "--format-version", "1"]).args(options);
        serde_json::from_str(&capture_output(&mut command)?).context("can't read the output of cargo metadata")
    }
}

impl CargoPackage {
    /// Returns the absolute path of the folder with the crate's manifest.
    pub(crate) fn folder(&self) -> PathBuf {
        self.manifest_path.with_file_name("")
    }
}
