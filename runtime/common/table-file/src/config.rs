//! The options of a table that comes from a file.

use std::path::PathBuf;

use ccrt_config::{ConfigError, ConfigNode, FromNode, NonEmpty};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

/// A table from a CSV or JSON file. The file is read again when it changes.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub struct TableFileConfig {
    /// The file. A relative path is looked for in the working directory, and then beside this configuration file.
    pub file: TableFilePath,
    /// The name of the column by which rows are looked up, such as `hostname`.
    pub key: String,
    /// `csv` or `json`. By default the file's extension decides, or else its first character.
    pub format: Option<TableFormat>,
    /// The character between the cells of a CSV file, or `tab`. By default it is the comma, semicolon, tab or `|` that
    /// the header uses.
    pub delimiter: Option<TableDelimiter>,
    /// The text, such as `#`, with which a comment or a disabled row of a CSV file begins.
    #[serde(default)]
    pub comment: NonEmpty<String>,
    /// A file with fewer rows than this counts as damaged. The default is 0.
    #[serde(default)]
    pub min_rows: usize,
}

impl TableFileConfig {
    /// Returns the options for `file` and its column `key`, with all others at their defaults.
    pub fn new(file: impl Into<PathBuf>, key: impl Into<String>) -> Self {
        let file = TableFilePath(file.into());
        Self { file, key: key.into(), format: None, delimiter: None, comment: NonEmpty(None), min_rows: 0 }
    }
}

/// The path of a table's file, resolved like that of every file that a configuration names for reading.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableFilePath(pub PathBuf);

impl FromNode for TableFilePath {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        node.input_path().map(Self)
    }
}

ccrt_config::config_field!(TableFilePath, |_| json_schema!({"type": "string", "minLength": 1}));

/// The format of a table's file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename = "format", rename_all = "lowercase")]
#[schemars(rename = "TableFormat")]
pub enum TableFormat {
    /// A header that names the columns, and then one line for each row.
    Csv,
    /// A list of objects, or an object of objects by key.
    Json,
}

/// The ASCII character between the cells of a CSV file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableDelimiter(pub(crate) u8);

impl TableDelimiter {
    /// Returns the delimiter that `text` names, or `None` if that can't be one.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        match text.as_bytes() {
            b"\t" | b"tab" | b"\\t" => Some(Self(b'\t')),
            &[byte] if byte.is_ascii_punctuation() && byte != b'"' => Some(Self(byte)),
            _ => None,
        }
    }
}

impl FromNode for TableDelimiter {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let text: String = node.get()?;
        Self::parse(&text).ok_or_else(|| node.error(r#"expected "tab" or one punctuation mark, such as ";""#))
    }
}

ccrt_config::config_field!(TableDelimiter, |_| json_schema!({"type": "string", "examples": [",", ";", "tab", "|"]}));
