//! The parser's cursor over the tokens of an expression.

use crate::ExprSyntaxError;
use crate::lexer::{ExprToken, tokenize};

/// The tokens of an expression, and the position up to which they have been parsed.
pub(super) struct TokenCursor<'a> {
    /// All tokens. The last one is empty and marks the end.
    tokens: Vec<ExprToken<'a>>,
    /// The index of the first token that hasn't been consumed.
    next: usize,
}

impl<'a> TokenCursor<'a> {
    pub(super) fn new(source: &'a str) -> Result<Self, ExprSyntaxError> {
        Ok(Self { tokens: tokenize(source)?, next: 0 })
    }

    /// Returns the next token without consuming it.
    pub(super) fn peek(&self) -> &ExprToken<'a> {
        self.peek_at(0)
    }

    /// Returns the token that is `distance` places after the next one, or else the end marker.
    pub(super) fn peek_at(&self, distance: usize) -> &ExprToken<'a> {
        let last = self.tokens.len() - 1;
        &self.tokens[(self.next + distance).min(last)]
    }

    pub(super) fn next_is(&self, text: &str) -> bool {
        self.peek().text == text
    }

    /// Consumes the next token.
    pub(super) fn advance(&mut self) {
        self.next += 1;
    }

    /// Consumes the next token if it is `text`, and returns whether it was.
    pub(super) fn consume(&mut self, text: &str) -> bool {
        let found = self.next_is(text);
        if found {
            self.advance();
        }
        found
    }

    /// Consumes the next token, which must be `text`.
    pub(super) fn expect(&mut self, text: &str) -> Result<(), ExprSyntaxError> {
        if self.consume(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    /// Consumes and returns the next token, which must be a word.
    pub(super) fn expect_word(&mut self) -> Result<ExprToken<'a>, ExprSyntaxError> {
        let token = self.peek().clone();
        if !token.is_word() {
            return Err(self.expected("a name"));
        }
        self.advance();
        Ok(token)
    }

    /// Returns the error that the next token isn't `what`.
    pub(super) fn expected(&self, what: &str) -> ExprSyntaxError {
        let token = self.peek();
        let message = match token.text {
            "" => format!("expected {what}, but the expression ends"),
            "=" => format!("expected {what}, found `=`; compare with `==`"),
            text => format!("expected {what}, found `{text:.40}`"),
        };
        ExprSyntaxError::new(token.offset, message)
    }
}
