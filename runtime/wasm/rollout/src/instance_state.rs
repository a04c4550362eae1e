//! Decides when a module's instance restarts its guest, retries a failed start, and reports faults.
//!
//! Nothing here reads a clock or runs a guest, so the decisions can be tested alone.
//!
//! A *deployment* holds the versions of one WebAssembly module, and an *instance* is one place where that module runs.
//! A *guest* is one version while it runs. A *release* is an uploaded version. *Probation* is the time after an upload
//! in which repeated faults roll it back.

use std::time::{Duration, Instant};

use ccrt_api::Release;

/// The time for which an instance stays without a guest after the guest couldn't start.
const START_RETRY_DELAY: Duration = Duration::from_secs(5);

/// A failed start of the guest, with no earlier version to fall back on. The instance shows the reason in its status,
/// and tries again later.
struct StartFailure {
    reason: String,
    retry_at: Instant,
}

/// An instance's record of the version that it runs, from which it decides on restarts and reports of faults.
#[derive(Default)]
pub(crate) struct InstanceState {
    /// The deployment's revision (its count of changes) when the instance last looked. `None` means that the guest must
    /// be started anew.
    revision: Option<u64>,
    /// The upload that runs. `None` means the configured module.
    release: Option<Release>,
    /// The end of the release's probation, in seconds since 1970. `None` means that it isn't on probation.
    probation_until: Option<i64>,
    /// The guest's faults that the deployment has been told of, so that only new ones count towards a rollback.
    reported_faults: u64,
    /// The failure of the latest start. `None` means that it has worked.
    start_failure: Option<StartFailure>,
}

impl InstanceState {
    pub(crate) fn release(&self) -> Option<&Release> {
        self.release.as_ref()
    }

    #[inline]
    pub(crate) fn is_on_probation(&self) -> bool {
        self.probation_until.is_some()
    }

    /// Returns why the guest couldn't start, or `None` if the latest start has worked.
    #[inline]
    pub(crate) fn start_failure(&self) -> Option<&str> {
        Some(&self.start_failure.as_ref()?.reason)
    }

    /// Returns true if the instance has to look at a deployment that has reached `revision`.
    #[inline]
    pub(crate) fn is_behind(&self, revision: u64) -> bool {
        self.revision != Some(revision)
    }

    /// Records the release and the probation that the deployment assigns at `revision`. Returns true if that needs a
    /// new guest.
    ///
    /// A change that only concerns the shadow or the probation keeps the running guest.
    pub(crate) fn adopt(&mut self, revision: u64, release: Option<Release>, probation_until: Option<i64>) -> bool {
        let keeps_guest = self.revision.is_some() && release == self.release;
        self.revision = Some(revision);
        self.probation_until = probation_until;
        if keeps_guest {
            return false;
        }
        self.release = release;
        self.reported_faults = 0;
        true
    }

    /// Makes the next [`adopt`](Self::adopt) ask for a new guest, even for the same release.
    pub(crate) fn require_restart(&mut self) {
        self.revision = None;
    }

    /// Notes that the guest couldn't start at the moment `now`.
    pub(crate) fn record_start_failure(&mut self, reason: String, now: Instant) {
        self.start_failure = Some(StartFailure { reason, retry_at: now + START_RETRY_DELAY });
    }

    /// Returns true if a start has failed, and it is time to try again.
    pub(crate) fn is_retry_due(&self, now: Instant) -> bool {
        self.start_failure.as_ref().is_some_and(|failure| now >= failure.retry_at)
    }

    /// Forgets a failed start before the next attempt. Returns true if there was one.
    pub(crate) fn clear_start_failure(&mut self) -> bool {
        let has_failed = self.start_failure.take().is_some();
        if has_failed {
            self.require_restart();
        }
        has_failed
    }

    /// Returns how many of the guest's `total_faults` are new and count towards a rollback.
    ///
    /// Faults count only for an upload, and only until its probation ends. `now` is in seconds since 1970.
    pub(crate) fn take_new_faults(&mut self, total_faults: u64, now: i64) -> u64 {
        self.probation_until.take_if(|until| now >= *until);
        if self.release.is_none() || !self.is_on_probation() {
            return 0;
        }
        let reported = std::mem::replace(&mut self.reported_faults, total_faults);
        total_faults.saturating_sub(reported)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn upload(version: u64) -> Option<Release> {
        Some(Release { name: "m".into(), version, digest: "00".into(), settings: None })
    }

    #[test]
    fn only_another_release_needs_a_new_guest() {
        let mut state = InstanceState::default();
        assert!(state.is_behind(0));
        assert!(state.adopt(0, None, None));
        assert!(!state.is_behind(0));
        assert!(state.is_behind(1));

        assert!(!state.adopt(1, None, None));
        assert!(state.adopt(2, upload(1), Some(100)));
        assert!(!state.adopt(3, upload(1), None));
        assert!(!state.is_on_probation());
        assert!(state.adopt(4, None, None));
    }

    #[test]
    fn each_fault_counts_once_until_the_probation_ends() {
        let mut state = InstanceState::default();
        state.adopt(0, upload(1), Some(100));
        assert_eq!(state.take_new_faults(2, 10), 2);
        assert_eq!(state.take_new_faults(2, 11), 0);
        assert_eq!(state.take_new_faults(5, 99), 3);
        assert_eq!(state.take_new_faults(9, 100), 0);
        assert!(!state.is_on_probation());
    }

    #[test]
    fn a_new_guest_counts_its_faults_from_zero() {
        let mut state = InstanceState::default();
        state.adopt(0, upload(1), Some(100));
        state.take_new_faults(4, 0);
        state.adopt(1, upload(2), Some(100));
        assert_eq!(state.take_new_faults(1, 0), 1);
    }

    #[test]
    fn the_configured_module_is_never_rolled_back() {
        let mut state = InstanceState::default();
        state.adopt(0, None, Some(100));
        assert_eq!(state.take_new_faults(7, 0), 0);
    }

    #[test]
    fn a_failed_start_is_tried_again_after_five_seconds() {
        let start = Instant::now();
        let mut state = InstanceState::default();
        state.adopt(0, None, None);
        assert!(!state.clear_start_failure());
        assert!(!state.is_behind(0));

        state.record_start_failure("no memory".into(), start);
        assert_eq!(state.start_failure(), Some("no memory"));
        assert!(!state.is_retry_due(start + Duration::from_millis(4999)));
        assert!(state.is_retry_due(start + Duration::from_secs(5)));

        assert!(state.clear_start_failure());
        assert_eq!(state.start_failure(), None);
        assert!(state.is_behind(0));
        assert!(state.adopt(0, None, None));
    }
}
