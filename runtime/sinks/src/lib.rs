//! Sinks, and the queue in front of each.
//!
//! [`configure`] checks a sink's options and opens nothing. [`Sink::open`] makes an [`Outlet`],
//! which encodes batches on the caller's thread and delivers them on its own, so that a dead sink
//! delays no other.

mod outlet;
mod stdout;

use std::io::{self, Write};

use ccrt_config::{Node, Problem, Table, choose};
use ccrt_message::line_protocol::{MetaAsTags, Precision, WriteOptions};

pub use outlet::{Delivery, Outlet};

type Opener = Box<dyn FnOnce() -> io::Result<Box<dyn Write + Send>>>;
type Constructor = fn(&mut Table<'_>) -> Result<Opener, Problem>;

const REGISTRY: [(&str, Constructor); 1] = [("stdout", stdout::configure)];

/// A sink that isn't open yet.
pub struct Sink {
    name: String,
    entry: Node,
    options: WriteOptions,
    opener: Opener,
    /// The sink's own rules, which the router runs.
    pub process_messages: Option<Node>,
}

/// Reads one entry of `sinks`.
pub fn configure(name: &str, entry: &Node) -> Result<Sink, Problem> {
    let mut table = entry.table()?;
    let kind: Node = table.required("type")?;
    let constructor =
        choose("sink type", &kind.get::<String>()?, &REGISTRY).map_err(|message| kind.problem(message))?;
    let precision = match table.child("precision") {
        Some(node) => node.get::<String>()?.parse().map_err(|message| node.problem(message))?,
        None => Precision::Nanoseconds,
    };
    let options = WriteOptions { precision, meta: MetaAsTags::Keys(table.or_default("meta_as_tags")?) };
    let (opener, process_messages) = (constructor(&mut table)?, table.optional("process_messages")?);
    table.finish();
    Ok(Sink { name: name.to_owned(), entry: entry.clone(), options, opener, process_messages })
}

impl Sink {
    /// Opens the sink and starts its thread.
    pub fn open(self) -> Result<Outlet, Problem> {
        let outlet = (self.opener)().and_then(|destination| Outlet::start(self.name, self.options, destination));
        outlet.map_err(|error| self.entry.key_problem(format!("can't open this sink: {error}")))
    }
}
