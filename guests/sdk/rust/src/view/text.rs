//! Holds the text of a series in two allocations, so that many series fit in a guest's memory.

use std::hash::{DefaultHasher, Hasher};

use crate::Label;

/// The character between two parts. The host's labels have no control characters.
const SEPARATOR: char = '\n';

/// The name, tags, meta and field keys of a series.
#[derive(Debug)]
pub(super) struct SeriesText {
    /// The parts, each followed by [`SEPARATOR`]: the name, each tag's key and value, an empty part, each meta entry's key
    /// and value, an empty part, and each field's key.
    text: Box<str>,
    /// The offset in `text` of each part's separator.
    ends: Box<[u32]>,
    tag_count: u32,
    meta_count: u32,
    /// The length of the name, which most guests read. Having it here saves a look at `ends`.
    name_length: u32,
    /// The hash of `text`.
    hash: u64,
}

impl SeriesText {
    pub(super) fn new<'a>(
        name: &'a str,
        tags: &'a [Label],
        meta: &'a [Label],
        field_keys: impl Iterator<Item = &'a str>,
    ) -> Self {
        let mut parts = Vec::with_capacity(2 * (tags.len() + meta.len()) + 4);
        parts.push(name);
        for labels in [tags, meta] {
            for label in labels {
                parts.extend([label.key.as_str(), label.value.as_str()]);
            }
            parts.push("");
        }
        parts.extend(field_keys);

        let mut text = String::with_capacity(parts.iter().map(|part| part.len() + 1).sum());
        let mut ends = Vec::with_capacity(parts.len());
        for part in parts {
            text.push_str(part);
            ends.push(text.len() as u32);
            text.push(SEPARATOR);
        }
        let mut hasher = DefaultHasher::new();
        hasher.write(text.as_bytes());
        Self {
            hash: hasher.finish(),
            text: text.into(),
            ends: ends.into(),
            tag_count: tags.len() as u32,
            meta_count: meta.len() as u32,
            name_length: name.len() as u32,
        }
    }

    #[inline]
    pub(super) fn name(&self) -> &str {
        &self.text[..self.name_length as usize]
    }

    pub(super) fn tags(&self) -> impl Iterator<Item = (&str, &str)> {
        self.labels(1, self.tag_count as usize)
    }

    pub(super) fn meta(&self) -> impl Iterator<Item = (&str, &str)> {
        self.labels(2 * self.tag_count as usize + 2, self.meta_count as usize)
    }

    /// Returns the key of the last field, which is the only one of a numeric series.
    pub(super) fn last_field_key(&self) -> &str {
        self.part(self.ends.len() - 1)
    }

    /// Returns a text that differs between series, unless only their fields' types do.
    #[inline]
    pub(super) fn key(&self) -> &str {
        &self.text
    }

    #[inline]
    pub(super) fn key_hash(&self) -> u64 {
        self.hash
    }

    /// Returns the number of bytes in the two allocations.
    pub(super) fn heap_bytes(&self) -> usize {
        self.text.len() + size_of_val(&*self.ends)
    }

    /// Returns `count` keys and values, which begin at the part `first_part`.
    fn labels(&self, first_part: usize, count: usize) -> impl Iterator<Item = (&str, &str)> {
        (0..count).map(move |index| (self.part(first_part + 2 * index), self.part(first_part + 2 * index + 1)))
    }

    /// Returns any part but the first.
    #[inline]
    fn part(&self, index: usize) -> &str {
        &self.text[self.ends[index - 1] as usize + 1..self.ends[index] as usize]
    }
}
