//! Converts single nodes to Rust's types.

use std::path::PathBuf;
use std::time::Duration;

use super::{ConfigNode, ConfigValue};
use crate::error::ConfigError;

/// The longest duration. Anything longer is a typing error, and could overflow a clock.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// Floats below this are exact for every whole number.
const MAX_EXACT_FLOAT: f64 = 9e15;

/// A type that reads itself from a [`ConfigNode`], because it has several forms or checks its value.
pub trait FromNode: Sized {
    /// Reads the value. The error says which form was expected.
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError>;
}

impl FromNode for ConfigNode {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        Ok(node.clone())
    }
}

impl FromNode for bool {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.value() {
            ConfigValue::Bool(value) => Ok(*value),
            _ => Err(node.expected("true or false")),
        }
    }
}

impl FromNode for String {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.value() {
            ConfigValue::Text(text) => Ok(text.clone()),
            _ => Err(node.expected("a string")),
        }
    }
}

impl FromNode for PathBuf {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.value() {
            ConfigValue::Text(text) if !text.is_empty() => Ok(text.into()),
            _ => Err(node.expected("a path")),
        }
    }
}

/// A count may be a string of digits too, because the manual of ClusterCockpit's node agent puts ports in quotes.
impl FromNode for usize {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if let ConfigValue::Number(digits) | ConfigValue::Text(digits) = node.value() {
            if let Ok(count) = digits.parse() {
                return Ok(count);
            }
            if let Ok(float) = digits.parse::<f64>()
                && float.fract() == 0.0
                && (0.0..MAX_EXACT_FLOAT).contains(&float)
            {
                return Ok(float as Self);
            }
        }
        Err(node.expected("a whole number, 0 or more"))
    }
}

/// A duration is a string in Go's notation, such as `1m30s`.
impl FromNode for Duration {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if let ConfigValue::Text(text) = node.value() {
            if text == "0" {
                return Ok(Self::ZERO);
            }
            if let Ok(signed) = text.trim().parse::<jiff::SignedDuration>()
                && let Ok(duration) = Self::try_from(signed)
                && duration <= MAX_DURATION
            {
                return Ok(duration);
            }
        }
        Err(node.expected("a duration with a unit, such as \"500ms\", \"10s\" or \"1m30s\"; the largest unit is h"))
    }
}

impl<T: FromNode> FromNode for Vec<T> {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.value() {
            ConfigValue::List(items) => items.iter().map(T::from_node).collect(),
            _ => Err(node.expected("a list")),
        }
    }
}

impl ConfigNode {
    /// Returns the value as a duration of at least a millisecond.
    ///
    /// A bare number counts seconds, as it does in older files of ClusterCockpit's node agent.
    pub fn positive_duration(&self) -> Result<Duration, ConfigError> {
        let duration = match self.value() {
            ConfigValue::Number(seconds) => self.with_value(ConfigValue::Text(format!("{seconds}s"))).get()?,
            _ => self.get()?,
        };
        if duration < Duration::from_millis(1) {
            return Err(self.error("must be at least 1ms"));
        }
        Ok(duration)
    }
}
