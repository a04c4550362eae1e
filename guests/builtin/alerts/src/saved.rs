//! Keeps alerts in the guest's state, which outlasts a reload and a restart.
//!
//! Format 1 is JSON under the key `alerts.1`: an object by the rule's name, of objects by the alert's identity.

use std::collections::BTreeMap;

use ccrt_guest::{log, state};

use crate::alert::WatchedAlert;

const STATE_KEY: &str = "alerts.1";

/// Alerts by the name of their rule, and then by their identity.
pub(crate) type AlertsByRule<Text, Alert> = BTreeMap<Text, BTreeMap<Text, Alert>>;

/// Returns the saved alerts.
pub(crate) fn load() -> AlertsByRule<String, WatchedAlert> {
    let Some(json) = state::get(STATE_KEY) else { return AlertsByRule::new() };
    serde_json::from_slice(&json).unwrap_or_else(|error| {
        log::write(log::Level::Error, &format!("the saved alerts can't be read, so they may fire again: {error}"));
        AlertsByRule::new()
    })
}

/// Replaces the saved alerts.
pub(crate) fn save(alerts: &AlertsByRule<&str, &WatchedAlert>) {
    if alerts.is_empty() {
        state::remove(STATE_KEY);
        return;
    }
    let json = serde_json::to_vec(alerts).map_err(|error| error.to_string());
    if let Err(reason) = json.and_then(|json| state::set(STATE_KEY, &json)) {
        log::count("failed_saves", 1);
        log::write(log::Level::Error, &format!("the alerts can't be saved, so a restart may repeat some: {reason}"));
    }
}
