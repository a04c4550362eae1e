//! Remembers which rows each decision of a guest (a running WebAssembly module) has read.

use std::collections::HashMap;
use std::hash::Hash;

use super::{TableChanges, TableReadKey};

/// The rows that each reader depends on. A reader is whatever `R` identifies, such as one series' plan.
pub struct TableReaders<R>(HashMap<R, Box<[TableReadKey]>>);

impl<R> Default for TableReaders<R> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<R: Hash + Eq> TableReaders<R> {
    /// Records that `reader` depends on the rows in `reads`, if there are any.
    pub fn insert(&mut self, reader: R, reads: Vec<TableReadKey>) {
        if !reads.is_empty() {
            self.0.insert(reader, reads.into());
        }
    }

    /// Forgets `reader`, and returns true if it has depended on a row.
    #[inline]
    pub fn remove(&mut self, reader: &R) -> bool {
        !self.0.is_empty() && self.0.remove(reader).is_some()
    }

    /// Forgets and returns the readers that depend on a row in `changes`.
    pub fn take_outdated(&mut self, changes: &TableChanges) -> Vec<R> {
        let outdated = self.0.extract_if(|_, reads| reads.iter().any(|read| changes.contains(read)));
        outdated.map(|(reader, _)| reader).collect()
    }
}
