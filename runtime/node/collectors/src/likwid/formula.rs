//! Compiles and evaluates the formulas with which metrics are calculated from counters and from other metrics.

use ccrt_config::choose;

/// The deepest nesting of parentheses, signs and operators, which bounds the parser's recursion.
const MAX_DEPTH: usize = 64;

/// The calculation behind an operator or a function. Comparisons give 1 for true and 0 for false.
type BinaryFunction = fn(f64, f64) -> f64;

/// The definition of an operator that formulas may use between two operands, such as `+`.
struct InfixOperator {
    symbol: &'static str,
    /// An operator with a higher precedence binds more tightly.
    precedence: u8,
    function: BinaryFunction,
}

const POWER_PRECEDENCE: u8 = 6;

/// All operators. The parser takes the first that matches, so no symbol may be the beginning of a later one.
const OPERATORS: &[InfixOperator] = &[
    InfixOperator { symbol: "**", precedence: POWER_PRECEDENCE, function: f64::powf },
    InfixOperator { symbol: "*", precedence: 5, function: |a, b| a * b },
    InfixOperator { symbol: "/", precedence: 5, function: |a, b| a / b },
    InfixOperator { symbol: "%", precedence: 5, function: |a, b| a % b },
    InfixOperator { symbol: "+", precedence: 4, function: |a, b| a + b },
    InfixOperator { symbol: "-", precedence: 4, function: |a, b| a - b },
    InfixOperator { symbol: "<=", precedence: 3, function: |a, b| f64::from(a <= b) },
    InfixOperator { symbol: ">=", precedence: 3, function: |a, b| f64::from(a >= b) },
    InfixOperator { symbol: "<", precedence: 3, function: |a, b| f64::from(a < b) },
    InfixOperator { symbol: ">", precedence: 3, function: |a, b| f64::from(a > b) },
    InfixOperator { symbol: "==", precedence: 3, function: |a, b| f64::from(a == b) },
    InfixOperator { symbol: "!=", precedence: 3, function: |a, b| f64::from(a != b) },
    InfixOperator { symbol: "&&", precedence: 2, function: |a, b| f64::from(a != 0.0 && b != 0.0) },
    InfixOperator { symbol: "||", precedence: 1, function: |a, b| f64::from(a != 0.0 || b != 0.0) },
];

/// The functions by name. Each takes one or more arguments, and combines them two at a time.
const FUNCTIONS: [(&str, BinaryFunction); 2] = [("min", f64::min), ("max", f64::max)];

/// One instruction of a compiled formula, which works on a stack of numbers.
#[derive(Clone, Copy)]
enum FormulaStep {
    /// Pushes a number.
    Constant(f64),
    /// Pushes the value of the variable with this index.
    Variable(usize),
    /// Replaces the top two numbers by the function's result.
    Apply(BinaryFunction),
    /// Replaces the three operands of `CONDITION ? A : B` by `A` or `B`.
    Select,
}

/// The formula that calculates a metric from counters or from other metrics. It is compiled once, to instructions in
/// postfix order, and evaluated for each measurement.
pub(super) struct LikwidFormula {
    steps: Vec<FormulaStep>,
}

/// A mistake in a formula's text.
pub(super) struct FormulaError {
    /// The position of the mistake, in bytes from the start of the formula.
    pub(super) offset: usize,
    pub(super) message: String,
}

/// A variable that formulas may use: a counter, a constant, the measured time or another metric.
#[derive(Clone)]
pub(super) struct FormulaVariable {
    pub(super) name: String,
    /// The number by which a compiled formula asks for the variable's value.
    pub(super) index: usize,
}

/// Returns a variable for each name, with the name's position as its index.
pub(super) fn numbered_variables<'a>(names: impl Iterator<Item = &'a str>) -> Vec<FormulaVariable> {
    names.enumerate().map(|(index, name)| FormulaVariable { name: name.to_owned(), index }).collect()
}

