//! Units, in today's form and as the plain text of older files.

use serde::{Deserialize, Serialize};

/// Such as `G` and `B/s`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "UnitForm")]
pub struct MetricUnit {
    /// Empty for a plain number.
    pub base: String,
    /// It may be empty.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub prefix: String,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = r#"expected a unit such as {"base": "B/s", "prefix": "G"}"#)]
enum UnitForm {
    Text(String),
    Parts {
        #[serde(default)]
        base: String,
        #[serde(default)]
        prefix: Option<String>,
    },
}

impl From<UnitForm> for MetricUnit {
    fn from(form: UnitForm) -> Self {
        match form {
            UnitForm::Parts { base, prefix } => Self { base, prefix: prefix.unwrap_or_default() },
            UnitForm::Text(text) => match text.split_at_checked(1) {
                Some((prefix, base @ ("B" | "B/s" | "F" | "F/s" | "Hz" | "W" | "J"))) => Self::new(prefix, base),
                _ => Self::new("", &text),
            },
        }
    }
}

impl MetricUnit {
    /// A unit.
    pub fn new(prefix: &str, base: &str) -> Self {
        Self { base: base.into(), prefix: prefix.into() }
    }

    /// What its prefix stands for.
    pub fn factor(&self) -> f64 {
        if self.prefix == "m" {
            return 1e-3;
        }
        let power = ["K", "M", "G", "T", "P", "E"].iter().position(|prefix| self.prefix.eq_ignore_ascii_case(prefix));
        power.map_or(1.0, |power| 1000_f64.powi(power as i32 + 1))
    }
}

impl std::fmt::Display for MetricUnit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.prefix, self.base)
    }
}

/// A peak rate of a node. Older files have a bare number, which counts billions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "QuantityForm")]
pub struct PeakRate {
    /// Its unit.
    pub unit: MetricUnit,
    /// How many of that.
    pub value: f64,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = r#"expected a rate such as {"unit": {"base": "F/s", "prefix": "G"}, "value": 432}"#)]
enum QuantityForm {
    Number(f64),
    Parts { unit: MetricUnit, value: f64 },
}

impl From<QuantityForm> for PeakRate {
    fn from(form: QuantityForm) -> Self {
        match form {
            QuantityForm::Number(value) => Self { unit: MetricUnit::new("G", ""), value },
            QuantityForm::Parts { unit, value } => Self { unit, value },
        }
    }
}

impl PeakRate {
    /// In billions.
    pub fn giga(&self) -> f64 {
        self.value * self.unit.factor() / 1e9
    }
}
