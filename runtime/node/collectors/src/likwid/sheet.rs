//! The values of one round, from counters to messages.

use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Hwthread;

use super::plan::{Metric, Plan};
use super::scope::{Layout, Part, Scope};
use crate::CollectorRound;
use crate::metrics::Metrics;

/// For each variable, a value for each part of the node at its scope. A variable is empty if what
/// it depends on wasn't measured.
pub(super) type Values = Vec<Vec<f64>>;

/// A plan's series on one layout.
#[derive(Default)]
pub(super) struct Sheet {
    pub(super) layout: Layout,
    /// For each metric, each scope at which it is published, and each part.
    series: Vec<Vec<Vec<Option<Series>>>>,
}

impl Sheet {
    pub(super) fn new(plan: &Plan, metrics: &Metrics, hwthreads: &[Hwthread]) -> Self {
        let layout = Layout::new(hwthreads);
        let series_at = |metric: &Metric, scope: Scope| {
            let series = |part: &Part| {
                let id = part.id.to_string();
                let tags = [("type", scope.name()), ("type-id", &id)];
                let tags = if scope == Scope::Node { &tags[..1] } else { &tags };
                metrics.series(&metric.name, ValueType::Float, tags, Some(&metric.unit))
            };
            layout.at(scope).parts.iter().map(series).collect()
        };
        let all_series = |metric: &Metric| metric.published.iter().map(|&scope| series_at(metric, scope)).collect();
        Self { series: plan.metrics.iter().map(all_series).collect(), layout }
    }

    /// Calculates the metrics from the counters and constants in `values`, and sends them.
    pub(super) fn report(&self, plan: &Plan, mut values: Values, invalid_to_zero: bool, round: &mut CollectorRound) {
        let mut stack = Vec::new();
        for (metric, series) in plan.metrics.iter().zip(&self.series) {
            let calculate = |part| {
                let input = |variable: usize| self.input(&values[variable], plan.scopes[variable], part, metric.scope);
                metric.formula.evaluate(&mut stack, input).map(|value| valid(value, invalid_to_zero))
            };
            let results: Option<Vec<_>> = self.layout.at(metric.scope).parts.iter().map(calculate).collect();
            let Some(results) = results else { continue };
            for (&scope, series) in metric.published.iter().zip(series) {
                for (series, sum) in series.iter().zip(self.sums(&results, metric.scope, scope)) {
                    sum.inspect(|&sum| round.push(series.as_ref(), Number::Float(sum)));
                }
            }
            values[metric.variable] = results;
        }
    }

    /// What a variable at `scope` is to a formula about `part`, which is at `target`.
    fn input(&self, variable: &[f64], scope: Scope, part: &Part, target: Scope) -> Option<f64> {
        // LIKWID counts a socket's events on its first hardware thread.
        if matches!(target, Scope::Hwthread | Scope::Socket) {
            return variable.get(self.layout.at(scope).part_of[part.threads[0]]).copied();
        }
        self.layout.overlapping(part, scope).into_iter().map(|position| variable.get(position)).sum()
    }

    /// For each part at `target`, the sum of the valid `results` within it, which are at `scope`.
    fn sums(&self, results: &[f64], scope: Scope, target: Scope) -> Vec<Option<f64>> {
        let division = self.layout.at(target);
        let mut sums = vec![None; division.parts.len()];
        for (part, result) in self.layout.at(scope).parts.iter().zip(results).filter(|(_, result)| result.is_finite()) {
            *sums[division.part_of[part.threads[0]]].get_or_insert(0.0) += result;
        }
        sums
    }
}

/// Replaces NaN and the infinities, if asked to.
pub(super) fn valid(value: f64, invalid_to_zero: bool) -> f64 {
    if invalid_to_zero && !value.is_finite() { 0.0 } else { value }
}
