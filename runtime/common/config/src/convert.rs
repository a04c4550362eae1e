//! From nodes to Rust's types.

use std::path::PathBuf;
use std::time::Duration;

use crate::{ConfigError, ConfigNode, ConfigValue};

/// The longest duration. Anything longer is a slip, and could overflow a clock.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// A type that can be read from a [`ConfigNode`].
pub trait FromNode: Sized {
    /// Reads the value, or says what form was expected.
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError>;
}

impl FromNode for ConfigNode {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        Ok(node.clone())
    }
}

impl FromNode for bool {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.json() {
            ConfigValue::Bool(value) => Ok(*value),
            _ => Err(node.expected("true or false")),
        }
    }
}

impl FromNode for String {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.json() {
            ConfigValue::Text(text) => Ok(text.clone()),
            _ => Err(node.expected("a string")),
        }
    }
}

impl FromNode for PathBuf {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.json() {
            ConfigValue::Text(text) if !text.is_empty() => Ok(text.into()),
            _ => Err(node.expected("a path")),
        }
    }
}

/// Also from a string of digits, as the reference's manual writes ports.
impl FromNode for usize {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let whole = |digits: &str| {
            let float =
                || digits.parse().ok().filter(|value: &f64| value.fract() == 0.0 && (0.0..9e15).contains(value));
            digits.parse().ok().or_else(|| float().map(|value| value as Self))
        };
        match node.json() {
            ConfigValue::Number(digits) | ConfigValue::Text(digits) => whole(digits),
            _ => None,
        }
        .ok_or_else(|| node.expected("a whole number, 0 or more"))
    }
}

/// From Go's form, such as `1m30s`.
impl FromNode for Duration {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.json() {
            ConfigValue::Text(text) if text == "0" => Some(Self::ZERO),
            ConfigValue::Text(text) => {
                text.trim().parse::<jiff::SignedDuration>().ok().and_then(|signed| signed.try_into().ok())
            }
            _ => None,
        }
        .filter(|duration| *duration <= MAX_DURATION)
        .ok_or_else(|| node.expected("a duration with a unit, such as \"500ms\", \"10s\" or \"1m30s\""))
    }
}

impl ConfigNode {
    /// The content as a duration of at least a millisecond. A bare number counts seconds, as in
    /// the reference's older files.
    pub fn positive_duration(&self) -> Result<Duration, ConfigError> {
        let duration = match self.json() {
            ConfigValue::Number(seconds) => self.with_json(ConfigValue::Text(format!("{seconds}s"))).get()?,
            _ => self.get()?,
        };
        if duration < Duration::from_millis(1) { Err(self.problem("must be at least 1ms")) } else { Ok(duration) }
    }
}

/// A number of bytes, from a number or from a string such as `32MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteSize(pub usize);

impl FromNode for ByteSize {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.json() {
            ConfigValue::Number(text) | ConfigValue::Text(text) => text.trim().parse::<bytesize::ByteSize>().ok(),
            _ => None,
        }
        .and_then(|size| size.as_u64().try_into().ok())
        .map(Self)
        .ok_or_else(|| node.expected("a size such as \"32MiB\""))
    }
}

impl std::fmt::Display for ByteSize {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&bytesize::ByteSize(self.0 as u64).to_string().replace(".0 ", " "))
    }
}

impl<T: FromNode> FromNode for Vec<T> {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.json() {
            ConfigValue::List(items) => items.iter().map(T::from_node).collect(),
            _ => Err(node.expected("a list")),
        }
    }
}
