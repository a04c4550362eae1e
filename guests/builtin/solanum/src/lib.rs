//! Solanum's twelve sources, as an ordinary collector guest. An instance runs one source.
//!
//! Its configuration is that source's entry. An event becomes a metric named after its service,
//! with its state and attributes as tags and its description as a second field.

mod counters;
mod cpu;
mod disk_space;
mod event;
mod http;
mod node;
mod process;
mod shell;
mod states;
mod tcp;
mod test;
mod words;

use ccrt_guest::{Collector, Config, Guest, Problem, Results};
use ccrt_settings::{Keys, Setting};

use crate::event::{Attributes, Event, Events};

type Outcome = Result<(), Box<dyn std::error::Error>>;

trait Source {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome;
}

type Configured = Result<Box<dyn Source>, Problem>;
type Constructor = fn(&mut Keys<'_>) -> Configured;

/// Each source, and whether it depends on the operating system.
const SOURCES: [(&str, (Constructor, bool)); 12] = [
    ("cpu", (cpu::configure, true)),
    ("disk-space", (disk_space::configure, true)),
    ("disk-stats", (counters::disks, true)),
    ("http", (http::configure, false)),
    ("load", (node::load, true)),
    ("memory", (node::memory, true)),
    ("network", (counters::network, true)),
    ("process", (process::configure, true)),
    ("shell", (shell::configure, false)),
    ("tcp", (tcp::configure, false)),
    ("test", (test::configure, false)),
    ("uptime", (node::uptime, true)),
];

/// The guest.
pub struct Solanum {
    kind: String,
    /// Nothing in a mode for another operating system.
    source: Option<Box<dyn Source>>,
    attributes: Attributes,
}

impl Guest for Solanum {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        ccrt_settings::read(config, |entry| {
            let mut keys = entry.keys()?;
            let kind = keys.required("type")?;
            let (constructor, needs_linux) = kind.choose("source", &SOURCES)?;
            let other_mode = keys.get("mode").filter(|mode| {
                needs_linux && mode.json().as_str().map(|mode| mode.trim_start_matches(':')) != Some("linux")
            });
            if let Some(mode) = &other_mode {
                mode.warn(mode.problem("this source reports nothing, because its only mode is linux"));
            }
            let layers: Vec<Setting<'_>> = keys.items("defaults")?.into_iter().chain(keys.get("attributes")).collect();
            let attributes = Attributes::read(&layers)?;
            let source = constructor(&mut keys)?;
            // The host has seen to these.
            for key in ["period", "jitter", "limits"] {
                drop(keys.get(key));
            }
            keys.finish();
            Ok(Self {
                kind: kind.text()?.to_owned(),
                source: Some(source).filter(|_| other_mode.is_none()),
                attributes,
            })
        })
    }
}

impl Collector for Solanum {
    fn collect(&mut self, results: &mut Results) -> Outcome {
        let mut events = Events { results, attributes: &self.attributes };
        let outcome = self.source.as_mut().map_or(Ok(()), |source| source.collect(&mut events));
        // A command that fails yields nothing at all, as in Solanum.
        if let Some(error) = outcome.as_ref().err().filter(|error| !error.is::<shell::Failed>()) {
            let reason = error
                .downcast_ref::<ccrt_guest::Error>()
                .map_or_else(|| error.to_string(), |error| error.message.clone());
            let description = format!("Failure collecting from {} source:\n{reason}", self.kind);
            events.push(Event::new("solanum source error", 1i64).state("critical").describe(description));
        }
        outcome
    }
}

ccrt_guest::export!(Solanum: Collector);
