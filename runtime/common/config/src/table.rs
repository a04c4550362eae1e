//! Reading an object by key, and noticing the keys that are left.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use crate::{ConfigError, ConfigNode, ConfigValue, FromNode};

/// An object whose keys are ours. Ask for each key that you know, then call
/// [`finish`](Self::finish). A `null` counts as absent.
#[must_use = "call `finish` to report unknown keys"]
pub struct ObjectReader<'a> {
    node: &'a ConfigNode,
    entries: &'a [(String, ConfigNode)],
    known: Vec<&'static str>,
}

impl<'a> ObjectReader<'a> {
    pub(crate) fn new(node: &'a ConfigNode, entries: &'a [(String, ConfigNode)]) -> Self {
        Self { node, entries, known: Vec::new() }
    }

    /// The object itself.
    pub fn node(&self) -> &'a ConfigNode {
        self.node
    }

    /// The value under `key`. As in Go's decoder, the case of a key doesn't matter.
    pub fn child(&mut self, key: &'static str) -> Option<&'a ConfigNode> {
        self.known.push(key);
        let entry = self.entries.iter().rfind(|entry| entry.0.eq_ignore_ascii_case(key))?;
        Some(&entry.1).filter(|node| !matches!(node.json(), ConfigValue::Null))
    }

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

    /// The choice that the string under `key` names. `what` is their kind, such as `sink type`.
    pub fn choice<'c, T>(
        &mut self,
        key: &'static str,
        what: &str,
        choices: &'c [(&str, T)],
    ) -> Result<&'c T, ConfigError> {
        let Some(node) = self.child(key) else {
            let names: Vec<_> = choices.iter().map(|choice| choice.0).collect();
            return Err(self.node.problem(format!("the key \"{key}\" is missing; choose from {}", names.join(", "))));
        };
        choose(what, &node.get::<String>()?, choices).map_err(|message| node.problem(message))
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

    /// Warns about each key that nobody has asked for.
    pub fn finish(self) {
        for (key, node) in self.unknown() {
            let advice = match nearest(key, self.known.iter().copied()) {
                Some(known) => format!("did you mean \"{known}\"?"),
                None => format!("known keys are {}", self.known.join(", ")),
            };
            node.warn(node.key_problem(format!("unknown key; {advice}")));
        }
    }

    fn unknown(&self) -> impl Iterator<Item = &'a (String, ConfigNode)> {
        self.entries.iter().filter(|entry| !self.known.iter().any(|known| entry.0.eq_ignore_ascii_case(known)))
    }
}

fn nearest<'a>(word: &str, choices: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let scored =
        choices.map(|choice| (strsim::normalized_damerau_levenshtein(&format!("{word:.100}"), choice), choice));
    scored.filter(|(score, _)| *score >= 0.5).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, choice)| choice)
}

/// Finds `name` among `choices`. The error names the nearest choice and lists them all; `what` is
/// their kind, such as `collector`.
pub fn choose<'a, T>(what: &str, name: &str, choices: &'a [(impl AsRef<str>, T)]) -> Result<&'a T, String> {
    let names = || choices.iter().map(|choice| choice.0.as_ref());
    choices.iter().find(|choice| choice.0.as_ref() == name).map(|choice| &choice.1).ok_or_else(|| {
        let hint = nearest(name, names()).map(|near| format!(" (did you mean \"{near}\"?)")).unwrap_or_default();
        match names().collect::<Vec<_>>().join(", ") {
            all if all.is_empty() => format!("unknown {what} \"{name:.60}\"; there is none to choose from"),
            all => format!("unknown {what} \"{name:.60}\"{hint}; choose from {all}"),
        }
    })
}
