//! Recognises a known numeric series by the raw bytes that its line starts with, so that the line needs no parsing.
//!
//! Senders write their series in the same order every time. So the cache remembers which series followed which,
//! and first compares a line with the key of the series that it expects. Only if that fails does it hash the key.
//!
//! A *numeric* series has one field, which isn't text. Its *key* is its line up to the value, as in `cpu,host=a
//! value=`.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::text_cache::SeriesTextCache;
use crate::table::{HashedSeriesId, widen_hash};
use crate::{SeriesId, ValueType};

/// The facts that the cache keeps for each series, to check a line's value and to predict the next line.
#[derive(Debug)]
struct LineKeyDetails {
    /// The type of the series' only field. The key doesn't tell it, because the type shows in the value.
    value_type: ValueType,
    /// The series that followed this one last time. This is only a hint, so the id may be stale.
    successor: SeriesId,
}

impl Default for LineKeyDetails {
    fn default() -> Self {
        Self { value_type: ValueType::Text, successor: SeriesId::default() }
    }
}

/// The result of a hit in the [`LineKeyCache`]: what the reader needs to go straight to the line's value.
pub(super) struct LineKeyMatch {
    pub(super) series: SeriesId,
    /// The type that the line's value must have for the line to belong to `series`.
    pub(super) value_type: ValueType,
    /// The length of the key in bytes, which is where the line's value starts.
    pub(super) key_length: usize,
}

/// A cache that maps the keys of lines to numeric series. A key ends with the `=` of the only field.
///
/// The cache holds at most one key for each series, and one series for each key.
#[derive(Debug, Default)]
pub(super) struct LineKeyCache {
    keys: SeriesTextCache<LineKeyDetails>,
    /// The series, found by the hash of their keys.
    index: HashTable<HashedSeriesId>,
    hasher: RandomState,
    /// The series that was found or inserted last.
    previous: SeriesId,
    /// The successor of `previous`, which the next line probably belongs to.
    expected: SeriesId,
}

impl LineKeyCache {
    /// Returns the series whose key `input` starts with, or `None` if the key isn't in the cache.
    #[inline]
    pub(super) fn find(&mut self, input: &[u8]) -> Option<LineKeyMatch> {
        self.try_series(self.expected, input).or_else(|| self.find_by_hash(input))
    }

    /// Remembers that `key` stands for `series`, and that this series followed the previous one.
    pub(super) fn insert(&mut self, key: &[u8], series: SeriesId, value_type: ValueType) {
        if !self.is_key_of(series, key) {
            self.remove(series);
            // The key may have stood for a series with another type of value.
            if let Some(other) = self.series_of(key) {
                self.remove(other);
            }
            let hash = self.hash(key);
            let entry = HashedSeriesId { hash, id: series };
            self.index.insert_unique(widen_hash(hash), entry, |entry| widen_hash(entry.hash));
            self.keys.insert(series, key, LineKeyDetails { value_type, successor: series });
        }

        self.keys.details_mut(self.previous).successor = series;
        self.previous = series;
        self.expected = self.keys.details_mut(series).successor;
    }

    /// Forgets the key of `series`, if the cache has one.
    pub(super) fn remove(&mut self, series: SeriesId) {
        let Some((key, _)) = self.keys.get(series) else { return };
        let hash = self.hash(key);
        if let Ok(entry) = self.index.find_entry(widen_hash(hash), |entry| entry.id == series) {
            entry.remove();
        }
        self.keys.remove(series);
    }

    /// Returns a match if `input` starts with the key of `series`, and then expects that series' successor next.
    #[inline]
    fn try_series(&mut self, series: SeriesId, input: &[u8]) -> Option<LineKeyMatch> {
        let (key, details) = self.keys.get(series)?;
        if !input.starts_with(key) {
            return None;
        }
        let found = LineKeyMatch { series, value_type: details.value_type, key_length: key.len() };
        self.previous = series;
        self.expected = details.successor;
        Some(found)
    }

    /// Looks up the start of `input`, up to the first `=` after the first space, and records the series that it finds
    /// as the successor of the previous one.
    fn find_by_hash(&mut self, input: &[u8]) -> Option<LineKeyMatch> {
        // Both searches stop at the end of the line too. The bytes up to there match no key.
        let space = memchr::memchr3(b' ', b'\n', b'\r', input)?;
        let equals = space + memchr::memchr3(b'=', b'\n', b'\r', &input[space..])?;
        let series = self.series_of(&input[..=equals])?;
        self.keys.details_mut(self.previous).successor = series;
        self.try_series(series, input)
    }

    fn series_of(&self, key: &[u8]) -> Option<SeriesId> {
        let hash = self.hash(key);
        let entry = self.index.find(widen_hash(hash), |entry| entry.hash == hash && self.is_key_of(entry.id, key))?;
        Some(entry.id)
    }

    #[inline]
    fn is_key_of(&self, series: SeriesId, key: &[u8]) -> bool {
        self.keys.get(series).is_some_and(|(cached, _)| cached == key)
    }

    fn hash(&self, key: &[u8]) -> u32 {
        self.hasher.hash_one(key) as u32
    }
}
