//! The units in which line protocol gives timestamps.

use std::str::FromStr;

/// The unit of the timestamps in line protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum Precision {
    Seconds,
    Milliseconds,
    Microseconds,
    #[default]
    Nanoseconds,
}

impl Precision {
    /// Returns the unit's symbol, such as `ms`.
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Seconds => "s",
            Self::Milliseconds => "ms",
            Self::Microseconds => "us",
            Self::Nanoseconds => "ns",
        }
    }

    /// Returns the number of nanoseconds in one unit.
    pub(super) fn nanoseconds(self) -> i64 {
        match self {
            Self::Seconds => 1_000_000_000,
            Self::Milliseconds => 1_000_000,
            Self::Microseconds => 1_000,
            Self::Nanoseconds => 1,
        }
    }

    /// Returns the coarsest unit in which `timestamp` is a time before the year 2262, where nanoseconds
    /// overflow. The guess is right for every time from May 1970 on.
    pub(super) fn guess(timestamp: i64) -> Self {
        [Self::Seconds, Self::Milliseconds, Self::Microseconds]
            .into_iter()
            .find(|unit| timestamp.checked_mul(unit.nanoseconds()).is_some())
            .unwrap_or(Self::Nanoseconds)
    }
}

impl FromStr for Precision {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "s" => Ok(Self::Seconds),
            "ms" => Ok(Self::Milliseconds),
            "us" | "u" | "µs" => Ok(Self::Microseconds),
            "ns" | "n" => Ok(Self::Nanoseconds),
            _ => Err("expected s, ms, us or ns"),
        }
    }
}
