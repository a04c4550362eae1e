//! Parses the values of flags in the forms that configuration files use.

use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ConfigWarnings, FromNode};

/// Parses a duration in Go's notation.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    read_as_config_string(text).map_err(|_| "expected a duration such as 30s, 5m or 720h")
}

/// Parses any value that a file could give as a string. The error is worded as for a file, without the position.
pub(crate) fn parse_config_value<T: FromNode>(text: &str) -> Result<T, String> {
    read_as_config_string(text).map_err(|error| {
        let message = error.to_string();
        let first_line = message.lines().next().unwrap_or_default();
        // The position is always `:1:1: `, in a file without a name.
        first_line.trim_start_matches([':', '1', ' ']).to_owned()
    })
}

fn read_as_config_string<T: FromNode>(text: &str) -> Result<T, ConfigError> {
    // A node can only be made from another node, so this parses a nameless file with an arbitrary value.
    let placeholder = ConfigNode::parse("", "0", &ConfigWarnings::default())?;
    placeholder.with_value(ConfigValue::Text(text.into())).get()
}
