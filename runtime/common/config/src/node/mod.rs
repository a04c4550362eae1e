//! JSON values that know their place in a file.

mod convert;
mod deserializer;
mod object;

use std::fmt::Display;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

pub use self::convert::FromNode;
pub use self::deserializer::deserialize_from_node;
pub(crate) use self::deserializer::deserialize_other_keys;
pub use self::object::ObjectReader;
use crate::error::{ConfigError, may_hold_a_secret};
use crate::source::{self, SourceFile};

/// Longer key paths are cut at the front. Every node keeps its path, so deep nesting would multiply a file's size.
const MAX_KEY_PATH_BYTES: usize = 200;

/// The key by which a file tells an editor where its JSON Schema is. It means nothing to ccrt.
pub(crate) const SCHEMA_KEY: &str = "$schema";

/// The JSON value that a [`ConfigNode`] holds, without its place in the file.
#[derive(Clone, Debug)]
pub enum ConfigValue {
    /// JSON's `null`, which counts as an absent key or an empty object.
    Null,
    /// `true` or `false`.
    Bool(bool),
    /// A number, kept as it was written so that no digit is lost.
    Number(String),
    /// A string, with its escapes resolved.
    Text(String),
    /// The items of a list.
    List(Vec<ConfigNode>),
    /// The entries of an object in the order of the file, with each key once.
    Object(Vec<(String, ConfigNode)>),
}

/// The place of a value in a configuration file, from which an error gets its line, column and key path.
#[derive(Clone, Debug)]
pub(crate) struct SourceSpan {
    pub(crate) file: Arc<SourceFile>,
    /// The keys and indices that lead to the value, such as `router.process_messages.add_tags_if[1].if`.
    pub(crate) key_path: String,
    /// The bytes of the value's key. `None` means that the value is a list's item or the whole file.
    pub(crate) key: Option<Range<usize>>,
    /// The bytes of the value.
    pub(crate) value: Range<usize>,
}

/// The value and the place of a [`ConfigNode`], which its clones share.
#[derive(Debug)]
struct NodeContent {
    value: ConfigValue,
    span: SourceSpan,
}

/// One value of a JSON or YAML configuration file, with its place there for errors. A node is cheap to clone.
#[derive(Clone, Debug)]
pub struct ConfigNode(Arc<NodeContent>);

impl ConfigNode {
    pub(crate) fn new(value: ConfigValue, mut span: SourceSpan) -> Self {
        if span.key_path.len() > MAX_KEY_PATH_BYTES {
            let start = span.key_path.ceil_char_boundary(span.key_path.len() - MAX_KEY_PATH_BYTES);
            span.key_path = format!("...{}", &span.key_path[start..]);
        }
        Self(Arc::new(NodeContent { value, span }))
    }

    /// Returns the value.
    pub fn value(&self) -> &ConfigValue {
        &self.0.value
    }

    /// Returns the keys and indices that lead to the node in its file, such as `router.add_tags[1]`.
    pub fn key_path(&self) -> &str {
        &self.0.span.key_path
    }

    pub(crate) fn file(&self) -> &SourceFile {
        &self.0.span.file
    }

    pub(crate) fn is_empty_text(&self) -> bool {
        matches!(self.value(), ConfigValue::Text(text) if text.is_empty())
    }

    /// Converts the value to a `T`.
    pub fn get<T: FromNode>(&self) -> Result<T, ConfigError> {
        T::from_node(self)
    }

    /// Parses the value, which must be a string, with `T`'s `FromStr`.
    pub fn parsed<T: std::str::FromStr<Err: Display>>(&self) -> Result<T, ConfigError> {
        self.get::<String>()?.parse().map_err(|reason| self.error(reason))
    }

