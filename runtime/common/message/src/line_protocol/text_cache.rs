//! Keeps a piece of text for each series, packed into one buffer in the order of first use.

use crate::{SeriesId, SeriesMap};

/// The buffer is compacted when its unused bytes exceed half of its length by this many.
const COMPACTION_SLACK_BYTES: usize = 1 << 16;

/// The position of one series' text in a [`SeriesTextCache`], with the caller's details.
#[derive(Debug, Default)]
struct SeriesTextEntry<T> {
    start: usize,
    /// The length of the text in bytes. Zero means that the series has no text.
    length: u32,
    details: T,
}

/// A cache of the text with which each series' lines begin in line protocol, so that the reader needn't parse that text
/// again and the writer needn't format it again. `T` is any further data that the owner keeps for each series.
///
/// Series tend to come in the same order every time. The one buffer is therefore read from front to back, which the
/// CPU's prefetcher follows.
#[derive(Debug, Default)]
pub(super) struct SeriesTextCache<T> {
    entries: SeriesMap<SeriesTextEntry<T>>,
    text: Vec<u8>,
    /// The number of bytes in `text` that belonged to removed entries.
    unused_bytes: usize,
}

impl<T: Default> SeriesTextCache<T> {
    /// Returns the text and the details of a series, or `None` if the series has no text.
    #[inline]
    pub(super) fn get(&self, id: SeriesId) -> Option<(&[u8], &T)> {
        let entry = self.entries.get(id)?;
        if entry.length == 0 {
            return None;
        }
        Some((&self.text[entry.start..][..entry.length as usize], &entry.details))
    }

    /// Loads both ends of a series' text into the CPU's cache.
    #[inline]
    pub(super) fn prefetch(&self, id: SeriesId) {
        if let Some(([first, .., last], _)) = self.get(id) {
            std::hint::black_box(first ^ last);
        }
    }

    /// Sets the details of a series, and its text, which consists of `pieces`.
    pub(super) fn insert(&mut self, id: SeriesId, pieces: &[&[u8]], details: T) {
        self.remove(id);
        if self.unused_bytes > self.text.len() / 2 + COMPACTION_SLACK_BYTES {
            self.compact();
        }
        let start = self.text.len();
        for piece in pieces {
            self.text.extend_from_slice(piece);
        }
        *self.entries.entry(id) = SeriesTextEntry { start, length: (self.text.len() - start) as u32, details };
    }

    /// Forgets a series. Its text stays in the buffer until the next compaction.
    pub(super) fn remove(&mut self, id: SeriesId) {
        self.unused_bytes += self.entries.take(id).length as usize;
    }

    /// Closes the gaps that removed entries have left in the buffer, and keeps the order of the others.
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
        self.unused_bytes = 0;
    }
}
