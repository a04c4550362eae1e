//! Thins a long answer out and keeps its shape: Steinarsson's Largest-Triangle-Three-Buckets.

use super::QueryResult;

/// Shorter answers keep all their values.
const LEAST_VALUES: usize = 1000;

pub(super) fn resample(answer: &mut QueryResult, resolution: i64) -> Result<(), String> {
    let frequency = answer.resolution;
    if resolution <= frequency {
        return Ok(());
    } else if resolution % frequency != 0 {
        return Err(format!("the resolution {resolution} isn't a multiple of the frequency {frequency}"));
    }
    let wanted = (answer.data.len() as i64 / (resolution / frequency)) as usize;
    if answer.data.len() >= LEAST_VALUES && wanted > 0 {
        answer.data = thin_out(&answer.data, wanted);
        answer.resolution = resolution;
    }
    Ok(())
}

/// Keeps both ends. From each bucket between them it takes the point that makes the largest
/// triangle with the point taken before, and with the centre of the next bucket.
fn thin_out(values: &[f64], wanted: usize) -> Vec<f64> {
    let last = values.len() - 1;
    let buckets = wanted.saturating_sub(2);
    let width = (last - 1) as f64 / buckets as f64;
    let edge = |bucket: usize| ((bucket as f64 * width) as usize + 1).min(last - 1);
    let points = |first: usize, end: usize| (first..end).map(|x| (x as f64, values[x])).filter(|(_, y)| !y.is_nan());
    let mut kept = vec![values[0]];
    let mut before = points(0, last).next().unwrap_or_default();
    for bucket in 0..buckets {
        let start = edge(bucket);
        let middle = edge(bucket + 1);
        let end = edge(bucket + 2) + 1;
        let (count, x, y) =
            points(middle, end).fold((0.0, 0.0, 0.0), |sum, (x, y)| (sum.0 + 1.0, sum.1 + x, sum.2 + y));
        let after = if count > 0.0 { (x / count, y / count) } else { (middle as f64, before.1) };
        let area =
            |(x, y): (f64, f64)| ((before.0 - x) * (after.1 - before.1) - (before.0 - after.0) * (y - before.1)).abs();
        let best = points(start, middle).reduce(|best, point| if area(point) > area(best) { point } else { best });
        kept.push(best.map_or(f64::NAN, |point| point.1));
        before = best.unwrap_or(before);
    }
    kept.extend((wanted > 1).then_some(values[last]));
    kept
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
