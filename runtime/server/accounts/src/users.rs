//! Lists, adds, changes and deletes users.
//!
//! The principal is the person or program that makes the call. Staff are the callers who see every job: administrators,
//! support, and programs whose only role is `api`.

use std::collections::BTreeSet;

use ccrt_database::{
    JsonColumn, Result, ServiceError, check_optional_text, check_required_text, execute, json_column, keywords,
    query_rows,
};
use rusqlite::{Connection, Row};

use crate::{Accounts, Principal, Role, passwords};

keywords! {
    /// The way in which a user logs in.
    #[derive(Default)]
    pub UserSource {
        /// A password whose hash is in the database.
        #[default]
        Local = "local",
        /// A password that an LDAP directory checks.
        Ldap = "ldap",
        /// A token that another service has issued.
        Token = "token",
        /// An OpenID Connect provider.
        Oidc = "oidc",
    }
}

/// A user's account, without the password.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct User {
    /// The name to log in with, which is also the `user` of their jobs.
    pub username: String,
    /// The full name, which may be empty.
    pub name: String,
    /// The email address, which may be empty.
    pub email: String,
    /// The roles, which decide what the user may see and do.
    pub roles: BTreeSet<Role>,
    /// The projects that the user manages.
    pub projects: Vec<String>,
    /// The way in which the user logs in.
    pub source: UserSource,
}

impl User {
    fn validate(&self) -> Result<()> {
        check_required_text("username", &self.username)?;
        check_optional_text("name", &self.name)?;
        check_optional_text("email", &self.email)?;
        for project in &self.projects {
            check_required_text("project", project)?;
        }
        Ok(())
    }
}

impl From<User> for Principal {
    fn from(user: User) -> Self {
        Self { name: user.username, roles: user.roles, projects: user.projects }
    }
}

/// One change to a user's account.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UserChange {
    /// Gives the user a role.
    AddRole(Role),
    /// Takes a role from the user.
    RemoveRole(Role),
    /// Adds a project to those that the user manages.
    AddProject(String),
    /// Removes a project from those that the user manages.
    RemoveProject(String),
    /// Sets a local user's password, and ends all their sessions.
    Password(String),
    /// Replaces all but the username and the source, with what an LDAP directory or a token's issuer says of the user.
    Profile(User),
}

impl Accounts {
    /// Returns all users, sorted by username. Only administrators may ask.
    pub fn users(&self, principal: &Principal) -> Result<Vec<User>> {
        principal.require_admin()?;
        self.database.read(|reader| query_rows(reader, "SELECT * FROM user ORDER BY username", [], user_from_row))
    }

    /// Returns a user, or `None` if there is no such user or the principal is neither staff nor that user.
    pub fn user(&self, principal: &Principal, username: &str) -> Result<Option<User>> {
        if !principal.is_staff() && principal.name != username {
            return Ok(None);
        }
        self.database.read(|reader| find_user(reader, username))
    }

    /// Adds a user. An empty `password` makes an account that can't log in with a local password.
    pub fn add_user(&self, principal: &Principal, user: &User, password: &str) -> Result<()> {
        principal.require_admin()?;
        user.validate()?;
        let hash = if password.is_empty() { String::new() } else { passwords::hash(password)? };

        let insert = "INSERT OR IGNORE INTO user VALUES (?, ?, ?, ?, ?, ?, ?)";
        let roles = JsonColumn(&user.roles);
        let projects = JsonColumn(&user.projects);
        let values = (&user.username, hash, user.source, &user.name, &user.email, roles, projects);
        let inserted_rows = self.database.write(|writer| execute(writer, insert, values))?;
        if inserted_rows == 0 {
            return Err(ServiceError::Conflict(format!("username: {} exists already", user.username)));
        }
        Ok(())
    }

