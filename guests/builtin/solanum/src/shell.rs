//! The source `shell`: a command that prints `SERVICE<tab>METRIC[<tab>KEY=VALUE]...` lines.

use std::fmt;

use ccrt_guest::{Number, commands, log};
use ccrt_settings::Keys;

use crate::event::{Event, Events};
use crate::{Configured, Outcome, Source};

struct Shell;

/// The command ran, and reported a failure.
#[derive(Debug)]
pub(crate) struct Failed(commands::Finished);

impl fmt::Display for Failed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the command ended with exit code {}: {}", self.0.exit_code, self.0.errors)
    }
}

impl std::error::Error for Failed {}

pub(crate) fn configure(keys: &mut Keys<'_>) -> Configured {
    // The host has made a grant of these two.
    keys.required("command")?;
    keys.get("shell");
    Ok(Box::new(Shell))
}

impl Source for Shell {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        let finished = commands::run("shell")?;
        if finished.exit_code != 0 {
            return Err(Failed(finished).into());
        }
        for (number, line) in
            (1..).zip(String::from_utf8_lossy(&finished.output).lines()).filter(|line| !line.1.trim().is_empty())
        {
            match parse(line) {
                Some(event) => events.push(event),
                None => {
                    log::count("bad_lines", 1);
                    log::warn(&format!("line {number}: expected SERVICE, a tab and a number, found {line:.80?}"));
                }
            }
        }
        Ok(())
    }
}

fn parse(line: &str) -> Option<Event> {
    let mut words = line.split('\t').filter(|word| !word.is_empty());
    let service = words.next()?.trim();
    let metric = words.next()?.trim();
    let float = || metric.parse().ok().filter(|metric: &f64| metric.is_finite()).map(Number::Float);
    let event = Event::new(service, metric.parse().ok().map(Number::Int).or_else(float)?);
    Some(words.fold(event, |event, attribute| match attribute.split_once('=') {
        Some((key, value)) => event.with(key, value),
        None => {
            log::warn(&format!("expected KEY=VALUE, found {attribute:.80?}"));
            event
        }
    }))
}
