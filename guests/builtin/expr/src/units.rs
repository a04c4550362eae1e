//! Units and their prefixes, spelled as in cc-lib, ClusterCockpit's Go library.

use std::fmt;

use ccrt_guest::Scale;

/// The prefix of a metric's unit, such as `G` or `Ki`, from which conversion factors are computed. It stands for
/// `10^decimal_exponent * 2^binary_exponent`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnitPrefix {
    symbol: &'static str,
    decimal_exponent: i32,
    binary_exponent: i32,
}

const NO_PREFIX: UnitPrefix = UnitPrefix::decimal("", 0);
const MILLI: UnitPrefix = UnitPrefix::decimal("m", -3);
const MEGA: UnitPrefix = UnitPrefix::decimal("M", 6);

/// The symbols for the first eight powers of 1000 and of 1024.
const LARGE_PREFIXES: [(&str, &str); 8] =
    [("K", "Ki"), ("M", "Mi"), ("G", "Gi"), ("T", "Ti"), ("P", "Pi"), ("E", "Ei"), ("Z", "Zi"), ("Y", "Yi")];

impl UnitPrefix {
    const fn decimal(symbol: &'static str, decimal_exponent: i32) -> Self {
        Self { symbol, decimal_exponent, binary_exponent: 0 }
    }

    /// Parses a prefix, or returns `None` for an unknown one. Empty text is the factor 1.
    pub fn parse(text: &str) -> Option<Self> {
        match text {
            "" => Some(NO_PREFIX),
            "m" => Some(MILLI),
            "u" | "µ" | "μ" => Some(Self::decimal("u", -6)),
            "n" => Some(Self::decimal("n", -9)),
            _ => Self::parse_large(text),
        }
    }

    /// Parses a prefix from kilo upwards, in any case.
    fn parse_large(text: &str) -> Option<Self> {
        for (power, (decimal_symbol, binary_symbol)) in (1..).zip(LARGE_PREFIXES) {
            if text.eq_ignore_ascii_case(decimal_symbol) {
                return Some(Self::decimal(decimal_symbol, 3 * power));
            }
            if text.eq_ignore_ascii_case(binary_symbol) {
                return Some(Self { symbol: binary_symbol, decimal_exponent: 0, binary_exponent: 10 * power });
            }
        }
        None
    }
}

/// The prefixes that a base unit allows and what they mean, which parsing needs to tell `mB` (megabytes) from `ms`
/// (milliseconds).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PrefixRule {
    /// The unit takes no prefix.
    Forbidden,
    /// The unit counts whole things, so an `m` before it means mega.
    Counted,
    /// A decimal prefix above kilo must be in upper case, since `ps` is no multiple of a second.
    UpperCaseIfLarge,
    /// Every prefix has its usual meaning.
    Any,
}

impl PrefixRule {
    /// Returns what `prefix` means before a unit with this rule.
    fn interpret(self, prefix: UnitPrefix) -> UnitPrefix {
        if self == Self::Counted && prefix == MILLI { MEGA } else { prefix }
    }
}

/// A unit without a prefix, such as the byte or the watt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct BaseUnit {
    /// The spelling to which the unit is normalized.
    symbol: &'static str,
    prefix_rule: PrefixRule,
}

/// Each base unit's symbol, its rule for prefixes, and its spellings in lower case.
const BASE_UNITS: [(&str, PrefixRule, &[&str]); 14] = [
    ("B", PrefixRule::Counted, &["b", "byte", "bytes"]),
    ("Flops", PrefixRule::Counted, &["f", "flop", "flops"]),
    ("%", PrefixRule::Forbidden, &["%", "percent"]),
    ("degC", PrefixRule::Forbidden, &["degc", "°c"]),
    ("degF", PrefixRule::Forbidden, &["degf", "°f"]),
    ("RPM", PrefixRule::Any, &["rpm"]),
    ("Hz", PrefixRule::Any, &["hz", "hertz"]),
    ("s", PrefixRule::UpperCaseIfLarge, &["s", "sec", "secs", "second", "seconds"]),
    ("cyc", PrefixRule::Counted, &["cyc", "cycle", "cycles"]),
    ("W", PrefixRule::Any, &["w", "watt", "watts"]),
    ("J", PrefixRule::Any, &["j", "joule", "joules"]),
    ("requests", PrefixRule::Counted, &["req", "reqs", "request", "requests"]),
    ("packets", PrefixRule::Counted, &["pkt", "pkts", "packet", "packets"]),
    ("events", PrefixRule::Counted, &["event", "events"]),
];

impl BaseUnit {
    /// Parses one of a base unit's spellings, in any case.
    fn parse(text: &str) -> Option<Self> {
        // cc-lib reads this spelling as peta-"ERCENT", and leaves it alone.
        if text == "PERCENT" {
            return None;
        }
        for &(symbol, prefix_rule, spellings) in &BASE_UNITS {
            if spellings.iter().any(|spelling| spelling.eq_ignore_ascii_case(text)) {
                return Some(Self { symbol, prefix_rule });
            }
        }
        None
    }
}

