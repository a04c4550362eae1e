//! What `--config` names: our JSON, or Solanum's YAML files and folders.

use std::path::{Path, PathBuf};

use crate::{ConfigError, ConfigNode, ConfigValue, ConfigWarnings};

pub(crate) fn is_yaml(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("yml") || ending.eq_ignore_ascii_case("yaml"))
}

/// Reads the agent's main file. Of several, which only Solanum has, the lists are joined, and
/// `defaults` becomes the list of each file's.
pub fn read_main_files(paths: &[PathBuf], warnings: &ConfigWarnings) -> Result<ConfigNode, ConfigError> {
    let mut files = Vec::new();
    for path in paths {
        match path.read_dir() {
            Ok(entries) => {
                let mut inside: Vec<_> =
                    entries.flatten().map(|entry| entry.path()).filter(|path| is_yaml(path)).collect();
                inside.sort();
                files.extend(inside);
            }
            Err(_) => files.push(path.clone()),
        }
    }
    let roots = files.iter().map(|file| ConfigNode::read(file, warnings)).collect::<Result<Vec<_>, _>>()?;
    let first = match &roots[..] {
        [] => {
            return Err(ConfigError::new(format!(
                "there is no *.yml or *.yaml file in {}",
                paths.first().map_or(Path::new(""), |path| path).display()
            )));
        }
        [only] => return Ok(only.clone()),
        [first, ..] if files.iter().all(|file| is_yaml(file)) => first,
        _ => return Err(ConfigError::new("only Solanum's YAML files can be merged; give one JSON file")),
    };
    let mut defaults = Vec::new();
    let mut sources = Vec::new();
    let mut outputs = Vec::new();
    for root in &roots {
        let mut keys = root.table()?;
        defaults.extend(keys.child("defaults").cloned());
        sources.extend(keys.or_default::<Vec<ConfigNode>>("sources")?);
        outputs.extend(keys.or_default::<Vec<ConfigNode>>("outputs")?);
        keys.finish();
    }
    let lists = [("defaults", defaults), ("sources", sources), ("outputs", outputs)];
    Ok(first.with_json(ConfigValue::Object(
        lists.map(|(key, items)| (key.to_owned(), first.with_json(ConfigValue::List(items)))).into(),
    )))
}
