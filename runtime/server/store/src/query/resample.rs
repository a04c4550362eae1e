//! Thins out a long result and keeps its shape, with Steinarsson's Largest-Triangle-Three-Buckets.

use std::ops::Range;

use super::request::QueryResult;

/// A result with fewer values than this keeps all of them.
const MIN_VALUES_TO_RESAMPLE: usize = 1000;

/// A value as a point in a plot, with the value's index as `x`. Resampling compares the triangles between such points
/// to choose the values to keep.
#[derive(Clone, Copy, Default)]
struct PlotPoint {
    x: f64,
    y: f64,
}

/// Thins out a long result to one value in `resolution` seconds. A finer resolution than the result's has no effect.
pub(super) fn resample(result: &mut QueryResult, resolution: i64) -> Result<(), String> {
    let frequency = result.resolution;
    if resolution <= frequency {
        return Ok(());
    }
    if resolution % frequency != 0 {
        return Err(format!("the resolution {resolution} isn't a multiple of the frequency {frequency}"));
    }

    let wanted_count = (result.data.len() as i64 / (resolution / frequency)) as usize;
    if result.data.len() >= MIN_VALUES_TO_RESAMPLE && wanted_count > 0 {
        result.data = thin_out(&result.data, wanted_count);
        result.resolution = resolution;
    }
    Ok(())
}

/// Chooses `wanted_count` of the values.
///
/// Both ends are kept, and the values between them are divided into buckets of equal width. Each
/// bucket gives the point that makes the largest triangle with the point that was chosen before and
/// with the centre of the next bucket. A bucket gives a gap only if it has nothing else.
fn thin_out(values: &[f64], wanted_count: usize) -> Vec<f64> {
    let last_index = values.len() - 1;
    let bucket_count = wanted_count.saturating_sub(2);
    let bucket_width = (last_index - 1) as f64 / bucket_count as f64;
    let bucket_start = |bucket: usize| ((bucket as f64 * bucket_width) as usize + 1).min(last_index - 1);

    let mut kept = vec![values[0]];
    let mut previous = points(values, 0..last_index).next().unwrap_or_default();
    for bucket in 0..bucket_count {
        let this_bucket = bucket_start(bucket)..bucket_start(bucket + 1);
        let next_bucket = this_bucket.end..bucket_start(bucket + 2) + 1;

        // If the next bucket has only gaps, the line is taken to go on level.
        let level_point = PlotPoint { x: next_bucket.start as f64, y: previous.y };
        let next = centre(points(values, next_bucket)).unwrap_or(level_point);

        if let Some(chosen) = largest_triangle(previous, points(values, this_bucket), next) {
            kept.push(chosen.y);
            previous = chosen;
        } else {
            kept.push(f64::NAN);
        }
    }
    if wanted_count > 1 {
        kept.push(values[last_index]);
    }
    kept
}

/// Returns the points for the values at `indices`, without the gaps.
fn points(values: &[f64], indices: Range<usize>) -> impl Iterator<Item = PlotPoint> {
    indices.map(move |index| PlotPoint { x: index as f64, y: values[index] }).filter(|point| !point.y.is_nan())
}

/// Returns the average of the points, or `None` if there are none.
fn centre(points: impl Iterator<Item = PlotPoint>) -> Option<PlotPoint> {
    let mut sum = PlotPoint::default();
    let mut count = 0.0;
    for point in points {
        sum.x += point.x;
        sum.y += point.y;
        count += 1.0;
    }
    if count == 0.0 {
        return None;
    }
    Some(PlotPoint { x: sum.x / count, y: sum.y / count })
}

/// Returns the first of the candidates that make the largest triangle with `previous` and `next`.
fn largest_triangle(
    previous: PlotPoint,
    mut candidates: impl Iterator<Item = PlotPoint>,
    next: PlotPoint,
) -> Option<PlotPoint> {
    let mut best = candidates.next()?;
    for candidate in candidates {
        if doubled_area(previous, candidate, next) > doubled_area(previous, best, next) {
            best = candidate;
        }
    }
    Some(best)
}

/// Returns twice the area of a triangle.
fn doubled_area(a: PlotPoint, b: PlotPoint, c: PlotPoint) -> f64 {
    ((a.x - b.x) * (c.y - a.y) - (a.x - c.x) * (b.y - a.y)).abs()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peak_survives_even_beside_a_gap() {
        let mut values = vec![1.0; 1000];
        values[500] = 9.0;
        values[501] = f64::NAN;
        values[700..800].fill(f64::NAN);
        let kept = thin_out(&values, 100);
        assert_eq!((kept.len(), kept[50]), (100, 9.0));
        assert!(kept[72..78].iter().all(|value| value.is_nan()) && !kept[..70].iter().any(|value| value.is_nan()));
        assert_eq!([1, 2, 3, 500].map(|wanted| thin_out(&values, wanted).len()), [1, 2, 3, 500]);
    }
}
