//! The table of the operators that stand between two operands, and all precedences.

use crate::expr::ExprOperation;
use crate::operators::BinaryOperator;
use crate::pattern::PercentEscapes;

// An operator with a higher precedence binds more tightly.
const OR: u16 = 10;
const AND: u16 = 15;
pub(super) const COMPARISON: u16 = 20;
const RANGE: u16 = 25;
const SUM: u16 = 30;
pub(super) const NOT: u16 = 50;
const PRODUCT: u16 = 60;
pub(super) const SIGN: u16 = 90;
const POWER: u16 = 100;
const COALESCE: u16 = 500;

/// An operator between two operands as the parser sees it: the operation, and how tightly it binds.
pub(super) struct ExprInfixOperator {
    pub(super) precedence: u16,
    pub(super) operation: ExprOperation,
    /// True if the operation's result is negated, as for `!=` and `!~`.
    pub(super) is_negated: bool,
}

impl ExprInfixOperator {
    /// Returns the operator that is written as `text`, if there is one.
    pub(super) fn parse(text: &str) -> Option<Self> {
        use ExprOperation::Binary;

        let (precedence, operation) = match text {
            "||" | "or" => (OR, ExprOperation::Or),
            "&&" | "and" => (AND, ExprOperation::And),
            "==" | "!=" => (COMPARISON, Binary(BinaryOperator::Equal)),
            "<" => (COMPARISON, Binary(BinaryOperator::Less)),
            "<=" => (COMPARISON, Binary(BinaryOperator::LessOrEqual)),
            ">" => (COMPARISON, Binary(BinaryOperator::Greater)),
            ">=" => (COMPARISON, Binary(BinaryOperator::GreaterOrEqual)),
            "in" => (COMPARISON, Binary(BinaryOperator::In)),
            "contains" => (COMPARISON, Binary(BinaryOperator::Contains)),
            "startsWith" => (COMPARISON, Binary(BinaryOperator::StartsWith)),
            "endsWith" => (COMPARISON, Binary(BinaryOperator::EndsWith)),
            "matches" | "=~" | "!~" => (COMPARISON, Binary(BinaryOperator::Matches(PercentEscapes::BeforeClasses))),
            ".." => (RANGE, Binary(BinaryOperator::Range)),
            "+" => (SUM, Binary(BinaryOperator::Add)),
            "-" => (SUM, Binary(BinaryOperator::Subtract)),
            "*" => (PRODUCT, Binary(BinaryOperator::Multiply)),
            "/" => (PRODUCT, Binary(BinaryOperator::Divide)),
            "%" => (PRODUCT, Binary(BinaryOperator::Remainder)),
            "**" | "^" => (POWER, Binary(BinaryOperator::Power)),
            "??" => (COALESCE, ExprOperation::Coalesce),
            _ => return None,
        };
        Some(Self { precedence, operation, is_negated: text.starts_with('!') })
    }

    /// Returns the lowest precedence that an operator within the right operand may have. Only
    /// powers associate to the right.
    pub(super) fn right_operand_precedence(&self) -> u16 {
        if self.precedence == POWER { POWER } else { self.precedence + 1 }
    }

    /// Returns whether the operator is `<`, `<=`, `>` or `>=`, which can be chained.
    pub(super) fn is_ordering(&self) -> bool {
        matches!(self.operation, ExprOperation::Binary(operator) if operator.is_ordering())
    }
}
