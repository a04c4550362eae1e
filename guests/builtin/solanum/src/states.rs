//! Chooses an event's state, such as `warning`, by comparing its metric with thresholds.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event.

use ccrt_guest::Problem;
use ccrt_settings::SettingKeys;

/// The table that gives a measured value its state, read from a configuration key such as `usage-states`. It is sorted
/// from the lowest threshold to the highest.
pub(crate) struct StateThresholds(Vec<StateThreshold>);

/// A state such as `warning`, and the measured value at which that state begins.
struct StateThreshold {
    state: String,
    threshold: f64,
}

impl StateThresholds {
    /// Reads the object under `key`, which maps states to thresholds and is empty by default.
    pub(crate) fn read(keys: &mut SettingKeys<'_>, key: &'static str) -> Result<Self, Problem> {
        let mut states = Vec::new();
        for (state, threshold) in keys.entries(key)? {
            states.push(StateThreshold { state: state.replace('_', "-"), threshold: threshold.number()? });
        }
        states.sort_by(|a, b| a.threshold.total_cmp(&b.threshold));
        Ok(Self(states))
    }

    /// Returns the state of the highest threshold that `metric` is at or above, or else `ok`.
    pub(crate) fn state_at_or_above(&self, metric: f64) -> &str {
        match self.0.iter().rfind(|entry| metric >= entry.threshold) {
            Some(entry) => &entry.state,
            None => "ok",
        }
    }

    /// Returns the state of the lowest threshold that `metric` is at or below, if there is one.
    pub(crate) fn state_at_or_below(&self, metric: f64) -> Option<&str> {
        let entry = self.0.iter().find(|entry| metric <= entry.threshold)?;
        Some(&entry.state)
    }
}
