//! Calls a processor's interface `timer`: its ticks, and its flush after the last message.
//!
//! A *guest* is a running WebAssembly module. A *tick* is the call that a guest gets at each multiple of its period.

use std::time::Duration;

use ccrt_message::Message;

use super::GuestProcessor;
use crate::bindings::log::Level;
use crate::fault::GuestFault;
use crate::results::import_results;
use crate::supervisor::GuestSupervisor;

const MIN_PERIOD_MS: u32 = 10;

/// The two calls in which a processor gives results without input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimerCall {
    /// The periodic call, which is made only if it is due.
    Tick,
    /// The call after the last message.
    Flush,
}

/// The times of a guest's ticks. All are in nanoseconds since 1970.
pub(super) struct TickSchedule {
    period: i64,
    next_tick: i64,
}

impl TickSchedule {
    pub(super) fn new(period_ms: u32, now: i64) -> Self {
        let mut schedule = Self { period: i64::from(period_ms.max(MIN_PERIOD_MS)) * 1_000_000, next_tick: 0 };
        schedule.advance(now);
        schedule
    }

    /// Returns the time from `now` until the next tick. After the clock has been set back, that tick is due at once.
    fn time_until_due(&self, now: i64) -> Duration {
        match self.next_tick.saturating_sub(now) {
            remaining if remaining > self.period => Duration::ZERO,
            remaining => Duration::from_nanos(remaining.try_into().unwrap_or(0)),
        }
    }

    /// Makes the first multiple of the period after `now` the next tick.
    fn advance(&mut self, now: i64) {
        self.next_tick = now.saturating_add(self.period - now.rem_euclid(self.period));
    }
}

impl GuestProcessor {
    /// Returns the time until a tick is due, or `None` if the guest wants none or has been flushed.
    #[inline]
    pub fn time_until_tick(&self) -> Option<Duration> {
        let schedule = self.ticks.as_ref().filter(|_| !self.is_flushed)?;
        Some(schedule.time_until_due(self.guest.settings.context.now()))
    }

    /// Returns true if the guest may hold results back, so that it must be flushed before it ends.
    pub fn needs_flush(&self) -> bool {
        self.guest.module.has_timer() && !self.is_flushed
    }

    /// Makes `call` if it is due, and returns the guest's results. A failure is logged and counted.
    pub fn call_timer(&mut self, call: TimerCall) -> Vec<Message> {
        let is_due = match call {
            TimerCall::Tick => self.time_until_tick() == Some(Duration::ZERO),
            TimerCall::Flush => self.needs_flush(),
        };
        if !is_due {
            return Vec::new();
        }

        self.follow_tables();
        let mut time = self.guest.settings.context.now();
        if let Some(schedule) = self.ticks.as_ref().filter(|_| call == TimerCall::Tick) {
            time -= time.rem_euclid(schedule.period);
        }
        let failed_before = self.guest.statistics.failed;
        let (messages, failure) = match call_guest(&mut self.guest, call, time) {
            Ok(outcome) => outcome,
            // The suspension was logged when it began.
            Err(GuestFault::Suspended) if call == TimerCall::Tick => (Vec::new(), None),
            Err(fault) => (Vec::new(), Some(fault.to_string())),
        };
        self.is_flushed = call == TimerCall::Flush;
        if let Some(schedule) = &mut self.ticks {
            schedule.advance(self.guest.settings.context.now());
        }

        if let Some(reason) = failure {
            let name = if call == TimerCall::Tick { "a tick" } else { "its flush" };
            self.guest.log(Level::Error, format_args!("{name} has failed: {reason}"));
            self.guest.statistics.failed += 1;
        }
        self.guest.statistics.failed_in_timer += self.guest.statistics.failed - failed_before;
        messages
    }
}

/// Returns the guest's results, and the failure that it reports with them.
fn call_guest(
    guest: &mut GuestSupervisor,
    call: TimerCall,
    time: i64,
) -> Result<(Vec<Message>, Option<String>), GuestFault> {
    guest.ensure_instance()?;
    let outcome = guest.call(
        |exports| &exports.timer,
        |timer, store| match call {
            TimerCall::Tick => timer.call_tick(store, time),
            TimerCall::Flush => timer.call_flush(store, time),
        },
    )?;
    Ok((import_results(guest, outcome.results)?, outcome.failure))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_follow_the_clock_in_both_directions() {
        let millisecond = 1_000_000;
        let mut schedule = TickSchedule::new(100, 1030 * millisecond);
        let waits = [1030, 1100, 5000, 999].map(|now| schedule.time_until_due(now * millisecond).as_millis());
        assert_eq!(waits, [70, 0, 0, 0]);
        schedule.advance(5000 * millisecond);
        assert_eq!(schedule.time_until_due(5000 * millisecond).as_millis(), 100);
    }
}
