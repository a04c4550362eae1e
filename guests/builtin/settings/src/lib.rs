//! Reads the configuration of built-in guests, whose errors name the place and the nearest key.
//!
//! ```
//! use ccrt_settings::{Setting, Warnings};
//!
//! let (json, warnings) = (serde_json::json!({"alpha": 0.5, "alpah": 1}), Warnings::default());
//! let mut keys = Setting::root(&json, &warnings).keys()?;
//! assert_eq!(keys.required("alpha")?.number()?, 0.5);
//! keys.finish();
//! assert_eq!(warnings.take()[0].message, "unknown key; did you mean \"alpha\"?");
//! # Ok::<(), ccrt_guest::Problem>(())
//! ```

use std::cell::RefCell;
use std::fmt::Display;

use ccrt_guest::{Config, Problem};
use serde_json::Value;

/// Collects the problems that don't prevent a start.
pub type Warnings = RefCell<Vec<Problem>>;

/// Hands the whole configuration to `reader`, and its warnings to the host.
pub fn read<T>(config: &mut Config, reader: impl FnOnce(Setting<'_>) -> Result<T, Problem>) -> Result<T, Problem> {
    let json = serde_json::from_str(config.json()).map_err(Problem::new)?;
    let warnings = Warnings::default();
    let result = reader(Setting::root(&json, &warnings));
    for warning in warnings.take() {
        config.warn(warning);
    }
    result
}

/// A JSON value and the path to it.
#[derive(Clone)]
pub struct Setting<'a> {
    json: &'a Value,
    path: Vec<String>,
    warnings: &'a Warnings,
}

impl<'a> Setting<'a> {
    /// The top of a configuration.
    pub fn root(json: &'a Value, warnings: &'a Warnings) -> Self {
        Self { json, path: Vec::new(), warnings }
    }

    fn child(&self, step: impl ToString, json: &'a Value) -> Self {
        Self { json, path: [&self.path[..], &[step.to_string()]].concat(), warnings: self.warnings }
    }

    /// The value.
    pub fn json(&self) -> &'a Value {
        self.json
    }

    /// The value as a string.
    pub fn text(&self) -> Result<&'a str, Problem> {
        self.json.as_str().ok_or_else(|| self.expected("a string"))
    }

    /// A string, a number or a boolean, as text.
    pub fn scalar(&self) -> Result<String, Problem> {
        match self.json {
            Value::Number(_) | Value::Bool(_) => Ok(self.json.to_string()),
            _ => self.text().map(Into::into),
        }
    }

    /// The value as a name, a key or a tag's value.
    pub fn label(&self) -> Result<String, Problem> {
        let text = self.scalar()?;
        label_fault(&text).map_or(Ok(text), |fault| Err(self.problem(format!("this text {fault}"))))
    }

    /// The value as a message's name.
    pub fn name(&self) -> Result<String, Problem> {
        let name = self.label()?;
        if name.starts_with(['#', '\u{feff}']) { Err(self.problem("a name can't start with '#'")) } else { Ok(name) }
    }

    /// The value as a boolean.
    pub fn flag(&self) -> Result<bool, Problem> {
        self.json.as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// The value as a number, which may be in quotes.
    pub fn number(&self) -> Result<f64, Problem> {
        let quoted = || self.json.as_str()?.trim().parse().ok().filter(|number: &f64| number.is_finite());
        self.json.as_f64().or_else(quoted).ok_or_else(|| self.expected("a number"))
    }

    /// The items of a list.
    pub fn items(&self) -> Result<Vec<Self>, Problem> {
        let items = self.json.as_array().ok_or_else(|| self.expected("a list"))?;
        Ok(items.iter().enumerate().map(|(index, item)| self.child(index, item)).collect())
    }

    /// The entries of an object whose keys are the user's to choose.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self)>, Problem> {
        let entries = self.json.as_object().ok_or_else(|| self.expected("an object"))?;
        Ok(entries.iter().map(|(key, value)| (key.as_str(), self.child(key, value))).collect())
    }

    /// The entries of an object of tags or meta.
    pub fn labels(&self) -> Result<Vec<(String, String)>, Problem> {
        let label = |(key, value): (&str, Self)| match label_fault(key) {
            Some(fault) => Err(value.key_problem(format!("this key {fault}"))),
            None => Ok((key.to_owned(), value.label()?)),
        };
        self.entries()?.into_iter().map(label).collect()
    }

    /// An object whose keys are ours.
    pub fn keys(&self) -> Result<Keys<'a>, Problem> {
        Ok(Keys { entries: self.entries()?, object: self.clone(), known: Vec::new() })
    }

    /// Finds the value among `choices`, which are of the kind `what`.
    pub fn choose<T: Copy>(&self, what: &str, choices: &[(&str, T)]) -> Result<T, Problem> {
        let name = self.text()?;
        let names = choices.iter().map(|choice| choice.0);
        choices.iter().find(|choice| choice.0 == name).map(|choice| choice.1).ok_or_else(|| {
            self.problem(format!("unknown {what} \"{name:.60}\"; {}", advice(name, &names.collect::<Vec<_>>())))
        })
    }

    /// A problem with the value.
    pub fn problem(&self, message: impl Display) -> Problem {
        Problem { path: self.path.clone(), ..Problem::new(message) }
    }

    /// A problem with the key that the value stands under.
    pub fn key_problem(&self, message: impl Display) -> Problem {
        Problem { at_key: true, ..self.problem(message) }
    }

    /// The problem that the value isn't `what`.
    pub fn expected(&self, what: &str) -> Problem {
        match self.json {
            Value::Array(_) => self.problem(format!("expected {what}, found a list")),
            Value::Object(_) => self.problem(format!("expected {what}, found an object")),
            other => self.problem(format!("expected {what}, found {:.40}", other.to_string())),
        }
    }

    /// Reports a problem that doesn't prevent a start.
    pub fn warn(&self, warning: Problem) {
        self.warnings.borrow_mut().push(warning);
    }
}

