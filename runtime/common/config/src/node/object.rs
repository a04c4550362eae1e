//! Reads one object in several steps, and notices the keys that no step has read.

use super::{ConfigNode, ConfigValue, SCHEMA_KEY};
use crate::error::ConfigError;
use crate::suggestions::{choose, nearest};

/// A reader for an object whose keys belong to several structs, such as a sink's own and those of all sinks.
///
/// [`read`](Self::read) each struct, and then call [`finish`](Self::finish).
#[must_use = "call `finish` to report unknown keys"]
pub struct ObjectReader<'a> {
    node: &'a ConfigNode,
    entries: &'a [(String, ConfigNode)],
    /// The keys that have been asked for, whether or not the object has them.
    known_keys: Vec<&'static str>,
    /// True once the remaining entries have gone to another reader, which then reports unknown keys.
    has_passed_on_other_keys: bool,
}

impl<'a> ObjectReader<'a> {
    pub(super) fn new(node: &'a ConfigNode, entries: &'a [(String, ConfigNode)]) -> Self {
        Self { node, entries, known_keys: Vec::new(), has_passed_on_other_keys: false }
    }

    /// Returns the object itself.
    pub fn node(&self) -> &'a ConfigNode {
        self.node
    }

    /// Returns the value under `key`, or `None` if that is missing or `null`.
    ///
    /// As in Go's decoder, the case of a key doesn't matter, and the last of several spellings counts.
    pub(super) fn child(&mut self, key: &'static str) -> Option<&'a ConfigNode> {
        if !self.known_keys.contains(&key) {
            self.known_keys.push(key);
        }
        let (_, value) = self.entries.iter().rfind(|(candidate, _)| candidate.eq_ignore_ascii_case(key))?;
        match value.value() {
            ConfigValue::Null => None,
            _ => Some(value),
        }
    }

    /// Returns the one of `choices` that the string under `key` names.
    ///
    /// `kind` says in the error what is being chosen, such as `sink type`.
    pub fn choice<'c, T>(
        &mut self,
        key: &'static str,
        kind: &str,
        choices: &'c [(&str, T)],
    ) -> Result<&'c T, ConfigError> {
        let Some(node) = self.child(key) else {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            return Err(self.node.error(format!("the key \"{key}\" is missing; choose from {}", names.join(", "))));
        };
        choose(kind, &node.get::<String>()?, choices).map_err(|message| node.error(message))
    }

    /// Returns the entries that have been read so far, apart from those that are `null`.
    pub(crate) fn read_entries(&self) -> Vec<(String, ConfigNode)> {
        let was_read =
            |(key, value): &&(String, ConfigNode)| self.is_known(key) && !matches!(value.value(), ConfigValue::Null);
        self.entries.iter().filter(was_read).cloned().collect()
    }

    /// Returns an object with the entries that nothing has read, which then cause no warning here.
    pub fn take_other_keys(&mut self) -> ConfigNode {
        self.has_passed_on_other_keys = true;
        self.node.with_entries(self.unknown().cloned())
    }

    /// Warns about each key that nothing has read, and suggests the nearest known key.
    pub fn finish(self) {
        if self.has_passed_on_other_keys {
            return;
        }
        for (key, node) in self.unknown() {
            if key == SCHEMA_KEY {
                continue;
            }
            let advice = match nearest(key, self.known_keys.iter().copied()) {
                Some(known) => format!("did you mean \"{known}\"?"),
                None => format!("known keys are {}", self.known_keys.join(", ")),
            };
            node.warn(node.key_error(format!("unknown key; {advice}")));
        }
    }

    fn unknown(&self) -> impl Iterator<Item = &'a (String, ConfigNode)> {
        self.entries.iter().filter(|(key, _)| !self.is_known(key))
    }

    fn is_known(&self, key: &str) -> bool {
        self.known_keys.iter().any(|known| key.eq_ignore_ascii_case(known))
    }
}
