//! Keeps a collector's state for each device, while devices come and go.
//!
//! A round is one call of a collector.

use std::collections::HashMap;

/// The map in which a collector keeps series and previous readings between rounds, for each disk, interface, sensor or
/// the like. The collector chooses the keys.
///
/// A device that misses a round is forgotten. Its counters then start afresh, so that its return causes no spike.
pub(crate) struct DeviceMap<T> {
    devices: HashMap<String, TrackedDevice<T>>,
}

/// One device's state in a [`DeviceMap`], with the mark that keeps it from being forgotten.
struct TrackedDevice<T> {
    state: T,
    /// True once the current round has marked the device as present.
    is_present: bool,
}

impl<T> Default for DeviceMap<T> {
    fn default() -> Self {
        Self { devices: HashMap::new() }
    }
}

impl<T> DeviceMap<T> {
    /// Marks a device as present in this round, and returns its state. `new_state` makes the state of a new device.
    ///
    /// Returns `None` if this round has marked the device already, so that no device is reported twice.
    pub(crate) fn mark_present(&mut self, key: &str, new_state: impl FnOnce() -> T) -> Option<&mut T> {
        if !self.devices.contains_key(key) {
            self.devices.insert(key.to_owned(), TrackedDevice { state: new_state(), is_present: false });
        }
        let device = self.devices.get_mut(key)?;
        if device.is_present {
            return None;
        }
        device.is_present = true;
        Some(&mut device.state)
    }

    /// Forgets the devices that this round didn't mark as present, and clears the marks of the others.
    pub(crate) fn end_round(&mut self) {
        self.devices.retain(|_, device| std::mem::take(&mut device.is_present));
    }
}
