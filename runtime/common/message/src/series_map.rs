//! What one stage knows about each series.

use crate::SeriesId;

/// An array indexed by [`SeriesId`], in which a series starts out with `T::default()`.
///
/// Its owner must [`take`](Self::take) every id that the table retires, because ids are reused.
#[derive(Debug)]
pub struct SeriesMap<T>(Vec<T>);

impl<T> Default for SeriesMap<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Default> SeriesMap<T> {
    /// The entry for `id`, unless the map has never reached that far.
    #[inline]
    pub fn get(&self, id: SeriesId) -> Option<&T> {
        self.0.get(id.index())
    }

    /// The entry for `id`.
    #[inline]
    pub fn entry(&mut self, id: SeriesId) -> &mut T {
        if id.index() >= self.0.len() {
            self.grow(id);
        }
        &mut self.0[id.index()]
    }

    /// Resets the entry for `id` and returns what it held.
    pub fn take(&mut self, id: SeriesId) -> T {
        self.0.get_mut(id.index()).map(std::mem::take).unwrap_or_default()
    }

    /// All entries, used or not.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut()
    }

    #[cold]
    fn grow(&mut self, id: SeriesId) {
        self.0.resize_with(id.index() + 1, T::default);
    }
}
