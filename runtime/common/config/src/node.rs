//! JSON values that know where they came from.

use std::collections::HashMap;
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::problem::may_hold_a_secret;
use crate::source::{self, SourceFile};
use crate::{ConfigError, ConfigWarnings, FromNode, ObjectReader, files, json, yaml};

/// Every value keeps its path, so deep nesting would multiply a file's size.
const MAX_KEY_PATH_BYTES: usize = 200;

/// The content of a [`ConfigNode`].
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "the variants are JSON's types")]
pub enum ConfigValue {
    Null,
    Bool(bool),
    /// As written, so that no digit is lost.
    Number(String),
    Text(String),
    List(Vec<ConfigNode>),
    /// In the order of the file, with each key once.
    Object(Vec<(String, ConfigNode)>),
}

#[derive(Clone, Debug)]
struct SourceSpan {
    source: Arc<SourceFile>,
    /// Such as `router.process_messages.add_tags_if[1].if`.
    key_path: String,
    key: Option<Range<usize>>,
    value: Range<usize>,
}

/// A JSON value and its place in a file. Cheap to clone.
#[derive(Clone, Debug)]
pub struct ConfigNode(Arc<(ConfigValue, SourceSpan)>);

impl ConfigNode {
    /// Reads a file.
    pub fn read(path: &Path, warnings: &ConfigWarnings) -> Result<Self, ConfigError> {
        let bytes = source::read_bytes(path);
        let bytes = bytes.map_err(|error| ConfigError::new(format!("can't read {}: {error}", path.display())))?;
        Self::parse(path, &source::decode(path, &bytes)?, warnings)
    }

    /// Parses `text` as the content of the file `path`, whose ending tells YAML from JSON.
    pub fn parse(path: impl Into<PathBuf>, text: &str, warnings: &ConfigWarnings) -> Result<Self, ConfigError> {
        let source = Arc::new(SourceFile { path: path.into(), text: text.to_owned(), warnings: warnings.clone() });
        if files::is_yaml(&source.path) { yaml::parse(&source) } else { json::parse(&source) }
    }

    pub(crate) fn at(
        json: ConfigValue,
        source: &Arc<SourceFile>,
        key_path: String,
        key: Option<Range<usize>>,
        value: Range<usize>,
    ) -> Self {
        let key_path = if key_path.len() > MAX_KEY_PATH_BYTES { shortened(&key_path) } else { key_path };
        Self(Arc::new((json, SourceSpan { source: source.clone(), key_path, key, value })))
    }

    pub(crate) fn without_repeated_keys(all: Vec<(String, Self)>) -> Vec<(String, Self)> {
        let mut entries = Vec::<(String, Self)>::new();
        let mut positions = HashMap::new();
        for (key, node) in all {
            let position = *positions.entry(key.clone()).or_insert(entries.len());
            match entries.get_mut(position) {
                Some(earlier) => {
                    node.warn(node.key_problem("this key appears twice, and the later value counts"));
                    earlier.1 = node;
                }
                None => entries.push((key, node)),
            }
        }
        entries
    }

    /// The items of a list, or else this node alone.
    pub fn one_or_many(&self) -> &[Self] {
        if let ConfigValue::List(items) = self.json() { items } else { std::slice::from_ref(self) }
    }

    /// A node with other content, which problems attribute to this one's place.
    pub fn with_json(&self, json: ConfigValue) -> Self {
        Self(Arc::new((json, self.0.1.clone())))
    }

    /// `{}`, at this node's place.
    pub fn empty_object(&self) -> Self {
        self.with_json(ConfigValue::Object(Vec::new()))
    }

    /// An object that problems attribute to this node's place.
    pub fn with_entries(&self, entries: impl IntoIterator<Item = (String, Self)>) -> Self {
        self.with_json(ConfigValue::Object(entries.into_iter().collect()))
    }

    /// An object's entries without empty strings, and with each first key of `changes` replaced by its second.
    pub fn renamed(&self, changes: &[(&str, &str)]) -> Result<Vec<(String, Self)>, ConfigError> {
        let new_name = |key: &str| {
            changes.iter().find(|change| change.0.eq_ignore_ascii_case(key)).map_or(key, |change| change.1).to_owned()
        };
        let entries = self.entries()?.iter().filter(|(_, node)| !node.is_empty_text());
        Ok(entries.map(|(key, node)| (new_name(key), node.clone())).collect())
    }

    /// The object with such entries.
    pub fn with_aliases(&self, changes: &[(&str, &str)]) -> Result<Self, ConfigError> {
        Ok(self.with_entries(self.renamed(changes)?))
    }

    pub(crate) fn is_empty_text(&self) -> bool {
        matches!(self.json(), ConfigValue::Text(text) if text.is_empty())
    }

    /// The content.
    pub fn json(&self) -> &ConfigValue {
        &self.0.0
    }

    /// The content as a `T`.
    pub fn get<T: FromNode>(&self) -> Result<T, ConfigError> {
        T::from_node(self)
    }

    /// The content as a string, parsed.
    pub fn parsed<T: std::str::FromStr<Err: Display>>(&self) -> Result<T, ConfigError> {
        self.get::<String>()?.parse().map_err(|expected| self.problem(expected))
    }

