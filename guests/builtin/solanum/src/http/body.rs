//! Parses response bodies in JSON or EDN, and finds values in them. EDN, Clojure's data format, is converted to JSON,
//! with each keyword as the string `:name`.

use ccrt_guest::Problem;
use ccrt_guest::http::Response;
use ccrt_settings::JsonSetting;
use clojure_reader::edn::{self, Edn};
use regex_lite::{Captures, Regex};
use serde_json::Value;

/// The nesting of brackets at which EDN is refused, to bound the recursion of its reader.
const MAX_EDN_DEPTH: i32 = 128;

/// Parses a response's body, or returns `None` if it is neither JSON nor EDN.
///
/// Servers often mislabel their bodies. So unless the content type says EDN, the body is tried as
/// JSON. If that fails and the content type doesn't say JSON, an EDN map is accepted too.
pub(super) fn parse(response: &Response) -> Option<Value> {
    let text = str::from_utf8(&response.body).ok()?.trim_start_matches('\u{feff}');
    let content_type = response.header("content-type").unwrap_or_default();
    if content_type.contains("edn") {
        return parse_edn(text);
    }
    if let Ok(json) = serde_json::from_str(text) {
        return Some(json);
    }
    if content_type.contains("json") {
        return None;
    }
    parse_edn(text).filter(Value::is_object)
}

fn parse_edn(text: &str) -> Option<Value> {
    if is_nested_too_deeply(text) {
        return None;
    }
    let standard_text = without_clojure_extensions(text);
    let edn = edn::read_string(&standard_text).ok()?;
    Some(edn_to_json(&edn))
}

/// Returns whether the brackets in `text`, even those in strings, nest [`MAX_EDN_DEPTH`] deep.
fn is_nested_too_deeply(text: &str) -> bool {
    let mut depth = 0;
    for byte in text.bytes() {
        match byte {
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' => depth -= 1,
            _ => {}
        }
        if depth >= MAX_EDN_DEPTH {
            return true;
        }
    }
    false
}

/// Replaces two forms that Clojure prints but the EDN reader doesn't know: `##Inf` and the like
/// become `nil`, and an escape such as `\u00e9` becomes its character.
fn without_clojure_extensions(text: &str) -> String {
    // An escaped backslash is matched too, so that it can't be taken for the start of `\u`.
    let Ok(pattern) = Regex::new(r"\\\\|##(-?Inf|NaN)|\\u([0-9a-fA-F]{4})") else { return text.to_owned() };
    let replaced = pattern.replace_all(text, |found: &Captures<'_>| {
        if found.get(1).is_some() {
            "nil".to_owned()
        } else if let Some(hex_digits) = found.get(2) {
            decode_unicode_escape(hex_digits.as_str())
        } else {
            found[0].to_owned()
        }
    });
    replaced.into_owned()
}

/// Returns the character with this hexadecimal code, as it is written within an EDN string.
fn decode_unicode_escape(hex_digits: &str) -> String {
    let decoded = u32::from_str_radix(hex_digits, 16).ok().and_then(char::from_u32);
    match decoded.unwrap_or(char::REPLACEMENT_CHARACTER) {
        special @ ('"' | '\\') => format!("\\{special}"),
        other => other.into(),
    }
}

fn edn_to_json(edn: &Edn<'_>) -> Value {
    match edn {
        Edn::Vector(items) | Edn::List(items) => items.iter().map(edn_to_json).collect(),
        Edn::Set(items) => items.iter().map(edn_to_json).collect(),
        Edn::Map(entries) => {
            entries.iter().map(|(key, value)| (to_text(&edn_to_json(key)), edn_to_json(value))).collect()
        }
        Edn::Str(text) => text.as_ref().into(),
        Edn::Int(number) => (*number).into(),
        Edn::Double(number) => number.0.into(),
        Edn::Bool(value) => (*value).into(),
        Edn::Tagged(_, value) => edn_to_json(value),
        Edn::BigInt(_) | Edn::BigDec(_) => edn.to_string().trim_end_matches(['N', 'M']).parse().unwrap_or_default(),
        Edn::Nil => Value::Null,
        other => other.to_string().into(),
    }
}

/// Reads the path to a value in a body, which is one key or a list of keys and indices.
pub(super) fn read_path(setting: &JsonSetting<'_>) -> Result<Vec<String>, Problem> {
    setting.one_or_many()?.iter().map(JsonSetting::scalar_text).collect()
}

/// Returns the value at `path`, or null if there is none. The configuration has no keywords, so a key
/// also finds the keyword of the same name.
pub(super) fn look_up<'a>(data: &'a Value, path: &[String]) -> &'a Value {
    let mut current = data;
    for step in path {
        let child = match current {
            Value::Array(items) => step.parse::<usize>().ok().and_then(|index| items.get(index)),
            _ => current.get(step).or_else(|| current.get(format!(":{step}"))),
        };
        let Some(child) = child else { return &Value::Null };
        current = child;
    }
    current
}

/// Returns whether a value from the body equals a configured one. `1` equals `1.0`, and a keyword
/// equals its name.
pub(super) fn is_same(found: &Value, wanted: &Value) -> bool {
    match (found, wanted) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => a.as_f64() == b.as_f64(),
        (Value::String(a), Value::String(b)) => a == b || a.strip_prefix(':') == Some(b),
        _ => found == wanted,
    }
}

/// Returns a string without its quotes, and any other value as JSON.
pub(super) fn to_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
