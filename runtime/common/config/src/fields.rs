//! Types for the fields of configuration structs. Each type reads one way in which sites write values.
//!
//! "Go's programs" are ClusterCockpit's, which are written in Go and whose files ccrt accepts.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::ops::Deref;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

use crate::error::ConfigError;
use crate::node::{ConfigNode, ConfigValue, FromNode, deserialize_other_keys};

/// Implements `Deserialize` and `JsonSchema` for a type that implements [`FromNode`].
///
/// The expression after the type is its schema, and may use the named `SchemaGenerator`.
#[macro_export]
macro_rules! config_field {
    ($name:ident $(<$inner:ident>)?, |$generator:pat_param| $schema:expr) => {
        impl<'de $(, $inner)?> ::serde::Deserialize<'de> for $name $(<$inner>)?
        where
            Self: $crate::FromNode,
        {
            fn deserialize<D: ::serde::Deserializer<'de>>(deserializer: D) -> ::std::result::Result<Self, D::Error> {
                $crate::deserialize_from_node(deserializer)
            }
        }

        impl $(<$inner: ::schemars::JsonSchema>)? ::schemars::JsonSchema for $name $(<$inner>)? {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> ::std::borrow::Cow<'static, str> {
                ::std::any::type_name::<Self>().into()
            }

            fn json_schema($generator: &mut ::schemars::SchemaGenerator) -> ::schemars::Schema {
                $schema
            }
        }
    };
}

config_field!(ConfigNode, |_| json_schema!({}));

/// A configuration value together with its place in the file, so that a later check's error can point there.
#[derive(Clone, Debug)]
pub struct Located<T> {
    /// The value that was read.
    pub value: T,
    /// The node that the value was read from.
    pub node: ConfigNode,
}

impl<T: DeserializeOwned> FromNode for Located<T> {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        Ok(Self { value: node.deserialize()?, node: node.clone() })
    }
}

config_field!(Located<T>, |generator| generator.subschema_for::<T>());

/// An optional value for which an empty string counts as absent, as it does in Go's programs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NonEmpty<T>(pub Option<T>);

impl<T> Default for NonEmpty<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Deref for NonEmpty<T> {
    type Target = Option<T>;

    fn deref(&self) -> &Option<T> {
        &self.0
    }
}

impl<T: DeserializeOwned> FromNode for NonEmpty<T> {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if node.is_empty_text() {
            return Ok(Self(None));
        }
        Ok(Self(node.deserialize()?))
    }
}

config_field!(NonEmpty<T>, |generator| json_schema!({"anyOf": [generator.subschema_for::<T>(), {"const": ""}]}));

/// A configuration value that is written as a string and parsed with `T`'s `FromStr`, such as an IP address. It lets
/// such a `T` be a field of a configuration struct.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parsed<T>(pub T);

impl<T: FromStr<Err: Display>> FromNode for Parsed<T> {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        node.parsed().map(Self)
    }
}

// `config_field!` would demand a schema of `T`, which this type doesn't need.
impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        crate::node::deserialize_from_node(deserializer)
    }
}

impl<T> JsonSchema for Parsed<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Parsed".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        generator.subschema_for::<String>()
    }
}

/// A configuration object whose keys the user chooses, such as a set of tags. Unlike a map, it keeps the entries in the
/// order of the file.
#[derive(Clone, Debug)]
pub struct Entries<T>(pub Vec<(String, T)>);

impl<T> Default for Entries<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: DeserializeOwned> FromNode for Entries<T> {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let mut entries = Vec::new();
        for (key, value) in node.entries()? {
            entries.push((key.clone(), value.deserialize()?));
        }
        Ok(Self(entries))
    }
}

config_field!(Entries<T>, |generator| crate::schema::map_of(generator.subschema_for::<T>()));

/// A list that may be written without brackets if it has one item.
#[derive(Clone, Debug)]
pub struct OneOrMany<T>(pub Vec<T>);

impl<T> Default for OneOrMany<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: DeserializeOwned> FromNode for OneOrMany<T> {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        node.one_or_many().iter().map(ConfigNode::deserialize).collect::<Result<_, _>>().map(Self)
    }
}

config_field!(OneOrMany<T>, |generator| crate::schema::one_or_many(generator.subschema_for::<T>()));