    /// Returns the items of a list, or this node alone if it isn't a list.
    pub fn one_or_many(&self) -> &[Self] {
        match self.value() {
            ConfigValue::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// Returns the entries of an object whose keys the user chooses. `null` has none.
    pub fn entries(&self) -> Result<&[(String, Self)], ConfigError> {
        match self.value() {
            ConfigValue::Object(entries) => Ok(entries),
            ConfigValue::Null => Ok(&[]),
            _ => Err(self.expected("an object")),
        }
    }

    /// Starts to read an object whose keys belong to several structs.
    pub fn object_reader(&self) -> Result<ObjectReader<'_>, ConfigError> {
        Ok(ObjectReader::new(self, self.entries()?))
    }

    /// Returns the node that the keys and list indices of `path` lead to, or the last one on the way that exists.
    pub fn descend(&self, path: &[String]) -> &Self {
        let mut node = self;
        for step in path {
            let child = match node.value() {
                ConfigValue::Object(entries) => entries.iter().find(|(key, _)| key == step).map(|(_, child)| child),
                ConfigValue::List(items) => step.parse::<usize>().ok().and_then(|index| items.get(index)),
                _ => None,
            };
            match child {
                Some(child) => node = child,
                None => break,
            }
        }
        node
    }

    /// Returns a node with another value, whose errors point to this node's place.
    pub fn with_value(&self, value: ConfigValue) -> Self {
        Self(Arc::new(NodeContent { value, span: self.0.span.clone() }))
    }

    /// Returns an object with `entries`, whose errors point to this node's place.
    pub fn with_entries(&self, entries: impl IntoIterator<Item = (String, Self)>) -> Self {
        self.with_value(ConfigValue::Object(entries.into_iter().collect()))
    }

    /// Returns an empty object whose errors point to this node's place.
    pub fn empty_object(&self) -> Self {
        self.with_entries([])
    }

    /// Returns this object with its keys renamed by the `(alias, key)` pairs, and without its empty strings.
    pub fn with_aliases(&self, aliases: &[(&str, &str)]) -> Result<Self, ConfigError> {
        Ok(self.with_entries(self.entries_with_aliases(aliases)?))
    }

    /// Returns the entries of the object that [`with_aliases`](Self::with_aliases) makes.
    pub fn entries_with_aliases(&self, aliases: &[(&str, &str)]) -> Result<Vec<(String, Self)>, ConfigError> {
        let mut entries = Vec::new();
        for (key, node) in self.entries()? {
            if node.is_empty_text() {
                continue;
            }
            let key = match aliases.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(key)) {
                Some((_, usual_key)) => (*usual_key).to_owned(),
                None => key.clone(),
            };
            entries.push((key, node.clone()));
        }
        Ok(entries)
    }

    /// Writes the value as strict JSON, without comments or spaces.
    pub fn to_json(&self) -> String {
        match self.value() {
            ConfigValue::Null => "null".into(),
            ConfigValue::Bool(value) => value.to_string(),
            ConfigValue::Number(digits) => digits.clone(),
            ConfigValue::Text(text) => quote(text),
            ConfigValue::List(items) => {
                let items: Vec<_> = items.iter().map(Self::to_json).collect();
                format!("[{}]", items.join(","))
            }
            ConfigValue::Object(entries) => {
                let entries: Vec<_> =
                    entries.iter().map(|(key, value)| format!("{}:{}", quote(key), value.to_json())).collect();
                format!("{{{}}}", entries.join(","))
            }
        }
    }

    /// Returns the value as the path of a file to read.
    ///
    /// A relative path counts from the working directory if the file exists there, and otherwise from
    /// the folder of this node's file.
    pub fn input_path(&self) -> Result<PathBuf, ConfigError> {
        let path: PathBuf = self.get()?;
        if !path.exists()
            && let Some(folder) = self.file().path.parent()
            && folder.join(&path).exists()
        {
            return Ok(folder.join(path));
        }
        Ok(path)
    }

    /// Reads the file that the value names, such as a certificate.
    pub fn read_named_bytes(&self) -> Result<Vec<u8>, ConfigError> {
        let path = self.input_path()?;
        source::read_bytes(&path).map_err(|error| self.error(format!("can't read {}: {error}", path.display())))
    }

    /// Makes an error that points to the value.
    pub fn error(&self, message: impl Display) -> ConfigError {
        let is_in_key = false;
        self.error_inside(is_in_key, None, message)
    }

    /// Makes an error that points to the value's key, or to the value if there is no key.
    pub fn key_error(&self, message: impl Display) -> ConfigError {
        let is_in_key = true;
        self.error_inside(is_in_key, None, message)
    }

    /// Makes an error that points into the key if `is_in_key`, and otherwise into the value.
    ///
    /// `offset` counts bytes of the decoded string. With `None`, the error points to the start.
    pub fn error_inside(&self, is_in_key: bool, offset: Option<usize>, message: impl Display) -> ConfigError {
        let span = &self.0.span;
        let range = match &span.key {
            Some(key) if is_in_key => key,
            _ => &span.value,
        };
        let literal = &span.file.text[range.clone()];
        let offset_in_literal = match offset {
            Some(offset) if literal.starts_with('"') => source::offset_in_literal(literal, offset),
            _ => 0,
        };
        span.file.error_at(range.start + offset_in_literal, &span.key_path, message)
    }

    /// Makes the error "expected FORM, found ...", which shows the value unless that may be a secret.
    pub fn expected(&self, form: impl Display) -> ConfigError {
        let is_secret = may_hold_a_secret(self.key_path());
        let found = match self.value() {
            ConfigValue::Null => "null".into(),
            ConfigValue::Bool(value) => value.to_string(),
            ConfigValue::Number(_) if is_secret => "a number".into(),
            ConfigValue::Text(text) if is_secret || text.contains("://") => "a string".into(),
            ConfigValue::Number(digits) => format!("the number {digits:.40}"),
            ConfigValue::Text(text) => format!("the string \"{text:.40}\""),
            ConfigValue::List(_) => "a list".into(),
            ConfigValue::Object(_) => "an object".into(),
        };
        self.error(format!("expected {form}, found {found}"))
    }

    /// Reports a fault that doesn't prevent a start.
    pub fn warn(&self, warning: ConfigError) {
        self.file().warnings.push(warning);
    }
}

fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
