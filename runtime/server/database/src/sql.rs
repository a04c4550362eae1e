//! Helpers to build and run SQL statements, and to keep JSON in a column.

use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, Value, ValueRef};
use rusqlite::{Connection, Params, Row, ToSql, params_from_iter};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;

/// A statement, or a part of one, that is put together at run time, with the values of its parameters.
///
/// The builder takes only static text, so a client's input can enter a statement only as a parameter.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct SqlBuilder {
    text: String,
    parameters: Vec<Value>,
}

impl SqlBuilder {
    /// Starts a statement with `text`.
    pub fn new(text: &'static str) -> Self {
        Self::default().push(text)
    }

    /// Returns the condition that `expression` has one of `values`.
    pub fn is_in<T: Serialize>(expression: &'static str, values: &[T]) -> Self {
        let list = serde_json::to_string(values).unwrap_or_default();
        let test = if values.len() == 1 { " = (? ->> 0)" } else { " IN (SELECT value FROM json_each(?))" };
        Self::new(expression).push(test).bind(list)
    }

    /// Appends text.
    pub fn push(mut self, text: &'static str) -> Self {
        self.text.push_str(text);
        self
    }

    /// Supplies the value of the next `?` that has none yet.
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.parameters.push(value.into());
        self
    }

    /// Appends another builder's text and parameters.
    pub fn append(mut self, other: Self) -> Self {
        self.text.push_str(&other.text);
        self.parameters.extend(other.parameters);
        self
    }

    /// Appends `LIMIT` and `OFFSET`.
    pub fn limit(self, limit: i64, offset: i64) -> Self {
        // The plus signs keep SQLite from planning the statement anew for each value.
        self.push(" LIMIT +? OFFSET +?").bind(limit).bind(offset)
    }

    /// Runs the query, and converts each row with `read_row`.
    pub fn query_rows<T>(
        &self,
        connection: &Connection,
        read_row: impl Fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        query_rows(connection, &self.text, params_from_iter(&self.parameters), read_row)
    }

    /// Runs the query, and returns the first column of each row.
    pub fn query_column<T: FromSql>(&self, connection: &Connection) -> Result<Vec<T>> {
        self.query_rows(connection, |row| row.get(0))
    }
}

/// Runs a query through the connection's cache of statements, and converts each row with `read_row`.
pub fn query_rows<T>(
    connection: &Connection,
    query: &str,
    parameters: impl Params,
    read_row: impl Fn(&Row<'_>) -> rusqlite::Result<T>,
) -> Result<Vec<T>> {
    let mut statement = connection.prepare_cached(query)?;
    let rows = statement.query_map(parameters, read_row)?;
    Ok(rows.collect::<Result<_, _>>()?)
}

/// Runs a statement through the connection's cache of statements, and returns the number of rows that it has changed.
pub fn execute(connection: &Connection, statement: &'static str, parameters: impl Params) -> Result<usize> {
    Ok(connection.prepare_cached(statement)?.execute(parameters)?)
}

/// A wrapper that writes its value to an SQL column as JSON text, and reads it back. It is for values that SQLite has
/// no type for, such as a user's list of roles.
pub struct JsonColumn<T>(pub T);

impl<T: Serialize> ToSql for JsonColumn<T> {
    fn to_sql(&self, target: Assign) -> rusqlite::Result<()> {
        match serde_json::to_string(&self.0) {
            Ok(text) => text.to_sql(target),
            Err(error) => Err(rusqlite::Error::ToSqlConversionFailure(error.into())),
        }
    }
}

impl<T: DeserializeOwned> FromSql for JsonColumn<T> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_slice(value.as_bytes()?).map(Self).map_err(|error| FromSqlError::Other(error.into()))
    }
}

/// Parses the JSON in a row's column.
pub fn json_column<T: DeserializeOwned>(row: &Row<'_>, index: usize) -> rusqlite::Result<T> {
    let JsonColumn(value) = row.get(index)?;
    Ok(value)
}
