//! Compiles the text of an expression, by recursive descent with precedence climbing.

mod calls;
mod infix;
mod parsed_expr;
mod tokens;

use self::infix::ExprInfixOperator;
use self::parsed_expr::{MAX_DEPTH, ParseResult, ParsedExpr, too_deep};
use self::tokens::TokenCursor;
use crate::expr::ExprOperation;
use crate::functions::BuiltinFunction;
use crate::lexer::ExprToken;
use crate::operators::BinaryOperator;
use crate::{Expr, ExprEnvironment, ExprSyntaxError, ExprValue};

const MAX_SOURCE_BYTES: usize = 64 << 10;

impl ExprEnvironment {
    /// Compiles an expression.
    pub fn compile(&self, source: &str) -> Result<Expr, ExprSyntaxError> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(ExprSyntaxError::new(0, "the expression is longer than 64 KiB"));
        }
        let mut parser =
            ExprParser { tokens: TokenCursor::new(source)?, environment: self, locals: Vec::new(), nesting: 0 };
        let parsed = parser.expression()?;
        // The empty token marks the end of the expression.
        if !parser.tokens.next_is("") {
            return Err(parser.tokens.expected("an operator"));
        }
        Ok(parsed.expr)
    }

    /// Compiles an expression that must be true or false. `*` means true.
    pub fn compile_condition(&self, source: &str) -> Result<Expr, ExprSyntaxError> {
        if source.trim() == "*" {
            return Ok(Expr::Const(ExprValue::Bool(true)));
        }
        let condition = self.compile(source)?;
        if !condition.may_be_boolean() {
            return Err(ExprSyntaxError::new(0, "a condition must be true or false, such as name == 'cpu_user'"));
        }
        Ok(condition)
    }
}

/// The state of parsing one expression. Most methods are named after the construct that they parse.
struct ExprParser<'a> {
    tokens: TokenCursor<'a>,
    environment: &'a ExprEnvironment,
    /// The names of the locals at the current position, outermost first: variables of `let`, and the list item `#`.
    locals: Vec<&'a str>,
    /// The depth of the parser's own recursion.
    nesting: usize,
}

impl<'a> ExprParser<'a> {
    /// Runs `parse` one level deeper, or fails if the nesting has reached its limit.
    fn nested(&mut self, parse: impl FnOnce(&mut Self) -> ParseResult) -> ParseResult {
        if self.nesting > MAX_DEPTH {
            return Err(too_deep(self.tokens.peek().offset));
        }
        self.nesting += 1;
        let result = parse(self);
        self.nesting -= 1;
        result
    }

    /// Runs `parse` with a local called `name` in scope.
    fn with_local(&mut self, name: &'a str, parse: impl FnOnce(&mut Self) -> ParseResult) -> ParseResult {
        self.locals.push(name);
        let result = parse(self);
        self.locals.pop();
        result
    }

    /// Parses any expression.
    fn expression(&mut self) -> ParseResult {
        self.nested(|parser| match parser.tokens.peek().text {
            "let" => parser.let_binding(),
            "if" => parser.if_else(),
            _ => parser.pipe_or_ternary(),
        })
    }

    /// Parses `let name = value; body`.
    fn let_binding(&mut self) -> ParseResult {
        self.tokens.expect("let")?;
        let name = self.tokens.expect_word()?;
        self.tokens.expect("=")?;
        let value = self.expression()?;
        self.tokens.expect(";")?;
        let body = self.with_local(name.text, Self::expression)?;
        ParsedExpr::apply(ExprOperation::Let(self.locals.len()), vec![value, body], name.offset)
    }

    /// Parses `if condition { a } else { b }`, where `else if` may follow too.
    fn if_else(&mut self) -> ParseResult {
        let offset = self.tokens.peek().offset;
        self.tokens.expect("if")?;
        let condition = self.expression()?;
        let if_true = self.block()?;
        self.tokens.expect("else")?;
        let if_false = if self.tokens.next_is("if") { self.expression()? } else { self.block()? };
        ParsedExpr::apply(ExprOperation::Conditional, vec![condition, if_true, if_false], offset)
    }

    /// Parses an expression in braces.
    fn block(&mut self) -> ParseResult {
        self.tokens.expect("{")?;
        let inside = self.expression()?;
        self.tokens.expect("}")?;
        Ok(inside)
    }

