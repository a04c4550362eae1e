//! The wall clock.

use std::time::SystemTime;

/// Nanoseconds since 1970.
pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos().try_into().unwrap_or(i64::MAX))
}
