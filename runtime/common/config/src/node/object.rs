//! Reads one object in several steps, and notices the keys that no step has read.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use super::{ConfigNode, ConfigValue, FromNode};
use crate::error::ConfigError;
use crate::suggestions::{choose, nearest};

/// The key by which a file tells an editor where its JSON Schema is. It means nothing to ccrt.
const SCHEMA_KEY: &str = "$schema";

/// Reads an object whose keys belong to several structs, such as a sink's own and those of all sinks.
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
    pub fn child(&mut self, key: &'static str) -> Option<&'a ConfigNode> {
        if !self.known_keys.contains(&key) {
            self.known_keys.push(key);
        }
        let (_, value) = self.entries.iter().rfind(|(candidate, _)| candidate.eq_ignore_ascii_case(key))?;
        match value.json() {
            ConfigValue::Null => None,
            _ => Some(value),
        }
    }

    /// Returns the entry of a registry that the string under `key` names.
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
            return Err(self.node.problem(format!("the key \"{key}\" is missing; choose from {}", names.join(", "))));
        };
        choose(kind, &node.get::<String>()?, choices).map_err(|message| node.problem(message))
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
            node.warn(node.key_problem(format!("unknown key; {advice}")));
        }
    }

    fn unknown(&self) -> impl Iterator<Item = &'a (String, ConfigNode)> {
        self.entries.iter().filter(|(key, _)| !self.known_keys.iter().any(|known| key.eq_ignore_ascii_case(known)))
    }
}

// BY KEY, TO BE REMOVED.
impl<'a> ObjectReader<'a> {
    /// The value under `key`. As in Go's programs, an empty string counts as absent.
    pub fn given(&mut self, key: &'static str) -> Option<&'a ConfigNode> {
        self.child(key).filter(|node| !node.is_empty_text())
    }

    /// The string under `key`, unless it is empty.
    pub fn text(&mut self, key: &'static str) -> Result<Option<String>, ConfigError> {
        self.given(key).map(ConfigNode::get).transpose()
    }

    /// The object under `key`, which is empty if it is missing.
    pub fn section(&mut self, key: &'static str) -> ConfigNode {
        self.child(key).cloned().unwrap_or_else(|| self.node.empty_object())
    }

    /// The entries of the object under `key`, whose keys are the user's to choose.
    pub fn entries(&mut self, key: &'static str) -> Result<&'a [(String, ConfigNode)], ConfigError> {
        self.child(key).map_or(Ok(&[]), ConfigNode::entries)
    }

    /// Accepts keys of another program's, and says why they have no effect here.
    pub fn ignore(&mut self, keys: &[&'static str], reason: &str) {
        let given = keys.iter().filter_map(|key| self.given(key));
        for node in given.filter(|node| !matches!(node.json(), ConfigValue::Bool(false))) {
            node.warn(node.key_problem(format!("this has no effect; {reason}")));
        }
    }

    /// The value under `key`, if there is one.
    pub fn optional<T: FromNode>(&mut self, key: &'static str) -> Result<Option<T>, ConfigError> {
        self.child(key).map(ConfigNode::get).transpose()
    }

    /// The value under `key`, or else `T`'s default.
    pub fn or_default<T: FromNode + Default>(&mut self, key: &'static str) -> Result<T, ConfigError> {
        Ok(self.optional(key)?.unwrap_or_default())
    }

    /// The value under `key`.
    pub fn required<T: FromNode>(&mut self, key: &'static str) -> Result<T, ConfigError> {
        self.optional(key)?.ok_or_else(|| self.node.problem(format!("the key \"{key}\" is missing")))
    }

    /// The string under `key`, parsed. An empty one counts as absent.
    pub fn parsed<T: FromStr<Err: Display>>(&mut self, key: &'static str) -> Result<Option<T>, ConfigError> {
        self.given(key).map(ConfigNode::parsed).transpose()
    }

    /// The count under `key`. As in Go's programs, zero stands for the default.
    pub fn count(&mut self, key: &'static str, default: usize) -> Result<usize, ConfigError> {
        Ok(self.optional(key)?.filter(|&count| count > 0).unwrap_or(default))
    }

    /// The duration under `key`. As in Go's programs, zero or an empty string stands for the default.
    pub fn time_limit(&mut self, key: &'static str, default: Duration) -> Result<Duration, ConfigError> {
        match self.given(key) {
            Some(node) if node.get() != Ok(Duration::ZERO) => node.positive_duration(),
            _ => Ok(default),
        }
    }

    /// The entries that nobody has asked for, for someone else to read.
    pub fn into_rest(self) -> Vec<(String, ConfigNode)> {
        self.unknown().cloned().collect()
    }
}
