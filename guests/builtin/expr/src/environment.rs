//! Resolves the names in an expression to constants and inputs.
//!
//! An input is a value that the expression reads when it is evaluated, such as a message's name. A section is a
//! message's tags, meta or fields.

use std::cell::OnceCell;
use std::rc::Rc;

use ccrt_guest::node::Hwthread;

use crate::{Expr, ExprInput, ExprValue, HardwareLevel, MessageSection};

/// The spellings of each section, which may be followed by `.key` or `_key`.
const SECTION_NAMES: [(&str, MessageSection); 5] = [
    ("tag", MessageSection::Tags),
    ("tags", MessageSection::Tags),
    ("meta", MessageSection::Meta),
    ("field", MessageSection::Fields),
    ("fields", MessageSection::Fields),
];

/// The tags that may be written without `tag.`.
const BARE_TAGS: [&str; 6] = ["type", "type-id", "typeid", "stype", "stype-id", "stypeid"];

/// The fields that may be written without `field.`.
const BARE_FIELDS: [&str; 4] = ["value", "event", "log", "control"];

/// The names for the parts of a message that are in no section.
const PROPERTY_NAMES: [(&str, ExprInput); 5] = [
    ("name", ExprInput::Name),
    ("time", ExprInput::Time),
    ("timestamp", ExprInput::Time),
    ("messagetype", ExprInput::Kind),
    ("msgtype", ExprInput::Kind),
];

/// The constants that give the number of the node's cores, sockets and so on.
const TOPOLOGY_COUNTS: [(&str, HardwareLevel); 5] = [
    ("numHWThreads", HardwareLevel::Hwthread),
    ("numCores", HardwareLevel::Core),
    ("numDies", HardwareLevel::Die),
    ("numNumaDomains", HardwareLevel::MemoryDomain),
    ("numSockets", HardwareLevel::Socket),
];

/// The context that compiles expressions. It decides which names they may use: constants, the parts of a message, and
/// facts about the node's hardware.
#[derive(Clone)]
pub struct ExprEnvironment {
    /// The constants from [`define`](Self::define). A later one hides an earlier one of its name.
    constants: Vec<(String, ExprValue<'static>)>,
    /// True if an unknown name compiles to [`ExprInput::Free`] instead of being an error.
    pub allows_free_names: bool,
    /// True if expressions are about one message, so that `name`, `tag.x` and the like exist.
    pub has_message: bool,
    /// The function that lists the node's hardware threads.
    read_topology: fn() -> Vec<Hwthread>,
    /// The result of `read_topology`, once an expression has needed it.
    topology: OnceCell<Rc<[Hwthread]>>,
}

impl ExprEnvironment {
    /// Creates an environment for conditions on a message. `read_topology` is called only if an
    /// expression needs the topology.
    pub fn new(read_topology: fn() -> Vec<Hwthread>) -> Self {
        Self {
            constants: Vec::new(),
            allows_free_names: false,
            has_message: true,
            read_topology,
            topology: OnceCell::new(),
        }
    }

    /// Defines a constant. Returns false, and defines nothing, if a part of a message has that name.
    pub fn define(&mut self, name: &str, value: ExprValue<'static>) -> bool {
        if message_part(name).is_some() {
            return false;
        }
        self.constants.push((name.to_owned(), value));
        true
    }

    /// Returns the node's hardware threads, and reads them on the first call.
    pub(crate) fn topology(&self) -> Rc<[Hwthread]> {
        self.topology.get_or_init(|| (self.read_topology)().into()).clone()
    }

    /// Returns the constant or input that `name` stands for, or else a message for the operator.
    pub(crate) fn resolve(&self, name: &str) -> Result<Expr, String> {
        if let Some((_, value)) = self.constants.iter().rfind(|(defined, _)| defined == name) {
            return Ok(Expr::Const(value.clone()));
        }
        if self.has_message
            && let Some(input) = message_part(name).or_else(|| underscored_entry(name))
        {
            return Ok(Expr::Input(input));
        }
        if let Some(level) = find_by_name(&TOPOLOGY_COUNTS, name) {
            return Ok(Expr::Const(ExprValue::Int(self.count(level))));
        }
        if name == "smtWidth" {
            let threads_per_core = self.count(HardwareLevel::Hwthread) / self.count(HardwareLevel::Core).max(1);
            return Ok(Expr::Const(ExprValue::Int(threads_per_core)));
        }
        if self.allows_free_names {
            return Ok(Expr::Input(ExprInput::Free(name.to_owned())));
        }
        Err(self.describe_unknown_name(name))
    }

    /// Returns how many cores, sockets or other groups of `level` the node has.
    fn count(&self, level: HardwareLevel) -> i128 {
        level.count(&self.topology()) as i128
    }

    /// Returns the error message for an unknown name, with the most similar known name as a hint.
    fn describe_unknown_name(&self, name: &str) -> String {
        let mut known: Vec<&str> = Vec::new();
        known.extend(PROPERTY_NAMES.map(|(property, _)| property));
        known.extend(SECTION_NAMES.map(|(section, _)| section));
        known.extend(BARE_TAGS);
        known.extend(BARE_FIELDS);
        known.extend(self.constants.iter().map(|(constant, _)| constant.as_str()));

        let hint = match ccrt_settings::most_similar(name, known) {
            Some(similar) => format!("did you mean {similar}? "),
            None => String::new(),
        };
        format!("unknown name {name:.60}; {hint}A tag is tag.{name:.60} or tag['a-b'], and text needs quotes")
    }
}

/// Returns the value that `table` lists under `name`.
pub(crate) fn find_by_name<T: Clone>(table: &[(&str, T)], name: &str) -> Option<T> {
    let (_, value) = table.iter().find(|(listed, _)| *listed == name)?;
    Some(value.clone())
}

/// Returns the part of a message that a reserved word such as `name`, `tags` or `value` stands for.
fn message_part(name: &str) -> Option<ExprInput> {
    if let Some(property) = find_by_name(&PROPERTY_NAMES, name) {
        Some(property)
    } else if let Some(section) = find_by_name(&SECTION_NAMES, name) {
        Some(ExprInput::All(section))
    } else if BARE_TAGS.contains(&name) {
        Some(ExprInput::Entry(MessageSection::Tags, name.into()))
    } else if BARE_FIELDS.contains(&name) {
        Some(ExprInput::Entry(MessageSection::Fields, name.into()))
    } else {
        None
    }
}

/// Returns the entry that a name of the form `tag_rack` or `meta_unit` stands for.
fn underscored_entry(name: &str) -> Option<ExprInput> {
    let (section_name, key) = name.split_once('_')?;
    if key.is_empty() {
        return None;
    }
    let section = find_by_name(&SECTION_NAMES, section_name)?;
    Some(ExprInput::Entry(section, key.into()))
}
