//! Users and their passwords.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use rusqlite::{Connection, Row};

use super::JobDatabase;
use super::sql::{Json, execute, json, rows};
use crate::model::{check_text, keywords};
use crate::{JobError, Principal, Result, Role};

/// As cc-backend has it.
const BCRYPT_COST: u32 = 10;

/// bcrypt ignores the rest.
const MAX_PASSWORD_BYTES: usize = 72;

keywords! {
    /// How a user logs in.
    #[derive(Default)]
    pub Source { #[default] Local = "local", Ldap = "ldap", Token = "token", Oidc = "oidc" }
}

/// An account.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct User {
    /// The name to log in with, which jobs have too.
    pub username: String,
    /// The full name.
    pub name: String,
    /// It may be empty.
    pub email: String,
    /// What they may do.
    pub roles: BTreeSet<Role>,
    /// The projects that they manage.
    pub projects: Vec<String>,
    /// How they log in.
    pub source: Source,
}

/// One change to an account.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub enum UserChange {
    AddRole(Role),
    RemoveRole(Role),
    AddProject(String),
    RemoveProject(String),
    /// It ends their sessions.
    Password(String),
    /// What a directory or an issuer says of them.
    Profile(User),
}

impl From<User> for Principal {
    fn from(User { username, roles, projects, .. }: User) -> Self {
        Self { name: username, roles, projects }
    }
}

impl JobDatabase {
    /// All users, by name.
    pub fn users(&self, viewer: &Principal) -> Result<Vec<User>> {
        viewer.require_admin()?;
        self.read(|connection| rows(connection, "SELECT * FROM user ORDER BY username", [], user_of))
    }

    /// One user. Only staff and they themselves learn of them.
    pub fn user(&self, viewer: &Principal, username: &str) -> Result<Option<User>> {
        let is_allowed = viewer.is_staff() || viewer.name == username;
        if is_allowed { self.read(|connection| find(connection, username)) } else { Ok(None) }
    }

    /// Adds a user. With an empty password they have none to log in with.
    pub fn add_user(&self, viewer: &Principal, user: &User, password: &str) -> Result<()> {
        viewer.require_admin()?;
        check(user)?;
        let hash = if password.is_empty() { String::new() } else { hash(password)? };
        match self.write(|connection| insert(connection, user, &hash))? {
            true => Ok(()),
            false => Err(JobError::Conflict(format!("username: {} exists already", user.username))),
        }
    }

    /// Changes a user. Anyone may change their own password.
    pub fn change_user(&self, viewer: &Principal, username: &str, change: UserChange) -> Result<()> {
        let new_hash = match &change {
            UserChange::Password(password) if viewer.name == username => Some(hash(password)?),
            UserChange::Password(password) => viewer.require_admin().and_then(|()| hash(password)).map(Some)?,
            _ => viewer.require_admin().map(|()| None)?,
        };
        self.write(|connection| {
            let mut user = find(connection, username)?.ok_or_else(|| unknown(username))?;
            match change {
                UserChange::AddRole(role) => user.roles.extend([role]),
                UserChange::RemoveRole(Role::Admin) if viewer.name == username => {
                    return Err(JobError::Conflict("you can't take the role admin from yourself".into()));
                }
                UserChange::RemoveRole(role) => user.roles.retain(|&other| other != role),
                UserChange::AddProject(project) if user.projects.contains(&project) => {}
                UserChange::AddProject(project) => user.projects.push(project),
                UserChange::RemoveProject(project) => user.projects.retain(|other| *other != project),
                UserChange::Password(_) if user.source != Source::Local => {
                    return Err(JobError::Conflict(format!("{username} logs in through {}", user.source)));
                }
                UserChange::Password(_) => {
                    execute(connection, "DELETE FROM session WHERE username = ?", [username])?;
                }
                UserChange::Profile(profile) => user = User { username: user.username, source: user.source, ..profile },
            }
            check(&user)?;
            let update =
                "UPDATE user SET password = coalesce(?, password), name = ?, email = ?, roles = ?, projects = ?
                WHERE username = ?";
            let values = (new_hash, &user.name, &user.email, Json(&user.roles), Json(&user.projects), username);
            execute(connection, update, values).map(drop)
        })
    }

    /// Deletes a user with their sessions and settings. Their jobs stay.
    pub fn delete_user(&self, viewer: &Principal, username: &str) -> Result<()> {
        viewer.require_admin()?;
        if viewer.name == username {
            return Err(JobError::Conflict("you can't delete yourself".into()));
        }
        self.write(|connection| {
            find(connection, username)?.ok_or_else(|| unknown(username))?;
            execute(connection, "DELETE FROM session WHERE username = ?", [username])?;
            execute(connection, "DELETE FROM setting WHERE username = ?", [username])?;
            execute(connection, "DELETE FROM user WHERE username = ?", [username]).map(drop)
        })
    }

    /// Whether this is a local user's password. It takes as long for a user who doesn't exist.
    pub fn has_password(&self, username: &str, password: &str) -> Result<bool> {
        static DECOY: LazyLock<String> = LazyLock::new(|| hash("decoy").unwrap_or_default());
        let query = "SELECT password FROM user WHERE username = ? AND source = 'local' AND password != ''";
        let stored: Option<String> =
            self.read(|connection| rows(connection, query, [username], |row| row.get(0)))?.pop();
        Ok(bcrypt::verify(password, stored.as_ref().unwrap_or(&DECOY)).unwrap_or(false) && stored.is_some())
    }
}

fn unknown(username: &str) -> JobError {
    JobError::Missing(format!("username: there is no user {username:.100}"))
}

fn check(user: &User) -> Result<()> {
    check_text("username", &user.username, 1)?;
    check_text("name", &user.name, 0)?;
    check_text("email", &user.email, 0)?;
    user.projects.iter().try_for_each(|project| check_text("project", project, 1))
}

fn hash(password: &str) -> Result<String> {
    if !(1..=MAX_PASSWORD_BYTES).contains(&password.len()) {
        return Err(JobError::invalid("password", format!("it must have 1 to {MAX_PASSWORD_BYTES} bytes")));
    }
    bcrypt::hash(password, BCRYPT_COST).map_err(JobError::unavailable)
}

pub(super) fn find(connection: &Connection, username: &str) -> Result<Option<User>> {
    Ok(rows(connection, "SELECT * FROM user WHERE username = ?", [username], user_of)?.pop())
}

/// Returns false if the name is taken.
pub(super) fn insert(connection: &Connection, user: &User, hash: &str) -> Result<bool> {
    let values = (&user.username, hash, user.source, &user.name, &user.email, Json(&user.roles), Json(&user.projects));
    Ok(execute(connection, "INSERT OR IGNORE INTO user VALUES (?, ?, ?, ?, ?, ?, ?)", values)? > 0)
}

fn user_of(row: &Row<'_>) -> rusqlite::Result<User> {
    let username = row.get(0)?;
    let source = row.get(2)?;
    let name = row.get(3)?;
    let email = row.get(4)?;
    Ok(User { username, source, name, email, roles: json(row, 5)?, projects: json(row, 6)? })
}
