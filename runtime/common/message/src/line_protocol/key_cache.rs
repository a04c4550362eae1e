//! Recognises a numeric series by the raw bytes that its line starts with, so that the line needs no parsing.
//!
//! Senders write their series in the same order every time. So the cache remembers which series followed which,
//! and first compares a line with the key of the series that it expects. Only if that fails does it hash the key.
//!
//! A *numeric* series has one field, which isn't text. Its *key* is its line up to the value, as in `cpu,host=a
//! value=`. Its *template* is the same series without its host name.
//!
//! Most keys are stored once for all hosts: under the template's id, and with a gap for the host name. Such a key also
//! recognises the first line from a new host. A key is stored whole if its series has no host name, if that name has
//! escapes, or if its sender writes the template in another way than the first sender did.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use memchr::memmem::Finder;

use super::HOST_TAG_START;
use super::numbers::leading_number;
use super::text_cache::SeriesTextCache;
use crate::table::{SeriesHostName, widen_hash};
use crate::{SeriesId, SeriesMap, SeriesTable, ValueType};

static HOST_TAG_FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(HOST_TAG_START));

/// The facts that the cache keeps beside the text of a key.
#[derive(Debug)]
struct LineKeyDetails {
    /// The type of the series' only field. The key doesn't tell it, because the type shows in the value.
    value_type: ValueType,
    /// The length of [`LineKey::before_host`].
    host_offset: u32,
}

impl Default for LineKeyDetails {
    fn default() -> Self {
        Self { value_type: ValueType::Text, host_offset: 0 }
    }
}

/// The text of a key, on both sides of its gap for a host name. A whole key has nothing after the gap.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LineKey<'a> {
    before_host: &'a [u8],
    after_host: &'a [u8],
}

impl<'a> LineKey<'a> {
    fn whole(text: &'a [u8]) -> Self {
        Self { before_host: text, after_host: b"" }
    }

    /// Cuts the host name out of `text`, and returns the rest and the name. Returns `None` unless `text` has a host name
    /// without escapes.
    fn cut_host(text: &'a [u8]) -> Option<(Self, &'a str)> {
        let (before_host, rest) = text.split_at(HOST_TAG_FINDER.find(text)? + HOST_TAG_START.len());
        let (host, after_host) = rest.split_at(rest.iter().position(|&byte| !SeriesHostName::is_plain_byte(byte))?);
        if host.is_empty() || !matches!(after_host, [b',' | b' ', ..]) {
            return None;
        }
        Some((Self { before_host, after_host }, str::from_utf8(host).ok()?))
    }

    #[inline]
    fn is_whole(self) -> bool {
        self.after_host.is_empty()
    }
}

/// An element of the cache's index. It has the hash of a key, so that the index can grow without reading the keys.
#[derive(Debug)]
struct HashedLineKey {
    hash: u32,
    /// The series or template under whose id the key is stored.
    owner: SeriesId,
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
/// The cache holds at most one key for each id, and one id for each key.
#[derive(Debug, Default)]
pub(super) struct LineKeyCache {
    keys: SeriesTextCache<LineKeyDetails>,
    index: HashTable<HashedLineKey>,
    hasher: RandomState,
    /// For each series, the series that followed it last time. This is only a hint, so the id may be stale.
    successors: SeriesMap<SeriesId>,
    /// The series that was found or inserted last.
    previous: SeriesId,
}

impl LineKeyCache {
    /// Returns the series whose key `input` starts with, or `None` if the key isn't in the cache. A known template on
    /// a new host is added to `table`.
    #[inline]
    pub(super) fn find(&mut self, input: &[u8], table: &mut SeriesTable) -> Option<LineKeyMatch> {
        if let Some(&expected) = self.successors.get(self.previous)
            && let Some(found) = self.match_series(expected, input, table)
        {
            self.previous = expected;
            return Some(found);
        }
        let found = self.find_by_hash(input, table)?;
        self.record_next(found.series);
        Some(found)
    }

    /// Remembers that the parser has read `text` as the key of `series`, and that this series followed the previous one.
    pub(super) fn insert(&mut self, text: &[u8], series: SeriesId, value_type: ValueType, table: &SeriesTable) {
        if self.match_series(series, text, table).is_none() {
            match self.key_for_all_hosts(text, series, table) {
                Some(key) => self.store(table.template(series), key, value_type),
                None => self.store(series, LineKey::whole(text), value_type),
            }
        }
        self.record_next(series);
    }

