//! Sections of a main file, which stand either inline or in a file of their own.

use crate::error::ConfigError;
use crate::node::{ConfigNode, ConfigValue, SCHEMA_KEY};

/// Returns the section `key` of the object `parent`. A missing section is `null`, which reads as empty.
///
/// `inline` and `file` are the values of the configuration keys `KEY` and `KEY-file`: an object or a file's name.
pub fn resolve_section(
    parent: &ConfigNode,
    key: &str,
    inline: Option<&ConfigNode>,
    file: Option<&ConfigNode>,
) -> Result<ConfigNode, ConfigError> {
    let section = match (inline, file) {
        (Some(_), Some(file)) => {
            return Err(file.key_error(format!("give either \"{key}\" or \"{key}-file\", not both")));
        }
        (Some(section), None) | (None, Some(section)) => section,
        (None, None) => return Ok(parent.with_value(ConfigValue::Null)),
    };
    match section.value() {
        ConfigValue::Text(name) if name.is_empty() => Ok(section.with_value(ConfigValue::Null)),
        ConfigValue::Text(_) => Ok(without_schema_key(section.read_named_file()?)),
        ConfigValue::Object(_) => Ok(section.clone()),
        _ => Err(section.expected("an object or the name of a file")),
    }
}

/// Removes the file's reference to its JSON Schema, which would otherwise count as the name of a sink or a collector.
fn without_schema_key(file: ConfigNode) -> ConfigNode {
    let ConfigValue::Object(entries) = file.value() else {
        return file;
    };
    let mut kept = entries.clone();
    kept.retain(|(key, node)| key != SCHEMA_KEY || !matches!(node.value(), ConfigValue::Text(_)));
    file.with_value(ConfigValue::Object(kept))
}
