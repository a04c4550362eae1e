//! Statements that are put together at run time. Their text is ours, and all else is a parameter.

use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, Value, ValueRef};
use rusqlite::{Connection, Params, Row, ToSql, params_from_iter};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Pagination, Result};

/// It takes only static text, so no input can become a part of a statement.
#[derive(Clone, Debug, Default)]
#[must_use]
pub(crate) struct Sql {
    text: String,
    values: Vec<Value>,
}

impl Sql {
    pub(crate) fn new(text: &'static str) -> Self {
        Self::default().push(text)
    }

    /// That an expression has one of these values.
    pub(crate) fn among<T: Serialize>(expression: &'static str, values: &[T]) -> Self {
        let list = serde_json::to_string(values).unwrap_or_default();
        match values {
            [_] => Self::new(expression).push(" = (? ->> 0)").bind(list),
            _ => Self::new(expression).push(" IN (SELECT value FROM json_each(?))").bind(list),
        }
    }

    pub(crate) fn push(mut self, text: &'static str) -> Self {
        self.text.push_str(text);
        self
    }

    pub(crate) fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    pub(crate) fn then(mut self, more: Self) -> Self {
        self.text.push_str(&more.text);
        self.values.extend(more.values);
        self
    }

    /// The signs keep SQLite from planning the statement anew for each value.
    pub(super) fn page(self, page: Pagination) -> Self {
        self.push(" LIMIT +? OFFSET +?").bind(page.limit).bind(page.offset)
    }

    pub(super) fn rows<T>(
        &self,
        connection: &Connection,
        read: impl Fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        rows(connection, &self.text, params_from_iter(&self.values), read)
    }

    /// The first column.
    pub(super) fn column<T: FromSql>(&self, connection: &Connection) -> Result<Vec<T>> {
        self.rows(connection, |row| row.get(0))
    }
}

pub(crate) fn rows<T>(
    connection: &Connection,
    text: &str,
    values: impl Params,
    read: impl Fn(&Row<'_>) -> rusqlite::Result<T>,
) -> Result<Vec<T>> {
    Ok(connection.prepare_cached(text)?.query_map(values, read)?.collect::<Result<_, _>>()?)
}

/// Returns the number of rows that have changed.
pub(super) fn execute(connection: &Connection, text: &'static str, values: impl Params) -> Result<usize> {
    Ok(connection.prepare_cached(text)?.execute(values)?)
}

/// A column that holds JSON.
pub(super) struct Json<T>(pub(super) T);

impl<T: Serialize> ToSql for Json<T> {
    fn to_sql(&self, place: Assign) -> rusqlite::Result<()> {
        let text = serde_json::to_string(&self.0);
        text.map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?.to_sql(place)
    }
}

impl<T: DeserializeOwned> FromSql for Json<T> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_slice(value.as_bytes()?).map(Self).map_err(|error| FromSqlError::Other(error.into()))
    }
}

pub(super) fn json<T: DeserializeOwned>(row: &Row<'_>, column: usize) -> rusqlite::Result<T> {
    row.get(column).map(|Json(value)| value)
}
