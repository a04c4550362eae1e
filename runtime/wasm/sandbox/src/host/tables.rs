//! The interface `tables`. This file converts the types, and the crate `ccrt_capabilities` checks the grants.
//!
//! A *grant* is the operator's permission for a guest (a running WebAssembly module) to reach something outside the
//! sandbox.

use super::GuestHostState;
use crate::bindings::types::Label;
use crate::bindings::{capability, tables};

impl tables::Host for GuestHostState {
    fn names(&mut self) -> Vec<String> {
        self.persistent.tables.names()
    }

    fn get(&mut self, table: String, key: String) -> Result<Option<Vec<Label>>, capability::Error> {
        let to_label = |(column, text): (&str, &str)| Label { key: column.to_owned(), value: text.to_owned() };
        match self.persistent.tables.get(&table, &key) {
            Ok(row) => Ok(row.map(|cells| cells.into_iter().map(to_label).collect())),
            Err(error) => Err(self.report_error(error)),
        }
    }

    fn keys(&mut self, table: String) -> Result<Vec<String>, capability::Error> {
        self.persistent.tables.keys(&table, self.input_limit).map_err(|error| self.report_error(error))
    }

    fn column_names(&mut self, table: String) -> Result<Vec<String>, capability::Error> {
        self.persistent.tables.column_names(&table).map_err(|error| self.report_error(error))
    }

    fn publish(&mut self, table: String, rows: Vec<tables::Row>) -> Result<(), capability::Error> {
        let mut converted = Vec::with_capacity(rows.len());
        for tables::Row { key, cells } in rows {
            converted.push((key, cells.into_iter().map(|cell| (cell.key, cell.value)).collect()));
        }
        self.persistent.tables.publish(&table, converted).map_err(|error| self.report_error(error))
    }
}