impl LikwidFormula {
    /// Compiles `text`, which may use `variables`. Of two variables with the same name, the later one counts.
    pub(super) fn compile(text: &str, variables: &[FormulaVariable]) -> Result<Self, FormulaError> {
        let mut parser = FormulaParser { text, rest: text.trim_start(), variables, steps: Vec::new() };
        let depth = 0;
        parser.parse_conditional(depth)?;
        if !parser.rest.is_empty() {
            return Err(parser.expected("an operator"));
        }
        Ok(Self { steps: parser.steps })
    }

    /// Returns the index of each variable that the formula uses, once for each use.
    pub(super) fn used_variables(&self) -> impl Iterator<Item = usize> {
        self.steps.iter().filter_map(|step| match step {
            FormulaStep::Variable(index) => Some(*index),
            _ => None,
        })
    }

    /// Returns the formula's value, or `None` if `value_of` has no value for one of its variables.
    ///
    /// `stack` is scratch space, which the caller passes in to reuse its allocation.
    pub(super) fn evaluate(&self, stack: &mut Vec<f64>, value_of: impl Fn(usize) -> Option<f64>) -> Option<f64> {
        stack.clear();
        for step in &self.steps {
            let value = match *step {
                FormulaStep::Constant(value) => value,
                FormulaStep::Variable(index) => value_of(index)?,
                FormulaStep::Apply(function) => {
                    let right = stack.pop()?;
                    let left = stack.pop()?;
                    function(left, right)
                }
                FormulaStep::Select => {
                    let if_false = stack.pop()?;
                    let if_true = stack.pop()?;
                    let condition = stack.pop()?;
                    if condition == 0.0 { if_false } else { if_true }
                }
            };
            stack.push(value);
        }
        stack.pop()
    }
}

/// A recursive-descent parser, which emits a formula's steps as it reads the text.
///
/// The argument `depth` of its methods counts the levels of nesting, for [`MAX_DEPTH`].
struct FormulaParser<'a> {
    text: &'a str,
    /// The end of `text` that hasn't been read yet. It never starts with white space.
    rest: &'a str,
    variables: &'a [FormulaVariable],
    steps: Vec<FormulaStep>,
}

impl<'a> FormulaParser<'a> {
    /// Parses a whole expression, which may have the form `CONDITION ? A : B`.
    fn parse_conditional(&mut self, depth: usize) -> Result<(), FormulaError> {
        let min_precedence = 0;
        self.parse_operations(min_precedence, depth)?;
        if self.accept("?") {
            self.parse_conditional(depth + 1)?;
            self.require(":")?;
            self.parse_conditional(depth + 1)?;
            self.steps.push(FormulaStep::Select);
        }
        Ok(())
    }

    /// Parses an operand, and then operators with their operands for as long as they have at least `min_precedence`.
    fn parse_operations(&mut self, min_precedence: u8, depth: usize) -> Result<(), FormulaError> {
        self.parse_operand(depth)?;
        while let Some(operator) = OPERATORS.iter().find(|operator| self.rest.starts_with(operator.symbol))
            && operator.precedence >= min_precedence
        {
            self.take(operator.symbol.len());
            let groups_from_right = operator.precedence == POWER_PRECEDENCE;
            let right_precedence = if groups_from_right { operator.precedence } else { operator.precedence + 1 };
            self.parse_operations(right_precedence, depth + 1)?;
            self.steps.push(FormulaStep::Apply(operator.function));
        }
        Ok(())
    }

