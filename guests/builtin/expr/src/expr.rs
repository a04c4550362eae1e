//! Compiled expressions, and what they read.

use std::rc::Rc;

use ccrt_guest::node::Hwthread;

use crate::Value;
use crate::functions::Function;
use crate::operators::Operator;
use crate::pattern::Pattern;
use crate::topology::Query;

/// A part of a message that has keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum Section {
    Tags,
    Meta,
    Fields,
}

/// Something that an expression reads from its [`Scope`].
#[derive(Clone, Debug, PartialEq)]
pub enum Input {
    /// The message's name.
    Name,
    /// Its time, in seconds.
    Time,
    /// `metric`, `event`, `log`, `control` or `unknown`.
    Kind,
    /// Whether it has the field `value`, and that isn't text.
    IsMetric,
    /// One entry, or nil.
    Entry(Section, String),
    /// Whether there is such an entry.
    Has(Section, String),
    /// A whole section, as a map.
    All(Section),
    /// A name that the language doesn't define.
    Free(String),
    /// A field's value, which specializing left open. It is never nil or text.
    Sample {
        /// Whether it is a boolean rather than a number.
        boolean: bool,
    },
}

/// Why an expression has no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The scope lacks the sample that it needs.
    Unknown,
    /// It can't be evaluated, for this reason.
    Failed(&'static str),
}

/// What expressions are evaluated against.
pub trait Scope {
    /// The value of an input.
    fn get(&self, input: &Input) -> Result<Value<'_>, Stop>;

    /// What takes the place of an input that [`get`](Self::get) calls unknown.
    fn stand_in(&self, input: &Input) -> Expr {
        Expr::Input(input.clone())
    }
}

/// A scope in which every input is unknown.
pub struct Nothing;

impl Scope for Nothing {
    fn get(&self, _: &Input) -> Result<Value<'_>, Stop> {
        Err(Stop::Unknown)
    }
}

/// The scope for what specializing has left open.
pub struct SampleScope(pub ccrt_guest::Sample);

impl Scope for SampleScope {
    fn get(&self, input: &Input) -> Result<Value<'_>, Stop> {
        Ok(if matches!(input, Input::Time) { Value::seconds(self.0.time) } else { self.0.value.into() })
    }
}

/// A compiled expression.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    /// A value that is known already.
    Const(Value<'static>),
    /// Reads from the scope.
    Input(Input),
    /// The variable of `let`, or the `#`, that has this many others around it.
    Local(usize),
    /// Is known to fail.
    Fail(&'static str),
    /// An operation and its operands.
    Apply(Op, Vec<Expr>),
}

/// An operation.
#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    /// Of any number of operands, from left to right.
    And,
    Or,
    Coalesce,
    Choose,
    /// Binds the first operand to this local, for the second.
    Let(usize),
    /// Binds each item of the first operand to this local, for the second.
    Each(Each, usize),
    List,
    /// Of keys and values in turn.
    Map,
    Binary(Operator),
    Call(Function),
    /// With a regular expression that is known already.
    Matches(Rc<Pattern>),
    Topology(Query, Rc<[Hwthread]>),
}

/// What is made of the results for a list's items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Each {
    All,
    Any,
    None,
    One,
    Count,
    Filter,
    Find,
    Map,
}

impl Expr {
    /// The condition that the message has this name.
    pub fn name_is(name: &str) -> Self {
        Self::Apply(Op::Binary(Operator::Equal), vec![Self::Input(Input::Name), Self::Const(name.to_owned().into())])
    }

    /// A map of these entries.
    pub fn map<'a>(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        let pair = |(key, value): (&str, _)| [Self::Const(key.to_owned().into()), value];
        Self::Apply(Op::Map, entries.into_iter().flat_map(pair).collect())
    }

    /// Calls `visit` for each input that the expression may read.
    pub fn for_each_input(&self, visit: &mut impl FnMut(&Input)) {
        match self {
            Self::Input(input) => visit(input),
            Self::Apply(_, operands) => operands.iter().for_each(|operand| operand.for_each_input(visit)),
            _ => {}
        }
    }

    /// False if the result is certain not to be a boolean.
    pub(crate) fn may_be_boolean(&self) -> bool {
        match self {
            Self::Const(value) => matches!(value, Value::Bool(_)),
            Self::Input(Input::Name | Input::Time | Input::Kind | Input::All(_)) => false,
            Self::Input(Input::Entry(section, _)) => *section == Section::Fields,
            Self::Apply(Op::List | Op::Map | Op::Topology(..), _) => false,
            Self::Apply(Op::Each(Each::Count | Each::Filter | Each::Map, _), _) => false,
            Self::Apply(Op::Binary(operator), _) => operator.may_be_boolean(),
            Self::Apply(Op::Call(function), _) => function.may_be_boolean(),
            _ => true,
        }
    }
}
