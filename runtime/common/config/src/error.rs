//! Errors and warnings about a configuration, and how they are shown.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

/// The number of characters that an excerpt shows on each side of the fault.
const EXCERPT_CHARACTERS: usize = 60;

/// The number of earlier warnings that a new one is compared with, which bounds the time for a hostile file.
const COMPARED_WARNINGS: usize = 100;

/// Parts of keys and values that suggest a password or a token nearby.
const SECRET_MARKERS: [&str; 10] =
    ["://", "url", "endpoint", "servers", "passw", "jwt", "token", "secret", "k_g", "cli_options"];

/// An error or a warning about a configuration. Its text starts with the file, line and column if those are known.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    /// Makes an error that has no place in a file.
    pub fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string())
    }

    /// Makes an error at byte `offset` of `text`, the content of `file`.
    ///
    /// The error shows the line with a caret under the fault, unless the line may hold a secret.
    pub(crate) fn at(file: &str, text: &str, offset: usize, key_path: &str, message: impl fmt::Display) -> Self {
        let (text_before, text_after) = text.split_at(text.floor_char_boundary(offset));
        let line_before = text_before.rsplit('\n').next().unwrap_or_default();
        let line_after = text_after.lines().next().unwrap_or_default();
        let line = text_before.matches('\n').count() + 1;
        let column = line_before.chars().count() + 1;

        let separator = if key_path.is_empty() { "" } else { ": " };
        let mut shown = format!("{file}:{line}:{column}: {key_path}{separator}{message}");
        if [key_path, line_before, line_after].into_iter().any(may_hold_a_secret) {
            return Self(shown);
        }

        let left: String = line_before.chars().skip(column.saturating_sub(EXCERPT_CHARACTERS)).map(printable).collect();
        let left = left.trim_start();
        let right: String = line_after.chars().take(EXCERPT_CHARACTERS).map(printable).collect();
        let excerpt = format!("{left}{}", right.trim_end());
        if !excerpt.is_empty() {
            shown += &format!("\n    {excerpt}\n    {:>width$}", '^', width = left.chars().count() + 1);
        }
        Self(shown)
    }
}

fn printable(character: char) -> char {
    if character.is_control() { ' ' } else { character }
}

/// Returns true if `text` must not be shown. Errors end up in logs, which more people can read than the file.
pub(crate) fn may_hold_a_secret(text: &str) -> bool {
    let text = text.to_lowercase();
    SECRET_MARKERS.iter().any(|marker| text.contains(marker))
}

/// The list of the faults in a configuration that don't prevent a start. Clones share one list.
#[derive(Clone, Debug, Default)]
pub struct ConfigWarnings(Arc<Mutex<Vec<ConfigError>>>);

impl ConfigWarnings {
    /// Adds a warning, unless it equals one of the latest warnings.
    pub fn push(&self, warning: ConfigError) {
        let mut warnings = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if !warnings.iter().rev().take(COMPARED_WARNINGS).any(|earlier| *earlier == warning) {
            warnings.push(warning);
        }
    }

    /// Removes and returns the warnings so far.
    pub fn take(&self) -> Vec<ConfigError> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
