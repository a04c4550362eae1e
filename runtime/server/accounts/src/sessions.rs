//! The login sessions of browsers. The database holds only a digest of each cookie, so it can't be used to log in.
//!
//! A principal is the person or program that makes a request, with their roles.

use ccrt_database::{JsonColumn, Result, execute, query_rows};

use crate::users::find_user;
use crate::{Accounts, Principal};

/// The user to record when a browser logs in, as passed to [`Accounts::open_session`]. The variant says where the
/// user's roles come from in the session's later requests.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LoginSession {
    /// The username of a user in the database, whose roles are looked up for each request.
    Stored(String),
    /// A principal whose roles came with the login, such as from a token, and stay fixed for the session.
    Vouched(Principal),
}

/// The user who is logged in with a session, as found by looking up the session's cookie.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionOwner {
    /// The principal for the session's requests.
    pub principal: Principal,
    /// True if the roles are those of a user in the database, and false if they came with the login.
    pub has_account: bool,
}

impl Accounts {
    /// Starts a session that lasts until `expires`, in seconds since 1970, and deletes those that have expired.
    pub fn open_session(&self, cookie_digest: &[u8], session: &LoginSession, expires: i64) -> Result<()> {
        let (username, fixed_principal) = match session {
            LoginSession::Stored(username) => (username, None),
            LoginSession::Vouched(principal) => (&principal.name, Some(JsonColumn(principal))),
        };
        self.database.write(|writer| {
            execute(writer, "DELETE FROM session WHERE expires <= unixepoch()", [])?;
            let values = (cookie_digest, username, fixed_principal, expires);
            execute(writer, "INSERT INTO session VALUES (?, ?, ?, ?)", values)?;
            Ok(())
        })
    }

    /// Returns the owner of a session, or `None` if the session is unknown or has ended, or its user is gone.
    pub fn session(&self, cookie_digest: &[u8]) -> Result<Option<SessionOwner>> {
        self.database.read(|reader| {
            // The column `viewer` holds the principal of a `Vouched` session, and is null for a `Stored` one.
            let query = "SELECT username, viewer FROM session WHERE digest = ? AND expires > unixepoch()";
            let mut rows = query_rows(reader, query, [cookie_digest], |row| <(String, _)>::try_from(row))?;
            match rows.pop() {
                Some((_, Some(JsonColumn(principal)))) => Ok(Some(SessionOwner { principal, has_account: false })),
                Some((username, None)) => {
                    let user = find_user(reader, &username)?;
                    Ok(user.map(|user| SessionOwner { principal: user.into(), has_account: true }))
                }
                None => Ok(None),
            }
        })
    }

    /// Ends a session, if it exists.
    pub fn close_session(&self, cookie_digest: &[u8]) -> Result<()> {
        self.database.write(|writer| execute(writer, "DELETE FROM session WHERE digest = ?", [cookie_digest]))?;
        Ok(())
    }
}
