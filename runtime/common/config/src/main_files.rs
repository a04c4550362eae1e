//! Reads what `--config` names: one JSON file, or Solanum's YAML files and folders.
//!
//! Solanum is a monitoring daemon whose configuration the agent accepts.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::error::{ConfigError, ConfigWarnings};
use crate::node::{ConfigNode, ConfigValue};
use crate::parse::is_yaml;

/// The top-level keys of one of Solanum's YAML files, as written there. Several such files are merged.
#[derive(Default, Deserialize)]
#[serde(default)]
struct SolanumFile {
    /// The attributes for every event. `None` means that this file gives none.
    defaults: Option<ConfigNode>,
    sources: Vec<ConfigNode>,
    outputs: Vec<ConfigNode>,
}

/// Reads the agent's main file.
///
/// Only Solanum has several main files. Their lists are joined, and `defaults` becomes a list with each file's.
pub fn read_main_files(paths: &[PathBuf], warnings: &ConfigWarnings) -> Result<ConfigNode, ConfigError> {
    let files = expand_folders(paths);
    let mut roots = Vec::new();
    for file in &files {
        roots.push(ConfigNode::read(file, warnings)?);
    }
    match &roots[..] {
        [] => {
            let folder = paths.first().map_or(Path::new(""), PathBuf::as_path);
            Err(ConfigError::new(format!("there is no *.yml or *.yaml file in {}", folder.display())))
        }
        [only] => Ok(only.clone()),
        [first, ..] if files.iter().all(|file| is_yaml(file)) => merge(first, &roots),
        _ => Err(ConfigError::new("only Solanum's YAML files can be merged; give one JSON file")),
    }
}

/// Replaces each folder by its YAML files, in the order of their names.
fn expand_folders(paths: &[PathBuf]) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in paths {
        let Ok(entries) = path.read_dir() else {
            files.push(path.clone());
            continue;
        };
        let mut inside: Vec<_> = entries.flatten().map(|entry| entry.path()).filter(|path| is_yaml(path)).collect();
        inside.sort();
        files.extend(inside);
    }
    files
}

/// Joins the files `roots` into one object, whose errors point to `first`.
fn merge(first: &ConfigNode, roots: &[ConfigNode]) -> Result<ConfigNode, ConfigError> {
    let mut defaults = Vec::new();
    let mut sources = Vec::new();
    let mut outputs = Vec::new();
    for root in roots {
        let file: SolanumFile = root.deserialize()?;
        defaults.extend(file.defaults);
        sources.extend(file.sources);
        outputs.extend(file.outputs);
    }
    Ok(first.with_entries([
        ("defaults".to_owned(), first.with_value(ConfigValue::List(defaults))),
        ("sources".to_owned(), first.with_value(ConfigValue::List(sources))),
        ("outputs".to_owned(), first.with_value(ConfigValue::List(outputs))),
    ]))
}
