//! Checks the configuration keys `eventsets` and `globalmetrics`, and compiles them to a plan of what to measure and
//! calculate.
//!
//! A round is one call of the collector. A scope is a level of the node, such as the socket, and a unit of a scope is
//! one member of that level, such as socket 0.

use std::ffi::CString;
use std::ops::Range;

use ccrt_config::{ConfigError, Entries, Located};
use ccrt_message::{SeriesBuilder, ValueType};

use super::config::{LikwidConfig, RawLikwidEventSetConfig, RawLikwidMetricConfig};
use super::formula::{FormulaVariable, LikwidFormula};
use super::scope::LikwidScope;

/// The variables that every formula may use. They are a plan's first variables, in this order.
pub(super) const CONSTANT_NAMES: [&str; 4] = ["inverseClock", "gotime", "num_sockets", "num_numadomains"];

/// The variable for the seconds during which an event set was measured.
pub(super) const TIME_VARIABLE: &str = "time";

/// The checked form of the options: the event sets that a round measures, and the metrics that it calculates.
///
/// Each constant, counter, measured time and metric is a variable. Variables are numbered across the whole plan.
#[derive(Default)]
pub(super) struct MeasurementPlan {
    pub(super) event_sets: Vec<LikwidEventSet>,
    /// The metrics of the event sets, followed by the global ones. Each uses only variables that precede its own.
    pub(super) metrics: Vec<DerivedMetric>,
    /// The scope of each variable, by the variable's index.
    pub(super) variable_scopes: Vec<LikwidScope>,
}

/// The checked form of [`RawLikwidEventSetConfig`]: hardware events that are counted at the same time.
pub(super) struct LikwidEventSet {
    /// The events in LIKWID's syntax, `EVENT:COUNTER,...`.
    pub(super) events: CString,
    /// The indices of the counters' variables, in the order of `events`.
    pub(super) counter_variables: Range<usize>,
    /// The index of this set's [`TIME_VARIABLE`].
    pub(super) time_variable: usize,
}

/// The checked form of [`RawLikwidMetricConfig`]: a metric that a formula calculates for each unit of one scope.
pub(super) struct DerivedMetric {
    pub(super) name: String,
    /// The unit of measurement, which is empty if there is none.
    pub(super) unit: String,
    pub(super) formula: LikwidFormula,
    pub(super) scope: LikwidScope,
    /// The index of the variable that holds the metric's results.
    pub(super) variable: usize,
    /// The scopes at which the metric is sent: its own, and coarser ones for sums. It is empty for an
    /// unpublished metric.
    pub(super) published_scopes: Vec<LikwidScope>,
}

impl MeasurementPlan {
    pub(super) fn compile(config: &LikwidConfig) -> Result<Self, ConfigError> {
        let mut plan = Self::default();
        let constants = CONSTANT_NAMES.map(|name| plan.declare_variable(name, LikwidScope::Node));
        for event_set in &config.eventsets {
            plan.add_event_set(event_set, &constants)?;
        }

        // A global metric may use the constants and all earlier metrics, but no counter.
        let mut variables = Vec::from(constants);
        for metric in &plan.metrics {
            variables.push(FormulaVariable { name: metric.name.clone(), index: metric.variable });
        }
        for metric in config.globalmetrics.iter().chain(&config.global_metrics) {
            let variable = plan.add_metric(metric, &variables)?;
            variables.push(variable);
        }
        Ok(plan)
    }

    /// Gives a new variable the next index.
    fn declare_variable(&mut self, name: &str, scope: LikwidScope) -> FormulaVariable {
        let index = self.variable_scopes.len();
        self.variable_scopes.push(scope);
        FormulaVariable { name: name.to_owned(), index }
    }

    fn add_event_set(
        &mut self,
        raw_config: &RawLikwidEventSetConfig,
        constants: &[FormulaVariable],
    ) -> Result<(), ConfigError> {
        let Located { value: Entries(events), node: events_node } = &raw_config.events;
        if events.is_empty() {
            return Err(events_node.error("an event set needs an event, such as \"PMC0\": \"RETIRED_INSTRUCTIONS\""));
        }
        let mut sorted_events: Vec<_> = events.iter().collect();
        sorted_events.sort_by_key(|&(counter, _)| counter);

        let first_counter_variable = self.variable_scopes.len();
        let mut variables = Vec::new();
        let mut assignments = Vec::new();
        for (counter, event) in sorted_events {
            if !is_single_name(counter) || !is_single_name(&event.value) {
                return Err(event.node.error("expected one counter and one event, without commas"));
            }
            variables.push(self.declare_variable(counter_without_options(counter), LikwidScope::Hwthread));
            assignments.push(format!("{}:{counter}", event.value));
        }
        let counter_variables = first_counter_variable..self.variable_scopes.len();
        let time = self.declare_variable(TIME_VARIABLE, LikwidScope::Node);

        let events = CString::new(assignments.join(",")).map_err(|_| events_node.error("a name holds a zero byte"))?;
        self.event_sets.push(LikwidEventSet { events, counter_variables, time_variable: time.index });

        variables.push(time);
        variables.extend_from_slice(constants);
        for metric in &raw_config.metrics {
            self.add_metric(metric, &variables)?;
        }
        Ok(())
    }

    /// Compiles a metric whose formula may use `variables`, and returns the variable that stands for the metric.
    fn add_metric(
        &mut self,
        raw_config: &RawLikwidMetricConfig,
        variables: &[FormulaVariable],
    ) -> Result<FormulaVariable, ConfigError> {
        if let Err(invalid) = SeriesBuilder::new(&raw_config.name).field("value", ValueType::Float).build() {
            return Err(raw_config.node.error(invalid));
        }
        let is_in_key = false;
        let formula = LikwidFormula::compile(&raw_config.calc.value, variables)
            .map_err(|error| raw_config.calc.node.error_inside(is_in_key, Some(error.offset), error.message))?;
        let Some(scope) = raw_config.scope_type.or(raw_config.scope) else {
            return Err(raw_config.node.error("the key \"type\" is missing"));
        };

        let variable = self.declare_variable(&raw_config.name, scope);
        self.metrics.push(DerivedMetric {
            name: raw_config.name.clone(),
            unit: raw_config.unit.clone(),
            formula,
            scope,
            variable: variable.index,
            published_scopes: published_scopes(raw_config, scope),
        });
        Ok(variable)
    }
}

/// Returns the scopes at which a metric is sent. Sums are sent only at scopes that are coarser than the metric's own.
fn published_scopes(raw_config: &RawLikwidMetricConfig, own_scope: LikwidScope) -> Vec<LikwidScope> {
    if !raw_config.publish {
        return Vec::new();
    }
    let sums = [
        (raw_config.send_core_total_values, LikwidScope::Core),
        (raw_config.send_socket_total_values, LikwidScope::Socket),
        (raw_config.send_node_total_values, LikwidScope::Node),
    ];
    let mut scopes = vec![own_scope];
    for (is_wanted, scope) in sums {
        if is_wanted && scope > own_scope {
            scopes.push(scope);
        }
    }
    scopes
}

/// Returns `true` if `name` is neither empty nor a list. Results are matched to counters by position, which a stray
/// comma would shift.
fn is_single_name(name: &str) -> bool {
    !name.is_empty() && !name.contains(',')
}

/// Returns the name by which formulas refer to a counter, such as `PMC0` for `PMC0:EDGEDETECT`.
pub(super) fn counter_without_options(counter: &str) -> &str {
    match counter.split_once(':') {
        Some((name, _options)) => name,
        None => counter,
    }
}
