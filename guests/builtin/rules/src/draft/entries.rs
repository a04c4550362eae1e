//! The small sorted maps that hold a draft's tags, meta and fields.
//!
//! A draft is the working copy of a message that the rules change.

use std::borrow::Cow;

use ccrt_guest::{Edit, Label};

/// The number of labels that rules can add before the vector has to grow.
const SPARE_CAPACITY: usize = 4;

/// The tags, the meta or the fields of a draft, as a small map. It is sorted by key, as incoming messages are.
#[derive(Clone, PartialEq)]
pub(super) struct DraftEntries<'a, T>(Vec<(&'a str, T)>);

/// The tags or the meta of a draft.
pub(super) type DraftLabels<'a> = DraftEntries<'a, Cow<'a, str>>;

impl<'a, T> DraftEntries<'a, T> {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&'a str, &T)> {
        self.0.iter().map(|(key, value)| (*key, value))
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = (&'a str, T)> {
        self.0.into_iter()
    }

    pub(super) fn get(&self, wanted: &str) -> Option<&T> {
        let (_, value) = self.0.iter().find(|(key, _)| *key == wanted)?;
        Some(value)
    }

    pub(super) fn get_mut(&mut self, wanted: &str) -> Option<&mut T> {
        let (_, value) = self.0.iter_mut().find(|(key, _)| *key == wanted)?;
        Some(value)
    }

    /// Adds an entry in its sorted place, or replaces the entry with the same key.
    pub(super) fn insert(&mut self, key: &'a str, value: T) {
        match self.0.binary_search_by_key(&key, |(existing, _)| *existing) {
            Ok(index) => self.0[index] = (key, value),
            Err(index) => self.0.insert(index, (key, value)),
        }
    }

    pub(super) fn remove(&mut self, unwanted: &str) {
        self.0.retain(|(key, _)| *key != unwanted);
    }
}

/// Collects entries that are sorted already.
impl<'a, T> FromIterator<(&'a str, T)> for DraftEntries<'a, T> {
    fn from_iter<I: IntoIterator<Item = (&'a str, T)>>(entries: I) -> Self {
        Self(entries.into_iter().collect())
    }
}

impl<'a> DraftLabels<'a> {
    /// Borrows labels that are sorted already.
    pub(super) fn from_labels(labels: &'a [Label]) -> Self {
        let mut entries = Vec::with_capacity(labels.len() + SPARE_CAPACITY);
        entries.extend(labels.iter().map(|label| (&*label.key, Cow::Borrowed(&*label.value))));
        Self(entries)
    }

    pub(super) fn into_labels(self) -> Vec<Label> {
        self.0.into_iter().map(|(key, value)| Label::new(key, value)).collect()
    }

    /// Appends to `edits` the changes that turn the sorted labels `original` into these labels. `set` and
    /// `remove` make the edits, either for tags or for meta.
    pub(super) fn append_edits(
        &self,
        original: &[Label],
        set: fn(Label) -> Edit,
        remove: fn(String) -> Edit,
        edits: &mut Vec<Edit>,
    ) {
        let mut original = original.iter().peekable();
        for (key, value) in self.iter() {
            while let Some(removed) = original.next_if(|label| label.key.as_str() < key) {
                edits.push(remove(removed.key.clone()));
            }
            let previous = original.next_if(|label| label.key == key);
            if previous.is_none_or(|label| label.value != *value) {
                edits.push(set(Label::new(key, &**value)));
            }
        }
        for removed in original {
            edits.push(remove(removed.key.clone()));
        }
    }
}
