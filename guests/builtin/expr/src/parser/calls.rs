//! Parses calls of functions, and of the message's methods.
//!
//! The methods are those of the message type in cc-lib, ClusterCockpit's Go library. A section is a message's tags,
//! meta or fields.

use std::ops::RangeInclusive;

use super::ExprParser;
use super::parsed_expr::{ParseResult, ParsedExpr};
use crate::environment::find_by_name;
use crate::expr::{ExprOperation, ListFunction};
use crate::functions::{FUNCTIONS, UNLIMITED};
use crate::lexer::ExprToken;
use crate::operators::BinaryOperator;
use crate::pattern::PercentEscapes;
use crate::topology::TOPOLOGY_FUNCTIONS;
use crate::{Expr, ExprInput, ExprSyntaxError, ExprValue, MessageSection};

const LIST_FUNCTIONS: [(&str, ListFunction); 8] = [
    ("all", ListFunction::All),
    ("any", ListFunction::Any),
    ("none", ListFunction::None),
    ("one", ListFunction::One),
    ("count", ListFunction::Count),
    ("filter", ListFunction::Filter),
    ("find", ListFunction::Find),
    ("map", ListFunction::Map),
];

/// The meaning of a method of cc-lib's message type, such as `msg.HasTag('unit')`.
#[derive(Clone)]
enum MessageMethod {
    /// Takes no argument, and reads this input.
    Read(ExprInput),
    /// Takes a key, and tells whether the section has it.
    HasKey(MessageSection),
    /// Takes a key, and gives its value in the section.
    GetByKey(MessageSection),
    /// Takes no argument, and tells whether the message is of this kind.
    IsKind(&'static str),
}

const METHODS: [(&str, MessageMethod); 16] = [
    ("Name", MessageMethod::Read(ExprInput::Name)),
    ("Time", MessageMethod::Read(ExprInput::Time)),
    ("MessageType", MessageMethod::Read(ExprInput::Kind)),
    ("Tags", MessageMethod::Read(ExprInput::All(MessageSection::Tags))),
    ("Meta", MessageMethod::Read(ExprInput::All(MessageSection::Meta))),
    ("Fields", MessageMethod::Read(ExprInput::All(MessageSection::Fields))),
    ("HasTag", MessageMethod::HasKey(MessageSection::Tags)),
    ("HasMeta", MessageMethod::HasKey(MessageSection::Meta)),
    ("HasField", MessageMethod::HasKey(MessageSection::Fields)),
    ("GetTag", MessageMethod::GetByKey(MessageSection::Tags)),
    ("GetMeta", MessageMethod::GetByKey(MessageSection::Meta)),
    ("GetField", MessageMethod::GetByKey(MessageSection::Fields)),
    ("IsMetric", MessageMethod::Read(ExprInput::IsMetric)),
    ("IsEvent", MessageMethod::IsKind("event")),
    ("IsLog", MessageMethod::IsKind("log")),
    ("IsControl", MessageMethod::IsKind("control")),
];

impl<'a> ExprParser<'a> {
    /// Parses a call of the function `name`, from its opening parenthesis on. `piped` is the value
    /// before a `|`, which becomes the first argument.
    pub(super) fn function_call(&mut self, name: &ExprToken<'a>, piped: Option<ParsedExpr>) -> ParseResult {
        let list_function = find_by_name(&LIST_FUNCTIONS, name.text);
        let mut arguments = self.arguments(piped, list_function.is_some())?;

        let (operation, allowed_counts) = if let Some(function) = list_function {
            (ExprOperation::ForEach(function, self.locals.len()), &(2..=2))
        } else if let Some((_, function, counts)) = FUNCTIONS.iter().find(|(known, ..)| *known == name.text) {
            (ExprOperation::Call(*function), counts)
        } else if let Some((_, function, counts)) = TOPOLOGY_FUNCTIONS.iter().find(|(known, ..)| *known == name.text) {
            (ExprOperation::Topology(*function, self.environment.topology()), counts)
        } else if name.text == "match" {
            // `match(pattern, text)` compiles to `text matches pattern`.
            arguments.reverse();
            (ExprOperation::Binary(BinaryOperator::Matches(PercentEscapes::Everywhere)), &(2..=2))
        } else {
            return Err(unknown_name("function", name, function_names()));
        };

        check_argument_count(name, allowed_counts, arguments.len())?;
        ParsedExpr::apply(operation, arguments, name.offset)
    }

