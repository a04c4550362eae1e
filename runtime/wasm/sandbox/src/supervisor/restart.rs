//! The state machine of a guest's instances: whether one is running, and whether a new one may start after a fault.
//!
//! ```text
//!            start             work
//! Stopped ─────────→ Fresh ─────────→ Used
//!    ↑                 │                │
//!    └───── fault ─────┴────────────────┘
//! ```
//!
//! A fault may also *suspend* the guest, which delays the next start.
//!
//! Suspension depends on the time that faults and restarts cost, and not on their number. A cheap trap on a few series
//! must not cost the other series their rules, whereas a guest that loops must not cost everyone their time.
//!
//! Nothing here runs WebAssembly or reads a clock. The caller passes the time.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends.

use std::time::{Duration, Instant};

/// The time that faults and restarts may cost before a suspension, in deadlines of one call. It is at least
/// [`MIN_BUDGET`].
const DEADLINES_PER_BUDGET: u32 = 5;
const MIN_BUDGET: Duration = Duration::from_secs(3);

/// Lost time is forgiven at one part in this many of the time that passes. In the long run, faults and restarts may
/// therefore take a tenth of the time.
const FORGIVENESS_DIVISOR: u32 = 10;

/// The length of the first suspension. Each further one is twice as long, up to [`MAX_SUSPENSION`].
const FIRST_SUSPENSION: Duration = Duration::from_secs(1);
const MAX_SUSPENSION: Duration = Duration::from_secs(300);

/// The phase in the life of a guest's current instance. It tells the supervisor whether to start an instance, and
/// whether a lack of memory may come from a leak in earlier calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum GuestInstancePhase {
    /// There is no instance.
    Stopped,
    /// The instance has started and has done no work, so it can't have leaked memory yet.
    Fresh,
    /// The instance has done work.
    Used,
}

/// The record of one guest's instances and faults, which decides when the guest is suspended.
pub(super) struct GuestRestartState {
    phase: GuestInstancePhase,
    /// The number of instances, and of attempts to start one, that have ended in a fault.
    faults: u64,
    /// The most lost time that doesn't suspend the guest.
    budget: Duration,
    /// The time that faults and restarts have cost, less what had been forgiven at `lost_time_updated`.
    lost_time: Duration,
    lost_time_updated: Instant,
    /// The length of the next suspension.
    next_suspension: Duration,
    /// The end of the latest suspension. `None` means that the guest has never been suspended.
    suspended_until: Option<Instant>,
}

impl GuestRestartState {
    /// Returns the state of a guest that has no instance yet, and whose calls may each take `deadline`.
    pub(super) fn new(deadline: Duration, now: Instant) -> Self {
        Self {
            phase: GuestInstancePhase::Stopped,
            faults: 0,
            budget: (deadline * DEADLINES_PER_BUDGET).max(MIN_BUDGET),
            lost_time: Duration::ZERO,
            lost_time_updated: now,
            next_suspension: FIRST_SUSPENSION,
            suspended_until: None,
        }
    }

    pub(super) fn is_running(&self) -> bool {
        self.phase != GuestInstancePhase::Stopped
    }

    /// Returns `true` if the next call goes to an instance that has done no work, which may have yet to start.
    pub(super) fn is_fresh(&self) -> bool {
        self.phase != GuestInstancePhase::Used
    }

    pub(super) fn faults(&self) -> u64 {
        self.faults
    }

    /// Returns a number that identifies the current instance, or the next one if none is running.
    pub(super) fn generation(&self) -> u32 {
        // Only a fault ends an instance. Generations are only compared for equality, so they may wrap.
        self.faults as u32
    }

    /// Returns `true` if the guest has ever been suspended. If not, the caller needn't read the clock to know more.
    pub(super) fn was_ever_suspended(&self) -> bool {
        self.suspended_until.is_some()
    }

    /// Returns `true` if no instance may start at `now`.
    pub(super) fn is_suspended(&self, now: Instant) -> bool {
        self.suspended_until.is_some_and(|until| now < until)
    }

    /// Records that the first instance has started. The time that this took doesn't count as lost.
    pub(super) fn record_first_start(&mut self) {
        self.phase = GuestInstancePhase::Fresh;
    }

    /// Records that starting an instance after a fault took from `began` to `now`. That never suspends the guest, but
    /// counts at its next fault.
    pub(super) fn record_restart(&mut self, began: Instant, now: Instant) {
        self.phase = GuestInstancePhase::Fresh;
        self.add_lost_time(began, now);
    }

    /// Records that the running instance, if there is one, has done work.
    pub(super) fn record_work(&mut self) {
        if self.is_running() {
            self.phase = GuestInstancePhase::Used;
        }
    }

    /// Records that a call or a start that began at `began` has failed at `now`, which ends the instance.
    ///
    /// Returns the length of the suspension that starts now, or `None` if a new instance may start at once.
    pub(super) fn record_fault(&mut self, began: Instant, now: Instant) -> Option<Duration> {
        self.phase = GuestInstancePhase::Stopped;
        self.faults += 1;
        self.add_lost_time(began, now);
        if self.lost_time <= self.budget {
            return None;
        }

        let suspension = self.next_suspension;
        self.suspended_until = Some(now + suspension);
        self.next_suspension = (suspension * 2).min(MAX_SUSPENSION);
        Some(suspension)
    }

