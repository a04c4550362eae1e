//! Reads JSON as ClusterCockpit's Go programs write it, with errors that name the field.
//!
//! Go writes `null` for an empty list or map and `""` for a string that isn't set, where serde expects no key at all.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Result, ServiceError};

/// Parses JSON into `T`. A key whose value is `null` counts as absent, and at the top level so does an empty string.
pub fn parse<T: DeserializeOwned>(text: &[u8]) -> Result<T> {
    from_value(parse_value(text)?)
}

/// Parses JSON without removing any key. It skips a byte order mark, and refuses a text with too many values.
pub fn parse_value(text: &[u8]) -> Result<Value> {
    ccrt_config::check_json_values(text, ccrt_config::MAX_REQUEST_VALUES).map_err(ServiceError::Invalid)?;
    serde_json::from_slice(strip_byte_order_mark(text)).map_err(|error| ServiceError::invalid("this isn't JSON", error))
}

/// Returns `text` without a leading UTF-8 byte order mark.
pub fn strip_byte_order_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}

/// Converts a parsed value into `T`, by the rules of [`parse`].
pub fn from_value<T: DeserializeOwned>(mut value: Value) -> Result<T> {
    let top_level_only = 1;
    remove_absent(&mut value, top_level_only);
    serde_path_to_error::deserialize(value).map_err(|error| {
        let is_at_top_level = error.path().iter().len() == 0;
        let message = if is_at_top_level { error.inner().to_string() } else { error.to_string() };
        ServiceError::Invalid(format!("{message:.300}"))
    })
}

/// Removes every key whose value is `null`, and in the outermost `depth` levels of objects those whose value is `""`.
pub fn remove_absent(value: &mut Value, depth: usize) {
    match value {
        Value::Object(entries) => {
            entries.retain(|_, value| !value.is_null() && (depth == 0 || *value != ""));
            for value in entries.values_mut() {
                remove_absent(value, depth.saturating_sub(1));
            }
        }
        Value::Array(items) => {
            for item in items {
                remove_absent(item, depth);
            }
        }
        _ => {}
    }
}

/// Returns true if `value` is its type's default. With `skip_serializing_if`, this is Go's `omitempty`.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
