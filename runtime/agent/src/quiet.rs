//! Keeps the other collectors still while one measures the processor itself.
//!
//! Nobody waits without a limit, so that a stuck collector stops no other. One that is stuck
//! disturbs no measurement either.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// Lets the collectors that are due in the same instant go first.
const HEAD_START: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Activity {
    collecting: usize,
    measuring: usize,
}

#[derive(Default)]
pub(crate) struct Quiet {
    activity: Mutex<Activity>,
    changed: Condvar,
}

impl Quiet {
    /// Runs a round that recurs with `period`.
    pub(crate) fn run<T>(&self, is_exclusive: bool, period: Duration, round: impl FnOnce() -> T) -> T {
        let count: fn(&mut Activity) -> &mut usize =
            if is_exclusive { |activity| &mut activity.measuring } else { |activity| &mut activity.collecting };
        if is_exclusive {
            std::thread::sleep(HEAD_START);
        }
        let must_wait = |activity: &mut Activity| activity.measuring > 0 || is_exclusive && activity.collecting > 0;
        let waited =
            self.changed.wait_timeout_while(self.activity(), if is_exclusive { period / 2 } else { period }, must_wait);
        *count(&mut waited.unwrap_or_else(PoisonError::into_inner).0) += 1;
        let result = round();
        *count(&mut self.activity()) -= 1;
        self.changed.notify_all();
        result
    }

    fn activity(&self) -> MutexGuard<'_, Activity> {
        self.activity.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn no_round_overlaps_a_measurement() {
        let (quiet, active, patience) = (Quiet::default(), AtomicUsize::new(0), Duration::from_secs(600));
        let round = |weight: usize| {
            let others = active.fetch_add(weight, SeqCst);
            std::thread::sleep(Duration::from_millis(3));
            let later = active.fetch_sub(weight, SeqCst) - weight;
            assert!(if weight == 100 { others + later == 0 } else { others.max(later) < 100 });
        };
        std::thread::scope(|scope| {
            for weight in [1, 1, 1, 100] {
                let (quiet, round) = (&quiet, &round);
                scope.spawn(move || {
                    for _ in 0..20 {
                        quiet.run(weight == 100, patience, || round(weight));
                        std::thread::sleep(Duration::from_millis(7));
                    }
                });
            }
        });
    }

    #[test]
    fn a_stuck_round_holds_up_no_other_for_good() {
        let (quiet, period) = (Quiet::default(), Duration::from_millis(20));
        assert_eq!(quiet.run(false, period, || quiet.run(true, period, || quiet.run(false, period, || 7))), 7);
    }
}
