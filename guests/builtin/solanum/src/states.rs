//! States by threshold. Thresholds are inclusive.

use ccrt_guest::Problem;
use ccrt_settings::{Keys, Setting};

/// Sorted by threshold.
pub(crate) struct States(Vec<(String, f64)>);

impl States {
    pub(crate) fn read(keys: &mut Keys<'_>, key: &'static str) -> Result<Self, Problem> {
        let entries = keys.optional(key, Setting::entries)?.unwrap_or_default();
        let mut states = entries
            .iter()
            .map(|(state, threshold)| Ok((state.replace('_', "-"), threshold.number()?)))
            .collect::<Result<Vec<_>, _>>()?;
        states.sort_by(|a, b| a.1.total_cmp(&b.1));
        Ok(Self(states))
    }

    /// The state of the highest threshold that `metric` has reached, or `ok`.
    pub(crate) fn over(&self, metric: f64) -> &str {
        self.0.iter().rfind(|state| metric >= state.1).map_or("ok", |state| &state.0)
    }

    /// The state of the lowest threshold that `metric` has fallen to.
    pub(crate) fn under(&self, metric: f64) -> Option<&str> {
        self.0.iter().find(|state| metric <= state.1).map(|state| &*state.0)
    }
}
