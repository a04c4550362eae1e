//! Sinks, and the queue in front of each.
//!
//! [`configure`] checks a sink's options and opens nothing. [`Sink::open`] makes an [`Outlet`],
//! which encodes batches on the caller's thread and delivers them on its own, so that a dead sink
//! delays no other.

mod encoder;
mod outlet;
mod print;
mod stdout;

use std::io::{self, Write};

use ccrt_config::{Node, Problem, Table, choose};
use encoder::Encoder;

pub use outlet::{Delivery, Outlet};

type Opener = Box<dyn FnOnce() -> io::Result<Box<dyn Write + Send>>>;
type Parts = (Box<dyn Encoder>, Opener);
type Constructor = fn(&mut Table<'_>) -> Result<Parts, Problem>;

const REGISTRY: [(&str, Constructor); 2] = [("print", print::configure), ("stdout", stdout::configure)];

/// A sink that isn't open yet.
pub struct Sink {
    name: String,
    entry: Node,
    parts: Parts,
    /// The sink's own rules, which the router runs.
    pub process_messages: Option<Node>,
}

/// Reads one entry of `sinks`.
pub fn configure(name: &str, entry: &Node) -> Result<Sink, Problem> {
    let mut table = entry.table()?;
    let kind: Node = table.required("type")?;
    let constructor =
        choose("sink type", &kind.get::<String>()?, &REGISTRY).map_err(|message| kind.problem(message))?;
    let (parts, process_messages) = (constructor(&mut table)?, table.optional("process_messages")?);
    table.finish();
    Ok(Sink { name: name.to_owned(), entry: entry.clone(), parts, process_messages })
}

impl Sink {
    /// Opens the sink and starts its thread.
    pub fn open(self) -> Result<Outlet, Problem> {
        let (encoder, open) = self.parts;
        let outlet = open().and_then(|destination| Outlet::start(self.name, encoder, destination));
        outlet.map_err(|error| self.entry.key_problem(format!("can't open this sink: {error}")))
    }
}
