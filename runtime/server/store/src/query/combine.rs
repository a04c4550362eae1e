//! Lays series on the grid of a query, and adds them up.

use std::ops::Range;

use super::QueryResult;
use super::tracks::{Track, join};
use crate::memory::Grid;
use crate::{Aggregation, StoredMetric};

/// About how many values combining `members` lays out for each of them.
pub(super) fn span(members: &[&Track], times: &Range<i64>, step: i64) -> usize {
    let (first, last) = members.iter().map(|track| track.extent).reduce(join).unwrap_or_default();
    usize::try_from(last.min(times.end).saturating_sub(first.max(times.start)) / step).unwrap_or(0)
}

/// The grid begins at the start of `times`, or at the first sample if that is later. It ends with
/// `times`, or with the last sample. Each of its values is the sample that is nearest.
pub(super) fn combine(members: &[&Track], metric: StoredMetric, times: &Range<i64>) -> Result<QueryResult, String> {
    if metric.aggregation == Aggregation::None && members.iter().filter(|track| !track.samples.is_empty()).count() > 1 {
        return Err("invalid aggregation: this selects several series of a metric that has none".into());
    }
    let (first, last) = members.iter().map(|track| track.extent).reduce(join).unwrap_or_default();
    let grid = Grid { origin: first.max(times.start), step: metric.frequency };
    let index_of = |time: i64| grid.slot_from(time - grid.step / 2);
    let length = grid.slot_from(times.end).min(index_of(last) + 1).max(0);
    let lay_out = |track: &Track| {
        let mut values = vec![f64::NAN; length as usize];
        for &(time, value) in &track.samples {
            if let Some(slot) = usize::try_from(index_of(time)).ok().and_then(|index| values.get_mut(index)) {
                *slot = value;
            }
        }
        values
    };
    let mut answer =
        QueryResult { from: grid.origin, to: grid.time(length), resolution: grid.step, ..QueryResult::default() };
    if let [only] = members {
        return Ok(QueryResult { data: lay_out(only), ..answer });
    }
    let mut totals = vec![(0.0, 0); length as usize];
    for track in members.iter().filter(|track| !track.samples.is_empty()) {
        for ((sum, count), value) in totals.iter_mut().zip(lay_out(track)).filter(|(_, value)| !value.is_nan()) {
            *sum += value;
            *count += 1;
        }
    }
    let incomplete = totals.iter().filter(|(_, count)| (1..members.len()).contains(count)).count();
    answer.incomplete = (incomplete > 0).then_some(incomplete);
    answer.data.extend(totals.into_iter().map(|(sum, count)| match metric.aggregation {
        _ if count == 0 => f64::NAN,
        Aggregation::Average => sum / count as f64,
        _ => sum,
    }));
    Ok(answer)
}
