//! The state that one stage of the pipeline keeps for each series.

use crate::SeriesId;

/// A map from [`SeriesId`] to a state `T`, stored as arrays. Every series starts out with `T::default()`.
///
/// The map's owner must [`take`](Self::take) every id that the series table retires (frees), because ids are reused.
#[derive(Debug)]
pub struct SeriesMap<T> {
    /// The states, indexed by an id's kind and position.
    entries: [Vec<T>; 2],
}

impl<T> Default for SeriesMap<T> {
    fn default() -> Self {
        Self { entries: Default::default() }
    }
}

impl<T: Default> SeriesMap<T> {
    /// Returns the entry for `id`. `None` means that the map hasn't grown that far, so it stands for the default.
    #[inline]
    pub fn get(&self, id: SeriesId) -> Option<&T> {
        self.entries[id.kind()].get(id.position())
    }

    /// Returns the entry for `id`, and grows the map if necessary.
    #[inline]
    pub fn entry(&mut self, id: SeriesId) -> &mut T {
        if id.position() >= self.entries[id.kind()].len() {
            self.grow_to_hold(id);
        }
        &mut self.entries[id.kind()][id.position()]
    }

    /// Resets the entry for `id` to the default, and returns its previous value.
    pub fn take(&mut self, id: SeriesId) -> T {
        match self.entries[id.kind()].get_mut(id.position()) {
            Some(entry) => std::mem::take(entry),
            None => T::default(),
        }
    }

    /// Returns all entries, including the default ones of ids that aren't in use.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.entries.iter_mut().flatten()
    }

    #[inline(never)]
    fn grow_to_hold(&mut self, id: SeriesId) {
        self.entries[id.kind()].resize_with(id.position() + 1, T::default);
    }
}
