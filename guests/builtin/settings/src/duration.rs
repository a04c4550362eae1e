//! Reads durations as the agent does: in Go's notation, such as `1m30s`, or as a number of seconds.

use std::time::Duration;

use ccrt_guest::Problem;

use crate::JsonSetting;

/// The longest duration, which keeps sums of times in nanoseconds far from overflowing.
const MAX_DURATION: Duration = Duration::from_hours(10 * 365 * 24);

/// Each unit with its length in seconds.
const UNITS: [(&str, f64); 7] =
    [("ns", 1e-9), ("us", 1e-6), ("µs", 1e-6), ("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0)];

impl JsonSetting<'_> {
    /// Reads a duration, which may be zero.
    pub fn duration(&self) -> Result<Duration, Problem> {
        let seconds = match self.number() {
            Ok(seconds) => Some(seconds),
            Err(_) => self.json().as_str().and_then(parse_seconds),
        };
        match seconds.map(Duration::try_from_secs_f64) {
            Some(Ok(duration)) if duration <= MAX_DURATION => Ok(duration),
            _ => {
                Err(self
                    .expected("a duration such as \"30s\" or \"1h30m\", in no unit above h and of ten years at most"))
            }
        }
    }

    /// Reads a duration of at least a millisecond.
    pub fn positive_duration(&self) -> Result<Duration, Problem> {
        let duration = self.duration()?;
        if duration < Duration::from_millis(1) {
            return Err(self.expected("a duration of at least 1ms"));
        }
        Ok(duration)
    }
}

/// Returns the seconds of one or more numbers that each have a unit.
fn parse_seconds(text: &str) -> Option<f64> {
    let is_numeric = |character: char| character.is_ascii_digit() || character == '.';
    let mut rest = text.trim();
    let mut seconds = 0.0;
    loop {
        let (number, after_number) = rest.split_at(rest.find(|character| !is_numeric(character))?);
        let (unit, after_unit) = after_number.split_at(after_number.find(is_numeric).unwrap_or(after_number.len()));
        let (_, unit_seconds) = UNITS.iter().find(|(name, _)| *name == unit.trim())?;
        seconds += number.parse::<f64>().ok()? * unit_seconds;
        rest = after_unit;
        if rest.is_empty() {
            return Some(seconds);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::parse_seconds;

    #[test]
    fn every_number_needs_a_known_unit() {
        let parsed = ["1h30m", "1.5s", " 250ms ", "5 m", "", "5", "1m30", "-1s", "1d", "s"].map(parse_seconds);
        assert_eq!(parsed, [Some(5400.0), Some(1.5), Some(0.25), Some(300.0), None, None, None, None, None, None]);
    }
}
