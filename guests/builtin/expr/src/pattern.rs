//! Regular expressions, in which `%` may stand for a backslash.

use std::cell::RefCell;

use regex_lite::{Regex, RegexBuilder};

use crate::value::EvalResult;
use crate::{EvalError, ExprValue};

const MAX_COMPILED_BYTES: usize = 1 << 20;

/// The number of results that one regular expression caches.
const MAX_CACHED_RESULTS: usize = 32;

/// The length of the longest text whose result is cached.
const MAX_CACHED_TEXT_BYTES: usize = 128;

/// The choice of where `%` stands for a backslash in a regular expression, which lets a pattern in JSON say `%d` for
/// `\d`. `%%` is always a percent sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PercentEscapes {
    /// `%` escapes any character. This is the rule of the function `match()`.
    Everywhere,
    /// `%` escapes only the letters of classes and the special characters, before which a real
    /// percent sign is unlikely. This is the rule of the operator `matches`, in which cc-lib
    /// (ClusterCockpit's Go library) translates no `%` at all.
    BeforeClasses,
}

/// The compiled regular expression of a `matches` or `match()` in an expression. It remembers its latest results.
/// Series come in runs with the same few names, and the engine is slow.
#[derive(Debug)]
pub struct CachedRegex {
    regex: Regex,
    /// The latest results, newest first.
    cache: RefCell<Vec<CachedMatch>>,
}

/// An entry of a regular expression's cache: a text, and whether it matched.
#[derive(Debug)]
struct CachedMatch {
    text: String,
    is_match: bool,
}

impl PartialEq for CachedRegex {
    fn eq(&self, other: &Self) -> bool {
        self.regex.as_str() == other.regex.as_str()
    }
}

impl CachedRegex {
    /// Compiles `source` with `%` translated, or else as it is written. If both fail, the translated form's error is
    /// returned.
    pub(crate) fn new(source: &str, escapes: PercentEscapes) -> Result<Self, regex_lite::Error> {
        let regex = match compile(&translate_percent_signs(source, escapes)) {
            Ok(regex) => regex,
            Err(error) => compile(source).map_err(|_| error)?,
        };
        Ok(Self { regex, cache: RefCell::default() })
    }

    /// Returns whether `subject` matches. Nil never matches, and any other value must be text.
    pub(crate) fn test(&self, subject: &ExprValue<'_>) -> EvalResult<'static> {
        match subject {
            ExprValue::Text(text) => Ok(ExprValue::Bool(self.is_match(text))),
            ExprValue::Nil => Ok(ExprValue::Bool(false)),
            _ => Err(EvalError::Failed("expected text")),
        }
    }

    fn is_match(&self, text: &str) -> bool {
        let mut cache = self.cache.borrow_mut();
        if let Some(cached) = cache.iter().find(|cached| cached.text == text) {
            return cached.is_match;
        }

        let is_match = self.regex.is_match(text);
        if text.len() <= MAX_CACHED_TEXT_BYTES {
            cache.truncate(MAX_CACHED_RESULTS - 1);
            cache.insert(0, CachedMatch { text: text.to_owned(), is_match });
        }
        is_match
    }
}

fn compile(source: &str) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(source).size_limit(MAX_COMPILED_BYTES).build()
}

/// Replaces each `%` that is an escape by a backslash, and `%%` by `%`.
fn translate_percent_signs(source: &str, escapes: PercentEscapes) -> String {
    let is_escapable = |next: &char| escapes == PercentEscapes::Everywhere || "%dDwWsSbB.+*?()[]{}^-".contains(*next);

    let mut translated = String::new();
    let mut characters = source.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            // The character after a real backslash stays as it is, even `%`.
            '\\' => {
                translated.push('\\');
                translated.extend(characters.next());
            }
            '%' => match characters.next_if(is_escapable) {
                Some('%') | None => translated.push('%'),
                Some(escaped) => translated.extend(['\\', escaped]),
            },
            _ => translated.push(character),
        }
    }
    translated
}
