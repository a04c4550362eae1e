//! Arithmetic on counters and metrics, compiled to a program for a stack.

use ccrt_config::choose;

/// How deep parentheses and signs may nest.
const MAX_DEPTH: usize = 64;

type Operation = fn(f64, f64) -> f64;

/// Each operator's spelling, how tightly it binds, and what it does. No spelling begins a later one.
const OPERATORS: [(&str, u8, Operation); 14] = [
    ("**", POWER, f64::powf),
    ("*", 5, |a, b| a * b),
    ("/", 5, |a, b| a / b),
    ("%", 5, |a, b| a % b),
    ("+", 4, |a, b| a + b),
    ("-", 4, |a, b| a - b),
    ("<=", 3, |a, b| f64::from(a <= b)),
    (">=", 3, |a, b| f64::from(a >= b)),
    ("<", 3, |a, b| f64::from(a < b)),
    (">", 3, |a, b| f64::from(a > b)),
    ("==", 3, |a, b| f64::from(a == b)),
    ("!=", 3, |a, b| f64::from(a != b)),
    ("&&", 2, |a, b| f64::from(a != 0.0 && b != 0.0)),
    ("||", 1, |a, b| f64::from(a != 0.0 || b != 0.0)),
];
const POWER: u8 = 6;

const FUNCTIONS: [(&str, Operation); 2] = [("min", f64::min), ("max", f64::max)];

#[derive(Clone, Copy)]
enum Step {
    Constant(f64),
    Variable(usize),
    Apply(Operation),
    /// `CONDITION ? A : B`
    Choose,
}

pub(super) struct Formula(Vec<Step>);

/// What is wrong with a formula, and at which byte.
pub(super) struct Mistake {
    pub(super) offset: usize,
    pub(super) message: String,
}

/// A name that formulas may use, and the number that stands for it from then on.
pub(super) type Variable = (String, usize);

impl Formula {
    /// Of two variables with one name, the later one counts.
    pub(super) fn compile(text: &str, variables: &[Variable]) -> Result<Self, Mistake> {
        let mut parser = Parser { text, rest: text.trim_start(), variables, steps: Vec::new() };
        parser.choice(0)?;
        if parser.rest.is_empty() { Ok(Self(parser.steps)) } else { Err(parser.expected("an operator")) }
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|step| if let Step::Variable(variable) = step { Some(*variable) } else { None })
    }

    /// Nothing if a variable has no value. `stack` is only there to be reused.
    pub(super) fn evaluate(&self, stack: &mut Vec<f64>, value_of: impl Fn(usize) -> Option<f64>) -> Option<f64> {
        stack.clear();
        for step in &self.0 {
            let value = match *step {
                Step::Constant(value) => value,
                Step::Variable(variable) => value_of(variable)?,
                Step::Apply(operation) => {
                    let right = stack.pop()?;
                    operation(stack.pop()?, right)
                }
                Step::Choose => {
                    let otherwise = stack.pop()?;
                    let then = stack.pop()?;
                    if stack.pop()? == 0.0 { otherwise } else { then }
                }
            };
            stack.push(value);
        }
        stack.pop()
    }
}

struct Parser<'a> {
    text: &'a str,
    /// Never starts with a blank.
    rest: &'a str,
    variables: &'a [Variable],
    steps: Vec<Step>,
}

impl<'a> Parser<'a> {
    fn choice(&mut self, depth: usize) -> Result<(), Mistake> {
        self.operations(0, depth)?;
        if self.accept("?") {
            self.choice(depth + 1)?;
            self.require(":")?;
            self.choice(depth + 1)?;
            self.steps.push(Step::Choose);
        }
        Ok(())
    }

