//! The wall clock.

use std::time::SystemTime;

/// Seconds since 1970.
pub fn now_in_seconds() -> i64 {
    now() / 1_000_000_000
}

/// Nanoseconds since 1970.
pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos().try_into().unwrap_or(i64::MAX))
}
