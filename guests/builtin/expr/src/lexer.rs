//! Splits the text of an expression into tokens.

use crate::{ExprSyntaxError, ExprValue};

/// The operators and punctuation. The longer ones come first, since the first match counts.
const SYMBOLS: [&str; 35] = [
    "==", "!=", "<=", ">=", "&&", "||", "??", "?.", "**", "..", "=~", "!~", "<", ">", "!", "+", "-", "*", "/", "%",
    "^", "(", ")", "[", "]", "{", "}", ",", ".", "?", ":", ";", "#", "|", "=",
];

/// A word, a literal or a symbol of an expression.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ExprToken<'a> {
    /// The token's position, in bytes from the start of the expression.
    pub(crate) offset: usize,
    /// The token as it is written. Only the token that marks the end of the expression is empty.
    pub(crate) text: &'a str,
    /// The value of a number or a string, and `None` for any other token.
    pub(crate) literal: Option<ExprValue<'static>>,
}

impl ExprToken<'_> {
    /// Returns whether the token is a name or a keyword.
    pub(crate) fn is_word(&self) -> bool {
        self.text.starts_with(starts_word)
    }
}

/// A number or a string that was read from the start of a text.
struct ScannedLiteral {
    /// The number of bytes that the literal takes up in the text.
    length: usize,
    value: ExprValue<'static>,
}

/// Returns the tokens of `source`, followed by an empty token that marks the end.
pub(crate) fn tokenize(source: &str) -> Result<Vec<ExprToken<'_>>, ExprSyntaxError> {
    let mut tokens = Vec::new();
    let mut rest = source;
    loop {
        rest = skip_blanks_and_comments(rest);
        let token = scan_token(rest, source.len() - rest.len())?;
        let length = token.text.len();
        tokens.push(token);
        if length == 0 {
            return Ok(tokens);
        }
        rest = &rest[length..];
    }
}

/// Reads the token at the start of `rest`, which begins at `offset` in the expression.
fn scan_token(rest: &str, offset: usize) -> Result<ExprToken<'_>, ExprSyntaxError> {
    let Some(first) = rest.chars().next() else { return Ok(ExprToken { offset, text: "", literal: None }) };

    let literal = match first {
        _ if starts_word(first) => return Ok(ExprToken { offset, text: &rest[..word_length(rest)], literal: None }),
        '\'' | '"' | '`' => scan_string(rest).ok_or_else(|| ExprSyntaxError::new(offset, "this quote isn't closed"))?,
        '‘' | '’' | '“' | '”' => {
            return Err(ExprSyntaxError::new(offset, "this is a typographic quote; use ' instead"));
        }
        _ if starts_number(rest) => {
            scan_number(rest).ok_or_else(|| ExprSyntaxError::new(offset, "this isn't a number"))?
        }
        _ => {
            return match SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol)) {
                Some(text) => Ok(ExprToken { offset, text, literal: None }),
                None => Err(ExprSyntaxError::new(offset, format!("unexpected character {first:?}"))),
            };
        }
    };
    Ok(ExprToken { offset, text: &rest[..literal.length], literal: Some(literal.value) })
}

fn starts_word(character: char) -> bool {
    character.is_alphabetic() || character == '_'
}

fn continues_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Returns whether `rest` starts with a digit, or with a point and a digit.
fn starts_number(rest: &str) -> bool {
    let after_point = rest.strip_prefix('.').unwrap_or(rest);
    after_point.starts_with(|first: char| first.is_ascii_digit())
}

/// Skips white space and comments. A `/*` that is never closed isn't a comment.
fn skip_blanks_and_comments(mut rest: &str) -> &str {
    loop {
        rest = rest.trim_start();
        if let Some(comment) = rest.strip_prefix("//") {
            rest = comment.split_once('\n').map_or("", |(_, next_lines)| next_lines);
        } else if let Some(comment) = rest.strip_prefix("/*")
            && let Some((_, after)) = comment.split_once("*/")
        {
            rest = after;
        } else {
            return rest;
        }
    }
}

/// Returns the length in bytes of the word at the start of `rest`. `type-id`, `stype-id` and
/// `tag_type-id` are single words, not subtractions.
fn word_length(rest: &str) -> usize {
    let length = rest.find(|character| !continues_word(character)).unwrap_or(rest.len());
    let (word, after) = rest.split_at(length);
    let id_follows = after.strip_prefix("-id").is_some_and(|after_id| !after_id.starts_with(continues_word));
    if word.ends_with("type") && id_follows { length + "-id".len() } else { length }
}

/// Reads the number at the start of `rest`. Returns `None` if the number is malformed.
fn scan_number(rest: &str) -> Option<ScannedLiteral> {
    let bytes = rest.as_bytes();
    let radix = [("0x", 16), ("0o", 8), ("0b", 2)].into_iter().find(|(prefix, _)| rest.starts_with(prefix));

    let mut length = 1;
    while let Some(&byte) = bytes.get(length) {
        let is_part_of_number = match byte {
            // `1..5` is a range.
            b'.' => bytes.get(length + 1) != Some(&b'.'),
            // A sign belongs to the number only in an exponent.
            b'+' | b'-' => radix.is_none() && bytes[length - 1].eq_ignore_ascii_case(&b'e'),
            _ => byte.is_ascii_alphanumeric() || byte == b'_',
        };
        if !is_part_of_number {
            break;
        }
        length += 1;
    }

    let digits = rest[..length].replace('_', "");
    let value = if let Some((prefix, radix)) = radix {
        ExprValue::Int(i128::from_str_radix(&digits[prefix.len()..], radix).ok()?)
    } else if let Ok(integer) = digits.parse() {
        ExprValue::Int(integer)
    } else {
        ExprValue::Float(digits.parse().ok()?)
    };
    Some(ScannedLiteral { length, value })
}

/// Reads the string at the start of `rest`. Returns `None` if its quote isn't closed.
///
/// A backslash that starts no escape stays, so that `'\d'` works as a regular expression. A string
/// in backticks has no escapes.
fn scan_string(rest: &str) -> Option<ScannedLiteral> {
    let mut characters = rest.chars();
    let quote = characters.next()?;
    let mut text = String::new();
    loop {
        match characters.next()? {
            character if character == quote => {
                let length = rest.len() - characters.as_str().len();
                return Some(ScannedLiteral { length, value: text.into() });
            }
            '\\' if quote != '`' => match characters.next()? {
                'n' => text.push('\n'),
                'r' => text.push('\r'),
                't' => text.push('\t'),
                escaped @ ('\\' | '\'' | '"') => text.push(escaped),
                'u' if let Some((digits, after)) = characters.as_str().split_at_checked(4)
                    && let Some(decoded) = u32::from_str_radix(digits, 16).ok().and_then(char::from_u32) =>
                {
                    text.push(decoded);
                    characters = after.chars();
                }
                other => text.extend(['\\', other]),
            },
            character => text.push(character),
        }
    }
}
