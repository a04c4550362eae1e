//! A piece of text for each series, packed together in the order of first use.

use crate::{SeriesId, SeriesMap};

#[derive(Debug, Default)]
struct Entry<T> {
    start: usize,
    /// Zero when there is no text.
    length: u32,
    extra: T,
}

/// Text and a `T` for each series. Series tend to come in the same order every time, so one
/// buffer is read front to back, which the processor's prefetcher follows.
#[derive(Debug, Default)]
pub(super) struct TextCache<T> {
    entries: SeriesMap<Entry<T>>,
    text: Vec<u8>,
    garbage: usize,
}

impl<T: Default> TextCache<T> {
    #[inline]
    pub(super) fn get(&self, id: SeriesId) -> Option<(&[u8], &T)> {
        let entry = self.entries.get(id).filter(|entry| entry.length > 0)?;
        Some((&self.text[entry.start..][..entry.length as usize], &entry.extra))
    }

    /// Brings both ends of a series' text into the processor's cache.
    #[inline]
    pub(super) fn prefetch(&self, id: SeriesId) {
        if let Some(([first, .., last], _)) = self.get(id) {
            std::hint::black_box(first ^ last);
        }
    }

    pub(super) fn extra_mut(&mut self, id: SeriesId) -> &mut T {
        &mut self.entries.entry(id).extra
    }

    pub(super) fn insert(&mut self, id: SeriesId, text: &[u8], extra: T) {
        self.remove(id);
        if self.garbage > self.text.len() / 2 + (1 << 16) {
            self.compact();
        }
        *self.entries.entry(id) = Entry { start: self.text.len(), length: text.len() as u32, extra };
        self.text.extend_from_slice(text);
    }

    pub(super) fn remove(&mut self, id: SeriesId) {
        self.garbage += self.entries.take(id).length as usize;
    }

    fn compact(&mut self) {
        let mut live: Vec<_> = self.entries.values_mut().filter(|entry| entry.length > 0).collect();
        live.sort_unstable_by_key(|entry| entry.start);
        let mut end = 0;
        for entry in live {
            self.text.copy_within(entry.start..entry.start + entry.length as usize, end);
            entry.start = end;
            end += entry.length as usize;
        }
        self.text.truncate(end);
        self.garbage = 0;
    }
}
