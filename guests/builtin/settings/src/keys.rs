//! Reads an object with known keys, and reports the unknown ones.
//!
//! A guest is the WebAssembly module whose configuration is being read.

use ccrt_guest::Problem;

use crate::JsonSetting;
use crate::spelling::suggest;

/// A reader of one JSON object in a guest's configuration. It records the keys that the guest asks for, so that it can
/// warn about all others as likely misspellings. A `null` counts as an absent key.
///
/// Ask for every key that the guest knows, then call [`warn_about_unknown`](Self::warn_about_unknown).
#[must_use = "call `warn_about_unknown` to report unknown keys"]
pub struct SettingKeys<'a> {
    object: JsonSetting<'a>,
    /// The object's keys, as the operator spelled them, and their values.
    entries: Vec<(&'a str, JsonSetting<'a>)>,
    /// The keys that the guest has asked for, in that order.
    known: Vec<&'static str>,
}

impl<'a> JsonSetting<'a> {
    /// Starts to read an object whose keys the guest defines.
    pub fn keys(&self) -> Result<SettingKeys<'a>, Problem> {
        Ok(SettingKeys { entries: self.entries()?, object: self.clone(), known: Vec::new() })
    }
}

impl<'a> SettingKeys<'a> {
    /// Returns the value under `key`, if there is one. Of several spellings, the last one counts.
    pub fn get(&mut self, key: &'static str) -> Option<JsonSetting<'a>> {
        self.known.push(key);
        let (_, value) = self.entries.iter().rfind(|(written, _)| is_same_key(written, key))?;
        if value.json().is_null() { None } else { Some(value.clone()) }
    }

    /// Marks `key` as known without reading it, so that it causes no warning.
    pub fn ignore(&mut self, key: &'static str) {
        self.known.push(key);
    }

    /// Returns the value under `key`, or fails if there is none.
    pub fn required(&mut self, key: &'static str) -> Result<JsonSetting<'a>, Problem> {
        self.get(key).ok_or_else(|| self.object.problem(format!("the key \"{key}\" is missing")))
    }

    /// Reads the value under `key` with `reader`, or returns `None` if there is none.
    pub fn optional<T>(
        &mut self,
        key: &'static str,
        reader: impl FnOnce(&JsonSetting<'a>) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        match self.get(key) {
            Some(setting) => Ok(Some(reader(&setting)?)),
            None => Ok(None),
        }
    }

    /// Reads the boolean under `key`, which is false by default.
    pub fn flag(&mut self, key: &'static str) -> Result<bool, Problem> {
        Ok(self.optional(key, JsonSetting::flag)?.unwrap_or_default())
    }

    /// Returns the items of the list under `key`, which is empty by default.
    pub fn items(&mut self, key: &'static str) -> Result<Vec<JsonSetting<'a>>, Problem> {
        Ok(self.optional(key, JsonSetting::items)?.unwrap_or_default())
    }

    /// Returns the keys and values of the object under `key`, which is empty by default.
    pub fn entries(&mut self, key: &'static str) -> Result<Vec<(&'a str, JsonSetting<'a>)>, Problem> {
        Ok(self.optional(key, JsonSetting::entries)?.unwrap_or_default())
    }

    /// Warns about each key that the guest hasn't asked for.
    pub fn warn_about_unknown(self) {
        for (key, setting) in &self.entries {
            if !self.known.iter().any(|known| is_same_key(key, known)) {
                setting.warn(setting.key_problem(format!("unknown key; {}", suggest(key, &self.known))));
            }
        }
    }
}

/// Compares keys as the programs do whose files are read here: Go's JSON decoder ignores case, and
/// Solanum, another monitoring agent, treats `_` and `-` as the same.
fn is_same_key(a: &str, b: &str) -> bool {
    let normalize = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
    a.bytes().map(normalize).eq(b.bytes().map(normalize))
}
