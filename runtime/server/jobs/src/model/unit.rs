//! Units and peak rates, in their current form and in the shorter forms of older files.
//!
//! The files are `cluster.json` and those of archived jobs.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The unit of a metric, such as `GB/s` with the prefix `G` and the base `B/s`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(from = "StoredUnit")]
pub struct MetricUnit {
    /// The unit without its prefix, which is empty for a plain number.
    pub base: String,
    /// The decimal prefix, which may be empty.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub prefix: String,
}

impl MetricUnit {
    /// Returns the unit with this prefix and base.
    pub fn new(prefix: &str, base: &str) -> Self {
        Self { base: base.into(), prefix: prefix.into() }
    }

    /// Returns the factor that the prefix stands for, such as 1e9 for `G`. An unknown prefix stands for 1.
    pub fn factor(&self) -> f64 {
        if self.prefix == "m" {
            return 1e-3;
        }
        let index = ["K", "M", "G", "T", "P", "E"].iter().position(|prefix| self.prefix.eq_ignore_ascii_case(prefix));
        index.map_or(1.0, |index| 1000_f64.powi(index as i32 + 1))
    }
}

impl fmt::Display for MetricUnit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{}", self.prefix, self.base)
    }
}

/// A unit in either of the forms that files have.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = r#"expected a unit such as {"base": "B/s", "prefix": "G"}"#)]
enum StoredUnit {
    /// The older form, as one text such as `GB/s`.
    Text(String),
    /// The current form, with the prefix apart.
    Parts {
        /// The unit without its prefix, such as `B/s`.
        #[serde(default)]
        #[schemars(with = "Option<String>")]
        base: String,
        /// The decimal prefix, such as `G`.
        #[serde(default)]
        prefix: Option<String>,
    },
}

impl From<StoredUnit> for MetricUnit {
    fn from(stored: StoredUnit) -> Self {
        match stored {
            StoredUnit::Parts { base, prefix } => Self { base, prefix: prefix.unwrap_or_default() },
            StoredUnit::Text(text) => match text.split_at_checked(1) {
                Some((prefix, base @ ("B" | "B/s" | "F" | "F/s" | "Hz" | "W" | "J"))) => Self::new(prefix, base),
                _ => Self::new("", &text),
            },
        }
    }
}

/// The highest rate of operations or bytes that a node can reach.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(from = "StoredPeakRate")]
pub struct PeakRate {
    /// The unit of `value`.
    pub unit: MetricUnit,
    /// The rate.
    pub value: f64,
}

impl PeakRate {
    /// Returns the rate in billions per second, whatever the prefix of its unit.
    pub fn in_billions(&self) -> f64 {
        self.value * self.unit.factor() / 1e9
    }
}

/// A peak rate in either of the forms that files have.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = r#"expected a rate such as {"unit": {"base": "F/s", "prefix": "G"}, "value": 432}"#)]
enum StoredPeakRate {
    /// The older form, as a bare number of billions per second.
    Number(f64),
    /// The current form, with a unit.
    Parts {
        /// The unit of `value`.
        unit: MetricUnit,
        /// The rate.
        value: f64,
    },
}

impl From<StoredPeakRate> for PeakRate {
    fn from(stored: StoredPeakRate) -> Self {
        match stored {
            StoredPeakRate::Number(value) => Self { unit: MetricUnit::new("G", ""), value },
            StoredPeakRate::Parts { unit, value } => Self { unit, value },
        }
    }
}
