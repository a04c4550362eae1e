//! From one of LIKWID's performance groups to an entry of `eventsets`.

use ccrt_config::ConfigError;
use serde_json::{Map, Value, json};

use super::formula::{Formula, Variable};
use super::plan::{CONSTANTS, TIME, without_options};
use super::scope::Scope;

/// How the counters start that each hardware thread has. The others are a socket's.
const THREAD_COUNTERS: [&str; 9] = ["FIXC", "PMC", "TMA", "TMP", "VTG", "APERF", "MPERF", "PPERF", "SPERF"];

/// The one energy counter that is a core's.
const CORE_ENERGY: &str = "RAPL_CORE_ENERGY";

/// Turns the `text` of a performance group into the JSON of one entry of likwid's `eventsets`.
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
    let mut events = Vec::new();
    let mut metrics = Vec::new();
    let mut comments = String::new();
    let mut section = "";
    let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim));
    for (number, line) in lines.take_while(|(_, line)| *line != "LONG") {
        match (section, line) {
            (_, "EVENTSET" | "METRICS") => section = line,
            _ if line.is_empty() || line.starts_with('#') => {}
            ("EVENTSET", _) => match *Vec::from_iter(line.split_whitespace()) {
                [counter, event, ..] => events.push((counter, event)),
                _ => return Err(ConfigError::new(format!("{file}:{number}: expected a counter and an event"))),
            },
            ("METRICS", _) => match metric(line, &events) {
                Ok(metric) => metrics.push(metric),
                Err(reason) => comments += &format!("// {file}:{number}: left out: {reason}\n"),
            },
            _ => {}
        }
    }
    if events.is_empty() {
        return Err(ConfigError::new(format!(
            "{file}: expected a performance group, with events after a line EVENTSET"
        )));
    }
    let events: Map<_, _> = events.into_iter().map(|(counter, event)| (counter.into(), event.into())).collect();
    Ok(format!("{comments}{:#}\n", json!({ "events": events, "metrics": metrics })))
}

/// From a line such as `Clock [MHz] 1.E-06*FIXC1/time`.
fn metric(line: &str, events: &[(&str, &str)]) -> Result<Value, String> {
    let (name, calc) = line.rsplit_once(char::is_whitespace).ok_or("expected a name and a formula")?;
    // The longest first, since one counter's options may begin another's.
    let mut counters: Vec<_> = events.iter().map(|event| event.0).collect();
    counters.sort_by_key(|counter| std::cmp::Reverse(counter.len()));
    let calc = counters.iter().fold(calc.to_owned(), |calc, counter| calc.replace(counter, without_options(counter)));

    let names = events.iter().map(|event| without_options(event.0)).chain([TIME]).chain(CONSTANTS);
    let variables: Vec<Variable> = names.map(String::from).zip(0..).collect();
    let formula = Formula::compile(&calc, &variables).map_err(|mistake| mistake.message)?;
    let is_per_thread = |&(counter, event): &(&str, &str)| {
        event == CORE_ENERGY || THREAD_COUNTERS.iter().any(|start| counter.starts_with(start))
    };
    let is_per_thread = formula.variables().filter_map(|variable| events.get(variable)).all(is_per_thread);
    let scope = if is_per_thread { Scope::Hwthread } else { Scope::Socket };

    let name = name.trim_end();
    let mut metric = json!({ "name": name, "calc": calc, "type": scope.name(), "publish": true });
    if let Some((_, unit)) = name.strip_suffix(']').and_then(|name| name.rsplit_once('[')) {
        metric["unit"] = unit.into();
    }
    Ok(metric)
}
