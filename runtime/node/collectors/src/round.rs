//! The messages that one call of a collector produces. Such a call is a round.

use std::time::{Duration, Instant};

use ccrt_message::{Message, Number, Series};
use ccrt_system::TimeoutGuard;

use crate::error::CollectError;

/// The output of one call of a collector: messages that share a timestamp. The caller passes in an empty round, and the
/// collector fills it.
#[derive(Debug)]
pub struct CollectorRound {
    /// The timestamp of the round's messages, in nanoseconds since 1970.
    pub time: i64,
    /// The same moment as `time` on the monotonic clock, which rates are measured with.
    pub instant: Instant,
    /// The messages that the collector has added so far.
    pub messages: Vec<Message>,
    /// True if rates and differences are missing because the counters were read for the first time.
    pub is_baseline: bool,
}

impl CollectorRound {
    /// Returns an empty round with the current time.
    pub fn now() -> Self {
        Self { time: ccrt_system::now(), instant: Instant::now(), messages: Vec::new(), is_baseline: false }
    }

    /// Adds a sample, unless `series` is `None`, which stands for an excluded metric.
    ///
    /// NaN and the infinities are left out too, since line protocol can't express them.
    pub(crate) fn push(&mut self, series: Option<&Series>, value: Number) {
        if let Some(series) = series
            && value.is_finite()
        {
            self.messages.push(Message::number(series.clone(), self.time, value));
        }
    }

    /// Adds a text value, unless `series` is `None`, which stands for an excluded metric.
    pub(crate) fn push_text(&mut self, series: Option<&Series>, text: &str) {
        if let Some(series) = series {
            self.messages.push(Message::text(series.clone(), self.time, text));
        }
    }

    /// Runs `read`, which may never return, on the thread of `guard`, and adds its messages to this round.
    ///
    /// `state` moves to that thread for the call. A call that exceeds `timeout` keeps the state, and leaves a
    /// default one in its place. Errors start with `device_name`.
    pub(crate) fn read_with_timeout<S: Default + Send + 'static>(
        &mut self,
        guard: &mut TimeoutGuard,
        timeout: Duration,
        device_name: &str,
        state: &mut S,
        read: impl FnOnce(&mut S, &mut Self) -> Result<(), CollectError> + Send + 'static,
    ) -> Result<(), CollectError> {
        let mut moved_state = std::mem::take(state);
        let mut device_round = Self { messages: Vec::new(), ..*self };
        let outcome = guard.call(device_name, timeout, move || {
            let result = read(&mut moved_state, &mut device_round);
            (result, moved_state, device_round)
        });
        let (result, moved_state, device_round) =
            outcome.map_err(|blocked| CollectError::about(device_name, blocked))?;

        *state = moved_state;
        self.messages.extend(device_round.messages);
        self.is_baseline |= device_round.is_baseline;
        result.map_err(|error| CollectError::about(device_name, error))
    }

    /// Returns the seconds from `previous_round` to this round, and stores this round's moment there.
    ///
    /// Returns `None` if no time has passed, or if there was no previous round. The latter makes this round a baseline.
    pub(crate) fn seconds_since(&mut self, previous_round: &mut Option<Instant>) -> Option<f64> {
        let Some(previous) = previous_round.replace(self.instant) else {
            self.is_baseline = true;
            return None;
        };
        let seconds = (self.instant - previous).as_secs_f64();
        (seconds > 0.0).then_some(seconds)
    }
}
