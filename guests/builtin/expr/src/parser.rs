//! From tokens to an expression, by precedence climbing.

mod calls;
mod node;

use self::node::Node;
use crate::expr::Op;
use crate::functions::Function;
use crate::lexer::{Token, tokenize};
use crate::operators::Operator;
use crate::pattern::Percent;
use crate::{Environment, Expr, SyntaxError, Value};

const MAX_SOURCE_BYTES: usize = 64 << 10;

/// Bounds the recursion of the parser, and of all that walks the result.
const MAX_DEPTH: usize = 100;

const COMPARISON: u16 = 20;
const NOT: u16 = 50;
const SIGN: u16 = 90;
const POWER: u16 = 100;

type Parsed = Result<Node, SyntaxError>;

pub(crate) fn parse(source: &str, environment: &Environment) -> Result<Expr, SyntaxError> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(SyntaxError::new(0, "the expression is longer than 64 KiB"));
    }
    let mut parser = Parser { tokens: tokenize(source)?, next: 0, environment, locals: Vec::new(), nesting: 0 };
    let node = parser.expression()?;
    if parser.peek().text.is_empty() { Ok(node.expr) } else { Err(parser.expected("an operator")) }
}

fn too_deep(offset: usize) -> SyntaxError {
    SyntaxError::new(offset, format!("the expression is nested more than {MAX_DEPTH} deep"))
}

/// An infix operator's precedence and operation, and whether the result is negated.
fn infix(text: &str) -> Option<(u16, Op, bool)> {
    let (precedence, operator) = match text {
        "||" | "or" => return Some((10, Op::Or, false)),
        "&&" | "and" => return Some((15, Op::And, false)),
        "??" => return Some((500, Op::Coalesce, false)),
        "==" | "!=" => (COMPARISON, Operator::Equal),
        "<" => (COMPARISON, Operator::Less),
        "<=" => (COMPARISON, Operator::LessOrEqual),
        ">" => (COMPARISON, Operator::Greater),
        ">=" => (COMPARISON, Operator::GreaterOrEqual),
        "in" => (COMPARISON, Operator::In),
        "contains" => (COMPARISON, Operator::Contains),
        "startsWith" => (COMPARISON, Operator::StartsWith),
        "endsWith" => (COMPARISON, Operator::EndsWith),
        "matches" | "=~" | "!~" => (COMPARISON, Operator::Matches(Percent::BeforeClasses)),
        ".." => (25, Operator::Range),
        "+" => (30, Operator::Add),
        "-" => (30, Operator::Subtract),
        "*" => (60, Operator::Multiply),
        "/" => (60, Operator::Divide),
        "%" => (60, Operator::Remainder),
        "**" | "^" => (POWER, Operator::Power),
        _ => return None,
    };
    Some((precedence, Op::Binary(operator), text.starts_with('!')))
}