/// The unit of a metric, such as `MB/s`, parsed so that values can be converted to another prefix. It is displayed in
/// its normalized spelling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixedUnit {
    prefix: UnitPrefix,
    base: BaseUnit,
    /// The symbol of the base unit after the slash, or `None` if there is no slash.
    denominator: Option<&'static str>,
}

impl PrefixedUnit {
    /// Parses a unit, or returns `None` if any part is unknown. Nothing is guessed from a first letter.
    pub fn parse(text: &str) -> Option<Self> {
        let (numerator, denominator) = match text.split_once('/') {
            Some((numerator, denominator)) => (numerator, Some(BaseUnit::parse(denominator)?.symbol)),
            None => (text, None),
        };
        // A prefix has at most two bytes, and the shortest one that fits counts.
        (0..=2).find_map(|prefix_length| {
            let (prefix, base) = numerator.split_at_checked(prefix_length)?;
            Self::from_parts(prefix, base, denominator)
        })
    }

    /// Returns the unit if the prefix and the base unit are both known, and may be combined.
    fn from_parts(prefix_text: &str, base_text: &str, denominator: Option<&'static str>) -> Option<Self> {
        let prefix = UnitPrefix::parse(prefix_text)?;
        let base = BaseUnit::parse(base_text)?;
        let is_allowed = match base.prefix_rule {
            PrefixRule::Forbidden => prefix == NO_PREFIX,
            PrefixRule::UpperCaseIfLarge => {
                let is_at_most_kilo = prefix.decimal_exponent <= 3;
                is_at_most_kilo || !prefix_text.chars().all(char::is_lowercase)
            }
            PrefixRule::Counted | PrefixRule::Any => true,
        };
        if !is_allowed {
            return None;
        }
        Some(Self { prefix: base.prefix_rule.interpret(prefix), base, denominator })
    }

    /// Returns the factor that converts a value in this unit to `other`. Returns `None` if the
    /// units are the same, or differ in more than their prefix.
    pub fn conversion_to(self, other: Self) -> Option<Scale> {
        let (converted, scale) = self.with_prefix(other.prefix)?;
        if converted == other && self != other { Some(scale) } else { None }
    }

    /// Returns the unit with another prefix, and the factor that converts a value to the new unit.
    /// Returns `None` for a unit that takes no prefix.
    pub fn with_prefix(self, prefix: UnitPrefix) -> Option<(Self, Scale)> {
        if self.base.prefix_rule == PrefixRule::Forbidden {
            return None;
        }
        let prefix = self.base.prefix_rule.interpret(prefix);
        let decimal = self.prefix.decimal_exponent - prefix.decimal_exponent;
        let binary = self.prefix.binary_exponent - prefix.binary_exponent;
        let scale = Scale { multiply: whole_factor(decimal, binary), divide: whole_factor(-decimal, -binary) };
        Some((Self { prefix, ..self }, scale))
    }
}

/// Returns `10^decimal_exponent * 2^binary_exponent`, with a negative exponent taken as 0. Both
/// sides of a [`Scale`] are thus whole numbers, so that integers scale exactly.
fn whole_factor(decimal_exponent: i32, binary_exponent: i32) -> f64 {
    10f64.powi(decimal_exponent.max(0)) * 2f64.powi(binary_exponent.max(0))
}

impl fmt::Display for PrefixedUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.prefix.symbol, self.base.symbol)?;
        if let Some(denominator) = self.denominator {
            write!(f, "/{denominator}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_spellings_are_normalized_and_others_refused() {
        for (text, expected) in
            [("kByte", "KB"), ("mB/sec", "MB/s"), ("GF/s", "GFlops/s"), ("pkts", "packets"), ("µs", "us")]
        {
            assert_eq!(PrefixedUnit::parse(text).unwrap().to_string(), expected);
        }
        for unknown in ["", "sectors", "bit", "kWh", "B/min", "ps", "k%", "é"] {
            assert_eq!(PrefixedUnit::parse(unknown), None, "{unknown}");
        }
    }

    #[test]
    fn a_new_prefix_means_what_it_will_be_read_as() {
        let (unit, scale) = PrefixedUnit::parse("kB").unwrap().with_prefix(UnitPrefix::parse("m").unwrap()).unwrap();
        assert_eq!((unit.to_string(), scale), ("MB".into(), Scale { multiply: 1.0, divide: 1e3 }));
    }

    #[test]
    fn factors_are_whole_numbers_so_that_integers_scale_exactly() {
        let (unit, scale) = PrefixedUnit::parse("KiB").unwrap().with_prefix(UnitPrefix::parse("M").unwrap()).unwrap();
        assert_eq!((unit.to_string(), scale), ("MB".into(), Scale { multiply: 1024.0, divide: 1e6 }));
    }
}
