//! Calculates a round's metrics from the measured counters, and turns them into messages.
//!
//! A round is one call of the collector. The plan is the checked form of its event sets and formulas, whose variables
//! are counters, constants and metrics. A scope is a level of the node, such as the socket, and a unit is one member of
//! that level, such as socket 0.

use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Hwthread;

use super::layout::{TopologyLayout, TopologyUnit};
use super::plan::{DerivedMetric, MeasurementPlan};
use super::scope::LikwidScope;
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

/// The values of a plan's variables in one round, by variable and then by unit of the variable's scope.
///
/// A variable has no values if an event set that it depends on wasn't measured.
pub(super) type VariableValues = Vec<Vec<f64>>;

/// The calculator that evaluates and sends the metrics of a [`MeasurementPlan`], for one set of online hardware
/// threads.
#[derive(Default)]
pub(super) struct MetricCalculator {
    pub(super) layout: TopologyLayout,
    /// The series of each of the plan's metrics, for each scope at which the metric is published.
    series: Vec<Vec<ScopeSeries>>,
}

/// The name and tags under which one metric is sent at one scope, such as once for each socket.
struct ScopeSeries {
    scope: LikwidScope,
    /// A series for each unit of the scope. All are `None` if the metric is excluded.
    by_unit: Vec<Option<Series>>,
}

impl ScopeSeries {
    fn new(metric: &DerivedMetric, scope: LikwidScope, layout: &TopologyLayout, factory: &SeriesFactory) -> Self {
        let mut by_unit = Vec::new();
        for unit in layout.units(scope) {
            let id = unit.id.to_string();
            let mut tags = vec![("type", scope.name())];
            if scope != LikwidScope::Node {
                tags.push(("type-id", &id));
            }
            by_unit.push(factory.series(&metric.name, ValueType::Float, &tags, Some(&metric.unit)));
        }
        Self { scope, by_unit }
    }
}

impl MetricCalculator {
    pub(super) fn new(plan: &MeasurementPlan, factory: &SeriesFactory, hwthreads: &[Hwthread]) -> Self {
        let layout = TopologyLayout::new(hwthreads);
        let mut series = Vec::new();
        for metric in &plan.metrics {
            let scopes = metric.published_scopes.iter();
            series.push(scopes.map(|&scope| ScopeSeries::new(metric, scope, &layout, factory)).collect());
        }
        Self { layout, series }
    }

    /// Calculates the plan's metrics from the counters and constants in `values`, and adds the published ones
    /// to `round`.
    pub(super) fn report(
        &self,
        plan: &MeasurementPlan,
        mut values: VariableValues,
        invalid_to_zero: bool,
        round: &mut CollectorRound,
    ) {
        for (metric, published_series) in plan.metrics.iter().zip(&self.series) {
            let Some(results) = self.calculate(metric, plan, &values, invalid_to_zero) else {
                continue;
            };
            for scope_series in published_series {
                let sums = self.sum_results(&results, metric.scope, scope_series.scope);
                for (series, sum) in scope_series.by_unit.iter().zip(sums) {
                    if let Some(sum) = sum {
                        round.push(series.as_ref(), Number::Float(sum));
                    }
                }
            }
            // Later metrics may use this one.
            values[metric.variable] = results;
        }
    }

    /// Returns the metric's value for each unit of its scope, or `None` if one of its variables wasn't measured.
    fn calculate(
        &self,
        metric: &DerivedMetric,
        plan: &MeasurementPlan,
        values: &VariableValues,
        invalid_to_zero: bool,
    ) -> Option<Vec<f64>> {
        let mut stack = Vec::new();
        let mut results = Vec::new();
        for unit in self.layout.units(metric.scope) {
            let result = metric.formula.evaluate(&mut stack, |variable| {
                self.value_for_unit(&values[variable], plan.variable_scopes[variable], unit, metric.scope)
            })?;
            results.push(replace_invalid(result, invalid_to_zero));
        }
        Some(results)
    }

    /// Returns the value that a variable has in a formula about `unit`, or `None` if the variable wasn't measured.
    fn value_for_unit(
        &self,
        variable_values: &[f64],
        variable_scope: LikwidScope,
        unit: &TopologyUnit,
        unit_scope: LikwidScope,
    ) -> Option<f64> {
        match unit_scope {
            // LIKWID counts a socket's events on the socket's first hardware thread.
            LikwidScope::Hwthread | LikwidScope::Socket => {
                variable_values.get(self.layout.first_overlapping_unit(unit, variable_scope)).copied()
            }
            LikwidScope::Core | LikwidScope::MemoryDomain | LikwidScope::Node => {
                let indices = self.layout.overlapping_units(unit, variable_scope);
                indices.into_iter().map(|index| variable_values.get(index)).sum()
            }
        }
    }

    /// Sums the finite `results` within each unit of `sum_scope`. A unit that has no finite result gets `None`.
    fn sum_results(&self, results: &[f64], result_scope: LikwidScope, sum_scope: LikwidScope) -> Vec<Option<f64>> {
        let mut sums = vec![None; self.layout.units(sum_scope).len()];
        for (unit, result) in self.layout.units(result_scope).iter().zip(results) {
            if result.is_finite() {
                let index = self.layout.first_overlapping_unit(unit, sum_scope);
                *sums[index].get_or_insert(0.0) += result;
            }
        }
        sums
    }
}

/// Returns 0 in place of NaN and the infinities if `invalid_to_zero` is set, and otherwise `value`.
pub(super) fn replace_invalid(value: f64, invalid_to_zero: bool) -> f64 {
    if invalid_to_zero && !value.is_finite() { 0.0 } else { value }
}