/// Ask for each key that you know, then call [`finish`](Self::finish). A `null` counts as absent.
#[must_use = "call `finish` to report unknown keys"]
pub struct Keys<'a> {
    object: Setting<'a>,
    entries: Vec<(&'a str, Setting<'a>)>,
    known: Vec<&'static str>,
}

/// Go's decoder ignores case, and Solanum takes `_` and `-` for the same.
fn same_key(a: &str, b: &str) -> bool {
    let plain = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
    a.bytes().map(plain).eq(b.bytes().map(plain))
}

impl<'a> Keys<'a> {
    /// The value under `key`, if there is one.
    pub fn get(&mut self, key: &'static str) -> Option<Setting<'a>> {
        self.known.push(key);
        let entry = self.entries.iter().rfind(|entry| same_key(entry.0, key))?;
        Some(entry.1.clone()).filter(|setting| !setting.json.is_null())
    }

    /// The value under `key`.
    pub fn required(&mut self, key: &'static str) -> Result<Setting<'a>, Problem> {
        self.get(key).ok_or_else(|| self.object.problem(format!("the key \"{key}\" is missing")))
    }

    /// The value under `key` through `reader`, if there is one.
    pub fn optional<T>(
        &mut self,
        key: &'static str,
        reader: impl FnOnce(&Setting<'a>) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        self.get(key).as_ref().map(reader).transpose()
    }

    /// The boolean under `key`, or false.
    pub fn flag(&mut self, key: &'static str) -> Result<bool, Problem> {
        Ok(self.optional(key, Setting::flag)?.unwrap_or_default())
    }

    /// The items of the list under `key`, or none.
    pub fn items(&mut self, key: &'static str) -> Result<Vec<Setting<'a>>, Problem> {
        Ok(self.optional(key, Setting::items)?.unwrap_or_default())
    }

    /// Warns about each key that nobody has asked for.
    pub fn finish(self) {
        for (key, setting) in &self.entries {
            if !self.known.iter().any(|known| same_key(key, known)) {
                setting.warn(setting.key_problem(format!("unknown key; {}", advice(key, &self.known))));
            }
        }
    }
}

/// The choice that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let score = |choice| (strsim::normalized_damerau_levenshtein(&format!("{word:.100}"), choice), choice);
    choices
        .into_iter()
        .map(score)
        .filter(|scored| scored.0 >= 0.5)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|best| best.1)
}

fn advice(word: &str, choices: &[&str]) -> String {
    match nearest(word, choices.iter().copied()) {
        Some(near) => format!("did you mean \"{near}\"?"),
        None => format!("choose from {}", choices.join(", ")),
    }
}

/// Why `text` can't be a name, a key or a tag's value. The answer completes "this text ...".
pub fn label_fault(text: &str) -> Option<&'static str> {
    if text.is_empty() {
        Some("is empty, which line protocol can't carry")
    } else if text.bytes().any(|byte| byte.is_ascii_control()) {
        Some("holds a control character")
    } else {
        text.ends_with('\\').then_some("ends in a backslash")
    }
}
