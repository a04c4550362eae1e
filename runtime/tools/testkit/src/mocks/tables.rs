//! The tables that a test case gives a guest (a running WebAssembly module), and those that the guest publishes.

use std::collections::{BTreeMap, BTreeSet};

use ccrt_capabilities::{Grants, SharedTable};
use ccrt_config::Entries;
use ccrt_table_file::TableRows;

use super::raw::{MockText, RawMockRows};

/// The cells of a row that have a value, by their column.
type MockCells = BTreeMap<String, String>;

/// The rows of a table by their key. In a round's changes, `None` removes a row.
pub(crate) type MockRows = BTreeMap<String, Option<MockCells>>;

/// Converts rows from the case's file.
pub(crate) fn read_rows(Entries(rows): RawMockRows) -> MockRows {
    let read_cells = |Entries(cells): Entries<Option<MockText>>| {
        let filled = cells.into_iter().filter_map(|(column, text)| Some((column, text?.0)));
        filled.filter(|(_, text)| !text.is_empty()).collect()
    };
    rows.into_iter().map(|(key, cells)| (key, cells.map(read_cells))).collect()
}

/// The tables of one run of a guest.
pub(crate) struct MockTables(Vec<SharedTable>);

impl MockTables {
    /// Makes an empty table for each one that `grants` name.
    pub(crate) fn new(grants: &Grants) -> Self {
        let names: BTreeSet<_> = grants.tables.iter().chain(&grants.publish).map(|(name, _)| name).collect();
        Self(names.into_iter().map(|name| SharedTable::empty(name)).collect())
    }

    pub(crate) fn shared(&self) -> Vec<SharedTable> {
        self.0.clone()
    }

    /// Returns the present rows of the table `name`, which has none if it doesn't exist.
    pub(crate) fn rows(&self, name: &str) -> MockRows {
        let mut rows = MockRows::new();
        if let Some(table) = self.find(name) {
            table.with_rows(|table| {
                for (key, texts) in table.rows.to_sorted() {
                    let cells = table.columns.iter().cloned().zip(texts);
                    rows.insert(key, Some(cells.filter(|(_, text)| !text.is_empty()).collect()));
                }
            });
        }
        rows
    }

    /// Sets and removes the rows in `changes`, or empties the table `name` for `None`.
    pub(super) fn change(&self, name: &str, changes: Option<&MockRows>) {
        let Some(table) = self.find(name) else { return };
        let mut rows = MockRows::new();
        if let Some(changes) = changes {
            rows = self.rows(name);
            rows.extend(changes.clone());
        }

        let columns: BTreeSet<_> = rows.values().flatten().flat_map(MockCells::keys).cloned().collect();
        let mut arranged = TableRows { columns: columns.into_iter().collect(), ..TableRows::default() };
        for (key, cells) in rows {
            if let Some(cells) = cells {
                let texts = arranged.columns.iter().map(|column| cells.get(column).map_or("", String::as_str));
                arranged.rows.insert(&key, texts);
            }
        }
        table.replace(arranged);
    }

    fn find(&self, name: &str) -> Option<&SharedTable> {
        self.0.iter().find(|table| table.name() == name)
    }
}