/// A field that collects the keys which the struct's other fields haven't read, so that other code can read them.
///
/// Declare it last, with `#[serde(rename = "$remaining_keys")]` and `#[schemars(skip)]`. Its keys give no warning.
#[derive(Clone, Debug)]
pub struct OtherKeys(pub ConfigNode);

impl<'de> Deserialize<'de> for OtherKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize_other_keys(deserializer).map(Self)
    }
}

/// A key of a program that ccrt replaces, which is accepted but has no effect here.
///
/// It holds the value to warn about, or `None` if the key is absent, `false` or empty.
#[derive(Clone, Debug, Default)]
pub struct NoEffect(Option<ConfigNode>);

impl NoEffect {
    /// Warns with `reason` if the file gives the key a value other than `false` or an empty string.
    pub fn warn(&self, reason: &str) {
        if let Some(node) = &self.0 {
            node.warn(node.key_error(format!("this has no effect; {reason}")));
        }
    }
}

impl FromNode for NoEffect {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if node.is_empty_text() || matches!(node.value(), ConfigValue::Bool(false)) {
            return Ok(Self(None));
        }
        Ok(Self(Some(node.clone())))
    }
}

config_field!(NoEffect, |_| json_schema!({"deprecated": true}));

/// A path that isn't empty, exactly as written in the configuration file. A relative path isn't resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FilePath(pub PathBuf);

impl FromNode for FilePath {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        node.get().map(Self)
    }
}

config_field!(FilePath, |_| json_schema!({"type": "string", "minLength": 1}));

/// A count for which zero stands for the default, as it does in Go's programs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CountOrDefault(usize);

impl CountOrDefault {
    /// Returns the count, or `default` if the count is absent or zero.
    pub fn or(self, default: usize) -> usize {
        if self.0 == 0 { default } else { self.0 }
    }
}

impl FromNode for CountOrDefault {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        node.get().map(Self)
    }
}

config_field!(CountOrDefault, |generator| generator.subschema_for::<usize>());

/// A duration in Go's notation, such as `"1m30s"`. It may be zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GoDuration(pub Duration);

impl FromNode for GoDuration {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        node.get().map(Self)
    }
}

config_field!(GoDuration, |_| json_schema!({
    "type": "string",
    "pattern": EMPTY_OR_WITH_DIGIT,
    "examples": ["500ms", "10s", "1m30s"],
}));

/// The schemas' pattern for a duration or a size that is written as a string. It only marks strings without a number.
const EMPTY_OR_WITH_DIGIT: &str = "^$|[0-9]";

/// A duration of at least a millisecond, in Go's notation or as a number of seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PositiveDuration(pub Duration);

impl FromNode for PositiveDuration {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        node.positive_duration().map(Self)
    }
}

config_field!(PositiveDuration, |_| json_schema!({
    "type": ["string", "number"],
    "pattern": EMPTY_OR_WITH_DIGIT,
    "minimum": 0,
    "examples": ["10s", "1m30s"],
}));

/// A [`PositiveDuration`] for which `"0s"` and an empty string stand for the default, as in Go's programs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DurationOrDefault(Option<Duration>);

impl DurationOrDefault {
    /// Returns the duration, or `default` if the duration is absent, empty or zero.
    pub fn or(self, default: Duration) -> Duration {
        self.0.unwrap_or(default)
    }
}

impl FromNode for DurationOrDefault {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if node.is_empty_text() || node.get() == Ok(Duration::ZERO) {
            return Ok(Self(None));
        }
        Ok(Self(Some(node.positive_duration()?)))
    }
}

config_field!(DurationOrDefault, |generator| generator.subschema_for::<PositiveDuration>());

/// A number of bytes, written as a number or as a string such as `"32MiB"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteSize(pub usize);

impl FromNode for ByteSize {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if let ConfigValue::Number(text) | ConfigValue::Text(text) = node.value()
            && let Ok(size) = text.trim().parse::<bytesize::ByteSize>()
            && let Ok(bytes) = size.as_u64().try_into()
        {
            return Ok(Self(bytes));
        }
        Err(node.expected("a size such as \"32MiB\""))
    }
}

impl Display for ByteSize {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&bytesize::ByteSize(self.0 as u64).to_string().replace(".0 ", " "))
    }
}

config_field!(ByteSize, |_| json_schema!({
    "type": ["string", "number"],
    "pattern": EMPTY_OR_WITH_DIGIT,
    "minimum": 0,
    "examples": ["32MiB", "4GiB"],
}));
