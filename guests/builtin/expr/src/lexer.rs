//! From text to tokens.

use crate::Value;

/// Why an expression doesn't compile.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyntaxError {
    /// The place, in bytes from the start of the expression.
    pub offset: usize,
    /// What is wrong there.
    pub message: String,
}

impl SyntaxError {
    pub(crate) fn new(offset: usize, message: impl Into<String>) -> Self {
        Self { offset, message: message.into() }
    }

    /// The error as a problem inside the key or the value that `place` is about.
    pub fn within(self, place: ccrt_guest::Problem) -> ccrt_guest::Problem {
        ccrt_guest::Problem { message: self.message, offset: u32::try_from(self.offset).ok(), ..place }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Token<'a> {
    pub(crate) offset: usize,
    /// As written. Empty at the end.
    pub(crate) text: &'a str,
    /// The value of a number or a string.
    pub(crate) literal: Option<Value<'static>>,
}

impl Token<'_> {
    pub(crate) fn is_word(&self) -> bool {
        self.text.starts_with(starts_word)
    }
}

const SYMBOLS: [&str; 35] = [
    "==", "!=", "<=", ">=", "&&", "||", "??", "?.", "**", "..", "=~", "!~", "<", ">", "!", "+", "-", "*", "/", "%",
    "^", "(", ")", "[", "]", "{", "}", ",", ".", "?", ":", ";", "#", "|", "=",
];

fn starts_word(character: char) -> bool {
    character.is_alphabetic() || character == '_'
}

fn continues_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

pub(crate) fn tokenize(source: &str) -> Result<Vec<Token<'_>>, SyntaxError> {
    let mut tokens = Vec::new();
    let mut rest = source;
    loop {
        rest = skip_blanks(rest);
        let offset = source.len() - rest.len();
        let refuse = |message: &str| SyntaxError::new(offset, message);
        let (length, literal) = match rest.chars().next() {
            None => (0, None),
            Some(first) if starts_word(first) => (word_length(rest), None),
            Some('\'' | '"' | '`') => string(rest).ok_or_else(|| refuse("this quote isn't closed"))?,
            Some('‘' | '’' | '“' | '”') => return Err(refuse("this is a typographic quote; use ' instead")),
            Some(_) if rest.strip_prefix('.').unwrap_or(rest).starts_with(|first: char| first.is_ascii_digit()) => {
                number(rest).ok_or_else(|| refuse("this isn't a number"))?
            }
            Some(first) => match SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
                Some(symbol) => (symbol.len(), None),
                None => return Err(refuse(&format!("unexpected character {first:?}"))),
            },
        };
        let text;
        (text, rest) = rest.split_at(length);
        tokens.push(Token { offset, text, literal });
        if length == 0 {
            return Ok(tokens);
        }
    }
}

fn skip_blanks(mut rest: &str) -> &str {
    loop {
        rest = rest.trim_start();
        rest = match (rest.strip_prefix("//"), rest.strip_prefix("/*").and_then(|inside| inside.split_once("*/"))) {
            (Some(comment), _) => comment.split_once('\n').map_or("", |lines| lines.1),
            (_, Some((_, after))) => after,
            _ => return rest,
        };
    }
}

/// `type-id`, `stype-id` and `tag_type-id` are single words.
fn word_length(rest: &str) -> usize {
    let (word, after) = rest.split_at(rest.find(|character| !continues_word(character)).unwrap_or(rest.len()));
    let joined =
        word.ends_with("type") && after.strip_prefix("-id").is_some_and(|after| !after.starts_with(continues_word));
    word.len() + if joined { "-id".len() } else { 0 }
}

fn number(rest: &str) -> Option<(usize, Option<Value<'static>>)> {
    let bytes = rest.as_bytes();
    let radix = [("0x", 16), ("0o", 8), ("0b", 2)].into_iter().find(|(prefix, _)| rest.starts_with(prefix));
    let continues = |at: &usize| match bytes[*at] {
        b'.' => bytes.get(at + 1) != Some(&b'.'),
        b'+' | b'-' => radix.is_none() && bytes[at - 1].eq_ignore_ascii_case(&b'e'),
        byte => byte.is_ascii_alphanumeric() || byte == b'_',
    };
    let length = (1..bytes.len()).find(|at| !continues(at)).unwrap_or(bytes.len());
    let digits = rest[..length].replace('_', "");
    let value = match radix {
        Some((prefix, radix)) => Value::Int(i128::from_str_radix(&digits[prefix.len()..], radix).ok()?),
        None => digits.parse().map(Value::Int).or_else(|_| digits.parse().map(Value::Float)).ok()?,
    };
    Some((length, Some(value)))
}

/// A backslash that starts no escape stays, so that `'\d'` works as a regular expression.
fn string(rest: &str) -> Option<(usize, Option<Value<'static>>)> {
    let mut characters = rest.chars();
    let quote = characters.next()?;
    let mut text = String::new();
    loop {
        match characters.next()? {
            end if end == quote => return Some((rest.len() - characters.as_str().len(), Some(text.into()))),
            '\\' if quote != '`' => match characters.next()? {
                'n' => text.push('\n'),
                'r' => text.push('\r'),
                't' => text.push('\t'),
                same @ ('\\' | '\'' | '"') => text.push(same),
                'u' if let Some((digits, after)) = characters.as_str().split_at_checked(4)
                    && let Some(coded) = u32::from_str_radix(digits, 16).ok().and_then(char::from_u32) =>
                {
                    text.push(coded);
                    characters = after.chars();
                }
                other => text.extend(['\\', other]),
            },
            plain => text.push(plain),
        }
    }
}
