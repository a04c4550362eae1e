//! Lays series on the grid of a query, and sums or averages them.
//!
//! A *grid* divides time into numbered *slots* of equal length, and a result has one value for each slot. The
//! *members* are the series that go into one result.

use std::ops::Range;

use super::gather::GatheredSeries;
use super::request::QueryResult;
use crate::memory::{TimeExtent, TimeGrid};
use crate::options::{Aggregation, StoredMetric};

/// The sum and the count of the values in one slot, from which the slot's combined value is computed.
#[derive(Clone, Copy, Default)]
struct SlotTotal {
    sum: f64,
    /// The number of series that have a value in the slot.
    count: usize,
}

/// Returns about how many values [`combine`] lays out for all of `members` together.
pub(super) fn estimate_work(members: &[&GatheredSeries], times: &Range<i64>, step: i64) -> usize {
    let extent = joint_extent(members);
    let seconds = extent.last.min(times.end).saturating_sub(extent.first.max(times.start));
    let values_per_member = usize::try_from(seconds / step).unwrap_or(0);
    members.len().saturating_mul(values_per_member)
}

/// Combines `members` into one result, with the metric's frequency as its resolution.
///
/// The result begins at the start of `times`, or at the first sample if that is later. It ends with
/// `times`, or with the last sample if that is earlier. Each sample goes into the nearest slot, and a
/// slot combines the members that have a value there.
pub(super) fn combine(
    members: &[&GatheredSeries],
    metric: StoredMetric,
    times: &Range<i64>,
) -> Result<QueryResult, String> {
    let members_with_samples = members.iter().filter(|series| !series.samples.is_empty());
    if metric.aggregation == Aggregation::None && members_with_samples.clone().count() > 1 {
        return Err("invalid aggregation: this selects several series of a metric that has none".into());
    }

    let extent = joint_extent(members);
    let grid = TimeGrid { origin: extent.first.max(times.start), step: metric.frequency };
    let end_slot = grid.first_slot_from(times.end).min(result_slot(grid, extent.last) + 1).max(0);
    let length = end_slot as usize;
    let mut result =
        QueryResult { from: grid.origin, to: grid.time(end_slot), resolution: grid.step, ..QueryResult::default() };

    if let [only] = members {
        result.data = lay_out(only, grid, length);
        return Ok(result);
    }

    let mut totals = vec![SlotTotal::default(); length];
    for series in members_with_samples {
        for (total, value) in totals.iter_mut().zip(lay_out(series, grid, length)) {
            if !value.is_nan() {
                total.sum += value;
                total.count += 1;
            }
        }
    }

    let incomplete_slots = totals.iter().filter(|total| total.count > 0 && total.count < members.len()).count();
    if incomplete_slots > 0 {
        result.incomplete = Some(incomplete_slots);
    }
    result.data = totals.iter().map(|total| total.aggregate(metric.aggregation)).collect();
    Ok(result)
}

impl SlotTotal {
    /// Returns the value of the slot, which is NaN if no series has one.
    fn aggregate(&self, aggregation: Aggregation) -> f64 {
        if self.count == 0 {
            return f64::NAN;
        }
        match aggregation {
            Aggregation::Average => self.sum / self.count as f64,
            Aggregation::Sum | Aggregation::None => self.sum,
        }
    }
}

/// Returns the extent that covers all members.
fn joint_extent(members: &[&GatheredSeries]) -> TimeExtent {
    members.iter().map(|series| series.extent).reduce(TimeExtent::union).unwrap_or_default()
}

/// Returns the slot of a result that is nearest to `time`. Halfway between two slots, the earlier one is chosen.
fn result_slot(grid: TimeGrid, time: i64) -> i64 {
    grid.first_slot_from(time - grid.step / 2)
}

/// Returns the values of one series in the first `length` slots of `grid`, with NaN for gaps.
fn lay_out(series: &GatheredSeries, grid: TimeGrid, length: usize) -> Vec<f64> {
    let mut values = vec![f64::NAN; length];
    for sample in &series.samples {
        if let Ok(index) = usize::try_from(result_slot(grid, sample.time))
            && let Some(value) = values.get_mut(index)
        {
            *value = sample.value;
        }
    }
    values
}
