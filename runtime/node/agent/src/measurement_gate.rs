//! Keeps the other collectors from running while one measures the CPU itself, as likwid does.
//!
//! A round is one call of a collector, and a measurement is a round of a collector that must run alone.
//!
//! Every wait has a limit, so that a stuck collector stops no other. A stuck collector uses no CPU,
//! so it disturbs no measurement either.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ccrt_system::lock;

/// A measurement waits this long first, so that collectors which are due at the same moment run before it.
const MEASUREMENT_DELAY: Duration = Duration::from_millis(10);

/// The state of a [`MeasurementGate`]: the rounds and the measurement that are in progress.
#[derive(Default)]
struct CollectorActivity {
    rounds_in_progress: usize,
    /// The moment at which the measurement in progress counts as stuck. `None` means that there is none.
    measurement_deadline: Option<Instant>,
}

/// A lock that ordinary rounds share, and that a measurement holds alone.
#[derive(Default)]
pub(crate) struct MeasurementGate {
    activity: Mutex<CollectorActivity>,
    activity_changed: Condvar,
}

impl MeasurementGate {
    /// Runs an ordinary round as soon as no measurement is in progress.
    pub(crate) fn collect<T>(&self, round: impl FnOnce() -> T) -> T {
        self.wait_for_measurement().rounds_in_progress += 1;
        let result = round();
        lock(&self.activity).rounds_in_progress -= 1;
        self.activity_changed.notify_all();
        result
    }

    /// Runs a measurement that recurs with `period`, once the rounds in progress have ended or half a period has
    /// passed.
    pub(crate) fn measure<T>(&self, period: Duration, measurement: impl FnOnce() -> T) -> T {
        std::thread::sleep(MEASUREMENT_DELAY);
        let mut activity = self.wait_for_measurement();
        activity.measurement_deadline = Some(Instant::now() + period + period / 2);
        drop(
            self.activity_changed.wait_timeout_while(activity, period / 2, |activity| activity.rounds_in_progress > 0),
        );

        let result = measurement();
        lock(&self.activity).measurement_deadline = None;
        self.activity_changed.notify_all();
        result
    }

    /// Waits until the measurement in progress has ended or counts as stuck, and returns the locked state.
    fn wait_for_measurement(&self) -> MutexGuard<'_, CollectorActivity> {
        let mut activity = lock(&self.activity);
        while let Some(deadline) = activity.measurement_deadline
            && let Some(remaining) = deadline.checked_duration_since(Instant::now())
        {
            (activity, _) =
                self.activity_changed.wait_timeout(activity, remaining).unwrap_or_else(PoisonError::into_inner);
        }
        activity
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn no_round_overlaps_a_measurement() {
        let gate = MeasurementGate::default();
        let active = AtomicUsize::new(0);
        let period = Duration::from_secs(600);
        // An ordinary round adds 1 to `active`, and a measurement adds 100.
        let round = |weight: usize| {
            let others = active.fetch_add(weight, SeqCst);
            std::thread::sleep(Duration::from_millis(3));
            let later = active.fetch_sub(weight, SeqCst) - weight;
            assert!(if weight == 100 { others + later == 0 } else { others.max(later) < 100 });
        };
        std::thread::scope(|scope| {
            for weight in [1, 1, 1, 100] {
                let gate = &gate;
                let round = &round;
                scope.spawn(move || {
                    for _ in 0..20 {
                        if weight == 100 {
                            gate.measure(period, || round(weight))
                        } else {
                            gate.collect(|| round(weight))
                        }
                        std::thread::sleep(Duration::from_millis(7));
                    }
                });
            }
        });
    }

    #[test]
    fn a_stuck_round_holds_up_no_other_for_good() {
        let gate = MeasurementGate::default();
        let period = Duration::from_millis(20);
        assert_eq!(gate.collect(|| gate.measure(period, || gate.collect(|| 7))), 7);
    }
}