    /// Parses operators and operands, then any number of `| function(...)`, then perhaps `? a : b`.
    fn pipe_or_ternary(&mut self) -> ParseResult {
        let lowest_precedence = 0;
        let mut parsed = self.binary(lowest_precedence)?;
        while self.tokens.consume("|") {
            let name = self.tokens.expect_word()?;
            parsed = self.function_call(&name, Some(parsed))?;
        }
        if !self.tokens.consume("?") {
            return Ok(parsed);
        }

        let offset = parsed.offset;
        let if_true = self.expression()?;
        self.tokens.expect(":")?;
        let if_false = self.expression()?;
        ParsedExpr::apply(ExprOperation::Conditional, vec![parsed, if_true, if_false], offset)
    }

    /// Parses operands that are joined by operators of at least `min_precedence`.
    fn binary(&mut self, min_precedence: u16) -> ParseResult {
        let mut left = self.unary()?;
        // After `a < b` this is `b`, since `a < b < c` means `a < b && b < c`.
        let mut chained_operand: Option<ParsedExpr> = None;

        while let Some((operator, offset)) = self.infix_operator(min_precedence) {
            let right = self.nested(|parser| parser.binary(operator.right_operand_precedence()))?;

            let mut middle = None;
            if operator.is_ordering() {
                middle = chained_operand.replace(right.clone());
            } else {
                chained_operand = None;
            }

            left = match middle {
                Some(middle) => {
                    let comparison = ParsedExpr::apply(operator.operation, vec![middle, right], offset)?;
                    ParsedExpr::apply(ExprOperation::And, vec![left, comparison], offset)?
                }
                None => ParsedExpr::apply(operator.operation, vec![left, right], offset)?,
            };
            if operator.is_negated {
                left = ParsedExpr::apply(ExprOperation::Call(BuiltinFunction::Not), vec![left], offset)?;
            }
        }
        Ok(left)
    }

    /// Consumes the next infix operator if it has at least `min_precedence`, and returns the
    /// operator and its offset. A comparison that is a word may follow `not`, as in `a not in b`.
    fn infix_operator(&mut self, min_precedence: u16) -> Option<(ExprInfixOperator, usize)> {
        let follows_not = self.tokens.next_is("not") && self.tokens.peek_at(1).is_word();
        let token = if follows_not { self.tokens.peek_at(1) } else { self.tokens.peek() };
        let offset = token.offset;

        let mut operator = ExprInfixOperator::parse(token.text)?;
        if operator.precedence < min_precedence {
            return None;
        }
        if follows_not {
            if operator.precedence != infix::COMPARISON {
                return None;
            }
            operator.is_negated = true;
            self.tokens.advance();
        }
        self.tokens.advance();
        Some((operator, offset))
    }

    /// Parses an operand, with `!`, `not` or a sign before it if there is one.
    fn unary(&mut self) -> ParseResult {
        let ExprToken { offset, text, .. } = *self.tokens.peek();
        let (precedence, function) = match text {
            "!" | "not" => (infix::NOT, Some(BuiltinFunction::Not)),
            "-" => (infix::SIGN, Some(BuiltinFunction::Negate)),
            "+" => (infix::SIGN, None),
            _ => {
                let primary = self.primary()?;
                return self.postfix(primary);
            }
        };
        self.tokens.advance();

        let operand = self.nested(|parser| parser.binary(precedence))?;
        match function {
            Some(function) => ParsedExpr::apply(ExprOperation::Call(function), vec![operand], offset),
            None => Ok(operand),
        }
    }

    /// Parses a literal, a name, a call, a list, a map or an expression in parentheses.
    fn primary(&mut self) -> ParseResult {
        let token = self.tokens.peek().clone();
        let starts_value = token.literal.is_some() || token.is_word() || ["(", "[", "{", "#"].contains(&token.text);
        if !starts_value {
            return Err(self.tokens.expected("a value"));
        }
        self.tokens.advance();

        if let Some(value) = token.literal {
            return Ok(ParsedExpr::constant(value, token.offset));
        }
        match token.text {
            "true" => Ok(ParsedExpr::constant(ExprValue::Bool(true), token.offset)),
            "false" => Ok(ParsedExpr::constant(ExprValue::Bool(false), token.offset)),
            "nil" => Ok(ParsedExpr::constant(ExprValue::Nil, token.offset)),
            "(" => {
                let inside = self.expression()?;
                self.tokens.expect(")")?;
                Ok(inside)
            }
            "[" => {
                let items = self.comma_separated("]", Self::expression)?;
                ParsedExpr::apply(ExprOperation::List, items, token.offset)
            }
            "{" => {
                let entries = self.comma_separated("}", Self::map_entry)?;
                ParsedExpr::apply(ExprOperation::Map, entries.into_iter().flatten().collect(), token.offset)
            }
            _ if self.tokens.next_is("(") => self.function_call(&token, None),
            _ => self.variable(&token),
        }
    }

