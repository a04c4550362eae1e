//! One value of a configuration, and the ways to read it.
//!
//! A guest is the WebAssembly module whose configuration is being read. A `Problem` is an error or a warning, with
//! the place in the configuration that it is about.

use std::cell::RefCell;
use std::fmt::Display;

use ccrt_guest::{Label, Problem};
use serde_json::Value;

use crate::spelling::suggest;

/// The problems found so far that don't prevent the guest from starting.
pub type SettingWarnings = RefCell<Vec<Problem>>;

/// A JSON value of the configuration, together with its path for error messages.
#[derive(Clone)]
pub struct JsonSetting<'a> {
    json: &'a Value,
    /// The keys and list indices that lead from the top of the configuration to the value.
    path: Vec<String>,
    warnings: &'a SettingWarnings,
}

impl<'a> JsonSetting<'a> {
    /// Returns the setting for a whole configuration.
    pub fn root(json: &'a Value, warnings: &'a SettingWarnings) -> Self {
        Self { json, path: Vec::new(), warnings }
    }

    /// Returns the setting for `json`, which stands under this setting's key or index `step`.
    fn child(&self, step: impl ToString, json: &'a Value) -> Self {
        let mut path = self.path.clone();
        path.push(step.to_string());
        Self { json, path, warnings: self.warnings }
    }

    /// Returns the value as it is.
    pub fn json(&self) -> &'a Value {
        self.json
    }

    /// Reads a string.
    pub fn text(&self) -> Result<&'a str, Problem> {
        self.json.as_str().ok_or_else(|| self.expected("a string"))
    }

    /// Reads a string, a number or a boolean as text.
    pub fn scalar_text(&self) -> Result<String, Problem> {
        match self.json {
            Value::Number(_) | Value::Bool(_) => Ok(self.json.to_string()),
            _ => Ok(self.text()?.to_owned()),
        }
    }

    /// Reads text that line protocol can carry as a key or as a tag's value.
    pub fn label(&self) -> Result<String, Problem> {
        let text = self.scalar_text()?;
        match label_fault(&text) {
            Some(fault) => Err(self.problem(format!("this text {fault}"))),
            None => Ok(text),
        }
    }

    /// Reads text that line protocol can carry as a message's name.
    pub fn message_name(&self) -> Result<String, Problem> {
        let name = self.label()?;
        if name.starts_with(['#', '\u{feff}']) {
            return Err(self.problem("a name can't start with '#'"));
        }
        Ok(name)
    }

    /// Reads a boolean.
    pub fn flag(&self) -> Result<bool, Problem> {
        self.json.as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// Reads a finite number, which may be in quotes.
    pub fn number(&self) -> Result<f64, Problem> {
        if let Some(number) = self.json.as_f64() {
            return Ok(number);
        }
        if let Some(quoted) = self.json.as_str()
            && let Ok(number) = quoted.trim().parse::<f64>()
            && number.is_finite()
        {
            return Ok(number);
        }
        Err(self.expected("a number"))
    }

    /// Reads a list, and returns its items.
    pub fn items(&self) -> Result<Vec<Self>, Problem> {
        let items = self.json.as_array().ok_or_else(|| self.expected("a list"))?;
        Ok(items.iter().enumerate().map(|(index, item)| self.child(index, item)).collect())
    }

    /// Returns the items of a list, or any other value as the only item.
    pub fn one_or_many(&self) -> Result<Vec<Self>, Problem> {
        if self.json.is_array() { self.items() } else { Ok(vec![self.clone()]) }
    }

    /// Reads a list of strings, numbers or booleans as texts.
    pub fn scalar_texts(&self) -> Result<Vec<String>, Problem> {
        self.items()?.iter().map(Self::scalar_text).collect()
    }

    /// Reads an object whose keys the operator chooses, and returns its keys and values.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self)>, Problem> {
        let entries = self.json.as_object().ok_or_else(|| self.expected("an object"))?;
        Ok(entries.iter().map(|(key, value)| (key.as_str(), self.child(key, value))).collect())
    }

    /// Reads an object of tags or meta.
    pub fn labels(&self) -> Result<Vec<Label>, Problem> {
        let mut labels = Vec::new();
        for (key, value) in self.entries()? {
            if let Some(fault) = label_fault(key) {
                return Err(value.key_problem(format!("this key {fault}")));
            }
            labels.push(Label::new(key, value.label()?));
        }
        Ok(labels)
    }

    /// Reads a string that names one of `choices`, and returns that choice. The error for any other
    /// string calls it an unknown `kind`.
    pub fn choose<T: Copy>(&self, kind: &str, choices: &[(&str, T)]) -> Result<T, Problem> {
        let name = self.text()?;
        if let Some((_, choice)) = choices.iter().find(|(known, _)| *known == name) {
            return Ok(*choice);
        }
        let known_names: Vec<&str> = choices.iter().map(|(known, _)| *known).collect();
        Err(self.problem(format!("unknown {kind} \"{name:.60}\"; {}", suggest(name, &known_names))))
    }

    /// Returns a problem that points at the value.
    pub fn problem(&self, message: impl Display) -> Problem {
        Problem { path: self.path.clone(), ..Problem::new(message) }
    }

    /// Returns a problem that points at the key under which the value stands.
    pub fn key_problem(&self, message: impl Display) -> Problem {
        Problem { at_key: true, ..self.problem(message) }
    }

    /// Returns the problem that the value isn't `what`.
    pub fn expected(&self, what: &str) -> Problem {
        match self.json {
            Value::Array(_) => self.problem(format!("expected {what}, found a list")),
            Value::Object(_) => self.problem(format!("expected {what}, found an object")),
            other => self.problem(format!("expected {what}, found {:.40}", other.to_string())),
        }
    }

    /// Reports a problem that doesn't prevent the guest from starting.
    pub fn warn(&self, warning: Problem) {
        self.warnings.borrow_mut().push(warning);
    }
}

/// Returns the reason why `text` can't be a name, a key or a tag's value, or `None` if it can.
/// The reason completes the sentence "this text ...".
pub fn label_fault(text: &str) -> Option<&'static str> {
    if text.is_empty() {
        Some("is empty, which line protocol can't carry")
    } else if text.bytes().any(|byte| byte.is_ascii_control()) {
        Some("holds a control character")
    } else if text.ends_with('\\') {
        Some("ends in a backslash")
    } else {
        None
    }
}
