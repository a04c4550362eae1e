//! Units and their prefixes, spelled as cc-lib spells them.

use std::fmt;

use ccrt_guest::Scale;

/// The factor `10^decimal * 2^binary`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    symbol: &'static str,
    decimal: i32,
    binary: i32,
}

const NONE: Prefix = Prefix { symbol: "", decimal: 0, binary: 0 };
const MEGA: Prefix = Prefix { symbol: "M", decimal: 6, binary: 0 };
const LARGE: [(&str, &str); 8] =
    [("K", "Ki"), ("M", "Mi"), ("G", "Gi"), ("T", "Ti"), ("P", "Pi"), ("E", "Ei"), ("Z", "Zi"), ("Y", "Yi")];

impl Prefix {
    /// A prefix such as `G` or `Ki`, or none for empty text.
    pub fn parse(text: &str) -> Option<Self> {
        let decimal = |symbol, decimal| Some(Self { symbol, decimal, binary: 0 });
        match text {
            "" => Some(NONE),
            "m" => decimal("m", -3),
            "u" | "µ" | "μ" => decimal("u", -6),
            "n" => decimal("n", -9),
            _ => (1..).zip(LARGE).find_map(|(step, (plain, binary))| match text {
                _ if text.eq_ignore_ascii_case(plain) => decimal(plain, 3 * step),
                _ if text.eq_ignore_ascii_case(binary) => Some(Self { symbol: binary, decimal: 0, binary: 10 * step }),
                _ => None,
            }),
        }
    }
}

/// Which prefixes a measure takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Takes {
    None,
    /// It is counted, so an `m` before it means mega.
    Large,
    /// `ps` is no multiple of a second.
    Small,
    Any,
}

impl Takes {
    fn meaning_of(self, prefix: Prefix) -> Prefix {
        if self == Self::Large && prefix.decimal == -3 { MEGA } else { prefix }
    }
}

/// Each measure's symbol, its prefixes, and its spellings in lower case.
const MEASURES: [(&str, Takes, &[&str]); 14] = [
    ("B", Takes::Large, &["b", "byte", "bytes"]),
    ("Flops", Takes::Large, &["f", "flop", "flops"]),
    ("%", Takes::None, &["%", "percent"]),
    ("degC", Takes::None, &["degc", "°c"]),
    ("degF", Takes::None, &["degf", "°f"]),
    ("RPM", Takes::Any, &["rpm"]),
    ("Hz", Takes::Any, &["hz", "hertz"]),
    ("s", Takes::Small, &["s", "sec", "secs", "second", "seconds"]),
    ("cyc", Takes::Large, &["cyc", "cycle", "cycles"]),
    ("W", Takes::Any, &["w", "watt", "watts"]),
    ("J", Takes::Any, &["j", "joule", "joules"]),
    ("requests", Takes::Large, &["req", "reqs", "request", "requests"]),
    ("packets", Takes::Large, &["pkt", "pkts", "packet", "packets"]),
    ("events", Takes::Large, &["event", "events"]),
];

/// A measure with its prefix, and perhaps per another measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unit {
    prefix: Prefix,
    symbol: &'static str,
    takes: Takes,
    per: Option<&'static str>,
}

fn measure(text: &str) -> Option<(&'static str, Takes)> {
    // cc-lib reads this one as peta-"ERCENT", and leaves it alone.
    let spells = |spelling: &&str| spelling.eq_ignore_ascii_case(text) && text != "PERCENT";
    MEASURES.iter().find(|measure| measure.2.iter().any(spells)).map(|measure| (measure.0, measure.1))
}

impl Unit {
    /// A unit that we know in full. Nothing is guessed from a first letter.
    pub fn parse(text: &str) -> Option<Self> {
        let (above, per) = match text.split_once('/') {
            Some((above, below)) => (above, Some(measure(below)?.0)),
            None => (text, None),
        };
        (0..=2).find_map(|length| {
            let (written, rest) = above.split_at_checked(length)?;
            let prefix = Prefix::parse(written)?;
            let (symbol, takes) = measure(rest)?;
            let prefix = match takes {
                Takes::None if prefix != NONE => return None,
                Takes::Small if prefix.decimal > 3 && written.chars().all(char::is_lowercase) => return None,
                _ => takes.meaning_of(prefix),
            };
            Some(Self { prefix, symbol, takes, per })
        })
    }

    /// What turns a value in this unit into one in `other`, if they differ in prefix alone.
    pub fn conversion_to(self, other: Self) -> Option<Scale> {
        self.with_prefix(other.prefix).filter(|changed| changed.0 == other && self != other).map(|changed| changed.1)
    }

    /// The unit with another prefix, and what that does to a value.
    pub fn with_prefix(self, prefix: Prefix) -> Option<(Self, Scale)> {
        let prefix = self.takes.meaning_of(prefix);
        let decimal = self.prefix.decimal - prefix.decimal;
        let binary = self.prefix.binary - prefix.binary;
        let factor = |decimal: i32, binary: i32| 10f64.powi(decimal.max(0)) * 2f64.powi(binary.max(0));
        let scale = Scale { multiply: factor(decimal, binary), divide: factor(-decimal, -binary) };
        (self.takes != Takes::None).then_some((Self { prefix, ..self }, scale))
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.prefix.symbol, self.symbol)?;
        self.per.map_or(Ok(()), |per| write!(f, "/{per}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings() {
        for (text, expected) in
            [("kByte", "KB"), ("mB/sec", "MB/s"), ("GF/s", "GFlops/s"), ("pkts", "packets"), ("µs", "us")]
        {
            assert_eq!(Unit::parse(text).unwrap().to_string(), expected);
        }
        for unknown in ["", "sectors", "bit", "kWh", "B/min", "ps", "k%", "é"] {
            assert_eq!(Unit::parse(unknown), None, "{unknown}");
        }
    }

    #[test]
    fn a_new_prefix_means_what_it_will_be_read_as() {
        let (unit, scale) = Unit::parse("kB").unwrap().with_prefix(Prefix::parse("m").unwrap()).unwrap();
        assert_eq!((unit.to_string(), scale), ("MB".into(), Scale { multiply: 1.0, divide: 1e3 }));
    }

    #[test]
    fn factors_are_whole_numbers_so_that_integers_scale_exactly() {
        let (unit, scale) = Unit::parse("KiB").unwrap().with_prefix(Prefix::parse("M").unwrap()).unwrap();
        assert_eq!((unit.to_string(), scale), ("MB".into(), Scale { multiply: 1024.0, divide: 1e6 }));
    }
}
