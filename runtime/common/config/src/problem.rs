//! Errors and warnings, and how they are shown.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

/// How many characters are shown on each side of the place.
const CONTEXT: usize = 60;

/// Something wrong in a configuration, with its place if it has one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError(String);

impl ConfigError {
    /// A problem that no place in a file stands for.
    pub fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string())
    }

    /// A problem at byte `offset` of `text`, the content of `file`.
    pub(crate) fn at(file: &str, text: &str, offset: usize, key_path: &str, message: impl fmt::Display) -> Self {
        let (before, after) = text.split_at(text.floor_char_boundary(offset));
        let line = before.matches('\n').count() + 1;
        let before = before.rsplit('\n').next().unwrap_or_default();
        let column = before.chars().count() + 1;
        let is_private =
            [key_path, before, after.lines().next().unwrap_or_default()].into_iter().any(may_hold_a_secret);
        let printable = |c: char| if c.is_control() { ' ' } else { c };
        let before: String = before.chars().skip(column.saturating_sub(CONTEXT)).map(printable).collect();
        let before = before.trim_start();
        let after: String = after.chars().take_while(|&c| c != '\n').take(CONTEXT).map(printable).collect();
        let separator = if key_path.is_empty() { "" } else { ": " };
        let mut shown = format!("{file}:{line}:{column}: {key_path}{separator}{message}");
        let excerpt = format!("{before}{}", after.trim_end());
        if !excerpt.is_empty() && !is_private {
            shown += &format!("\n    {excerpt}\n    {:>width$}", '^', width = before.chars().count() + 1);
        }
        Self(shown)
    }
}

/// Problems end up in logs that more people can read than the file.
pub(crate) fn may_hold_a_secret(text: &str) -> bool {
    let text = text.to_lowercase();
    ["://", "url", "endpoint", "servers", "passw", "jwt", "token", "secret", "k_g", "cli_options"]
        .iter()
        .any(|word| text.contains(word))
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ConfigError {}

/// Collects the problems that don't prevent a start. Clones share one list.
#[derive(Clone, Debug, Default)]
pub struct ConfigWarnings(Arc<Mutex<Vec<ConfigError>>>);

impl ConfigWarnings {
    /// Adds a warning, unless it is there already.
    pub fn push(&self, warning: ConfigError) {
        let mut warnings = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if !warnings.iter().rev().take(100).any(|earlier| *earlier == warning) {
            warnings.push(warning);
        }
    }

    /// Removes and returns the warnings so far.
    pub fn take(&self) -> Vec<ConfigError> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
