//! The alerts that are firing, as the admin API lists them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// One alert that has fired for one series, and isn't resolved yet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FiringAlert {
    /// The `name` of its entry in the configuration key `alerts`.
    pub name: String,
    /// The labels that its events have.
    pub labels: BTreeMap<String, String>,
    /// The time at which it fired, in nanoseconds since 1970.
    pub since: i64,
    /// The value that made it fire. An alert on absence has none.
    pub value: Option<f64>,
}