    /// Resolves `name`, which has just been consumed, to a local, the message or a name of the
    /// environment.
    fn variable(&mut self, name: &ExprToken<'a>) -> ParseResult {
        if let Some(local) = self.locals.iter().rposition(|local| *local == name.text) {
            return Ok(ParsedExpr::leaf(Expr::Local(local), name.offset));
        }
        match name.text {
            "#" => Err(ExprSyntaxError::new(
                name.offset,
                "`#` stands for an item only inside any, all, filter and the like",
            )),
            "msg" | "message" | "metric" if self.environment.has_message => self.method_call(name),
            text => match self.environment.resolve(text) {
                Ok(expr) => Ok(ParsedExpr::leaf(expr, name.offset)),
                Err(message) => Err(ExprSyntaxError::new(name.offset, message)),
            },
        }
    }

    /// Parses `key: value`, where the key may be a bare word.
    fn map_entry(&mut self) -> Result<[ParsedExpr; 2], ExprSyntaxError> {
        let key = if self.tokens.peek().is_word() { self.bare_key()? } else { self.primary()? };
        self.tokens.expect(":")?;
        Ok([key, self.expression()?])
    }

    /// Parses a word that stands for its own text, as `rack` does in `tag.rack`.
    fn bare_key(&mut self) -> ParseResult {
        let word = self.tokens.expect_word()?;
        Ok(ParsedExpr::constant(word.text.to_owned().into(), word.offset))
    }

    /// Parses items with commas between them, up to and including the token `end`.
    fn comma_separated<T>(
        &mut self,
        end: &str,
        mut parse_item: impl FnMut(&mut Self) -> Result<T, ExprSyntaxError>,
    ) -> Result<Vec<T>, ExprSyntaxError> {
        let mut items = Vec::new();
        while !self.tokens.consume(end) {
            items.push(parse_item(self)?);
            if !self.tokens.consume(",") && !self.tokens.next_is(end) {
                return Err(self.tokens.expected(&format!("`,` or `{end}`")));
            }
        }
        Ok(items)
    }

    /// Parses any number of `.key`, `?.key`, `[index]` and `[from:to]` after `operand`.
    fn postfix(&mut self, mut operand: ParsedExpr) -> ParseResult {
        loop {
            let offset = self.tokens.peek().offset;
            let allows_nil = self.tokens.consume("?.");
            let index = if allows_nil { BinaryOperator::IndexOrNil } else { BinaryOperator::Index };

            if self.tokens.consume("[") {
                operand = self.index_or_slice(operand, index, offset)?;
            } else if allows_nil || self.tokens.consume(".") {
                let key = self.bare_key()?;
                operand = ParsedExpr::apply(ExprOperation::Binary(index), vec![operand, key], offset)?;
            } else {
                return Ok(operand);
            }
        }
    }

    /// Parses the rest of `operand[index]` or `operand[from:to]`, after the opening bracket.
    fn index_or_slice(&mut self, operand: ParsedExpr, index: BinaryOperator, offset: usize) -> ParseResult {
        let first = self.expression_or_nil(":", offset)?;
        let result = if self.tokens.consume(":") {
            let second = self.expression_or_nil("]", offset)?;
            ParsedExpr::apply(ExprOperation::Call(BuiltinFunction::Slice), vec![operand, first, second], offset)?
        } else {
            ParsedExpr::apply(ExprOperation::Binary(index), vec![operand, first], offset)?
        };
        self.tokens.expect("]")?;
        Ok(result)
    }

    /// Parses a slice's bound, which is nil if the token `end` comes at once.
    fn expression_or_nil(&mut self, end: &str, offset: usize) -> ParseResult {
        if self.tokens.next_is(end) { Ok(ParsedExpr::constant(ExprValue::Nil, offset)) } else { self.expression() }
    }
}