    /// Forgets the key that is stored under `owner`, if there is one.
    pub(super) fn remove(&mut self, owner: SeriesId) {
        let Some((key, _)) = self.get(owner) else { return };
        if let Ok(element) = self.index.find_entry(widen_hash(self.hash(key)), |element| element.owner == owner) {
            element.remove();
        }
        self.keys.remove(owner);
    }

    fn record_next(&mut self, series: SeriesId) {
        *self.successors.entry(self.previous) = series;
        self.previous = series;
    }

    /// Returns the key that is stored under `owner`, and the type of its series' value.
    #[inline]
    fn get(&self, owner: SeriesId) -> Option<(LineKey<'_>, ValueType)> {
        let (text, details) = self.keys.get(owner)?;
        let (before_host, after_host) = text.split_at_checked(details.host_offset as usize)?;
        Some((LineKey { before_host, after_host }, details.value_type))
    }

    /// Returns a match if `input` starts with the key of `series`, which may be a stale id.
    #[inline]
    fn match_series(&self, series: SeriesId, input: &[u8], table: &SeriesTable) -> Option<LineKeyMatch> {
        if let Some((key, value_type)) = self.get(series)
            && key.is_whole()
            && input.starts_with(key.before_host)
        {
            return Some(LineKeyMatch { series, value_type, key_length: key.before_host.len() });
        }

        let (template, host) = table.parts(series)?;
        let (key, value_type) = self.get(template)?;
        if key.is_whole() || !host.is_plain {
            return None;
        }
        let rest = input.strip_prefix(key.before_host)?;
        let rest = rest.strip_prefix(host.text.as_bytes())?;
        let rest = rest.strip_prefix(key.after_host)?;
        Some(LineKeyMatch { series, value_type, key_length: input.len() - rest.len() })
    }

    /// Looks up the start of `input`, up to the first `=` after the first space.
    #[inline(never)]
    fn find_by_hash(&self, input: &[u8], table: &mut SeriesTable) -> Option<LineKeyMatch> {
        // Both searches stop at the end of the line too. The bytes up to there match no key.
        let space = memchr::memchr3(b' ', b'\n', b'\r', input)?;
        let key_length = space + memchr::memchr3(b'=', b'\n', b'\r', &input[space..])? + 1;
        let (text, value_text) = input.split_at(key_length);
        if let Some((series, value_type)) = self.owner_of(LineKey::whole(text)) {
            return Some(LineKeyMatch { series, value_type, key_length });
        }

        let (key, host) = LineKey::cut_host(text)?;
        let (template, value_type) = self.owner_of(key)?;
        // A value of another type belongs to another template, so the table mustn't get this series.
        let (number, _) = leading_number(value_text)?;
        if number.value_type() != value_type {
            return None;
        }
        Some(LineKeyMatch { series: table.intern_on_host(template, host), value_type, key_length })
    }

    /// Returns the key `text` of `series` with a gap for the host name, if the template can be given that key.
    fn key_for_all_hosts<'a>(&self, text: &'a [u8], series: SeriesId, table: &SeriesTable) -> Option<LineKey<'a>> {
        let (key, host) = LineKey::cut_host(text)?;
        // If the tag's start occurs twice, the first may be escaped text, or a tag that the second overrides.
        let is_the_host_tag = table.host(series) == Some(host) && HOST_TAG_FINDER.find(key.after_host).is_none();
        let is_free = self.get(table.template(series)).is_none() && self.owner_of(key).is_none();
        if is_the_host_tag && is_free { Some(key) } else { None }
    }

    /// Stores `key` under `owner`, in place of the owner's key and of the key's owner.
    fn store(&mut self, owner: SeriesId, key: LineKey<'_>, value_type: ValueType) {
        self.remove(owner);
        // The key may have stood for a series with another type of value.
        if let Some((other, _)) = self.owner_of(key) {
            self.remove(other);
        }
        let hash = self.hash(key);
        self.index.insert_unique(widen_hash(hash), HashedLineKey { hash, owner }, |element| widen_hash(element.hash));
        let details = LineKeyDetails { value_type, host_offset: key.before_host.len() as u32 };
        self.keys.insert(owner, &[key.before_host, key.after_host], details);
    }

    /// Returns the id under which `key` is stored, and the type of its series' value.
    fn owner_of(&self, key: LineKey<'_>) -> Option<(SeriesId, ValueType)> {
        let hash = self.hash(key);
        for element in self.index.iter_hash(widen_hash(hash)) {
            if element.hash == hash
                && let Some((stored, value_type)) = self.get(element.owner)
                && stored == key
            {
                return Some((element.owner, value_type));
            }
        }
        None
    }

    fn hash(&self, key: LineKey<'_>) -> u32 {
        self.hasher.hash_one(key) as u32
    }
}
