//! Passwords and tokens.

use std::fmt;
use std::path::{Path, PathBuf};

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, FromNode, ObjectReader};
use subtle::ConstantTimeEq;

const FORMS: &str = r#"expected a string, {"file": PATH} or {"env": NAME}"#;

/// A password or token, from a string, `{"file": PATH}` or `{"env": NAME}`. It can't be printed.
#[derive(Clone)]
pub struct Secret {
    value: String,
    file: Option<PathBuf>,
}

impl Secret {
    /// The secret under `key`. An empty one counts as absent, as it does for the reference.
    pub fn read(options: &mut ObjectReader<'_>, key: &'static str) -> Result<Option<Self>, ConfigError> {
        Ok(options.optional::<Self>(key)?.filter(|secret| !secret.value.is_empty()))
    }

    /// The content of the file that `path` names.
    pub fn from_file(path: &ConfigNode) -> Result<Self, ConfigError> {
        let file = path.input_path()?;
        match read_file(&file) {
            Ok(value) if value.is_empty() => Err(path.problem(format!("{} is empty", file.display()))),
            Ok(value) => Ok(Self { value, file: Some(file) }),
            Err(error) => Err(path.problem(format!("can't read {}: {error}", file.display()))),
        }
    }

    /// The secret. A file is read anew, so that a renewed token needs no restart.
    pub fn reveal(&self) -> String {
        let renewed = self.file.as_deref().and_then(|file| read_file(file).ok());
        renewed.filter(|value| !value.is_empty()).unwrap_or_else(|| self.value.clone())
    }

    /// Compares with the secret as it was at start, in a time that says nothing of its content.
    pub fn matches(&self, offered: &[u8]) -> bool {
        self.value.as_bytes().ct_eq(offered).into()
    }
}

fn read_file(path: &Path) -> std::io::Result<String> {
    const MAX_BYTES: u64 = 1 << 20;
    let text = std::io::read_to_string(std::io::Read::take(std::fs::File::open(path)?, MAX_BYTES + 1))?;
    if text.len() as u64 > MAX_BYTES {
        return Err(std::io::Error::other("it is larger than 1 MiB"));
    }
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\n', '\r']).to_owned())
}

impl From<String> for Secret {
    fn from(value: String) -> Self {
        Self { value, file: None }
    }
}

impl FromNode for Secret {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.json() {
            ConfigValue::Text(value) | ConfigValue::Number(value) => Ok(value.clone().into()),
            ConfigValue::Object(entries) => match &entries[..] {
                [(key, path)] if key == "file" => Self::from_file(path),
                [(key, name)] if key == "env" => {
                    let name: String = name.get()?;
                    let value = std::env::var(&name).ok().filter(|value| !value.is_empty());
                    value.map(Self::from).ok_or_else(|| node.problem(format!("the variable {name} isn't set")))
                }
                _ => Err(node.problem(FORMS)),
            },
            _ => Err(node.problem(FORMS)),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}
