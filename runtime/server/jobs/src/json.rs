//! JSON as Go's programs write it, with errors that name the field.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{JobError, Result};

/// Reads JSON. A key whose value is `null` counts as absent, and at the top so does an empty string.
pub fn parse<T: DeserializeOwned>(text: &[u8]) -> Result<T> {
    convert(value_of(text)?)
}

/// Reads JSON as it is, after any byte order mark.
pub fn value_of(text: &[u8]) -> Result<Value> {
    ccrt_config::check_json_values(text, ccrt_config::MAX_REQUEST_VALUES).map_err(JobError::Invalid)?;
    serde_json::from_slice(without_mark(text)).map_err(|error| JobError::invalid("this isn't JSON", error))
}

pub(crate) fn without_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}

/// Like [`parse`], from a value.
pub fn convert<T: DeserializeOwned>(mut value: Value) -> Result<T> {
    remove_absent(&mut value, 1);
    serde_path_to_error::deserialize(value).map_err(|error| match error.path().iter().len() {
        0 => JobError::Invalid(format!("{:.300}", error.inner().to_string())),
        _ => JobError::Invalid(format!("{:.300}", error.to_string())),
    })
}

/// Removes nulls, and down to `depth` empty strings.
pub(crate) fn remove_absent(value: &mut Value, depth: usize) {
    match value {
        Value::Object(entries) => {
            entries.retain(|_, value| !value.is_null() && (depth == 0 || *value != ""));
            for value in entries.values_mut() {
                remove_absent(value, depth.saturating_sub(1));
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| remove_absent(item, depth)),
        _ => {}
    }
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
