//! The tree of a compiled expression.

use std::rc::Rc;

use ccrt_guest::node::Hwthread;

use crate::functions::BuiltinFunction;
use crate::operators::BinaryOperator;
use crate::pattern::CachedRegex;
use crate::topology::TopologyFunction;
use crate::{ExprInput, ExprValue, MessageSection};

/// A condition or a formula from the configuration, such as `value > 90`, compiled to a tree that the rules and the
/// aggregates evaluate.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    /// A value that is known already.
    Const(ExprValue<'static>),
    /// A value to read during evaluation, such as the message's name.
    Input(ExprInput),
    /// A variable of `let`, or the item `#`. A local is numbered by how many other locals are
    /// bound around its own binding.
    Local(usize),
    /// An expression that is known to fail, with the reason.
    Fail(&'static str),
    /// An operation and its operands.
    Apply(ExprOperation, Vec<Expr>),
}

/// The operation that an inner node of an expression performs on its operands.
#[derive(Clone, Debug, PartialEq)]
pub enum ExprOperation {
    /// Evaluates any number of operands from left to right, until one is false.
    And,
    /// Evaluates any number of operands from left to right, until one is true.
    Or,
    /// `a ?? b` gives `a`, or `b` if `a` is nil.
    Coalesce,
    /// `condition ? a : b`, which may also be written with `if` and `else`.
    Conditional,
    /// Binds the first operand to the local with this number, and evaluates the second operand.
    Let(usize),
    /// Binds each item of the first operand to the local with this number, and evaluates the
    /// second operand for each.
    ForEach(ListFunction, usize),
    /// Makes a list of the operands.
    List,
    /// Makes a map of the operands, which are keys and values in turn.
    Map,
    /// Applies an operator to two operands.
    Binary(BinaryOperator),
    /// Calls a function with the operands as its arguments.
    Call(BuiltinFunction),
    /// Tests the only operand against a regular expression that was compiled with the expression.
    Matches(Rc<CachedRegex>),
    /// Calls a function on the node's hardware threads.
    Topology(TopologyFunction, Rc<[Hwthread]>),
}

/// A function that evaluates a body for each item of a list, as in `any(list, # > 1)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListFunction {
    /// Tells whether the body holds for every item.
    All,
    /// Tells whether the body holds for at least one item.
    Any,
    /// Tells whether the body holds for no item.
    None,
    /// Tells whether the body holds for exactly one item.
    One,
    /// Counts the items for which the body holds.
    Count,
    /// Lists the items for which the body holds.
    Filter,
    /// Gives the first item for which the body holds, or nil.
    Find,
    /// Lists the body's value for each item.
    Map,
}

impl Expr {
    /// Returns the condition that the message has this name.
    pub fn name_is(name: &str) -> Self {
        let operands = vec![Self::Input(ExprInput::Name), Self::Const(name.to_owned().into())];
        Self::Apply(ExprOperation::Binary(BinaryOperator::Equal), operands)
    }

    /// Returns the expression that makes a map of these entries.
    pub fn map<'a>(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        let operands = entries.into_iter().flat_map(|(key, value)| [Self::Const(key.to_owned().into()), value]);
        Self::Apply(ExprOperation::Map, operands.collect())
    }

    /// Calls `visit` for each input that the expression may read, from left to right.
    pub fn visit_inputs(&self, visit: &mut impl FnMut(&ExprInput)) {
        match self {
            Self::Input(input) => visit(input),
            Self::Apply(_, operands) => {
                for operand in operands {
                    operand.visit_inputs(visit);
                }
            }
            Self::Const(_) | Self::Local(_) | Self::Fail(_) => {}
        }
    }

    /// Returns false if the result is certain not to be a boolean.
    pub(crate) fn may_be_boolean(&self) -> bool {
        match self {
            Self::Const(value) => matches!(value, ExprValue::Bool(_)),
            Self::Input(ExprInput::Name | ExprInput::Time | ExprInput::Kind | ExprInput::All(_)) => false,
            Self::Input(ExprInput::Entry(section, _)) => *section == MessageSection::Fields,
            Self::Apply(operation, _) => operation.may_be_boolean(),
            _ => true,
        }
    }
}

impl ExprOperation {
    /// Returns false if the result is certain not to be a boolean.
    fn may_be_boolean(&self) -> bool {
        match self {
            Self::List | Self::Map | Self::Topology(..) => false,
            Self::ForEach(ListFunction::Count | ListFunction::Filter | ListFunction::Map, _) => false,
            Self::Binary(operator) => operator.may_be_boolean(),
            Self::Call(function) => function.may_be_boolean(),
            _ => true,
        }
    }
}
