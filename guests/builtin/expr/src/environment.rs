//! What names mean.

use std::cell::OnceCell;
use std::rc::Rc;

use ccrt_guest::node::Hwthread;

use crate::{Expr, Input, Level, Section, SyntaxError, Value, parser};

/// The spellings of each section, before `.key` or `_key`.
const SECTIONS: [(&str, Section); 5] = [
    ("tag", Section::Tags),
    ("tags", Section::Tags),
    ("meta", Section::Meta),
    ("field", Section::Fields),
    ("fields", Section::Fields),
];
const BARE_TAGS: [&str; 6] = ["type", "type-id", "typeid", "stype", "stype-id", "stypeid"];
const BARE_FIELDS: [&str; 4] = ["value", "event", "log", "control"];
const PLAIN: [(&str, Input); 5] = [
    ("name", Input::Name),
    ("time", Input::Time),
    ("timestamp", Input::Time),
    ("messagetype", Input::Kind),
    ("msgtype", Input::Kind),
];
const COUNTS: [(&str, Level); 5] = [
    ("numHWThreads", Level::Hwthread),
    ("numCores", Level::Core),
    ("numDies", Level::Die),
    ("numNumaDomains", Level::MemoryDomain),
    ("numSockets", Level::Socket),
];

/// The names that expressions may use.
#[derive(Clone)]
pub struct Environment {
    constants: Vec<(String, Value<'static>)>,
    /// Whether other names are [`Input::Free`] rather than errors.
    pub free_names: bool,
    /// Whether there is a message, with a name, tags and so on.
    pub message: bool,
    read_topology: fn() -> Vec<Hwthread>,
    topology: OnceCell<Rc<[Hwthread]>>,
}

impl Environment {
    /// An environment for conditions on a message. The topology is read only if one needs it.
    pub fn new(read_topology: fn() -> Vec<Hwthread>) -> Self {
        Self { constants: Vec::new(), free_names: false, message: true, read_topology, topology: OnceCell::new() }
    }

    /// Defines a constant. Returns false, and doesn't, if a message's parts have that name.
    pub fn define(&mut self, name: &str, value: Value<'static>) -> bool {
        let free = message_part(name).is_none();
        self.constants.extend(free.then(|| (name.to_owned(), value)));
        free
    }

    /// Compiles an expression.
    pub fn compile(&self, source: &str) -> Result<Expr, SyntaxError> {
        parser::parse(source, self)
    }

    /// Compiles an expression that must be true or false. `*` means true.
    pub fn compile_condition(&self, source: &str) -> Result<Expr, SyntaxError> {
        match source.trim() {
            "*" => Ok(Expr::Const(Value::Bool(true))),
            _ => Some(self.compile(source)?)
                .filter(Expr::may_be_boolean)
                .ok_or_else(|| SyntaxError::new(0, "a condition must be true or false, such as name == 'cpu_user'")),
        }
    }

    pub(crate) fn topology(&self) -> Rc<[Hwthread]> {
        self.topology.get_or_init(|| (self.read_topology)().into()).clone()
    }

    pub(crate) fn resolve(&self, name: &str) -> Result<Expr, String> {
        let count = |level: Level| level.count(&self.topology()) as i128;
        if let Some((_, value)) = self.constants.iter().rfind(|constant| constant.0 == name) {
            Ok(Expr::Const(value.clone()))
        } else if let Some(input) = message_part(name).or_else(|| prefixed(name)).filter(|_| self.message) {
            Ok(Expr::Input(input))
        } else if let Some(&(_, level)) = COUNTS.iter().find(|count| count.0 == name) {
            Ok(Expr::Const(Value::Int(count(level))))
        } else if name == "smtWidth" {
            Ok(Expr::Const(Value::Int(count(Level::Hwthread) / count(Level::Core).max(1))))
        } else if self.free_names {
            Ok(Expr::Input(Input::Free(name.to_owned())))
        } else {
            let known = (PLAIN.iter().map(|plain| plain.0).chain(SECTIONS.iter().map(|section| section.0)))
                .chain(BARE_TAGS.into_iter().chain(BARE_FIELDS))
                .chain(self.constants.iter().map(|constant| &*constant.0));
            let hint =
                ccrt_settings::nearest(name, known).map(|near| format!("did you mean {near}? ")).unwrap_or_default();
            Err(format!("unknown name {name:.60}; {hint}A tag is tag.{name:.60} or tag['a-b'], and text needs quotes"))
        }
    }
}

fn message_part(name: &str) -> Option<Input> {
    let plain = PLAIN.into_iter().find(|plain| plain.0 == name).map(|plain| plain.1);
    plain
        .or_else(|| SECTIONS.iter().find(|section| section.0 == name).map(|section| Input::All(section.1)))
        .or_else(|| BARE_TAGS.contains(&name).then(|| Input::Entry(Section::Tags, name.into())))
        .or_else(|| BARE_FIELDS.contains(&name).then(|| Input::Entry(Section::Fields, name.into())))
}

fn prefixed(name: &str) -> Option<Input> {
    let (prefix, key) = name.split_once('_').filter(|parts| !parts.1.is_empty())?;
    SECTIONS.iter().find(|section| section.0 == prefix).map(|section| Input::Entry(section.1, key.into()))
}
