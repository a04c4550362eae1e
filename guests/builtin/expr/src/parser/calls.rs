//! Calls of functions, and of the message's methods.

use std::ops::RangeInclusive;

use super::{Node, Parsed, Parser};
use crate::expr::{Each, Op};
use crate::functions::FUNCTIONS;
use crate::lexer::Token;
use crate::operators::Operator;
use crate::pattern::Percent;
use crate::topology::QUERIES;
use crate::{Expr, Input, Section, SyntaxError};

const EACH: [(&str, Each); 8] = [
    ("all", Each::All),
    ("any", Each::Any),
    ("none", Each::None),
    ("one", Each::One),
    ("count", Each::Count),
    ("filter", Each::Filter),
    ("find", Each::Find),
    ("map", Each::Map),
];

enum Method {
    Get(Input),
    Has(Section),
    Entry(Section),
    IsKind(&'static str),
}

const METHODS: [(&str, Method); 16] = [
    ("Name", Method::Get(Input::Name)),
    ("Time", Method::Get(Input::Time)),
    ("MessageType", Method::Get(Input::Kind)),
    ("Tags", Method::Get(Input::All(Section::Tags))),
    ("Meta", Method::Get(Input::All(Section::Meta))),
    ("Fields", Method::Get(Input::All(Section::Fields))),
    ("HasTag", Method::Has(Section::Tags)),
    ("HasMeta", Method::Has(Section::Meta)),
    ("HasField", Method::Has(Section::Fields)),
    ("GetTag", Method::Entry(Section::Tags)),
    ("GetMeta", Method::Entry(Section::Meta)),
    ("GetField", Method::Entry(Section::Fields)),
    ("IsMetric", Method::Get(Input::IsMetric)),
    ("IsEvent", Method::IsKind("event")),
    ("IsLog", Method::IsKind("log")),
    ("IsControl", Method::IsKind("control")),
];

fn unknown<'a>(what: &str, name: &Token<'_>, known: impl Iterator<Item = &'a str>) -> SyntaxError {
    let hint = ccrt_settings::nearest(name.text, known).map(|near| format!("; did you mean {near}?"));
    SyntaxError::new(name.offset, format!("unknown {what} {:.60}{}", name.text, hint.unwrap_or_default()))
}

fn check_count(name: &Token<'_>, allowed: &RangeInclusive<usize>, given: usize) -> Result<(), SyntaxError> {
    let least = *allowed.start();
    let most = *allowed.end();
    let wanted = match most {
        _ if allowed.contains(&given) => return Ok(()),
        _ if least == most => least.to_string(),
        usize::MAX => format!("at least {least}"),
        _ => format!("{least} or {most}"),
    };
    Err(SyntaxError::new(name.offset, format!("{} takes {wanted} argument(s), not {given}", name.text)))
}

impl<'a> Parser<'a> {
    /// A call, from its opening bracket on. `piped` is what came before a `|`.
    pub(super) fn call(&mut self, name: &Token<'a>, piped: Option<Node>) -> Parsed {
        self.expect("(")?;
        let each = EACH.iter().find(|each| each.0 == name.text).map(|each| each.1);
        let mut count = usize::from(piped.is_some());
        let given = self.separated(")", |parser| {
            count += 1;
            if each.is_some() && count == 2 { parser.with_local("#", Self::predicate) } else { parser.expression() }
        })?;
        let mut arguments: Vec<_> = piped.into_iter().chain(given).collect();

        let (op, allowed) = if let Some(each) = each {
            (Op::Each(each, self.locals.len()), &(2..=2))
        } else if let Some((_, function, allowed)) = FUNCTIONS.iter().find(|function| function.0 == name.text) {
            (Op::Call(*function), allowed)
        } else if let Some((_, query, allowed)) = QUERIES.iter().find(|query| query.0 == name.text) {
            (Op::Topology(*query, self.environment.topology()), allowed)
        } else if name.text == "match" {
            arguments.reverse();
            (Op::Binary(Operator::Matches(Percent::Everywhere)), &(2..=2))
        } else {
            let known = FUNCTIONS.iter().map(|function| function.0).chain(QUERIES.iter().map(|query| query.0));
            return Err(unknown("function", name, known.chain(EACH.map(|each| each.0)).chain(["match"])));
        };
        check_count(name, allowed, arguments.len())?;
        Node::apply(op, arguments, name.offset)
    }

    fn predicate(&mut self) -> Parsed {
        if self.peek().text == "{" { self.block() } else { self.expression() }
    }

    /// What follows `msg`, `message` or `metric`.
    pub(super) fn method(&mut self, receiver: &Token<'a>) -> Parsed {
        let leaf = |input| Node::leaf(Expr::Input(input), receiver.offset);
        if receiver.text == "metric" && self.peek().text != "." {
            return Ok(leaf(Input::Entry(Section::Fields, "value".into())));
        }
        self.expect(".")?;
        let name = self.word()?;
        let Some((_, method)) = METHODS.into_iter().find(|method| method.0 == name.text) else {
            return Err(unknown("method", &name, METHODS.iter().map(|method| method.0)));
        };
        self.expect("(")?;
        let mut arguments = self.separated(")", Self::expression)?;
        let count = usize::from(matches!(method, Method::Has(_) | Method::Entry(_)));
        check_count(&name, &(count..=count), arguments.len())?;
        let operator = match method {
            Method::Get(Input::Time) => {
                for text in [".", "Unix", "(", ")"] {
                    self.expect(text)?;
                }
                return Ok(leaf(Input::Time));
            }
            Method::Get(input) => return Ok(leaf(input)),
            Method::Has(section) => {
                arguments.push(leaf(Input::All(section)));
                Operator::In
            }
            Method::Entry(section) => {
                arguments.insert(0, leaf(Input::All(section)));
                Operator::Index
            }
            Method::IsKind(kind) => {
                arguments = vec![leaf(Input::Kind), Node::leaf(Expr::Const(crate::Value::text(kind)), name.offset)];
                Operator::Equal
            }
        };
        Node::apply(Op::Binary(operator), arguments, name.offset)
    }
}
