//! Reads passwords and tokens, and keeps them out of logs.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, FromNode};
use schemars::json_schema;
use subtle::ConstantTimeEq;

const EXPECTED_FORMS: &str = r#"expected a string, {"file": PATH} or {"env": NAME}"#;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// A password or token, from a string, `{"file": PATH}` or `{"env": NAME}`. A secret can't be printed.
///
/// Declare an optional one as `#[serde(default)] NonEmpty<Secret>`. An empty string then counts as
/// absent, as it does in cc-metric-collector, ClusterCockpit's node agent.
#[derive(Clone)]
pub struct Secret {
    /// The secret as it was when the configuration was read.
    value: String,
    /// The file that `value` came from, if any.
    file: Option<PathBuf>,
}

impl Secret {
    /// Reads the secret from the file that `path` names.
    pub fn from_file(path: &ConfigNode) -> Result<Self, ConfigError> {
        let file = path.input_path()?;
        match read_secret_file(&file) {
            Ok(value) if value.is_empty() => Err(path.error(format!("{} is empty", file.display()))),
            Ok(value) => Ok(Self { value, file: Some(file) }),
            Err(error) => Err(path.error(format!("can't read {}: {error}", file.display()))),
        }
    }

    /// Returns the secret's text.
    ///
    /// A file is read anew, so that a renewed token needs no restart. If the file has become empty or
    /// unreadable, its first content is returned.
    pub fn reveal(&self) -> String {
        if let Some(file) = &self.file
            && let Ok(renewed) = read_secret_file(file)
            && !renewed.is_empty()
        {
            return renewed;
        }
        self.value.clone()
    }

    /// Returns true if `offered` equals the secret as it was first read. The time taken says nothing of its content.
    pub fn matches(&self, offered: &[u8]) -> bool {
        self.value.as_bytes().ct_eq(offered).into()
    }
}

/// Returns a file's text without a byte order mark and without the line breaks at its end.
fn read_secret_file(path: &Path) -> io::Result<String> {
    let text = io::read_to_string(File::open(path)?.take(MAX_FILE_BYTES + 1))?;
    if text.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 1 MiB"));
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
        match node.value() {
            ConfigValue::Text(value) | ConfigValue::Number(value) => Ok(value.clone().into()),
            ConfigValue::Object(entries) => match &entries[..] {
                [(key, path)] if key == "file" => Self::from_file(path),
                [(key, name)] if key == "env" => {
                    let name: String = name.get()?;
                    match std::env::var(&name) {
                        Ok(value) if !value.is_empty() => Ok(value.into()),
                        _ => Err(node.error(format!("the variable {name} isn't set"))),
                    }
                }
                _ => Err(node.error(EXPECTED_FORMS)),
            },
            _ => Err(node.error(EXPECTED_FORMS)),
        }
    }
}

ccrt_config::config_field!(Secret, |_| json_schema!({
    "type": ["string", "number", "object"],
    "properties": {
        "file": {"type": "string", "description": "The file that holds the secret."},
        "env": {"type": "string", "description": "The environment variable that holds the secret."},
    },
}));

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(secret)")
    }
}
