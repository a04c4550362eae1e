//! Stores each distinct text once, under a small number. A series table has one pool for its series without their host
//! names, and one for the host names.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

/// The hasher of all pools. It is random, so that senders can't choose colliding texts, and it is shared, so that a text
/// has the same hash in every table of the process.
pub(super) static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// Repeats a 32-bit hash in both halves of a `u64`, because a [`HashTable`] uses both the highest and the lowest bits.
#[inline]
pub(crate) fn widen_hash(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

/// A value that a [`TextPool`] finds by its text.
pub(super) trait PooledText {
    fn text(&self) -> &str;
}

/// A value in a [`TextPool`], with the pool's bookkeeping.
#[derive(Debug)]
pub(super) struct TextPoolEntry<T> {
    pub(super) value: T,
    pub(super) hash: u32,
    /// The number of series with a host name that have this value as a part.
    pub(super) users: u32,
}

/// An element of a pool's index. It has the hash, so that the index can grow without reading the entries.
#[derive(Debug)]
struct HashedPosition {
    hash: u32,
    position: u32,
}

/// A set of values with distinct texts, in which each value has a position that lasts until the value is removed.
#[derive(Debug)]
pub(super) struct TextPool<T> {
    /// `None` means that the position is in `free_positions`.
    entries: Vec<Option<TextPoolEntry<T>>>,
    free_positions: Vec<u32>,
    index: HashTable<HashedPosition>,
}

impl<T> Default for TextPool<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), free_positions: Vec::new(), index: HashTable::new() }
    }
}

impl<T: PooledText> TextPool<T> {
    /// Returns the entry at `position`, or `None` if the position is free.
    #[inline]
    pub(super) fn get(&self, position: usize) -> Option<&TextPoolEntry<T>> {
        self.entries.get(position)?.as_ref()
    }

    pub(super) fn get_mut(&mut self, position: usize) -> Option<&mut TextPoolEntry<T>> {
        self.entries.get_mut(position)?.as_mut()
    }

    /// Returns the positions that are in use, each with its entry.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, &TextPoolEntry<T>)> {
        self.entries.iter().enumerate().filter_map(|(position, entry)| Some((position, entry.as_ref()?)))
    }

    /// Returns the position of the value with this text, and `true` if `make_value` had to make that value.
    pub(super) fn find_or_insert(&mut self, text: &str, make_value: impl FnOnce() -> T) -> (usize, bool) {
        let hash = HASHER.hash_one(text) as u32;
        let is_same = |element: &HashedPosition| {
            element.hash == hash && self.get(element.position as usize).is_some_and(|entry| entry.value.text() == text)
        };
        if let Some(element) = self.index.find(widen_hash(hash), is_same) {
            return (element.position as usize, false);
        }

        let position = match self.free_positions.pop() {
            Some(position) => position,
            None => {
                self.entries.push(None);
                self.entries.len() as u32 - 1
            }
        };
        self.entries[position as usize] = Some(TextPoolEntry { value: make_value(), hash, users: 0 });
        let element = HashedPosition { hash, position };
        self.index.insert_unique(widen_hash(hash), element, |element| widen_hash(element.hash));
        (position as usize, true)
    }

    /// Frees `position`, and returns the entry that was there.
    pub(super) fn remove(&mut self, position: usize) -> Option<TextPoolEntry<T>> {
        let entry = self.entries.get_mut(position)?.take()?;
        let found = self.index.find_entry(widen_hash(entry.hash), |element| element.position as usize == position);
        if let Ok(element) = found {
            element.remove();
        }
        self.free_positions.push(position as u32);
        Some(entry)
    }
}
