//! The checks that the collector `http` runs on a response. EDN is Clojure's counterpart of JSON.

use ccrt_guest::Problem;
use ccrt_guest::http::Response;
use ccrt_settings::{JsonSetting, SettingKeys};
use regex_lite::Regex;
use serde_json::Value;

use super::body;
use crate::settings::read_regex;

/// A condition that an HTTP response must meet to count as healthy, read from an entry of the configuration key
/// `response-checks`.
pub(super) enum ResponseCheck {
    /// The status code must be one of these numbers.
    Status { acceptable: Vec<Value> },
    /// The body must match this regular expression.
    Pattern(Regex),
    /// The value at `path` in a JSON or EDN body must be one of the acceptable ones.
    Data { path: Vec<String>, acceptable: Vec<Value> },
}

/// The result of one [`ResponseCheck`] on one response, from which the collector builds its report of the endpoint's
/// health.
pub(super) struct CheckVerdict {
    pub(super) passed: bool,
    /// The check's line in the event's description.
    pub(super) explanation: String,
}

impl ResponseCheck {
    pub(super) fn read(setting: &JsonSetting<'_>) -> Result<Self, Problem> {
        let mut keys = setting.keys()?;
        let types = ["status", "pattern", "data"].map(|name| (name, name));
        let check = match keys.required("type")?.choose("check", &types)? {
            "status" => {
                let mut acceptable = Vec::new();
                for status in read_acceptable_values(setting, &mut keys)? {
                    let code: u16 =
                        body::to_text(&status).parse().map_err(|_| setting.problem("a status is a number"))?;
                    acceptable.push(code.into());
                }
                Self::Status { acceptable }
            }
            "pattern" => Self::Pattern(read_regex(&keys.required("pattern")?)?),
            _ => {
                let path = body::read_path(&keys.required("key")?)?;
                Self::Data { path, acceptable: read_acceptable_values(setting, &mut keys)? }
            }
        };
        keys.warn_about_unknown();
        Ok(check)
    }

    /// Returns whether the check needs the parsed body.
    pub(super) fn needs_data(&self) -> bool {
        matches!(self, Self::Data { .. })
    }

    /// Checks a response. `data` is its parsed body, or `None` if the body isn't JSON or EDN.
    pub(super) fn apply(&self, response: &Response, data: Option<&Value>) -> CheckVerdict {
        match self {
            Self::Status { acceptable } => check_value("status", &response.status.into(), acceptable),
            Self::Pattern(pattern) => {
                let passed = pattern.is_match(&String::from_utf8_lossy(&response.body));
                let verb = if passed { "matches" } else { "does not match" };
                CheckVerdict { passed, explanation: format!("body {verb} {pattern}") }
            }
            Self::Data { path, acceptable } => match data {
                Some(data) => check_value(&format!("{}:", path.join(".")), body::look_up(data, path), acceptable),
                None => CheckVerdict { passed: false, explanation: "the body is neither JSON nor EDN".into() },
            },
        }
    }
}

/// Reads the keys `value` and `values` of `check`, which together must give at least one value.
fn read_acceptable_values(check: &JsonSetting<'_>, keys: &mut SettingKeys<'_>) -> Result<Vec<Value>, Problem> {
    let single = keys.get("value");
    let listed = keys.items("values")?;
    let values: Vec<_> = single.iter().chain(&listed).map(|value| value.json().clone()).collect();
    if values.is_empty() {
        return Err(check.problem("the key \"value\" or \"values\" is missing"));
    }
    Ok(values)
}

/// Checks that `found` is among the acceptable values. The explanation starts with `subject`.
fn check_value(subject: &str, found: &Value, acceptable: &[Value]) -> CheckVerdict {
    if acceptable.iter().any(|wanted| body::is_same(found, wanted)) {
        return CheckVerdict { passed: true, explanation: format!("{subject} {found}") };
    }
    let choices: Vec<_> = acceptable.iter().map(body::to_text).collect();
    let explanation = format!("{subject} {:.200} is not in {}", found.to_string(), choices.join("/"));
    CheckVerdict { passed: false, explanation }
}
