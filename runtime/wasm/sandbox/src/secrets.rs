//! The passwords and tokens that a guest gets in its configuration, and that are kept out of what the host shows.
//!
//! A *guest* is a running WebAssembly module. Its secrets come only from the operator's file, so an upload, which
//! replaces the configuration, neither carries one nor can name a file of its own.

use std::hash::{DefaultHasher, Hash, Hasher};

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, FromNode, config_field, schema};
use ccrt_network::Secret;
use regex::Regex;

/// The text that stands for a secret in the log.
const PLACEHOLDER: &str = "(secret)";

/// The length from which one line of a secret is hidden on its own, since a guest's output is logged line by line.
const MIN_HIDDEN_LINE_BYTES: usize = 8;

/// Matches one character as the strings of JSON, Python, Rust, Go or C escape it, also byte by byte or twice over.
const ESCAPED_CHARACTER: &str = r"(?:\\+(?:u\{[0-9a-fA-F]+\}|[xuU][0-9a-fA-F]{2,8}|[0-7]{3}|[ -~])){1,4}";

/// The checked form of a module's configuration key `secrets`. The default has none.
#[derive(Clone, Debug, Default)]
pub struct GuestSecrets {
    /// Each secret, with the keys that lead to its place in the guest's configuration.
    entries: Vec<(Vec<String>, Secret)>,
}

impl FromNode for GuestSecrets {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let mut entries = Vec::new();
        for (key, source) in node.entries()? {
            let path: Vec<String> = key.split('.').map(String::from).collect();
            if path.iter().any(String::is_empty) {
                return Err(source.key_error("expected a key of \"config\", such as \"token\" or \"login.password\""));
            }
            entries.push((path, source.get()?));
        }
        Ok(Self { entries })
    }
}

config_field!(GuestSecrets, |generator| schema::map_of(generator.subschema_for::<Secret>()));

impl GuestSecrets {
    /// Returns a number that changes when the text of a secret does.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for (_, secret) in &self.entries {
            secret.reveal().hash(&mut hasher);
        }
        hasher.finish()
    }

    /// Returns `config` as JSON with each secret at its place, and the filter that hides those secrets again. Files are
    /// read anew.
    pub(crate) fn reveal_in(&self, config: &ConfigNode) -> Result<(String, SecretFilter), ConfigError> {
        let mut config = config.clone();
        let mut filter = SecretFilter::default();
        for (path, secret) in &self.entries {
            let text = secret.reveal();
            let value = config.with_value(ConfigValue::Text(text.clone()));
            filter.add(&text);
            config = with_value_at(&config, path, value)?;
        }
        Ok((config.to_json(), filter))
    }
}

/// Returns `object` with `value` at the end of `path`, and with any object on the way that it lacks.
fn with_value_at(object: &ConfigNode, path: &[String], value: ConfigNode) -> Result<ConfigNode, ConfigError> {
    let Some((key, rest)) = path.split_first() else { return Ok(value) };
    let ConfigValue::Object(entries) = object.value() else {
        return Err(object.error(format!("\"secrets\" adds the key \"{key}\" here, so this must be an object")));
    };
    let mut entries = entries.to_vec();
    match entries.iter_mut().rfind(|(other, _)| other == key) {
        Some((_, inner)) => *inner = with_value_at(inner, rest, value)?,
        None => entries.push((key.clone(), with_value_at(&object.empty_object(), rest, value)?)),
    }
    Ok(object.with_entries(entries))
}

/// Warns about each value in `config` that looks like a reference to a secret, which the guest would get as it is.
pub(crate) fn warn_about_references(config: &ConfigNode) {
    let ConfigValue::Object(entries) = config.value() else { return };
    for (key, value) in entries.iter() {
        let lowercase_key = key.to_lowercase();
        let is_named_like_secret = ["token", "password", "secret"].iter().any(|word| lowercase_key.contains(word));
        match value.entries() {
            Ok([(source, _)]) if source == "env" || (source == "file" && is_named_like_secret) => {
                value
                    .warn(value.key_error("the guest gets this object as it is; for a secret, move it to \"secrets\""));
            }
            _ => warn_about_references(value),
        }
    }
}

/// The filter that replaces a guest's secrets in text that comes from the guest.
#[derive(Default)]
pub(crate) struct SecretFilter {
    /// The texts to hide, the longest first. Each has the pattern for its escaped spellings, if there are any.
    hidden: Vec<(String, Option<Regex>)>,
}

impl SecretFilter {
    /// Hides a secret, and each of its longer lines.
    fn add(&mut self, secret: &str) {
        let lines = secret.lines().filter(|line| line.len() >= MIN_HIDDEN_LINE_BYTES && *line != secret);
        for text in lines.chain([secret]).filter(|text| !text.is_empty()) {
            self.hidden.push((text.to_owned(), escaped_spellings(text)));
        }
        self.hidden.sort_by_key(|(text, _)| std::cmp::Reverse(text.len()));
    }

    /// Returns `text` without the secrets.
    pub(crate) fn apply(&self, text: &str) -> String {
        let mut filtered = text.to_owned();
        for (hidden, spellings) in &self.hidden {
            filtered = match spellings {
                Some(pattern) => pattern.replace_all(&filtered, PLACEHOLDER).into_owned(),
                None => filtered.replace(hidden, PLACEHOLDER),
            };
        }
        filtered
    }
}

/// Returns the pattern for `text` with any of its characters escaped, or `None` if no language escapes one of them.
fn escaped_spellings(text: &str) -> Option<Regex> {
    let may_be_escaped = |character| !(' '..='~').contains(&character) || r#""'\/<>&"#.contains(character);
    if !text.contains(may_be_escaped) {
        return None;
    }
    let mut pattern = String::new();
    for character in text.chars() {
        let literal = regex::escape(character.encode_utf8(&mut [0; 4]));
        pattern += &if may_be_escaped(character) { format!("(?:{ESCAPED_CHARACTER}|{literal})") } else { literal };
    }
    Regex::new(&pattern).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_hidden_however_a_language_escapes_it() {
        let secret = "a\\b\"c'd\u{a0}e\u{1}f\u{1f600}g";
        let mut filter = SecretFilter::default();
        filter.add(secret);
        let in_rust = format!("{secret:?}");
        let in_python = r#"a\\b"c\'d\xa0e\x01f\U0001f600g"#;
        let in_json = r#"a\\b\"c'd\u00a0e\u0001f\ud83d\ude00g"#;
        let in_bytes = r#"a\\b"c\'d\xc2\xa0e\x01f\xf0\x9f\x98\x80g"#;
        for spelling in [secret, in_rust.trim_matches('"'), in_python, in_json, in_bytes] {
            assert_eq!(filter.apply(&format!("got {spelling}, and a\\b")), "got (secret), and a\\b", "{spelling}");
        }
    }
}
