//! The settings of users and of the whole site, as texts by key. The site's settings have an empty username.

use ccrt_database::{Result, ServiceError, check_required_text, execute, query_rows};

use crate::Accounts;

const MAX_SETTING_BYTES: usize = 64 << 10;
const MAX_SETTINGS_PER_USER: i64 = 1000;

impl Accounts {
    /// Returns a user's setting, or the site's if `username` is empty. `None` means that it has never been set.
    pub fn setting(&self, username: &str, key: &str) -> Result<Option<String>> {
        let query = "SELECT value FROM setting WHERE username = ? AND key = ?";
        let mut values = self.database.read(|reader| query_rows(reader, query, [username, key], |row| row.get(0)))?;
        Ok(values.pop())
    }

    /// Stores a user's setting, or the site's if `username` is empty. The caller checks who may do so.
    pub fn set_setting(&self, username: &str, key: &str, value: &str) -> Result<()> {
        check_required_text("key", key)?;
        if value.len() > MAX_SETTING_BYTES {
            return Err(ServiceError::invalid("value", format!("it may have {MAX_SETTING_BYTES} bytes")));
        }
        self.database.write(|writer| {
            execute(writer, "INSERT OR REPLACE INTO setting VALUES (?, ?, ?)", [username, key, value])?;

            // An error here rolls the insertion back.
            let query = "SELECT count(*) FROM setting WHERE username = ?";
            let count: i64 = writer.query_one(query, [username], |row| row.get(0))?;
            if count > MAX_SETTINGS_PER_USER {
                return Err(ServiceError::invalid("key", "there are too many settings"));
            }
            Ok(())
        })
    }
}
