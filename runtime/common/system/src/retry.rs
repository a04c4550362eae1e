//! Decides when to try again after a failure that repeats, and when to log it.

use std::time::Duration;

/// Returns the pause after `failures` in a row, which grows by `factor` from `first` to `longest`.
///
/// The pause is cut by up to half at random, so that a cluster's nodes don't all return in the same instant.
pub fn backoff(failures: u32, first: Duration, factor: u32, longest: Duration) -> Duration {
    let growth = factor.saturating_pow(failures.saturating_sub(1));
    let pause = first.saturating_mul(growth).min(longest);
    pause - (pause / 2).mul_f64(fastrand::f64())
}

/// Returns true if a count has reached a new power of ten on its way from `before` to `after`.
///
/// A failure that repeats is logged only then, so that it can't flood the log.
pub fn is_worth_logging(before: u64, after: u64) -> bool {
    after.checked_ilog10() > before.checked_ilog10()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_longest() {
        for (failures, most) in [(1, 0.5), (2, 1.0), (5, 8.0), (8, 60.0), (u32::MAX, 60.0)] {
            let pause = backoff(failures, Duration::from_millis(500), 2, Duration::from_secs(60)).as_secs_f64();
            assert!((most / 2.0..=most).contains(&pause), "{failures}: {pause}");
        }
        assert!(backoff(u32::MAX, Duration::MAX, u32::MAX, Duration::MAX) >= Duration::MAX / 2);
    }

    #[test]
    fn a_count_is_logged_at_each_power_of_ten() {
        assert_eq!(Vec::from_iter((1..500).filter(|&count| is_worth_logging(count - 1, count))), [1, 10, 100]);
    }
}