    /// Forgives lost time for the period since the last update, and then adds the time from `began` to `now`.
    fn add_lost_time(&mut self, began: Instant, now: Instant) {
        let forgiven = now.duration_since(self.lost_time_updated) / FORGIVENESS_DIVISOR;
        self.lost_time = self.lost_time.saturating_sub(forgiven);
        self.lost_time_updated = now;
        if self.lost_time.is_zero() {
            self.next_suspension = FIRST_SUSPENSION;
        }
        self.lost_time += now.duration_since(began);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A guest whose first instance is running, with a clock that only the test moves.
    struct SimulatedGuest {
        state: GuestRestartState,
        now: Instant,
    }

    impl SimulatedGuest {
        fn start(deadline_ms: u64) -> Self {
            let now = Instant::now();
            let mut state = GuestRestartState::new(Duration::from_millis(deadline_ms), now);
            state.record_first_start();
            Self { state, now }
        }

        fn wait(&mut self, milliseconds: u64) {
            self.now += Duration::from_millis(milliseconds);
        }

        fn restart_in(&mut self, milliseconds: u64) {
            let began = self.now;
            self.wait(milliseconds);
            self.state.record_restart(began, self.now);
        }

        /// Lets a call fail after `milliseconds`, and returns the seconds for which that suspends the guest.
        fn fail_after(&mut self, milliseconds: u64) -> Option<u64> {
            let began = self.now;
            self.wait(milliseconds);
            self.state.record_fault(began, self.now).map(|suspension| suspension.as_secs())
        }

        fn is_suspended(&self) -> bool {
            self.state.is_suspended(self.now)
        }
    }

    #[test]
    fn a_fault_ends_the_instance_and_the_next_one_is_fresh_and_of_another_generation() {
        let mut guest = SimulatedGuest::start(1000);
        assert!(guest.state.is_running() && guest.state.is_fresh());
        guest.state.record_work();
        assert!(guest.state.is_running() && !guest.state.is_fresh());
        assert_eq!(guest.state.generation(), 0);

        assert_eq!(guest.fail_after(1), None);
        guest.state.record_work();
        assert!(!guest.state.is_running() && guest.state.is_fresh());
        assert_eq!(guest.state.generation(), 1);

        guest.restart_in(1);
        assert!(guest.state.is_running() && guest.state.is_fresh());
        assert_eq!(guest.state.generation(), 1);
        assert_eq!(guest.state.faults(), 1);
    }

    #[test]
    fn the_budget_is_five_deadlines_and_at_least_three_seconds() {
        for (deadline_ms, budget_ms) in [(100, 3000), (1000, 5000), (10_000, 50_000)] {
            assert_eq!(SimulatedGuest::start(deadline_ms).fail_after(budget_ms), None);
            assert_eq!(SimulatedGuest::start(deadline_ms).fail_after(budget_ms + 1), Some(1));
        }
    }

    #[test]
    fn a_guest_that_loops_is_suspended_at_its_sixth_deadline() {
        // While each further deadline passes, a tenth of it is forgiven.
        let mut guest = SimulatedGuest::start(1000);
        for lost_ms in [1000, 1900, 2800, 3700, 4600] {
            assert_eq!(guest.fail_after(1000), None);
            assert_eq!(guest.state.lost_time, Duration::from_millis(lost_ms));
        }
        assert!(!guest.state.was_ever_suspended());
        assert_eq!(guest.fail_after(1000), Some(1));

        guest.wait(999);
        assert!(guest.is_suspended());
        guest.wait(1);
        assert!(!guest.is_suspended());
        assert!(guest.state.was_ever_suspended());
    }

    #[test]
    fn cheap_faults_never_suspend_a_guest_however_many_they_are() {
        let mut guest = SimulatedGuest::start(1000);
        for _ in 0..100_000 {
            assert_eq!(guest.fail_after(1), None);
            guest.restart_in(1);
            guest.wait(18);
        }
        assert_eq!(guest.state.faults(), 100_000);
        assert_eq!(guest.state.lost_time, Duration::from_micros(1900));
    }

    #[test]
    fn a_slow_restart_counts_at_the_next_fault() {
        let mut guest = SimulatedGuest::start(1000);
        assert_eq!(guest.fail_after(0), None);
        guest.restart_in(5001);
        assert!(guest.state.is_running() && !guest.is_suspended());
        assert_eq!(guest.fail_after(0), Some(1));
    }

    #[test]
    fn suspensions_double_up_to_five_minutes() {
        let mut guest = SimulatedGuest::start(1000);
        for seconds in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300] {
            assert_eq!(guest.fail_after(40_000), Some(seconds));
            guest.wait(seconds * 1000);
        }
    }

    #[test]
    fn suspensions_start_over_only_when_all_lost_time_is_forgiven() {
        // Six lost seconds are forgiven after sixty, of which the second failing call takes six.
        for (quiet_ms, second_suspension) in [(53_999, 2), (54_000, 1)] {
            let mut guest = SimulatedGuest::start(1000);
            assert_eq!(guest.fail_after(6000), Some(1));
            guest.wait(quiet_ms);
            assert_eq!(guest.fail_after(6000), Some(second_suspension));
        }
    }
}
