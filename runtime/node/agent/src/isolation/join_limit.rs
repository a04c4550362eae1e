//! Decides how many waiting batches a chain may take at once.
//!
//! A module that spends its time on each call, as on an HTTP request, catches up if waiting batches are joined. A
//! module that spends it on each message would miss its deadline instead. The host can't know which kind it has, so the
//! limit follows the time that the previous batch took.

use std::time::Duration;

/// No batch is joined to others beyond this number of messages, so that the work stays in the CPU's cache.
const MAX_JOINED_MESSAGES: usize = 4096;

/// The most by which a joined batch may be larger than the previous one.
const MAX_GROWTH: f64 = 2.0;

/// A joined batch is meant to take at most this share of a call's deadline.
const SHARE_OF_DEADLINE: f64 = 0.25;

/// The most batches and messages that may be joined next. The default allows no joining.
#[derive(Clone, Copy, Default)]
pub(super) struct JoinLimit {
    batches: usize,
    messages: usize,
}

impl JoinLimit {
    /// Returns the limit after `batches` joined batches with `messages` messages have taken the time `elapsed`, in a
    /// chain whose calls may take `deadline`.
    pub(super) fn after(batches: usize, messages: usize, elapsed: Duration, deadline: Duration) -> Self {
        let growth = MAX_GROWTH.min(SHARE_OF_DEADLINE * deadline.div_duration_f64(elapsed));
        Self {
            batches: (batches as f64 * growth) as usize,
            messages: MAX_JOINED_MESSAGES.min((messages as f64 * growth) as usize),
        }
    }

    pub(super) fn allows(self, batches: usize, messages: usize) -> bool {
        batches <= self.batches && messages <= self.messages
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the number of batches in each of ten calls, while batches of ten messages are always waiting.
    fn joined_batches(time_for: impl Fn(u32) -> Duration) -> Vec<usize> {
        let mut limit = JoinLimit::default();
        let mut counts = Vec::new();
        for _ in 0..10 {
            let mut batches = 1;
            while limit.allows(batches + 1, 10 * (batches + 1)) {
                batches += 1;
            }
            counts.push(batches);
            limit = JoinLimit::after(batches, 10 * batches, time_for(10 * batches as u32), Duration::from_secs(1));
        }
        counts
    }

    #[test]
    fn batches_grow_for_a_module_that_is_slow_for_each_call() {
        assert_eq!(joined_batches(|_| Duration::from_millis(100)), [1, 2, 4, 8, 16, 32, 64, 128, 256, 409]);
    }

    #[test]
    fn batches_stay_well_within_the_deadline_of_a_module_that_is_slow_for_each_message() {
        assert_eq!(joined_batches(|messages| messages * Duration::from_millis(4)), [1, 2, 4, 6, 6, 6, 6, 6, 6, 6]);
        assert_eq!(joined_batches(|messages| messages * Duration::from_millis(50)), [1; 10]);
    }
}