    /// Parses an expression in parentheses, a negation, a number, a variable or a function call.
    fn parse_operand(&mut self, depth: usize) -> Result<(), FormulaError> {
        if depth > MAX_DEPTH {
            return Err(self.error_here("the formula is nested too deeply"));
        }
        if self.accept("(") {
            self.parse_conditional(depth + 1)?;
            self.require(")")
        } else if self.accept("-") {
            // `-x` is compiled as `0 - x`. Only a power binds more tightly than the sign.
            self.steps.push(FormulaStep::Constant(0.0));
            self.parse_operations(POWER_PRECEDENCE, depth + 1)?;
            self.steps.push(FormulaStep::Apply(|a, b| a - b));
            Ok(())
        } else if self.rest.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
            self.parse_number()
        } else if self.rest.starts_with(is_name_character) {
            self.parse_variable_or_call(depth)
        } else {
            Err(self.expected("a number, a name or \"(\""))
        }
    }

    /// Parses a number such as `64`, `0.5` or `1.E-06`.
    fn parse_number(&mut self) -> Result<(), FormulaError> {
        let length = number_length(self.rest);
        let value = self.rest[..length].parse().map_err(|_| self.expected("a number such as 64 or 1.0E-06"))?;
        self.take(length);
        self.steps.push(FormulaStep::Constant(value));
        Ok(())
    }

    fn parse_variable_or_call(&mut self, depth: usize) -> Result<(), FormulaError> {
        let offset = self.offset();
        let length = self.rest.find(|c| !is_name_character(c)).unwrap_or(self.rest.len());
        let name = self.take(length);

        if !self.accept("(") {
            let index = self.find_variable(name).map_err(|message| FormulaError { offset, message })?;
            self.steps.push(FormulaStep::Variable(index));
            return Ok(());
        }

        let function = *choose("function", name, &FUNCTIONS).map_err(|message| FormulaError { offset, message })?;
        self.parse_conditional(depth + 1)?;
        while self.accept(",") {
            self.parse_conditional(depth + 1)?;
            self.steps.push(FormulaStep::Apply(function));
        }
        self.require(")")
    }

    /// Returns the index of the last variable called `name`, or else a message that lists the choices.
    fn find_variable(&self, name: &str) -> Result<usize, String> {
        if let Some(variable) = self.variables.iter().rfind(|variable| variable.name == name) {
            return Ok(variable.index);
        }
        let choices: Vec<_> = self.variables.iter().map(|variable| (variable.name.as_str(), variable.index)).collect();
        choose("variable", name, &choices).copied()
    }

    /// Consumes and returns the next `length` bytes, and skips the white space after them.
    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest.trim_start();
        taken
    }

    /// Consumes `symbol` if it comes next, and returns true if it did.
    fn accept(&mut self, symbol: &str) -> bool {
        let is_next = self.rest.starts_with(symbol);
        if is_next {
            self.take(symbol.len());
        }
        is_next
    }

    /// Consumes `symbol`, and fails if something else comes next.
    fn require(&mut self, symbol: &str) -> Result<(), FormulaError> {
        if self.accept(symbol) { Ok(()) } else { Err(self.expected(&format!("\"{symbol}\""))) }
    }

    /// Returns the number of bytes that have been consumed.
    fn offset(&self) -> usize {
        self.text.len() - self.rest.len()
    }

    fn expected(&self, description: &str) -> FormulaError {
        match self.rest {
            "" => self.error_here(format!("expected {description}, but the formula ends")),
            rest => self.error_here(format!("expected {description}, found \"{rest:.20}\"")),
        }
    }

    fn error_here(&self, message: impl Into<String>) -> FormulaError {
        FormulaError { offset: self.offset(), message: message.into() }
    }
}

fn is_name_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Returns the length in bytes of the number that `text` starts with. Letters count too, so `2x` is one bad number.
fn number_length(text: &str) -> usize {
    for (offset, character) in text.char_indices() {
        let is_exponent_sign = matches!(character, '+' | '-') && text[..offset].ends_with(['e', 'E']);
        if !(is_name_character(character) || character == '.' || is_exponent_sign) {
            return offset;
        }
    }
    text.len()
}

/// Compiles a formula and evaluates it with the named `values`, for the fuzz tests.
///
/// Returns the formula's value, if it has one. The error is the offset in bytes of a mistake in `text`.
#[doc(hidden)]
pub fn evaluate_likwid_formula(text: &str, values: &[(&str, f64)]) -> Result<Option<f64>, usize> {
    let variables = numbered_variables(values.iter().map(|&(name, _)| name));
    let formula = LikwidFormula::compile(text, &variables).map_err(|error| error.offset)?;
    Ok(formula.evaluate(&mut Vec::new(), |index| values.get(index).map(|&(_, value)| value)))
}