    /// Where it stands in its file, such as `router.add_tags[1]`.
    pub fn key_path(&self) -> &str {
        &self.0.1.key_path
    }

    /// The entries of an object whose keys are the user's to choose.
    pub fn entries(&self) -> Result<&[(String, Self)], ConfigError> {
        match self.json() {
            ConfigValue::Object(entries) => Ok(entries),
            ConfigValue::Null => Ok(&[]),
            _ => Err(self.expected("an object")),
        }
    }

    /// An object whose keys are ours.
    pub fn table(&self) -> Result<ObjectReader<'_>, ConfigError> {
        Ok(ObjectReader::new(self, self.entries()?))
    }

    /// The node that keys and list indices lead to, or the last one on the way that exists.
    pub fn descend(&self, path: &[String]) -> &Self {
        let child = path.first().and_then(|step| match self.json() {
            ConfigValue::Object(entries) => entries.iter().find(|entry| entry.0 == *step).map(|entry| &entry.1),
            ConfigValue::List(items) => items.get(step.parse::<usize>().ok()?),
            _ => None,
        });
        child.map_or(self, |child| child.descend(&path[1..]))
    }

    /// The content as strict JSON.
    pub fn to_json(&self) -> String {
        let quote = |text: &str| serde_json::Value::from(text).to_string();
        match self.json() {
            ConfigValue::Null => "null".into(),
            ConfigValue::Bool(value) => value.to_string(),
            ConfigValue::Number(digits) => digits.clone(),
            ConfigValue::Text(text) => quote(text),
            ConfigValue::List(items) => format!("[{}]", items.iter().map(Self::to_json).collect::<Vec<_>>().join(",")),
            ConfigValue::Object(entries) => {
                let entries = entries.iter().map(|(key, value)| format!("{}:{}", quote(key), value.to_json()));
                format!("{{{}}}", entries.collect::<Vec<_>>().join(","))
            }
        }
    }

    /// The content as the path of something to read: relative to the working directory if it
    /// exists there, and otherwise to the folder of this node's file.
    pub fn input_path(&self) -> Result<PathBuf, ConfigError> {
        let path: PathBuf = self.get()?;
        let beside = self.0.1.source.path.parent().map(|folder| folder.join(&path));
        Ok(beside.filter(|beside| !path.exists() && beside.exists()).unwrap_or(path))
    }

    /// The content of the file that this node names, such as a certificate.
    pub fn read_named_bytes(&self) -> Result<Vec<u8>, ConfigError> {
        let path = self.input_path()?;
        source::read_bytes(&path).map_err(|error| self.problem(format!("can't read {}: {error}", path.display())))
    }

    /// Reads the configuration file that this node names.
    pub fn read_named_file(&self) -> Result<Self, ConfigError> {
        let path = self.input_path()?;
        let bytes = self.read_named_bytes()?;
        Self::parse(&path, &source::decode(&path, &bytes)?, &self.0.1.source.warnings)
    }

    /// A problem with the value.
    pub fn problem(&self, message: impl Display) -> ConfigError {
        self.problem_inside(false, None, message)
    }

    /// A problem with the key that the value stands under.
    pub fn key_problem(&self, message: impl Display) -> ConfigError {
        self.problem_inside(true, None, message)
    }

    /// A problem at a byte offset inside the key or the string value.
    pub fn problem_inside(&self, at_key: bool, offset: Option<usize>, message: impl Display) -> ConfigError {
        let SourceSpan { source, key_path, key, value } = &self.0.1;
        let range = key.as_ref().filter(|_| at_key).unwrap_or(value);
        let literal = &source.text[range.clone()];
        let inside =
            offset.filter(|_| literal.starts_with('"')).map_or(0, |offset| source::offset_in_literal(literal, offset));
        source.problem(range.start + inside, key_path, message)
    }

    /// The problem that the value isn't `what`.
    pub fn expected(&self, what: impl Display) -> ConfigError {
        let found = match self.json() {
            ConfigValue::Null => "null".into(),
            ConfigValue::Bool(value) => value.to_string(),
            ConfigValue::Number(_) if may_hold_a_secret(self.key_path()) => "a number".into(),
            ConfigValue::Text(text) if may_hold_a_secret(self.key_path()) || text.contains("://") => "a string".into(),
            ConfigValue::Number(digits) => format!("the number {digits:.40}"),
            ConfigValue::Text(text) => format!("the string \"{text:.40}\""),
            ConfigValue::List(_) => "a list".into(),
            ConfigValue::Object(_) => "an object".into(),
        };
        self.problem(format!("expected {what}, found {found}"))
    }

    /// Reports a problem that doesn't prevent a start.
    pub fn warn(&self, warning: ConfigError) {
        self.0.1.source.warnings.push(warning);
    }
}

fn shortened(key_path: &str) -> String {
    format!("...{}", &key_path[key_path.ceil_char_boundary(key_path.len() - MAX_KEY_PATH_BYTES)..])
}

/// Such as `router.add_tags`, or `rename_messages["a b"]`.
pub(crate) fn key_path_of(parent: &str, key: &str) -> String {
    match key.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) {
        true if parent.is_empty() => format!("{key:.60}"),
        true => format!("{parent}.{key:.60}"),
        false => format!("{parent}[\"{key:.60}\"]"),
    }
}