    /// An operand, and the operators after it that bind at least as tightly as `weakest`.
    fn operations(&mut self, weakest: u8, depth: usize) -> Result<(), Mistake> {
        self.operand(depth)?;
        while let Some(&(spelling, binding, operation)) =
            OPERATORS.iter().find(|operator| self.rest.starts_with(operator.0)).filter(|operator| operator.1 >= weakest)
        {
            self.take(spelling.len());
            // Only powers group from the right.
            self.operations(if binding == POWER { binding } else { binding + 1 }, depth + 1)?;
            self.steps.push(Step::Apply(operation));
        }
        Ok(())
    }

    fn operand(&mut self, depth: usize) -> Result<(), Mistake> {
        if depth > MAX_DEPTH {
            Err(self.mistake("the formula is nested too deeply"))
        } else if self.accept("(") {
            self.choice(depth + 1)?;
            self.require(")")
        } else if self.accept("-") {
            self.steps.push(Step::Constant(0.0));
            self.operations(POWER, depth + 1)?;
            self.steps.push(Step::Apply(|a, b| a - b));
            Ok(())
        } else if self.rest.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
            self.number()
        } else if self.rest.starts_with(is_word) {
            self.name(depth)
        } else {
            Err(self.expected("a number, a name or \"(\""))
        }
    }

    /// Such as `64`, `0.5` or `1.E-06`.
    fn number(&mut self) -> Result<(), Mistake> {
        let is_part = |&(at, c): &(usize, char)| {
            is_word(c) || c == '.' || (matches!(c, '+' | '-') && self.rest[..at].ends_with(['e', 'E']))
        };
        let length = self.rest.char_indices().find(|next| !is_part(next)).map_or(self.rest.len(), |end| end.0);
        let value = self.rest[..length].parse().map_err(|_| self.expected("a number such as 64 or 1.0E-06"))?;
        self.take(length);
        self.steps.push(Step::Constant(value));
        Ok(())
    }

    /// A variable, or a function of one or more arguments.
    fn name(&mut self, depth: usize) -> Result<(), Mistake> {
        let offset = self.offset();
        let name = self.take(self.rest.find(|c| !is_word(c)).unwrap_or(self.rest.len()));
        let unknown = |message| Mistake { offset, message };
        if !self.accept("(") {
            let latest = self.variables.iter().rfind(|variable| variable.0 == name).map(|variable| &variable.1);
            let variable = latest.map_or_else(|| choose("variable", name, self.variables), Ok).map_err(unknown)?;
            self.steps.push(Step::Variable(*variable));
            return Ok(());
        }
        let function = *choose("function", name, &FUNCTIONS).map_err(unknown)?;
        self.choice(depth + 1)?;
        while self.accept(",") {
            self.choice(depth + 1)?;
            self.steps.push(Step::Apply(function));
        }
        self.require(")")
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest.trim_start();
        taken
    }

    fn accept(&mut self, symbol: &str) -> bool {
        self.rest.starts_with(symbol).then(|| self.take(symbol.len())).is_some()
    }

    fn require(&mut self, symbol: &str) -> Result<(), Mistake> {
        if self.accept(symbol) { Ok(()) } else { Err(self.expected(&format!("\"{symbol}\""))) }
    }

    fn offset(&self) -> usize {
        self.text.len() - self.rest.len()
    }

    fn expected(&self, what: &str) -> Mistake {
        match self.rest {
            "" => self.mistake(format!("expected {what}, but the formula ends")),
            rest => self.mistake(format!("expected {what}, found \"{rest:.20}\"")),
        }
    }

    fn mistake(&self, message: impl Into<String>) -> Mistake {
        Mistake { offset: self.offset(), message: message.into() }
    }
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// For fuzzing: the formula's value, if it has one, or the byte at which it is wrong.
#[doc(hidden)]
pub fn evaluate_likwid_formula(text: &str, values: &[(&str, f64)]) -> Result<Option<f64>, usize> {
    let variables: Vec<Variable> = values.iter().map(|(name, _)| (*name).into()).zip(0..).collect();
    let formula = Formula::compile(text, &variables).map_err(|mistake| mistake.offset)?;
    Ok(formula.evaluate(&mut Vec::new(), |variable| Some(values.get(variable)?.1)))
}
