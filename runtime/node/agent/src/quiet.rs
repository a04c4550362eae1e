//! Keeps the other collectors still while one measures the processor itself.
//!
//! Nobody waits without a limit, so that a stuck collector stops no other. One that is stuck
//! disturbs no measurement either.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ccrt_system::lock;

/// Lets the collectors that are due in the same instant go first.
const HEAD_START: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Activity {
    collecting: usize,
    /// When the measurement in progress counts as stuck.
    measuring_until: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Quiet {
    activity: Mutex<Activity>,
    changed: Condvar,
}

impl Quiet {
    /// Runs a round once no measurement does.
    pub(crate) fn collect<T>(&self, round: impl FnOnce() -> T) -> T {
        self.after_measurement().collecting += 1;
        let result = round();
        self.activity().collecting -= 1;
        self.changed.notify_all();
        result
    }

    /// Runs a measurement that recurs with `period`, once the rounds in progress have ended.
    pub(crate) fn measure<T>(&self, period: Duration, measurement: impl FnOnce() -> T) -> T {
        std::thread::sleep(HEAD_START);
        let mut activity = self.after_measurement();
        activity.measuring_until = Some(Instant::now() + period + period / 2);
        drop(self.changed.wait_timeout_while(activity, period / 2, |activity| activity.collecting > 0));
        let result = measurement();
        self.activity().measuring_until = None;
        self.changed.notify_all();
        result
    }

    fn after_measurement(&self) -> MutexGuard<'_, Activity> {
        let mut activity = self.activity();
        while let Some(time) = activity.measuring_until.and_then(|until| until.checked_duration_since(Instant::now())) {
            activity = self.changed.wait_timeout(activity, time).unwrap_or_else(PoisonError::into_inner).0;
        }
        activity
    }

    fn activity(&self) -> MutexGuard<'_, Activity> {
        lock(&self.activity)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn no_round_overlaps_a_measurement() {
        let quiet = Quiet::default();
        let active = AtomicUsize::new(0);
        let patience = Duration::from_secs(600);
        let round = |weight: usize| {
            let others = active.fetch_add(weight, SeqCst);
            std::thread::sleep(Duration::from_millis(3));
            let later = active.fetch_sub(weight, SeqCst) - weight;
            assert!(if weight == 100 { others + later == 0 } else { others.max(later) < 100 });
        };
        std::thread::scope(|scope| {
            for weight in [1, 1, 1, 100] {
                let quiet = &quiet;
                let round = &round;
                scope.spawn(move || {
                    for _ in 0..20 {
                        if weight == 100 {
                            quiet.measure(patience, || round(weight))
                        } else {
                            quiet.collect(|| round(weight))
                        }
                        std::thread::sleep(Duration::from_millis(7));
                    }
                });
            }
        });
    }

    #[test]
    fn a_stuck_round_holds_up_no_other_for_good() {
        let quiet = Quiet::default();
        let period = Duration::from_millis(20);
        assert_eq!(quiet.collect(|| quiet.measure(period, || quiet.collect(|| 7))), 7);
    }
}
