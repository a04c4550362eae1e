//! Writes values in EDN, which is the notation of Clojure and therefore of Solanum's events.
//!
//! Solanum is a monitoring daemon, written in Clojure, that ccrt can replace.

use ccrt_message::{Number, ValueRef};

/// Returns `value` as an EDN number, boolean or string.
pub(crate) fn format_value(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Number(Number::Float(value)) => format!("{value:?}"),
        ValueRef::Number(Number::Bool(value)) => value.to_string(),
        ValueRef::Number(integer) => integer.to_i128().to_string(),
        ValueRef::Text(text) => quote(text),
    }
}

/// Returns `text` as an EDN string, in quotes and with escapes.
pub(crate) fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' | '\n' | '\r' | '\t' => quoted.extend(character.escape_default()),
            _ if character.is_control() => quoted.push_str(&format!("\\u{:04x}", u32::from(character))),
            _ => quoted.push(character),
        }
    }
    quoted.push('"');
    quoted
}
