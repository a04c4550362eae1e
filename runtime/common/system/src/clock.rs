//! Reads the wall clock.

use std::time::SystemTime;

/// Returns the seconds since 1970.
pub fn now_in_seconds() -> i64 {
    now() / 1_000_000_000
}

/// Returns the nanoseconds since 1970, or 0 if the clock is set to an earlier time.
pub fn now() -> i64 {
    match SystemTime::UNIX_EPOCH.elapsed() {
        Ok(elapsed) => elapsed.as_nanos().try_into().unwrap_or(i64::MAX),
        Err(_) => 0,
    }
}
