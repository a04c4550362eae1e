//! What users and the site have chosen.

use super::JobDatabase;
use super::sql::{execute, rows};
use crate::model::check_text;
use crate::{JobError, Result};

const MAX_SETTING_BYTES: usize = 64 << 10;
const MAX_SETTINGS: i64 = 1000;

impl JobDatabase {
    /// A user's setting, or with an empty name the site's.
    pub fn setting(&self, username: &str, key: &str) -> Result<Option<String>> {
        let query = "SELECT value FROM setting WHERE username = ? AND key = ?";
        Ok(self.read(|connection| rows(connection, query, [username, key], |row| row.get(0)))?.pop())
    }

    /// Sets one.
    pub fn set(&self, username: &str, key: &str, value: &str) -> Result<()> {
        check_text("key", key, 1)?;
        if value.len() > MAX_SETTING_BYTES {
            return Err(JobError::invalid("value", format!("it may have {MAX_SETTING_BYTES} bytes")));
        }
        self.write(|connection| {
            execute(connection, "INSERT OR REPLACE INTO setting VALUES (?, ?, ?)", [username, key, value])?;
            let query = "SELECT count(*) FROM setting WHERE username = ?";
            let count: i64 = connection.query_one(query, [username], |row| row.get(0))?;
            (count <= MAX_SETTINGS).then_some(()).ok_or_else(|| JobError::invalid("key", "there are too many settings"))
        })
    }
}
