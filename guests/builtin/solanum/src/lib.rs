//! Solanum's twelve sources, as an ordinary collector guest (a WebAssembly module that the host runs).
//!
//! Solanum is a monitoring agent whose configuration ccrt reads. It calls a collector a source, a measurement an
//! event, and the name of an event its service.
//!
//! An instance runs one `SolanumSource`, and its configuration is that source's entry in Solanum's
//! file. A source reports `SolanumEvent`s. Each event becomes a metric that is named after the
//! event's service, with the state and attributes as tags and the description as a second field.

mod counters;
mod cpu;
mod disk_space;
mod event;
mod http;
mod node;
mod process;
mod settings;
mod shell;
mod source;
mod states;
mod tcp;
mod test;
mod text;

use std::error::Error;

use ccrt_guest::{Collector, Config, Guest, Problem, Results};
use ccrt_settings::{JsonSetting, SettingKeys};

use crate::event::{CommonAttributes, EventWriter, SolanumEvent};
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};

/// One of the kinds of source that the configuration key `type` can name.
#[derive(Clone, Copy)]
struct SolanumSourceKind {
    /// The function that reads the source's own keys and creates the source.
    configure: fn(&mut SettingKeys<'_>) -> ConfiguredSource,
    /// True if the source depends on the operating system, so that its configuration key `mode` matters.
    is_linux_only: bool,
}

const SOURCE_KINDS: [(&str, SolanumSourceKind); 12] = [
    ("cpu", SolanumSourceKind { configure: cpu::configure, is_linux_only: true }),
    ("disk-space", SolanumSourceKind { configure: disk_space::configure, is_linux_only: true }),
    ("disk-stats", SolanumSourceKind { configure: counters::configure_disk_stats, is_linux_only: true }),
    ("http", SolanumSourceKind { configure: http::configure, is_linux_only: false }),
    ("load", SolanumSourceKind { configure: node::configure_load, is_linux_only: true }),
    ("memory", SolanumSourceKind { configure: node::configure_memory, is_linux_only: true }),
    ("network", SolanumSourceKind { configure: counters::configure_network, is_linux_only: true }),
    ("process", SolanumSourceKind { configure: process::configure, is_linux_only: true }),
    ("shell", SolanumSourceKind { configure: shell::configure, is_linux_only: false }),
    ("tcp", SolanumSourceKind { configure: tcp::configure, is_linux_only: false }),
    ("test", SolanumSourceKind { configure: test::configure, is_linux_only: false }),
    ("uptime", SolanumSourceKind { configure: node::configure_uptime, is_linux_only: true }),
];

/// The collector that runs one of Solanum's sources.
pub struct SolanumGuest {
    /// The source's `type`, for the description of a failure.
    type_name: String,
    /// The source, or `None` if its `mode` names another operating system.
    source: Option<Box<dyn SolanumSource>>,
    attributes: CommonAttributes,
}

impl Guest for SolanumGuest {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        ccrt_settings::read(config, |entry| Self::read(&entry))
    }
}

impl SolanumGuest {
    /// Reads a source's entry.
    fn read(entry: &JsonSetting<'_>) -> Result<Self, Problem> {
        let mut keys = entry.keys()?;
        let type_setting = keys.required("type")?;
        let kind = type_setting.choose("source", &SOURCE_KINDS)?;

        let mut is_enabled = true;
        if let Some(mode) = keys.get("mode")
            && kind.is_linux_only
            && !names_linux(&mode)
        {
            mode.warn(mode.problem("this source reports nothing, because its only mode is linux"));
            is_enabled = false;
        }

        let mut attribute_layers = keys.items("defaults")?;
        attribute_layers.extend(keys.get("attributes"));
        let attributes = CommonAttributes::read(&attribute_layers)?;

        let source = (kind.configure)(&mut keys)?;
        // The host acts on these keys.
        for key in ["period", "jitter", "limits"] {
            keys.ignore(key);
        }
        keys.warn_about_unknown();

        let source = if is_enabled { Some(source) } else { None };
        Ok(Self { type_name: type_setting.text()?.to_owned(), source, attributes })
    }
}

impl Collector for SolanumGuest {
    fn collect(&mut self, results: &mut Results) -> SourceRoundResult {
        let Some(source) = &mut self.source else { return Ok(()) };
        let mut events = EventWriter { results, attributes: &self.attributes };
        let Err(error) = source.collect(&mut events) else { return Ok(()) };

        // A command that fails yields no event at all, as in Solanum.
        if !error.is::<shell::ShellExitError>() {
            let description =
                format!("Failure collecting from {} source:\n{}", self.type_name, failure_reason(&*error));
            events.push(
                SolanumEvent::new("solanum source error", 1i64).with_state("critical").with_description(description),
            );
        }
        Err(error)
    }
}

/// Returns whether a `mode` is `linux`, which may be written as the Clojure keyword `:linux`.
fn names_linux(mode: &JsonSetting<'_>) -> bool {
    mode.json().as_str().is_some_and(|mode| mode.trim_start_matches(':') == "linux")
}

/// Returns an error's text. For an error of the host, that is its message without its kind.
fn failure_reason(error: &(dyn Error + 'static)) -> String {
    match error.downcast_ref::<ccrt_guest::Error>() {
        Some(host_error) => host_error.message.clone(),
        None => error.to_string(),
    }
}

ccrt_guest::export!(SolanumGuest: Collector);
