//! The source `shell`, which runs a command that prints `SERVICE<tab>METRIC[<tab>KEY=VALUE]...` lines.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event.

use std::fmt;

use ccrt_guest::{Number, commands, log};
use ccrt_settings::SettingKeys;

use crate::event::{EventWriter, SolanumEvent};
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};

/// The source `shell`, which turns each line of a command's output into an event. It has no fields, because the
/// agent holds the command, and lets this WebAssembly module run it under the name `shell`.
struct ShellCommandSource;

/// The error of a command that ran, but ended with an exit code other than 0.
#[derive(Debug)]
pub(crate) struct ShellExitError(commands::Finished);

impl fmt::Display for ShellExitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the command ended with exit code {}: {}", self.0.exit_code, self.0.errors)
    }
}

impl std::error::Error for ShellExitError {}

pub(crate) fn configure(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    // The agent has already made the command from these two keys.
    keys.required("command")?;
    keys.ignore("shell");
    Ok(Box::new(ShellCommandSource))
}

impl SolanumSource for ShellCommandSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let finished = commands::run("shell")?;
        if finished.exit_code != 0 {
            return Err(ShellExitError(finished).into());
        }

        let output = String::from_utf8_lossy(&finished.output);
        for (line_number, line) in (1..).zip(output.lines()) {
            if line.trim().is_empty() {
                continue;
            }
            match parse_event(line) {
                Some(event) => events.push(event),
                None => {
                    log::count("bad_lines", 1);
                    log::warn(&format!("line {line_number}: expected SERVICE, a tab and a number, found {line:.80?}"));
                }
            }
        }
        Ok(())
    }
}

/// Parses one line, or returns `None` if it lacks a service or a number. A malformed attribute is
/// logged and left out.
fn parse_event(line: &str) -> Option<SolanumEvent> {
    let mut columns = line.split('\t').filter(|column| !column.is_empty());
    let service = columns.next()?.trim();
    let metric = parse_metric(columns.next()?.trim())?;

    let mut event = SolanumEvent::new(service, metric);
    for attribute in columns {
        match attribute.split_once('=') {
            Some((key, value)) => event = event.with_attribute(key, value),
            None => log::warn(&format!("expected KEY=VALUE, found {attribute:.80?}")),
        }
    }
    Some(event)
}

/// Parses an integer, or else a finite float.
fn parse_metric(text: &str) -> Option<Number> {
    if let Ok(integer) = text.parse() {
        return Some(Number::Int(integer));
    }
    match text.parse::<f64>() {
        Ok(float) if float.is_finite() => Some(Number::Float(float)),
        _ => None,
    }
}
