//! Writes the lines by and about one guest to the operator's log, at a limited rate.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ccrt_system::lock;

use crate::TestEnvironment;
use crate::bindings::log::Level;
use crate::secrets::SecretFilter;

/// The length at which text from a guest is cut.
const MAX_LINE_CHARS: usize = 2000;

/// The number of lines that a guest may write at once. After that it may write one in each [`REFILL_INTERVAL`].
const BURST_LINES: u32 = 50;
const REFILL_INTERVAL: Duration = Duration::from_secs(6);

/// A token bucket that limits the rate of log lines, so that one guest can't flood the operator's log.
struct LogRateLimiter {
    /// The number of lines that may be written at once.
    tokens: u32,
    /// The time up to which tokens have been added.
    refilled_until: Instant,
    /// The number of lines that were left out since the last one that was written.
    left_out: u64,
}

impl LogRateLimiter {
    fn new(now: Instant) -> Self {
        Self { tokens: BURST_LINES, refilled_until: now, left_out: 0 }
    }

    /// Asks to write a line. Returns the number of lines that were left out before it, or `None` to leave it out too.
    fn admit_line(&mut self, now: Instant) -> Option<u64> {
        let new_tokens = now.duration_since(self.refilled_until).div_duration_f64(REFILL_INTERVAL) as u32;
        self.refilled_until += REFILL_INTERVAL * new_tokens;
        self.tokens = self.tokens.saturating_add(new_tokens).min(BURST_LINES);

        if self.tokens == 0 {
            self.left_out += 1;
            return None;
        }
        self.tokens -= 1;
        Some(std::mem::take(&mut self.left_out))
    }
}

/// The author of a line in a guest's log. Each has a rate limit of its own, so that a chatty guest can't hide its
/// faults.
#[derive(Clone, Copy)]
enum GuestLogAuthor {
    Guest,
    Host,
}

/// The data that the clones of a [`GuestLog`] share.
struct GuestLogState {
    module_name: String,
    /// The test environment that gets all lines in place of the operator's log. It is `None` in production.
    test_environment: Option<Arc<TestEnvironment>>,
    secrets: SecretFilter,
    guest_limiter: LogRateLimiter,
    host_limiter: LogRateLimiter,
}

/// The log of one guest. It outlives the guest's instances, so that a restart doesn't reset the rate limits.
#[derive(Clone)]
pub(crate) struct GuestLog {
    state: Arc<Mutex<GuestLogState>>,
}

impl GuestLog {
    pub(crate) fn new(module_name: &str, test_environment: Option<Arc<TestEnvironment>>) -> Self {
        let now = Instant::now();
        let state = GuestLogState {
            module_name: module_name.to_owned(),
            test_environment,
            secrets: SecretFilter::default(),
            guest_limiter: LogRateLimiter::new(now),
            host_limiter: LogRateLimiter::new(now),
        };
        Self { state: Arc::new(Mutex::new(state)) }
    }

    /// Sets the secrets that the present instance has been given.
    pub(crate) fn hide(&self, secrets: SecretFilter) {
        lock(&self.state).secrets = secrets;
    }

    /// Returns text from the guest as [`printable`] does, and without the guest's secrets.
    pub(crate) fn make_safe(&self, text: &str) -> String {
        printable(&lock(&self.state).secrets.apply(text))
    }

    /// Writes a line that comes from the guest.
    pub(crate) fn write_from_guest(&self, level: Level, text: &str) {
        self.write(GuestLogAuthor::Guest, level, |secrets| printable(&secrets.apply(text)));
    }

    /// Writes a line of the host's about the guest. The line may quote the guest.
    pub(crate) fn write_from_host(&self, level: Level, text: std::fmt::Arguments<'_>) {
        self.write(GuestLogAuthor::Host, level, |secrets| printable(&secrets.apply(&text.to_string())));
    }

    /// Writes the names of the functions that were running at a trap, as one entry at the level `debug`.
    pub(crate) fn write_backtrace(&self, functions: &[String]) {
        self.write(GuestLogAuthor::Host, Level::Debug, |_| format_backtrace(functions));
    }

    /// Writes a line if the log level and the rate limit allow it. Only then is `make_text` called.
    fn write(&self, author: GuestLogAuthor, level: Level, make_text: impl FnOnce(&SecretFilter) -> String) {
        let mut state = lock(&self.state);
        // A debug line that nobody would see doesn't count against the rate limit.
        if level == Level::Debug && state.test_environment.is_none() && !tracing::enabled!(tracing::Level::DEBUG) {
            return;
        }

        let limiter = match author {
            GuestLogAuthor::Guest => &mut state.guest_limiter,
            GuestLogAuthor::Host => &mut state.host_limiter,
        };
        let line = match limiter.admit_line(Instant::now()) {
            None => return,
            Some(0) => make_text(&state.secrets),
            Some(left_out) => format!("{} ({left_out} earlier lines left out)", make_text(&state.secrets)),
        };

        if let Some(test_environment) = &state.test_environment {
            test_environment.append_to_log(line);
            return;
        }
        let name = &state.module_name;
        match level {
            Level::Debug => tracing::debug!("module {name}: {line}"),
            Level::Info => tracing::info!("module {name}: {line}"),
            Level::Warn => tracing::warn!("module {name}: {line}"),
            Level::Error => tracing::error!("module {name}: {line}"),
        }
    }
}

fn format_backtrace(functions: &[String]) -> String {
    let mut text = "backtrace:".to_owned();
    for function in functions {
        text.push_str("\n    at ");
        text.push_str(&printable(function));
    }
    text
}

/// Cuts text from a guest and replaces its control characters, so that it can't forge log lines or steer a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars().take(MAX_LINE_CHARS).map(|character| if character.is_control() { ' ' } else { character }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_burst_one_line_passes_in_each_interval_and_tells_how_many_were_left_out() {
        let start = Instant::now();
        let mut limiter = LogRateLimiter::new(start);
        for _ in 0..50 {
            assert_eq!(limiter.admit_line(start), Some(0));
        }
        assert_eq!(limiter.admit_line(start), None);
        assert_eq!(limiter.admit_line(start + Duration::from_millis(5999)), None);
        assert_eq!(limiter.admit_line(start + Duration::from_secs(6)), Some(2));
        assert_eq!(limiter.admit_line(start + Duration::from_secs(11)), None);
        assert_eq!(limiter.admit_line(start + Duration::from_secs(12)), Some(1));
    }
}
