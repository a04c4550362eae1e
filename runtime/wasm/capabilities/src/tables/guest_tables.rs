//! Checks a guest's calls on tables against its grants, and records the rows that it reads.
//!
//! A *guest* is a running WebAssembly module. Its *grants* are the operator's list of what it may reach outside the
//! sandbox. A *version* is the rows of a table between two changes.

use std::sync::Arc;

use ccrt_table_file::{MAX_TABLE_CELLS, MAX_TABLE_COLUMNS, MAX_TABLE_ROWS, RowMap, TableRows};

use super::{SharedTable, TableChanges, TableReadKey, TableVersion, filled_cells, find_changes};
use crate::{CapabilityError, Grants};

/// The most rows that are recorded for one decision. Beyond that, it depends on each whole table that it reads.
const MAX_RECORDED_READS: usize = 64;

/// A table that the guest may read, with the version that it sees.
struct ReadableTable {
    table: SharedTable,
    version: Arc<TableVersion>,
}

/// One guest's only way to read and to publish tables.
pub struct GuestTables {
    readable: Vec<ReadableTable>,
    publishable: Vec<SharedTable>,
    /// The rows that have been read since [`record_reads`](Self::record_reads). `None` means that none are recorded.
    reads: Option<Vec<TableReadKey>>,
}

impl GuestTables {
    /// Returns a guest's access to those of `tables` that `grants` name.
    pub fn new(tables: &[SharedTable], grants: &Grants) -> Self {
        let mut readable = Vec::new();
        let mut publishable = Vec::new();
        for table in tables {
            if grants.tables.iter().any(|(name, _)| name == table.name()) {
                readable.push(ReadableTable { table: table.clone(), version: table.current() });
            }
            if grants.publish.iter().any(|(name, _)| name == table.name()) {
                publishable.push(table.clone());
            }
        }
        Self { readable, publishable, reads: None }
    }

    /// Makes the guest publish to tables that nobody reads.
    pub fn discard_published_rows(&mut self) {
        for table in &mut self.publishable {
            *table = SharedTable::empty(table.name());
        }
    }

    /// Returns true if the guest may read any table.
    #[inline]
    pub fn can_read(&self) -> bool {
        !self.readable.is_empty()
    }

    /// Lets the guest see the newest version of each table, and returns what has changed for it, if anything.
    #[inline]
    pub fn refresh(&mut self) -> Option<TableChanges> {
        let mut changes = None::<TableChanges>;
        for ReadableTable { table, version } in &mut self.readable {
            if table.version_number() <= version.number {
                continue;
            }
            let newest = table.current();
            let changes = changes.get_or_insert_default();
            if newest.number == version.number + 1 {
                changes.extend(&newest.changed);
            } else {
                changes.extend(find_changes(table.name(), &version.rows, &newest.rows));
            }
            *version = newest;
        }
        changes
    }

    /// Begins to record the rows that the guest reads.
    pub fn record_reads(&mut self) {
        self.reads = Some(Vec::new());
    }

    /// Ends the recording, and returns the rows that were read.
    pub fn take_reads(&mut self) -> Vec<TableReadKey> {
        self.reads.take().unwrap_or_default()
    }

    /// Returns the names of the tables that the guest may read.
    pub fn names(&self) -> Vec<String> {
        self.readable.iter().map(|readable| readable.table.name().to_owned()).collect()
    }

    /// Returns each column that has a value in the row `key`, with that value. `None` means that there is no such row.
    pub fn get(&mut self, table: &str, key: &str) -> Result<Option<Vec<(&str, &str)>>, CapabilityError> {
        let rows = self.read(table, Some(key))?;
        Ok(rows.rows.get(key).map(|cells| filled_cells(rows, cells).collect()))
    }

    /// Returns the sorted keys of `table`, unless they take more than `max_bytes`.
    pub fn keys(&mut self, table: &str, max_bytes: usize) -> Result<Vec<String>, CapabilityError> {
        let rows = &self.read(table, None)?.rows;
        if rows.keys().map(|key| key.len() + size_of::<String>()).sum::<usize>() > max_bytes {
            return Err(CapabilityError::too_large(max_bytes).with_subject(format_args!("the table {table}")));
        }
        let mut keys: Vec<_> = rows.keys().map(str::to_owned).collect();
        keys.sort_unstable();
        Ok(keys)
    }

    /// Returns the names of the columns of `table`.
    pub fn column_names(&mut self, table: &str) -> Result<Vec<String>, CapabilityError> {
        Ok(self.read(table, None)?.columns.clone())
    }

    /// Replaces the rows of `table` by `rows`, each of which is a key with the names and the texts of its cells.
    pub fn publish(&self, table: &str, rows: Vec<(String, Vec<(String, String)>)>) -> Result<(), CapabilityError> {
        let subject = format_args!("publishing the table {table:.200}");
        let Some(shared) = self.publishable.iter().find(|shared| shared.name() == table) else {
            return Err(CapabilityError::denied(subject, "publish", format_args!("{table:.200}")));
        };
        shared.replace(arrange_in_columns(rows).map_err(|error| error.with_subject(subject))?);
        Ok(())
    }