    /// Changes a user. Anyone may change their own password, and all else needs an administrator.
    pub fn change_user(&self, principal: &Principal, username: &str, change: UserChange) -> Result<()> {
        let is_own_account = principal.name == username;
        let is_own_password = is_own_account && matches!(change, UserChange::Password(_));
        if !is_own_password {
            principal.require_admin()?;
        }

        // Hashing is slow, so it happens before the writer is locked.
        let new_hash = match &change {
            UserChange::Password(password) => Some(passwords::hash(password)?),
            _ => None,
        };

        self.database.write(|writer| {
            let mut user = require_user(writer, username)?;
            match change {
                UserChange::AddRole(role) => {
                    user.roles.insert(role);
                }
                UserChange::RemoveRole(role) => {
                    if role == Role::Admin && is_own_account {
                        return Err(ServiceError::Conflict("you can't take the role admin from yourself".into()));
                    }
                    user.roles.remove(&role);
                }
                UserChange::AddProject(project) => {
                    if !user.projects.contains(&project) {
                        user.projects.push(project);
                    }
                }
                UserChange::RemoveProject(project) => user.projects.retain(|other| *other != project),
                UserChange::Password(_) => {
                    if user.source != UserSource::Local {
                        return Err(ServiceError::Conflict(format!("{username} logs in through {}", user.source)));
                    }
                    execute(writer, "DELETE FROM session WHERE username = ?", [username])?;
                }
                UserChange::Profile(profile) => user = User { username: user.username, source: user.source, ..profile },
            }
            user.validate()?;
            update_user(writer, &user, new_hash)
        })
    }

    /// Deletes a user with their sessions and settings. Their jobs stay.
    pub fn delete_user(&self, principal: &Principal, username: &str) -> Result<()> {
        principal.require_admin()?;
        if principal.name == username {
            return Err(ServiceError::Conflict("you can't delete yourself".into()));
        }
        self.database.write(|writer| {
            require_user(writer, username)?;
            execute(writer, "DELETE FROM session WHERE username = ?", [username])?;
            execute(writer, "DELETE FROM setting WHERE username = ?", [username])?;
            execute(writer, "DELETE FROM user WHERE username = ?", [username])?;
            Ok(())
        })
    }

    /// Returns true if `password` is a local user's password. The check takes as long for a user who doesn't exist.
    pub fn verify_password(&self, username: &str, password: &str) -> Result<bool> {
        let query = "SELECT password FROM user WHERE username = ? AND source = 'local' AND password != ''";
        let hashes: Vec<String> =
            self.database.read(|reader| query_rows(reader, query, [username], |row| row.get(0)))?;
        Ok(passwords::verify(password, hashes.first().map(String::as_str)))
    }
}

pub(crate) fn find_user(connection: &Connection, username: &str) -> Result<Option<User>> {
    Ok(query_rows(connection, "SELECT * FROM user WHERE username = ?", [username], user_from_row)?.pop())
}

/// Like [`find_user`], but a missing user is an error.
fn require_user(connection: &Connection, username: &str) -> Result<User> {
    let user = find_user(connection, username)?;
    user.ok_or_else(|| ServiceError::Missing(format!("username: there is no user {username:.100}")))
}

/// Writes a user's profile. A `new_hash` of `None` keeps the password.
fn update_user(connection: &Connection, user: &User, new_hash: Option<String>) -> Result<()> {
    let update = "UPDATE user SET password = coalesce(?, password), name = ?, email = ?, roles = ?, projects = ?
        WHERE username = ?";
    let values =
        (new_hash, &user.name, &user.email, JsonColumn(&user.roles), JsonColumn(&user.projects), &user.username);
    execute(connection, update, values)?;
    Ok(())
}

/// Converts a whole row of the table `user`. Column 1 is the password's hash, which isn't read.
fn user_from_row(row: &Row<'_>) -> rusqlite::Result<User> {
    Ok(User {
        username: row.get(0)?,
        source: row.get(2)?,
        name: row.get(3)?,
        email: row.get(4)?,
        roles: json_column(row, 5)?,
        projects: json_column(row, 6)?,
    })
}
