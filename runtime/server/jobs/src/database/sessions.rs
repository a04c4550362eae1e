//! Browsers' sessions. Only a digest of each cookie is kept.

use super::sql::{Json, execute, rows};
use super::{JobDatabase, users};
use crate::{Principal, Result};

/// Whose a session is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LoginSession {
    /// A user in the database, whose roles are looked up for each request.
    Stored(String),
    /// Someone whose roles came with the login.
    Vouched(Principal),
}

impl JobDatabase {
    /// Starts a session, and forgets those that have expired.
    pub fn open_session(&self, digest: &[u8], session: &LoginSession, expires: i64) -> Result<()> {
        let (username, viewer) = match session {
            LoginSession::Stored(username) => (username, None),
            LoginSession::Vouched(viewer) => (&viewer.name, Some(Json(viewer))),
        };
        self.write(|connection| {
            execute(connection, "DELETE FROM session WHERE expires <= unixepoch()", [])?;
            execute(connection, "INSERT INTO session VALUES (?, ?, ?, ?)", (digest, username, viewer, expires))
                .map(drop)
        })
    }

    /// Who has this session, unless it has ended, and whether their roles are the database's.
    pub fn session(&self, digest: &[u8]) -> Result<Option<(Principal, bool)>> {
        self.read(|connection| {
            let query = "SELECT username, viewer FROM session WHERE digest = ? AND expires > unixepoch()";
            match rows(connection, query, [digest], |row| <(String, _)>::try_from(row))?.pop() {
                Some((_, Some(Json(viewer)))) => Ok(Some((viewer, false))),
                Some((username, None)) => Ok(users::find(connection, &username)?.map(|user| (user.into(), true))),
                None => Ok(None),
            }
        })
    }

    /// Ends it.
    pub fn close_session(&self, digest: &[u8]) -> Result<()> {
        self.write(|connection| execute(connection, "DELETE FROM session WHERE digest = ?", [digest]).map(drop))
    }
}
