//! Keeps alerts and their unsent events in the guest's state, which outlasts a reload and a restart.
//!
//! Format 1 is JSON. The key `alerts.1` has an object by the rule's name, of objects by the alert's identity. The key
//! `events.1` has a list of the events that may not have been sent.

use std::collections::BTreeMap;

use ccrt_guest::{log, state};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::alert::WatchedAlert;
use crate::event::AlertEvent;

const ALERTS_KEY: &str = "alerts.1";
const EVENTS_KEY: &str = "events.1";

/// Alerts by the name of their rule, and then by their identity.
pub(crate) type AlertsByRule<Text, Alert> = BTreeMap<Text, BTreeMap<Text, Alert>>;

/// Returns the saved alerts and events.
pub(crate) fn load() -> (AlertsByRule<String, WatchedAlert>, Vec<AlertEvent>) {
    (load_key(ALERTS_KEY), load_key(EVENTS_KEY))
}

/// Replaces the saved alerts and events, and asks the host to write them to disk.
pub(crate) fn save(alerts: &AlertsByRule<&str, &WatchedAlert>, events: &[AlertEvent]) {
    state::remove(EVENTS_KEY);
    if alerts.is_empty() {
        state::remove(ALERTS_KEY);
    } else {
        save_key(ALERTS_KEY, alerts);
    }
    if !events.is_empty() {
        save_key(EVENTS_KEY, &events);
    }
    state::save_soon();
}

fn load_key<T: DeserializeOwned + Default>(key: &str) -> T {
    let Some(json) = state::get(key) else { return T::default() };
    serde_json::from_slice(&json).unwrap_or_else(|error| {
        log::write(log::Level::Error, &format!("the saved alerts can't be read, so they may fire again: {error}"));
        T::default()
    })
}

fn save_key(key: &str, value: &impl Serialize) {
    let json = serde_json::to_vec(value).map_err(|error| error.to_string());
    if let Err(reason) = json.and_then(|json| state::set(key, &json)) {
        log::count("failed_saves", 1);
        log::write(log::Level::Error, &format!("the alerts can't be saved, so a restart may repeat some: {reason}"));
    }
}