struct Parser<'a> {
    tokens: Vec<Token<'a>>,
    next: usize,
    environment: &'a Environment,
    /// The names of `let`, and `#`, from the outside in.
    locals: Vec<&'a str>,
    nesting: usize,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> &Token<'a> {
        self.ahead(0)
    }

    fn ahead(&self, distance: usize) -> &Token<'a> {
        &self.tokens[(self.next + distance).min(self.tokens.len() - 1)]
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.peek().text == text;
        self.next += usize::from(found);
        found
    }

    fn expect(&mut self, text: &str) -> Result<(), SyntaxError> {
        if self.eat(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    fn word(&mut self) -> Result<Token<'a>, SyntaxError> {
        let word = Some(self.peek().clone()).filter(Token::is_word).ok_or_else(|| self.expected("a name"))?;
        self.next += 1;
        Ok(word)
    }

    fn expected(&self, what: &str) -> SyntaxError {
        let Token { offset, text, .. } = *self.peek();
        match text {
            "" => SyntaxError::new(offset, format!("expected {what}, but the expression ends")),
            "=" => SyntaxError::new(offset, format!("expected {what}, found `=`; compare with `==`")),
            _ => SyntaxError::new(offset, format!("expected {what}, found `{text:.40}`")),
        }
    }

    fn nested(&mut self, parse: impl FnOnce(&mut Self) -> Parsed) -> Parsed {
        if self.nesting > MAX_DEPTH {
            return Err(too_deep(self.peek().offset));
        }
        self.nesting += 1;
        let node = parse(self);
        self.nesting -= 1;
        node
    }

    fn with_local(&mut self, name: &'a str, parse: impl FnOnce(&mut Self) -> Parsed) -> Parsed {
        self.locals.push(name);
        let node = parse(self);
        self.locals.pop();
        node
    }

    fn expression(&mut self) -> Parsed {
        self.nested(|parser| match parser.peek().text {
            "let" => parser.binding(),
            "if" => parser.if_else(),
            _ => parser.conditional(),
        })
    }

    fn binding(&mut self) -> Parsed {
        self.expect("let")?;
        let name = self.word()?;
        self.expect("=")?;
        let value = self.expression()?;
        self.expect(";")?;
        let body = self.with_local(name.text, Self::expression)?;
        Node::apply(Op::Let(self.locals.len()), vec![value, body], name.offset)
    }

    fn if_else(&mut self) -> Parsed {
        let offset = self.peek().offset;
        self.expect("if")?;
        let condition = self.expression()?;
        let yes = self.block()?;
        self.expect("else")?;
        let no = if self.peek().text == "if" { self.expression()? } else { self.block()? };
        Node::apply(Op::Choose, vec![condition, yes, no], offset)
    }

    fn block(&mut self) -> Parsed {
        self.expect("{")?;
        let inside = self.expression()?;
        self.expect("}").map(|()| inside)
    }

    fn conditional(&mut self) -> Parsed {
        let mut node = self.binary(0)?;
        while self.eat("|") {
            let name = self.word()?;
            node = self.call(&name, Some(node))?;
        }
        if !self.eat("?") {
            return Ok(node);
        }
        let offset = node.offset;
        let yes = self.expression()?;
        self.expect(":")?;
        Node::apply(Op::Choose, vec![node, yes, self.expression()?], offset)
    }

    fn binary(&mut self, least: u16) -> Parsed {
        let mut left = self.unary()?;
        // The middle of `a < b < c`, which means `a < b && b < c`.
        let mut middle: Option<Node> = None;
        loop {
            let after_not = self.peek().text == "not" && self.ahead(1).is_word();
            let Token { offset, text, .. } = *self.ahead(after_not.into());
            let fits = |found: &(u16, Op, bool)| found.0 >= least && (!after_not || found.0 == COMPARISON);
            let Some((precedence, op, negated)) = infix(text).filter(fits) else { return Ok(left) };
            self.next += 1 + usize::from(after_not);
            let right = self.nested(|parser| parser.binary(precedence + u16::from(precedence != POWER)))?;
            let orders = matches!(op, Op::Binary(operator) if operator.orders());
            left = match std::mem::replace(&mut middle, orders.then(|| right.clone())) {
                Some(middle) if orders => {
                    Node::apply(Op::And, vec![left, Node::apply(op, vec![middle, right], offset)?], offset)?
                }
                _ => Node::apply(op, vec![left, right], offset)?,
            };
            if negated || after_not {
                left = Node::apply(Op::Call(Function::Not), vec![left], offset)?;
            }
        }
    }

    fn unary(&mut self) -> Parsed {
        let Token { offset, text, .. } = *self.peek();
        let (precedence, function) = match text {
            "!" | "not" => (NOT, Some(Function::Not)),
            "-" => (SIGN, Some(Function::Negate)),
            "+" => (SIGN, None),
            _ => return self.primary().and_then(|node| self.postfix(node)),
        };
        self.next += 1;
        let operand = self.nested(|parser| parser.binary(precedence))?;
        match function {
            Some(function) => Node::apply(Op::Call(function), vec![operand], offset),
            None => Ok(operand),
        }
    }

    fn primary(&mut self) -> Parsed {
        let token = self.peek().clone();
        let leaf = |expr| Ok(Node::leaf(expr, token.offset));
        let is_call = self.ahead(1).text == "(";
        if token.literal.is_none() && !["(", "[", "{", "#"].contains(&token.text) && !token.is_word() {
            return Err(self.expected("a value"));
        }
        self.next += 1;
        match token.text {
            _ if let Some(value) = token.literal.clone() => leaf(Expr::Const(value)),
            "true" | "false" => leaf(Expr::Const(Value::Bool(token.text == "true"))),
            "nil" => leaf(Expr::Const(Value::Nil)),
            "(" => self.expression().and_then(|inside| self.expect(")").map(|()| inside)),
            "[" => Node::apply(Op::List, self.separated("]", Self::expression)?, token.offset),
            "{" => Node::apply(
                Op::Map,
                self.separated("}", Self::map_entry)?.into_iter().flatten().collect(),
                token.offset,
            ),
            _ if is_call => self.call(&token, None),
            name if let Some(local) = self.locals.iter().rposition(|local| *local == name) => leaf(Expr::Local(local)),
            "#" => {
                Err(SyntaxError::new(token.offset, "`#` stands for an item only inside any, all, filter and the like"))
            }
            "msg" | "message" | "metric" if self.environment.message => self.method(&token),
            name => leaf(self.environment.resolve(name).map_err(|message| SyntaxError::new(token.offset, message))?),
        }
    }

    fn map_entry(&mut self) -> Result<[Node; 2], SyntaxError> {
        let key = if self.peek().is_word() { Node::word(&self.word()?) } else { self.primary()? };
        self.expect(":")?;
        Ok([key, self.expression()?])
    }

    /// Items with commas between them, up to and including `end`.
    fn separated<T>(
        &mut self,
        end: &str,
        mut item: impl FnMut(&mut Self) -> Result<T, SyntaxError>,
    ) -> Result<Vec<T>, SyntaxError> {
        let mut items = Vec::new();
        while !self.eat(end) {
            items.push(item(self)?);
            if !self.eat(",") && self.peek().text != end {
                return Err(self.expected(&format!("`,` or `{end}`")));
            }
        }
        Ok(items)
    }

    fn postfix(&mut self, mut node: Node) -> Parsed {
        loop {
            let offset = self.peek().offset;
            let optional = self.eat("?.");
            let index = Op::Binary(if optional { Operator::IndexOrNil } else { Operator::Index });
            node = if self.eat("[") {
                let bound = |parser: &mut Self, end| match parser.peek().text == end {
                    true => Ok(Node::leaf(Expr::Const(Value::Nil), offset)),
                    false => parser.expression(),
                };
                let first = bound(self, ":")?;
                let result = match self.eat(":") {
                    true => Node::apply(Op::Call(Function::Slice), vec![node, first, bound(self, "]")?], offset)?,
                    false => Node::apply(index, vec![node, first], offset)?,
                };
                self.expect("]").map(|()| result)?
            } else if optional || self.eat(".") {
                Node::apply(index, vec![node, Node::word(&self.word()?)], offset)?
            } else {
                return Ok(node);
            };
        }
    }
}
