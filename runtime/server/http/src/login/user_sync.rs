//! Adds and updates the database's record of a user whom another party has identified.

use ccrt_accounts::{Accounts, LoginSession, Principal, User, UserChange};
use ccrt_jobs::Result;
use schemars::JsonSchema;
use serde::Deserialize;

/// The options for whether a login adds or updates its user in the database, as written in the configuration file.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
pub(super) struct RawUserSyncConfig {
    /// If true, a login adds an unknown user to the database. The default is false.
    #[serde(default, rename = "sync-user-on-login")]
    sync_on_login: bool,
    /// An older spelling of `sync-user-on-login`.
    #[serde(default, rename = "syncUserOnLogin")]
    older_sync_on_login: bool,
    /// If true, a login brings the database's record of its user up to date. The default is false.
    #[serde(default, rename = "update-user-on-login")]
    update_on_login: bool,
    /// An older spelling of `update-user-on-login`.
    #[serde(default, rename = "updateUserOnLogin")]
    older_update_on_login: bool,
}

impl RawUserSyncConfig {
    pub(super) fn adds_users(self) -> bool {
        self.sync_on_login || self.older_sync_on_login
    }

    pub(super) fn updates_users(self) -> bool {
        self.update_on_login || self.older_update_on_login
    }

    /// Records a user whose roles another party vouches for, and returns the kind of session that they get.
    ///
    /// A stored user of the same name but of another source keeps their record. The session belongs to the stored user
    /// only if logins update that record and it equals `user`.
    pub(super) fn record_vouched_user(self, accounts: &Accounts, user: User) -> Result<LoginSession> {
        let service = Principal::service();
        let no_password = "";
        match accounts.user(&service, &user.username)? {
            None if self.adds_users() => accounts.add_user(&service, &user, no_password)?,
            Some(stored) if self.updates_users() && stored.source == user.source => {
                accounts.change_user(&service, &user.username, UserChange::Profile(user.clone()))?;
            }
            _ => {}
        }

        if self.updates_users() && accounts.user(&service, &user.username)?.as_ref() == Some(&user) {
            return Ok(LoginSession::Stored(user.username));
        }
        Ok(LoginSession::Vouched(user.into()))
    }
}