    /// Parses a function's arguments in parentheses, and returns them after `piped`. The second
    /// argument of a list function is its body, in which `#` is the item.
    fn arguments(
        &mut self,
        piped: Option<ParsedExpr>,
        is_list_function: bool,
    ) -> Result<Vec<ParsedExpr>, ExprSyntaxError> {
        self.tokens.expect("(")?;
        let mut position = usize::from(piped.is_some());
        let written = self.comma_separated(")", |parser| {
            let is_body = is_list_function && position == 1;
            position += 1;
            if is_body { parser.with_local("#", Self::list_function_body) } else { parser.expression() }
        })?;
        Ok(piped.into_iter().chain(written).collect())
    }

    /// Parses the body of a list function, which may be in braces.
    fn list_function_body(&mut self) -> ParseResult {
        if self.tokens.next_is("{") { self.block() } else { self.expression() }
    }

    /// Parses the method call that follows `receiver`, which is `msg`, `message` or `metric`.
    /// `metric` without a method is the field `value`.
    pub(super) fn method_call(&mut self, receiver: &ExprToken<'a>) -> ParseResult {
        let read = |input| ParsedExpr::leaf(Expr::Input(input), receiver.offset);
        if receiver.text == "metric" && !self.tokens.next_is(".") {
            return Ok(read(ExprInput::Entry(MessageSection::Fields, "value".into())));
        }

        self.tokens.expect(".")?;
        let name = self.tokens.expect_word()?;
        let Some(method) = find_by_name(&METHODS, name.text) else {
            return Err(unknown_name("method", &name, METHODS.map(|(known, _)| known)));
        };

        self.tokens.expect("(")?;
        let mut operands = self.comma_separated(")", Self::expression)?;
        let takes_key = matches!(method, MessageMethod::HasKey(_) | MessageMethod::GetByKey(_));
        let allowed_counts = if takes_key { 1..=1 } else { 0..=0 };
        check_argument_count(&name, &allowed_counts, operands.len())?;

        let operator = match method {
            MessageMethod::Read(input) => {
                // Times are numbers here, so the only supported form is `msg.Time().Unix()`.
                if input == ExprInput::Time {
                    for text in [".", "Unix", "(", ")"] {
                        self.tokens.expect(text)?;
                    }
                }
                return Ok(read(input));
            }
            MessageMethod::HasKey(section) => {
                operands.push(read(ExprInput::All(section)));
                BinaryOperator::In
            }
            MessageMethod::GetByKey(section) => {
                operands.insert(0, read(ExprInput::All(section)));
                BinaryOperator::Index
            }
            MessageMethod::IsKind(kind) => {
                operands = vec![read(ExprInput::Kind), ParsedExpr::constant(ExprValue::text(kind), name.offset)];
                BinaryOperator::Equal
            }
        };
        ParsedExpr::apply(ExprOperation::Binary(operator), operands, name.offset)
    }
}

/// Returns the names of all functions, for the hint on a misspelled one.
fn function_names() -> Vec<&'static str> {
    let mut names = Vec::new();
    names.extend(FUNCTIONS.iter().map(|(name, ..)| *name));
    names.extend(TOPOLOGY_FUNCTIONS.iter().map(|(name, ..)| *name));
    names.extend(LIST_FUNCTIONS.map(|(name, _)| name));
    names.push("match");
    names
}

/// Returns the error for an unknown function or method, with the most similar known name as a hint.
fn unknown_name<'a>(kind: &str, name: &ExprToken<'_>, known: impl IntoIterator<Item = &'a str>) -> ExprSyntaxError {
    let hint = match ccrt_settings::most_similar(name.text, known) {
        Some(similar) => format!("; did you mean {similar}?"),
        None => String::new(),
    };
    ExprSyntaxError::new(name.offset, format!("unknown {kind} {:.60}{hint}", name.text))
}

fn check_argument_count(
    name: &ExprToken<'_>,
    allowed: &RangeInclusive<usize>,
    given: usize,
) -> Result<(), ExprSyntaxError> {
    if allowed.contains(&given) {
        return Ok(());
    }
    let min = *allowed.start();
    let max = *allowed.end();
    let wanted = if min == max {
        min.to_string()
    } else if max == UNLIMITED {
        format!("at least {min}")
    } else {
        format!("{min} or {max}")
    };
    Err(ExprSyntaxError::new(name.offset, format!("{} takes {wanted} argument(s), not {given}", name.text)))
}
