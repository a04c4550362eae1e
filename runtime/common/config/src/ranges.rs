//! Ranges of numbers as the kernel, Slurm and host lists write them, such as `0-3`.

use std::ops::RangeInclusive;
use std::str::FromStr;

/// Parses `FIRST-LAST` or a single number. Returns `None` for other text and for a falling range.
pub fn parse_range<T: FromStr + PartialOrd>(text: &str) -> Option<RangeInclusive<T>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let first = first.trim().parse().ok()?;
    let last = last.trim().parse().ok()?;
    if first > last {
        return None;
    }
    Some(first..=last)
}

#[cfg(test)]
mod tests {
    use super::parse_range;

    #[test]
    fn a_range_is_one_number_or_two_rising_ones() {
        assert_eq!(parse_range::<u8>("7"), Some(7..=7));
        assert_eq!(parse_range::<u8>(" 0 - 3"), Some(0..=3));
        for text in ["", "-", "3-", "-3", "3-1", "1-2-3", "0-256", "a"] {
            assert_eq!(parse_range::<u8>(text), None, "{text}");
        }
    }
}