    /// Returns the rows of a granted table, and records that the row `key` is read, or the whole table for `None`.
    fn read(&mut self, table: &str, key: Option<&str>) -> Result<&TableRows, CapabilityError> {
        let Some(readable) = self.readable.iter().find(|readable| readable.table.name() == table) else {
            let table = format_args!("{table:.200}");
            return Err(CapabilityError::denied(format_args!("the table {table}"), "tables", table));
        };
        if let Some(reads) = &mut self.reads {
            let read = TableReadKey::new(table, key.filter(|_| reads.len() < MAX_RECORDED_READS));
            if !reads.contains(&read) {
                reads.push(read);
            }
        }
        Ok(&readable.version.rows)
    }
}

/// Makes a table of rows that each name their own columns.
fn arrange_in_columns(rows: Vec<(String, Vec<(String, String)>)>) -> Result<TableRows, CapabilityError> {
    let mut columns = Vec::<String>::new();
    for (column, _) in rows.iter().flat_map(|(_, cells)| cells) {
        if !columns.contains(column) {
            if columns.len() == MAX_TABLE_COLUMNS {
                return Err(CapabilityError::other(format_args!("it has more than {MAX_TABLE_COLUMNS} columns")));
            }
            columns.push(column.clone());
        }
    }
    if rows.len() > MAX_TABLE_ROWS || rows.len() * columns.len() > MAX_TABLE_CELLS {
        let reason = format_args!("it has more than {MAX_TABLE_ROWS} rows or {MAX_TABLE_CELLS} cells");
        return Err(CapabilityError::other(reason));
    }

    let mut arranged = RowMap::with_capacity(rows.len());
    for (key, cells) in &rows {
        let mut texts = vec![""; columns.len()];
        for (column, text) in cells {
            if let Some(index) = columns.iter().position(|known| known == column) {
                texts[index] = text;
            }
        }
        if !arranged.insert(key, texts) {
            return Err(CapabilityError::other(format_args!("it has the key \"{key:.200}\" twice")));
        }
    }
    Ok(TableRows { columns, rows: arranged })
}

#[cfg(test)]
mod tests {
    use ccrt_config::{ConfigNode, ConfigWarnings};

    use super::*;
    use crate::{CapabilityErrorKind, TableReaders};

    fn guest_with(table: &SharedTable, grants: &str) -> GuestTables {
        let grants = ConfigNode::parse("grants", grants, &ConfigWarnings::default()).unwrap().get().unwrap();
        GuestTables::new(std::slice::from_ref(table), &grants)
    }

    fn rows(cells: &[(&str, &str, &str)]) -> Vec<(String, Vec<(String, String)>)> {
        cells.iter().map(|&(key, column, text)| (key.into(), vec![(column.into(), text.into())])).collect()
    }

    #[test]
    fn a_change_outdates_only_the_readers_of_its_rows_even_across_several_versions() {
        let table = SharedTable::empty("t");
        let mut guest = guest_with(&table, r#"{"tables": ["t"], "publish": ["t"]}"#);
        guest.publish("t", rows(&[("same", "c", "1"), ("changed", "c", "1"), ("removed", "c", "1")])).unwrap();
        assert_eq!(guest.get("t", "same"), Ok(None));
        assert!(guest.refresh().is_some() && guest.refresh().is_none());

        let mut readers = TableReaders::default();
        for key in ["same", "changed", "removed", "added", "never"] {
            guest.record_reads();
            guest.get("t", key).unwrap();
            readers.insert(key, guest.take_reads());
        }
        guest.record_reads();
        guest.keys("t", 1000).unwrap();
        readers.insert("all", guest.take_reads());

        guest.publish("t", rows(&[("changed", "c", "2")])).unwrap();
        guest.publish("t", rows(&[("added", "other", "1"), ("same", "c", "1"), ("changed", "c", "3")])).unwrap();
        let mut outdated = readers.take_outdated(&guest.refresh().unwrap());
        outdated.sort_unstable();
        assert_eq!(outdated, ["added", "all", "changed", "removed"]);
        assert_eq!(guest.get("t", "changed"), Ok(Some(vec![("c", "3")])));
    }

    #[test]
    fn reading_and_publishing_each_need_their_grant() {
        let table = SharedTable::empty("t");
        let denied = Some(CapabilityErrorKind::Denied);
        assert_eq!(guest_with(&table, r#"{"publish": ["t"]}"#).get("t", "k").err().map(|error| error.kind), denied);
        let refusal = guest_with(&table, r#"{"tables": ["t"]}"#).publish("t", Vec::new());
        assert_eq!(refusal.err().map(|error| error.kind), denied);
    }

    #[test]
    fn a_refused_table_leaves_the_rows_as_they_were() {
        let table = SharedTable::empty("t");
        let guest = guest_with(&table, r#"{"publish": ["t"]}"#);
        guest.publish("t", rows(&[("a", "c", "1")])).unwrap();
        let refusal = guest.publish("t", rows(&[("b", "c", "1"), ("b", "c", "2")])).unwrap_err();
        assert_eq!(refusal.message, "publishing the table t: it has the key \"b\" twice");
        assert_eq!((table.status().rows, table.status().changes), (1, 1));
    }
}
