//! Holds the rows of a table in a few large buffers.
//!
//! A table is replaced as a whole when one row changes. With a string for each cell, allocating and freeing those would
//! be most of that cost, and a part of it would fall on the threads that handle messages.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::BuildHasher;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

/// A list of rows, each of which is a list of texts.
#[derive(Clone, Default)]
pub(crate) struct RowList {
    text: String,
    /// The end of each cell in `text`.
    cell_ends: Vec<usize>,
    /// The end of each row in `cell_ends`.
    row_ends: Vec<usize>,
}

impl RowList {
    pub(crate) fn len(&self) -> usize {
        self.row_ends.len()
    }

    pub(crate) fn push<'a>(&mut self, cells: impl IntoIterator<Item = &'a str>) {
        for cell in cells {
            self.text.push_str(cell);
            self.cell_ends.push(self.text.len());
        }
        self.row_ends.push(self.cell_ends.len());
    }

    pub(crate) fn row(&self, index: usize) -> RowCells<'_> {
        let first_cell = start_of(&self.row_ends, index);
        let ends = &self.cell_ends[first_cell..self.row_ends[index]];
        RowCells { text: &self.text, start: start_of(&self.cell_ends, first_cell), ends }
    }
}

/// Returns the start of the item `index`, in a list of adjacent items with these `ends`.
fn start_of(ends: &[usize], index: usize) -> usize {
    if index == 0 { 0 } else { ends[index - 1] }
}

/// The texts of one row, in the order of the table's columns.
#[derive(Clone, Copy)]
pub struct RowCells<'a> {
    text: &'a str,
    /// The start of the first cell in `text`.
    start: usize,
    /// The end of each cell in `text`.
    ends: &'a [usize],
}

impl<'a> RowCells<'a> {
    /// Returns the text in the column at `position`. It is empty if the row has no value there.
    pub fn cell(self, position: usize) -> &'a str {
        let Some(&end) = self.ends.get(position) else { return "" };
        let start = if position == 0 { self.start } else { self.ends[position - 1] };
        &self.text[start..end]
    }

    /// Returns the text in each column.
    pub fn iter(self) -> impl Iterator<Item = &'a str> {
        (0..self.ends.len()).map(move |position| self.cell(position))
    }

    /// Returns the first cell, and the others.
    fn split_key(self) -> (&'a str, Self) {
        (self.cell(0), Self { text: self.text, start: self.ends[0], ends: &self.ends[1..] })
    }
}

impl PartialEq for RowCells<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl fmt::Debug for RowCells<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.iter()).finish()
    }
}

/// Rows by their keys. Two maps are equal if they have the same rows, in any order.
#[derive(Clone, Default)]
pub struct RowMap {
    /// The rows, each with its key as an additional first cell.
    list: RowList,
    /// The index of each row in `list`, by the hash of its key.
    indices: HashTable<usize>,
    hasher: foldhash::fast::RandomState,
}

impl RowMap {
    /// Makes a map with room in its index for `row_count` rows.
    pub fn with_capacity(row_count: usize) -> Self {
        Self { indices: HashTable::with_capacity(row_count), ..Self::default() }
    }

    /// Adds a row, unless there is one with this key. Returns true if it was added.
    pub fn insert<'a>(&mut self, key: &'a str, cells: impl IntoIterator<Item = &'a str>) -> bool {
        let Self { list, indices, hasher } = self;
        let key_of = |&index: &usize| list.row(index).cell(0);
        match indices.entry(hasher.hash_one(key), |index| key_of(index) == key, |index| hasher.hash_one(key_of(index)))
        {
            Entry::Occupied(_) => false,
            Entry::Vacant(entry) => {
                entry.insert(list.len());
                list.push(std::iter::once(key).chain(cells));
                true
            }
        }
    }

    /// Returns the row with this key.
    pub fn get(&self, key: &str) -> Option<RowCells<'_>> {
        let index = self.indices.find(self.hasher.hash_one(key), |&index| self.list.row(index).cell(0) == key)?;
        let (_, cells) = self.list.row(*index).split_key();
        Some(cells)
    }

    /// Returns true if there is a row with this key.
    pub fn contains_key(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// Returns each key with its row, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = (&str, RowCells<'_>)> {
        (0..self.len()).map(|index| self.list.row(index).split_key())
    }

    /// Returns the keys, in the order in which they were added.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.iter().map(|(key, _)| key)
    }

    /// Returns the number of rows.
    pub fn len(&self) -> usize {
        self.list.len()
    }

    /// Returns true if there is no row.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns a copy that is sorted by key, for printing and comparing.
    pub fn to_sorted(&self) -> BTreeMap<String, Vec<String>> {
        self.iter().map(|(key, cells)| (key.to_owned(), cells.iter().map(str::to_owned).collect())).collect()
    }
}

/// Of two rows with one key, the first counts.
impl FromIterator<(String, Vec<String>)> for RowMap {
    fn from_iter<I: IntoIterator<Item = (String, Vec<String>)>>(rows: I) -> Self {
        let mut map = Self::default();
        for (key, cells) in rows {
            map.insert(&key, cells.iter().map(String::as_str));
        }
        map
    }
}

impl PartialEq for RowMap {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|(key, cells)| other.get(key) == Some(cells))
    }
}

impl Eq for RowMap {}

impl fmt::Debug for RowMap {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_keep_their_empty_cells_and_the_first_of_two_counts() {
        let mut map = RowMap::default();
        let added =
            [map.insert("", []), map.insert("a", ["", "ü", ""]), map.insert("a", ["x"]), map.insert("b", ["1"])];
        assert_eq!(added, [true, true, false, true]);
        assert_eq!(format!("{map:?}"), r#"{"": [], "a": ["", "ü", ""], "b": ["1"]}"#);
        assert_eq!((map.get("b").map(|cells| cells.cell(5)), map.get("c")), (Some(""), None));
        assert_eq!(RowMap::from_iter(map.to_sorted().into_iter().rev()), map);
    }
}
