//! Slurm's numbers and strings, in each of their forms. What has none of them counts as absent.

use serde::Deserialize;
use serde_json::Value;

/// Slurm's marks for "no value" and "infinite" start here, where they leak into plain numbers.
const NO_VALUE: i64 = 0xFFFF_FFFE;

/// `7`, `"7"` or `{"set": true, "infinite": false, "number": 7}`.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(from = "Value")]
pub(super) struct Number(Option<i64>);

/// `"a"` or `["a", "b"]`.
#[derive(Default, Deserialize)]
#[serde(from = "Value")]
pub(super) struct Words(pub(super) Vec<String>);

impl From<&Value> for Number {
    fn from(value: &Value) -> Self {
        let number = match value {
            Value::Object(_) if value["set"] == false || value["infinite"] == true => None,
            Value::Object(_) => Self::from(&value["number"]).0,
            Value::String(digits) => digits.trim().parse().ok(),
            _ => value.as_i64().or_else(|| value.as_f64().map(|float| float as i64)),
        };
        Self(number.filter(|number| (0..NO_VALUE).contains(number)))
    }
}

impl From<Value> for Number {
    fn from(value: Value) -> Self {
        Self::from(&value)
    }
}

impl Number {
    pub(super) fn get<T: TryFrom<i64>>(self) -> Option<T> {
        self.0?.try_into().ok()
    }

    /// For ids and times, where zero stands for none.
    pub(super) fn positive<T: TryFrom<i64>>(self) -> Option<T> {
        self.0.filter(|&number| number > 0)?.try_into().ok()
    }
}

impl From<&Value> for Words {
    fn from(value: &Value) -> Self {
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        let word = |item: &Value| item.as_str().map(str::to_owned).or_else(|| item.as_bool().map(|is| is.to_string()));
        Self(items.iter().filter_map(word).collect())
    }
}

impl From<Value> for Words {
    fn from(value: Value) -> Self {
        Self::from(&value)
    }
}

impl Words {
    /// The first, or an empty string.
    pub(super) fn text(&self) -> &str {
        self.0.first().map_or("", String::as_str)
    }

    pub(super) fn has(&self, wanted: &str) -> bool {
        self.0.iter().any(|word| word.eq_ignore_ascii_case(wanted))
    }
}

pub(super) fn text(value: &Value) -> String {
    Words::from(value).text().to_owned()
}

/// Nothing for what isn't a list.
pub(super) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn forms_of_a_number() {
        let wrapped = |set, infinite| json!({"set": set, "infinite": infinite, "number": 7});
        for value in [json!(7), json!(7.0), json!("7"), wrapped(true, false)] {
            assert_eq!(Number::from(&value).get(), Some(7), "{value}");
        }
        let absent = [json!(null), json!(-2), json!(4_294_967_295_u32), json!(u64::MAX), json!([7]), json!({})];
        for value in absent.into_iter().chain([wrapped(false, false), wrapped(true, true)]) {
            assert_eq!(Number::from(&value).get::<i64>(), None, "{value}");
        }
    }
}
