//! Recognises a known numeric series by the raw bytes that its line starts with.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::text_cache::TextCache;
use crate::table::widen;
use crate::{SeriesId, ValueType};

#[derive(Debug)]
struct Known {
    value_type: ValueType,
    /// The series that followed this one last time. Only a hint.
    successor: SeriesId,
}

impl Default for Known {
    fn default() -> Self {
        Self { value_type: ValueType::Text, successor: SeriesId::default() }
    }
}

/// A recognised line.
pub(super) struct Hit {
    pub(super) series: SeriesId,
    pub(super) value_type: ValueType,
    pub(super) key_length: usize,
}

/// Maps keys to series. A key is a line up to and including the `=` of its only field.
#[derive(Debug, Default)]
pub(super) struct KeyCache {
    keys: TextCache<Known>,
    index: HashTable<(u32, SeriesId)>,
    hasher: RandomState,
    previous: SeriesId,
    expected: SeriesId,
}

impl KeyCache {
    /// The series whose key `input` starts with. Tries the previous series' successor first.
    #[inline]
    pub(super) fn find(&mut self, input: &[u8]) -> Option<Hit> {
        self.try_series(self.expected, input).or_else(|| self.look_up(input))
    }

    /// Remembers that `key` means `series`.
    pub(super) fn insert(&mut self, key: &[u8], series: SeriesId, value_type: ValueType) {
        if self.keys.get(series).is_none_or(|(known, _)| known != key) {
            self.remove(series);
            // The key may have stood for a series with another type of value.
            if let Some(other) = self.series_of(key) {
                self.remove(other);
            }
            let hash = self.hash(key);
            self.index.insert_unique(widen(hash), (hash, series), |entry| widen(entry.0));
            self.keys.insert(series, key, Known { value_type, successor: series });
        }
        self.keys.extra_mut(self.previous).successor = series;
        self.previous = series;
        self.expected = self.keys.extra_mut(series).successor;
    }

    pub(super) fn remove(&mut self, series: SeriesId) {
        let Some((key, _)) = self.keys.get(series) else { return };
        if let Ok(entry) = self.index.find_entry(widen(self.hash(key)), |entry| entry.1 == series) {
            entry.remove();
        }
        self.keys.remove(series);
    }

    #[inline]
    fn try_series(&mut self, series: SeriesId, input: &[u8]) -> Option<Hit> {
        let (key, known) = self.keys.get(series).filter(|(key, _)| input.starts_with(key))?;
        let hit = Hit { series, value_type: known.value_type, key_length: key.len() };
        self.previous = series;
        self.expected = known.successor;
        Some(hit)
    }

    fn look_up(&mut self, input: &[u8]) -> Option<Hit> {
        let space = memchr::memchr3(b' ', b'\n', b'\r', input)?;
        let equals = space + memchr::memchr3(b'=', b'\n', b'\r', &input[space..])?;
        let series = self.series_of(&input[..=equals])?;
        self.keys.extra_mut(self.previous).successor = series;
        self.try_series(series, input)
    }

    fn series_of(&self, key: &[u8]) -> Option<SeriesId> {
        let hash = self.hash(key);
        let same =
            |&(other, id): &(u32, SeriesId)| other == hash && self.keys.get(id).is_some_and(|known| known.0 == key);
        self.index.find(widen(hash), same).map(|entry| entry.1)
    }

    fn hash(&self, key: &[u8]) -> u32 {
        self.hasher.hash_one(key) as u32
    }
}
