//! Converts one of LIKWID's performance groups to an entry of the configuration key `eventsets`.
//!
//! LIKWID is a library that reads the processor's performance counters. A performance group is one of its text files,
//! which lists events to count together and formulas for metrics.

use std::cmp::Reverse;

use ccrt_config::ConfigError;
use serde_json::{Map, Value, json};

use super::formula::{LikwidFormula, numbered_variables};
use super::plan::{CONSTANT_NAMES, TIME_VARIABLE, counter_without_options};
use super::scope::LikwidScope;

/// The prefixes of the counters that each hardware thread has. All other counters belong to a socket.
const HWTHREAD_COUNTER_PREFIXES: [&str; 9] = ["FIXC", "PMC", "TMA", "TMP", "VTG", "APERF", "MPERF", "PPERF", "SPERF"];

/// The only energy event that is counted for each core, and not for the socket.
const CORE_ENERGY_EVENT: &str = "RAPL_CORE_ENERGY";

/// The part of a performance group's file that a line is in.
#[derive(Clone, Copy)]
enum GroupSection {
    /// The lines before the first heading, which are ignored.
    Preamble,
    EventSet,
    Metrics,
}

/// A line of a group's section `EVENTSET`, which assigns an event to a counter.
struct CounterAssignment<'a> {
    /// The counter with its options, such as `PMC0:EDGEDETECT`.
    counter: &'a str,
    event: &'a str,
}

impl CounterAssignment<'_> {
    /// Returns `true` if each hardware thread has its own count, and `false` if a socket has one.
    fn is_per_hwthread(&self) -> bool {
        self.event == CORE_ENERGY_EVENT
            || HWTHREAD_COUNTER_PREFIXES.iter().any(|prefix| self.counter.starts_with(prefix))
    }
}

/// Turns the `text` of a performance group into the JSON of one entry of likwid's `eventsets`.
///
/// A metric whose formula is wrong, as a few of LIKWID's own are, becomes a comment that says why.
/// `file` names the text in errors and comments.
///
/// ```
/// let group = "EVENTSET\nPWR0 PWR_PKG_ENERGY\n\nMETRICS\nPower [W] PWR0/time\n";
/// let event_set = ccrt_collectors::convert_likwid_group("ENERGY.txt", group)?;
/// assert!(event_set.contains(r#""type": "socket""#));
/// # Ok::<(), ccrt_config::ConfigError>(())
/// ```
pub fn convert_likwid_group(file: &str, text: &str) -> Result<String, ConfigError> {
    let mut assignments = Vec::new();
    let mut metrics = Vec::new();
    let mut comments = String::new();
    let mut section = GroupSection::Preamble;

    let text = text.trim_start_matches('\u{feff}');
    for (line_number, line) in (1..).zip(text.lines().map(str::trim)) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        match (line, section) {
            // The rest of the file is prose.
            ("LONG", _) => break,
            ("EVENTSET", _) => section = GroupSection::EventSet,
            ("METRICS", _) => section = GroupSection::Metrics,
            (_, GroupSection::Preamble) => {}
            (_, GroupSection::EventSet) => match parse_assignment(line) {
                Some(assignment) => assignments.push(assignment),
                None => return Err(ConfigError::new(format!("{file}:{line_number}: expected a counter and an event"))),
            },
            (_, GroupSection::Metrics) => match convert_metric(line, &assignments) {
                Ok(metric) => metrics.push(metric),
                Err(reason) => comments += &format!("// {file}:{line_number}: left out: {reason}\n"),
            },
        }
    }
    if assignments.is_empty() {
        let message = format!("{file}: expected a performance group, with events after a line EVENTSET");
        return Err(ConfigError::new(message));
    }

    let mut events = Map::new();
    for assignment in assignments {
        events.insert(assignment.counter.into(), assignment.event.into());
    }
    let event_set = json!({ "events": events, "metrics": metrics });
    Ok(format!("{comments}{event_set:#}\n"))
}

/// Parses a line such as `PWR0 PWR_PKG_ENERGY`. Further words are ignored.
fn parse_assignment(line: &str) -> Option<CounterAssignment<'_>> {
    let mut words = line.split_whitespace();
    Some(CounterAssignment { counter: words.next()?, event: words.next()? })
}

/// Converts a line such as `Clock [MHz] 1.E-06*FIXC1/time` to an entry of `metrics`, or says why that is impossible.
fn convert_metric(line: &str, assignments: &[CounterAssignment<'_>]) -> Result<Value, String> {
    let (name, calc) = line.rsplit_once(char::is_whitespace).ok_or("expected a name and a formula")?;
    let name = name.trim_end();
    let calc = remove_counter_options(calc, assignments);

    // The counters come first, so that a counter's variable has the index of its assignment.
    let counter_names = assignments.iter().map(|assignment| counter_without_options(assignment.counter));
    let variables = numbered_variables(counter_names.chain([TIME_VARIABLE]).chain(CONSTANT_NAMES));
    let formula = LikwidFormula::compile(&calc, &variables).map_err(|error| error.message)?;

    let mut used_assignments = formula.used_variables().filter_map(|variable| assignments.get(variable));
    let is_per_hwthread = used_assignments.all(CounterAssignment::is_per_hwthread);
    let scope = if is_per_hwthread { LikwidScope::Hwthread } else { LikwidScope::Socket };

    let mut metric = json!({ "name": name, "calc": calc, "type": scope.name(), "publish": true });
    if let Some(before_bracket) = name.strip_suffix(']')
        && let Some((_, unit)) = before_bracket.rsplit_once('[')
    {
        metric["unit"] = unit.into();
    }
    Ok(metric)
}

/// Replaces each counter in a group's formula, such as `PMC0:EDGEDETECT`, by the counter's bare name.
fn remove_counter_options(formula: &str, assignments: &[CounterAssignment<'_>]) -> String {
    // The longest go first, since one counter's options may be the beginning of another's.
    let mut counters: Vec<_> = assignments.iter().map(|assignment| assignment.counter).collect();
    counters.sort_by_key(|counter| Reverse(counter.len()));

    let mut formula = formula.to_owned();
    for counter in counters {
        formula = formula.replace(counter, counter_without_options(counter));
    }
    formula
}
