//! Turns the text of a JSON or YAML file into nodes.

mod json;
mod yaml;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{ConfigError, ConfigWarnings};
use crate::node::ConfigNode;
use crate::source::{self, SourceFile};

impl ConfigNode {
    /// Reads a configuration file.
    pub fn read(path: &Path, warnings: &ConfigWarnings) -> Result<Self, ConfigError> {
        let bytes = source::read_bytes(path)
            .map_err(|error| ConfigError::new(format!("can't read {}: {error}", path.display())))?;
        Self::parse(path, &source::decode(path, &bytes)?, warnings)
    }

    /// Parses `text` as the content of the file `path`, whose ending tells YAML from JSON.
    pub fn parse(path: impl Into<PathBuf>, text: &str, warnings: &ConfigWarnings) -> Result<Self, ConfigError> {
        let file = Arc::new(SourceFile { path: path.into(), text: text.to_owned(), warnings: warnings.clone() });
        if is_yaml(&file.path) { yaml::parse(&file) } else { json::parse(&file) }
    }

    /// Reads the configuration file that this node's value names.
    pub fn read_named_file(&self) -> Result<Self, ConfigError> {
        let path = self.input_path()?;
        let bytes = self.read_named_bytes()?;
        Self::parse(&path, &source::decode(&path, &bytes)?, &self.file().warnings)
    }
}

/// Returns true if the file's name ends in `.yml` or `.yaml`.
pub(crate) fn is_yaml(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("yml") || ending.eq_ignore_ascii_case("yaml"))
}

/// Returns the key path of an object's entry, such as `router.add_tags` or `rename_messages["a b"]`.
fn key_path_of(parent: &str, key: &str) -> String {
    let is_plain = key.chars().all(|character| character.is_alphanumeric() || "_-".contains(character));
    if !is_plain {
        format!("{parent}[\"{key:.60}\"]")
    } else if parent.is_empty() {
        format!("{key:.60}")
    } else {
        format!("{parent}.{key:.60}")
    }
}

/// Keeps the last value of a repeated key, at the position of the first, and warns about it.
fn without_repeated_keys(all_entries: Vec<(String, ConfigNode)>) -> Vec<(String, ConfigNode)> {
    let mut entries: Vec<(String, ConfigNode)> = Vec::new();
    let mut positions = HashMap::new();
    for (key, node) in all_entries {
        // A new key gets the position just beyond the end of `entries`.
        let position = *positions.entry(key.clone()).or_insert(entries.len());
        match entries.get_mut(position) {
            Some((_, earlier_value)) => {
                node.warn(node.key_error("this key appears twice, and the later value counts"));
                *earlier_value = node;
            }
            None => entries.push((key, node)),
        }
    }
    entries
}
