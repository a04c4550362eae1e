//! Regular expressions, in which `%` may stand for a backslash.

use std::cell::RefCell;

use regex_lite::{Regex, RegexBuilder};

use crate::evaluate::Outcome;
use crate::{Stop, Value};

const MAX_COMPILED_BYTES: usize = 1 << 20;

/// How many answers a pattern remembers, and for text of what length.
const REMEMBERED: usize = 32;
const MAX_REMEMBERED_BYTES: usize = 128;

/// Where `%` is a backslash. `%%` is always a percent sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Percent {
    /// In `match()`: before any character.
    Everywhere,
    /// In `matches`, which cc-lib runs without that rule: only where a percent sign is unlikely.
    BeforeClasses,
}

#[derive(Debug)]
pub struct Pattern {
    regex: Regex,
    /// Series come in runs with the same few names, and the engine is slow.
    recent: RefCell<Vec<(String, bool)>>,
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.regex.as_str() == other.regex.as_str()
    }
}

impl Pattern {
    pub(crate) fn new(source: &str, percent: Percent) -> Result<Self, regex_lite::Error> {
        let compile = |source: &str| RegexBuilder::new(source).size_limit(MAX_COMPILED_BYTES).build();
        let regex = compile(&with_backslashes(source, percent)).or_else(|error| compile(source).map_err(|_| error))?;
        Ok(Self { regex, recent: RefCell::default() })
    }

    pub(crate) fn apply(&self, subject: &Value<'_>) -> Outcome<'static> {
        match subject {
            Value::Text(text) => Ok(Value::Bool(self.is_match(text))),
            Value::Nil => Ok(Value::Bool(false)),
            _ => Err(Stop::Failed("expected text")),
        }
    }

    fn is_match(&self, text: &str) -> bool {
        let mut recent = self.recent.borrow_mut();
        if let Some(known) = recent.iter().find(|known| known.0 == text) {
            return known.1;
        }
        let answer = self.regex.is_match(text);
        if text.len() <= MAX_REMEMBERED_BYTES {
            recent.truncate(REMEMBERED - 1);
            recent.insert(0, (text.to_owned(), answer));
        }
        answer
    }
}

fn with_backslashes(source: &str, percent: Percent) -> String {
    let mut regex = String::new();
    let mut characters = source.chars().peekable();
    while let Some(character) = characters.next() {
        let escapes = |next: &char| percent == Percent::Everywhere || "%dDwWsSbB.+*?()[]{}^-".contains(*next);
        match character {
            '\\' => regex.extend([character].into_iter().chain(characters.next())),
            '%' => match characters.next_if(escapes) {
                Some('%') | None => regex.push('%'),
                Some(next) => regex.extend(['\\', next]),
            },
            _ => regex.push(character),
        }
    }
    regex
}
