//! What a collector remembers about things that come and go.

use std::collections::HashMap;

/// State by name. A device that misses a round starts afresh, so that its return causes no spike.
pub(crate) struct Devices<T>(HashMap<String, (T, bool)>);

impl<T> Default for Devices<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> Devices<T> {
    /// Calls `visit` with the device's state, unless this round has had the device already.
    pub(crate) fn visit(&mut self, name: &str, make: impl FnOnce() -> T, visit: impl FnOnce(&mut T)) {
        let (state, seen) = match self.0.get_mut(name) {
            Some(known) => known,
            None => self.0.entry(name.to_owned()).or_insert((make(), false)),
        };
        if !std::mem::replace(seen, true) {
            visit(state);
        }
    }

    /// Forgets the devices that this round didn't visit.
    pub(crate) fn end_round(&mut self) {
        self.0.retain(|_, (_, seen)| std::mem::take(seen));
    }
}
