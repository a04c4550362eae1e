//! What to measure and what to calculate: `eventsets` and `globalmetrics`, compiled.

use std::ffi::CString;
use std::ops::Range;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_message::{SeriesBuilder, ValueType};

use super::formula::{Formula, Variable};
use super::scope::Scope;

/// The variables that every formula has. They are the first ones, in this order.
pub(super) const CONSTANTS: [&str; 4] = ["inverseClock", "gotime", "num_sockets", "num_numadomains"];

/// The variable for how long an event set was measured.
pub(super) const TIME: &str = "time";

const TOTALS: [(&str, Scope); 3] = [
    ("send_core_total_values", Scope::Core),
    ("send_socket_total_values", Scope::Socket),
    ("send_node_total_values", Scope::Node),
];

#[derive(Default)]
pub(super) struct Plan {
    pub(super) event_sets: Vec<EventSet>,
    /// Those of the event sets, and then the global ones. Each uses only earlier variables.
    pub(super) metrics: Vec<Metric>,
    /// The scope of each variable.
    pub(super) scopes: Vec<Scope>,
}

pub(super) struct EventSet {
    /// In LIKWID's form: `EVENT:COUNTER,...`.
    pub(super) events: CString,
    /// The variables for the counters, in the order of `events`.
    pub(super) counters: Range<usize>,
    /// The variable for [`TIME`].
    pub(super) time: usize,
}

pub(super) struct Metric {
    pub(super) name: String,
    pub(super) unit: String,
    pub(super) formula: Formula,
    pub(super) scope: Scope,
    /// The variable that holds the results.
    pub(super) variable: usize,
    /// The scopes at which it is sent: its own, and coarser ones for sums.
    pub(super) published: Vec<Scope>,
}

impl Plan {
    pub(super) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let mut plan = Self::default();
        let constants = CONSTANTS.map(|name| plan.declare(name, Scope::Node));
        for node in options.or_default::<Vec<ConfigNode>>("eventsets")? {
            plan.read_event_set(&node, &constants)?;
        }
        let mut variables = Vec::from(constants);
        variables.extend(plan.metrics.iter().map(|metric| (metric.name.clone(), metric.variable)));
        for key in ["globalmetrics", "global_metrics"] {
            for node in options.or_default::<Vec<ConfigNode>>(key)? {
                variables.push(plan.read_metric(&node, &variables)?);
            }
        }
        Ok(plan)
    }

    fn declare(&mut self, name: &str, scope: Scope) -> Variable {
        self.scopes.push(scope);
        (name.to_owned(), self.scopes.len() - 1)
    }

    fn read_event_set(&mut self, node: &ConfigNode, constants: &[Variable]) -> Result<(), ConfigError> {
        let mut keys = node.table()?;
        let events: ConfigNode = keys.required("events")?;
        let mut entries = Vec::from_iter(events.entries()?);
        entries.sort_by_key(|entry| &entry.0);
        if entries.is_empty() {
            return Err(events.problem("an event set needs an event, such as \"PMC0\": \"RETIRED_INSTRUCTIONS\""));
        }
        let mut variables = Vec::new();
        let mut pairs = Vec::new();
        let first = self.scopes.len();
        for (counter, node) in entries {
            let event: String = node.get()?;
            // Results are matched to counters by position, which a stray comma would shift.
            if ![counter, &event].iter().all(|word| !word.is_empty() && !word.contains(',')) {
                return Err(node.problem("expected one counter and one event, without commas"));
            }
            variables.push(self.declare(without_options(counter), Scope::Hwthread));
            pairs.push(format!("{event}:{counter}"));
        }
        let counters = first..self.scopes.len();
        let time = self.declare(TIME, Scope::Node);
        let events = CString::new(pairs.join(",")).map_err(|_| events.problem("a name holds a zero byte"))?;
        self.event_sets.push(EventSet { events, counters, time: time.1 });
        variables.push(time);
        variables.extend_from_slice(constants);
        for node in keys.or_default::<Vec<ConfigNode>>("metrics")? {
            self.read_metric(&node, &variables)?;
        }
        keys.finish();
        Ok(())
    }

    fn read_metric(&mut self, node: &ConfigNode, variables: &[Variable]) -> Result<Variable, ConfigError> {
        let mut keys = node.table()?;
        let name: String = keys.required("name")?;
        let unit: String = keys.or_default("unit")?;
        SeriesBuilder::new(&name).field("value", ValueType::Float).build().map_err(|invalid| node.problem(invalid))?;
        let calc: ConfigNode = keys.required("calc")?;
        let formula = Formula::compile(&calc.get::<String>()?, variables)
            .map_err(|mistake| calc.problem_inside(false, Some(mistake.offset), mistake.message))?;
        let scope = match keys.optional("scope")? {
            Some(scope) => keys.optional("type")?.unwrap_or(scope),
            None => keys.required("type")?,
        };
        let mut published = vec![scope];
        for (key, total) in TOTALS {
            published.extend((keys.or_default(key)? && total > scope).then_some(total));
        }
        if !keys.or_default::<bool>("publish")? {
            published.clear();
        }
        keys.finish();
        let variable = self.declare(&name, scope);
        self.metrics.push(Metric { name, unit, formula, scope, variable: variable.1, published });
        Ok(variable)
    }
}

/// What formulas call a counter such as `PMC0:EDGEDETECT`.
pub(super) fn without_options(counter: &str) -> &str {
    counter.split_once(':').map_or(counter, |(name, _)| name)
}
