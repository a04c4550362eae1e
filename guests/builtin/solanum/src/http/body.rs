//! Response bodies in JSON or EDN. EDN becomes JSON, with a keyword as the string `:name`.

use ccrt_guest::http::Response;
use clojure_reader::edn::{self, Edn};
use serde_json::Value;

const MAX_DEPTH: i32 = 128;

/// Servers often mislabel their bodies, so only EDN needs its content type to go first.
pub(super) fn parse(response: &Response) -> Option<Value> {
    let text = str::from_utf8(&response.body).ok()?.trim_start_matches('\u{feff}');
    match response.header("content-type").unwrap_or_default() {
        kind if kind.contains("edn") => parse_edn(text),
        kind => serde_json::from_str(text)
            .ok()
            .or_else(|| parse_edn(text).filter(|data| data.is_object() && !kind.contains("json"))),
    }
}

fn parse_edn(text: &str) -> Option<Value> {
    let step = |depth: i32, byte| {
        Some(depth + i32::from(b"([{".contains(&byte)) - i32::from(b")]}".contains(&byte)))
            .filter(|depth| *depth < MAX_DEPTH)
    };
    text.bytes().try_fold(0, step)?;
    edn::read_string(&without_extensions(text)).ok().as_ref().map(from_edn)
}

/// Clojure prints `##Inf` and `\u00e9`, which the reader doesn't know.
fn without_extensions(text: &str) -> String {
    let Ok(pattern) = regex_lite::Regex::new(r"\\\\|##(-?Inf|NaN)|\\u([0-9a-fA-F]{4})") else { return text.to_owned() };
    let plain = |found: &regex_lite::Captures<'_>| match (found.get(1), found.get(2)) {
        (Some(_), _) => "nil".to_owned(),
        (_, Some(code)) => {
            match u32::from_str_radix(code.as_str(), 16).ok().and_then(char::from_u32).unwrap_or('\u{fffd}') {
                special @ ('"' | '\\') => format!("\\{special}"),
                other => other.into(),
            }
        }
        _ => found[0].to_owned(),
    };
    pattern.replace_all(text, plain).into_owned()
}

fn from_edn(edn: &Edn<'_>) -> Value {
    match edn {
        Edn::Vector(items) | Edn::List(items) => items.iter().map(from_edn).collect(),
        Edn::Set(items) => items.iter().map(from_edn).collect(),
        Edn::Map(entries) => entries.iter().map(|(key, value)| (text(&from_edn(key)), from_edn(value))).collect(),
        Edn::Str(text) => text.as_ref().into(),
        Edn::Int(number) => (*number).into(),
        Edn::Double(number) => number.0.into(),
        Edn::Bool(value) => (*value).into(),
        Edn::Tagged(_, value) => from_edn(value),
        Edn::BigInt(_) | Edn::BigDec(_) => edn.to_string().trim_end_matches(['N', 'M']).parse().unwrap_or_default(),
        Edn::Nil => Value::Null,
        other => other.to_string().into(),
    }
}

/// YAML has no keywords, so a key finds one too.
pub(super) fn look_up<'a>(data: &'a Value, path: &[String]) -> &'a Value {
    let step = |data: &'a Value, key: &String| match data {
        Value::Array(items) => items.get(key.parse::<usize>().ok()?),
        _ => data.get(key).or_else(|| data.get(format!(":{key}"))),
    };
    path.iter().try_fold(data, step).unwrap_or(&Value::Null)
}

pub(super) fn same(found: &Value, wanted: &Value) -> bool {
    match (found, wanted) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => a.as_f64() == b.as_f64(),
        (Value::String(a), Value::String(b)) => a == b || a.strip_prefix(':') == Some(b),
        _ => found == wanted,
    }
}

pub(super) fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}
