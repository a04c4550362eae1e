//! Tables, which map a key to a few columns of text, and change while guests read them.
//!
//! A *guest* is a running WebAssembly module. A table's source replaces all its rows at once, which makes a new
//! *version*. A guest keeps reading the version that it has until its owner looks for a newer one, between two calls. The
//! owner then learns which keys have changed, and asks the guest again about the series that have read them.

mod guest_tables;
mod readers;

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use ccrt_system::lock;
use ccrt_table_file::{RowCells, TableRows};

pub use self::guest_tables::GuestTables;
pub use self::readers::TableReaders;

/// A hash that stands for one row of one table, whether that row exists or not, or for a whole table.
///
/// Two rows with the same hash only make a guest decide once more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableReadKey(u64);

impl TableReadKey {
    /// Returns the hash of the row `key`, or of the whole table for `None`.
    fn new(table: &str, key: Option<&str>) -> Self {
        let mut hasher = DefaultHasher::new();
        (table, key).hash(&mut hasher);
        Self(hasher.finish())
    }
}

/// The rows that have been added, changed or removed since a guest last looked.
pub type TableChanges = HashSet<TableReadKey>;

/// The rows of a table between two changes.
struct TableVersion {
    /// The number of changes before this version.
    number: u64,
    rows: TableRows,
    /// The rows in which this version differs from the one before it.
    changed: Vec<TableReadKey>,
}

/// A table's health and size, for the operator.
pub struct TableStatus {
    /// The number of rows.
    pub rows: u64,
    /// The number of times that the rows have changed.
    pub changes: u64,
    /// The reason why the rows may be out of date. `None` means that their source works.
    pub failure: Option<String>,
}

/// A table that one source fills and any number of guests read. Clones share the same table.
#[derive(Clone)]
pub struct SharedTable(Arc<TableState>);

struct TableState {
    name: String,
    /// The number of `current`, which a reader checks for each batch without taking the lock.
    version_number: AtomicU64,
    current: Mutex<Arc<TableVersion>>,
    /// The lock by which two sources take turns, so that no reader waits while versions are compared.
    source_turn: Mutex<()>,
    failure: Mutex<Option<String>>,
}

impl SharedTable {
    /// Makes a table with these rows.
    pub fn new(name: &str, rows: TableRows) -> Self {
        Self(Arc::new(TableState {
            name: name.to_owned(),
            version_number: AtomicU64::new(0),
            current: Mutex::new(Arc::new(TableVersion { number: 0, rows, changed: Vec::new() })),
            source_turn: Mutex::default(),
            failure: Mutex::default(),
        }))
    }

    /// Makes a table without rows or columns.
    pub fn empty(name: &str) -> Self {
        Self::new(name, TableRows::default())
    }

    /// Returns the name by which guests ask for the table.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Replaces all rows, and ends any failure. Rows that equal the present ones make no new version.
    pub fn replace(&self, rows: TableRows) {
        let _turn = lock(&self.0.source_turn);
        self.set_failure(None);
        let previous = self.current();
        let changed = find_changes(self.name(), &previous.rows, &rows);
        if !changed.is_empty() {
            let number = previous.number + 1;
            *lock(&self.0.current) = Arc::new(TableVersion { number, rows, changed });
            self.0.version_number.store(number, Ordering::Release);
        }
    }

    /// Records why the rows may be out of date, or that they aren't.
    pub fn set_failure(&self, failure: Option<String>) {
        *lock(&self.0.failure) = failure;
    }

    /// Calls `read` with the present rows.
    pub fn with_rows<T>(&self, read: impl FnOnce(&TableRows) -> T) -> T {
        read(&self.current().rows)
    }

    /// Returns the table's health and size.
    pub fn status(&self) -> TableStatus {
        let current = self.current();
        let failure = lock(&self.0.failure).clone();
        TableStatus { rows: current.rows.rows.len() as u64, changes: current.number, failure }
    }

    fn current(&self) -> Arc<TableVersion> {
        lock(&self.0.current).clone()
    }

    #[inline]
    fn version_number(&self) -> u64 {
        self.0.version_number.load(Ordering::Acquire)
    }
}

/// Returns the rows in which `old` and `new` differ, followed by the whole table. It is empty if they are equal.
fn find_changes(table: &str, old: &TableRows, new: &TableRows) -> Vec<TableReadKey> {
    let has_same_columns = old.columns == new.columns;
    let mut changed = Vec::new();
    let mut remaining_rows = 0;
    for (key, new_cells) in new.rows.iter() {
        let old_cells = old.rows.get(key);
        remaining_rows += usize::from(old_cells.is_some());
        let is_same = match old_cells {
            Some(old_cells) if has_same_columns => old_cells == new_cells,
            Some(old_cells) => sorted_cells(old, old_cells) == sorted_cells(new, new_cells),
            None => false,
        };
        if !is_same {
            changed.push(TableReadKey::new(table, Some(key)));
        }
    }
    if remaining_rows < old.rows.len() {
        let removed = old.rows.keys().filter(|key| !new.rows.contains_key(key));
        changed.extend(removed.map(|key| TableReadKey::new(table, Some(key))));
    }
    if !changed.is_empty() || !has_same_columns {
        changed.push(TableReadKey::new(table, None));
    }
    changed
}

/// Returns each cell of a row that has a value, with its column's name.
fn filled_cells<'a>(table: &'a TableRows, cells: RowCells<'a>) -> impl Iterator<Item = (&'a str, &'a str)> {
    let named = table.columns.iter().zip(cells.iter());
    named.filter(|(_, text)| !text.is_empty()).map(|(column, text)| (column.as_str(), text))
}

fn sorted_cells<'a>(table: &'a TableRows, cells: RowCells<'a>) -> Vec<(&'a str, &'a str)> {
    let mut sorted: Vec<_> = filled_cells(table, cells).collect();
    sorted.sort_unstable();
    sorted
}
