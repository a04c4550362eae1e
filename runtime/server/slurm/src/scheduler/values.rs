//! Reads Slurm's JSON numbers and strings, whose form differs between versions.
//!
//! Reading never fails: a value of an unknown form counts as absent.

use serde::Deserialize;
use serde_json::Value;

/// The lowest of Slurm's markers for "no value" and "infinite", which sometimes leak into plain numbers.
const NO_VALUE_MARKER: i64 = 0xFFFF_FFFE;

/// A number that Slurm prints as `7`, `"7"` or `{"set": true, "infinite": false, "number": 7}`.
/// It holds `None` if it is unset, infinite or negative.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(from = "Value")]
pub(super) struct SlurmNumber(Option<i64>);

impl SlurmNumber {
    /// Returns the number, or `None` if it is absent or doesn't fit into `T`.
    pub(super) fn get<T: TryFrom<i64>>(self) -> Option<T> {
        self.0?.try_into().ok()
    }

    /// Returns the number as [`Self::get`] does, but `None` for zero, which marks an id or a time as unset.
    pub(super) fn positive<T: TryFrom<i64>>(self) -> Option<T> {
        if self.0 == Some(0) { None } else { self.get() }
    }
}

impl From<&Value> for SlurmNumber {
    fn from(value: &Value) -> Self {
        let number = match value {
            Value::Object(_) if value["set"] == false || value["infinite"] == true => None,
            Value::Object(_) => Self::from(&value["number"]).get(),
            Value::String(digits) => digits.trim().parse().ok(),
            _ => value.as_i64().or_else(|| value.as_f64().map(|float| float as i64)),
        };
        Self(number.filter(|number| (0..NO_VALUE_MARKER).contains(number)))
    }
}

impl From<Value> for SlurmNumber {
    fn from(value: Value) -> Self {
        Self::from(&value)
    }
}

/// A list of strings that Slurm prints as `"a"` or `["a", "b"]`. A boolean counts as `"true"` or `"false"`.
#[derive(Default, Deserialize)]
#[serde(from = "Value")]
pub(super) struct SlurmStrings(Vec<String>);

impl SlurmStrings {
    pub(super) fn all(&self) -> &[String] {
        &self.0
    }

    /// Returns the first string, or an empty one if the list is empty.
    pub(super) fn first(&self) -> &str {
        self.0.first().map_or("", String::as_str)
    }

    /// Returns whether one of the strings equals `wanted`, ignoring case.
    pub(super) fn contains(&self, wanted: &str) -> bool {
        self.0.iter().any(|string| string.eq_ignore_ascii_case(wanted))
    }
}

impl From<&Value> for SlurmStrings {
    fn from(value: &Value) -> Self {
        let items = match value {
            Value::Array(items) => items.as_slice(),
            single => std::slice::from_ref(single),
        };

        let mut strings = Vec::with_capacity(items.len());
        for item in items {
            match item {
                Value::String(string) => strings.push(string.clone()),
                Value::Bool(flag) => strings.push(flag.to_string()),
                _ => {}
            }
        }
        Self(strings)
    }
}

impl From<Value> for SlurmStrings {
    fn from(value: Value) -> Self {
        Self::from(&value)
    }
}

/// Returns the first string of a value that is read as [`SlurmStrings`], or an empty string if it has none.
pub(super) fn text_of(value: &Value) -> String {
    SlurmStrings::from(value).first().to_owned()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_form_of_a_number_is_read() {
        let wrapped = |set, infinite| json!({"set": set, "infinite": infinite, "number": 7});
        for value in [json!(7), json!(7.0), json!("7"), wrapped(true, false)] {
            assert_eq!(SlurmNumber::from(&value).get(), Some(7), "{value}");
        }
        let absent = [json!(null), json!(-2), json!(4_294_967_295_u32), json!(u64::MAX), json!([7]), json!({})];
        for value in absent.into_iter().chain([wrapped(false, false), wrapped(true, true)]) {
            assert_eq!(SlurmNumber::from(&value).get::<i64>(), None, "{value}");
        }
    }
}
