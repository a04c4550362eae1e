//! Logins through an LDAP directory, and keeping its users in the database.

use std::collections::HashMap;
use std::time::Duration;

use ccrt_accounts::{Accounts, Principal, Role, User, UserChange, UserSource};
use ccrt_config::{ConfigError, ConfigNode};
use ccrt_jobs::{Result, ServiceError};
use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, Scope, SearchEntry, dn_escape, ldap_escape};

use super::Upkeep;
use crate::variable;

const TIME_TO_LOG_IN: Duration = Duration::from_secs(10);
const TIME_TO_LIST: Duration = Duration::from_secs(600);
const ENTRIES_PER_PAGE: i32 = 500;
const INVALID_CREDENTIALS: u32 = 49;
const NAME: &str = "{username}";

const ALIASES: [(&str, &str); 7] = [
    ("user_base", "user-base"),
    ("search_dn", "search-dn"),
    ("user_bind", "user-bind"),
    ("user_filter", "user-filter"),
    ("username_attr", "username-attr"),
    ("sync_interval", "sync-interval"),
    ("sync_del_old_users", "sync-del-old-users"),
];

#[derive(Clone)]
pub(crate) struct Directory {
    url: String,
    starts_tls: bool,
    base: String,
    /// Who searches, and their password.
    searcher: (String, String),
    /// A user's DN, with [`NAME`] in it.
    user_dn: String,
    filter: String,
    /// Those of the user name and of the full name.
    attributes: [String; 2],
    pub(crate) sync_interval: Option<Duration>,
    deletes_users: bool,
    upkeep: Upkeep,
}

impl Directory {
    pub(super) fn read(section: &ConfigNode) -> Result<Self, ConfigError> {
        let section = section.with_aliases(&ALIASES)?;
        let mut keys = section.table()?;
        let user_dn = keys.required::<ConfigNode>("user-bind")?;
        let filter = keys.required::<String>("user-filter")?;
        let directory = Self {
            url: keys.required("url")?,
            starts_tls: keys.or_default("start-tls")?,
            base: keys.required("user-base")?,
            searcher: (keys.or_default("search-dn")?, variable("LDAP_ADMIN_PASSWORD").unwrap_or_default()),
            user_dn: Some(user_dn.get::<String>()?)
                .filter(|dn| dn.contains(NAME))
                .ok_or_else(|| user_dn.problem(format!("this must hold {NAME}")))?,
            filter: if filter.starts_with('(') { filter } else { format!("({filter})") },
            attributes: [
                keys.text("uid-attr")?.unwrap_or("uid".into()),
                keys.text("username-attr")?.unwrap_or("gecos".into()),
            ],
            sync_interval: Some(keys.time_limit("sync-interval", Duration::ZERO)?)
                .filter(|interval| !interval.is_zero()),
            deletes_users: keys.or_default("sync-del-old-users")?,
            upkeep: Upkeep::read(&mut keys)?,
        };
        keys.finish();
        Ok(directory)
    }

    pub(super) fn adds_users(&self) -> bool {
        self.upkeep.adds
    }

    fn converse<T>(&self, limit: Duration, work: impl AsyncFnOnce(&mut Ldap) -> ldap3::result::Result<T>) -> Result<T> {
        let conversation = async {
            let (connection, mut ldap) =
                LdapConnAsync::with_settings(LdapConnSettings::new().set_starttls(self.starts_tls), &self.url).await?;
            tokio::select! {
                outcome = work(&mut ldap) => outcome,
                ended = connection.drive() => ended.and(Err(ldap3::LdapError::EndOfStream)),
            }
        };
        let outcome = ccrt_network::runtime()?.block_on(async { tokio::time::timeout(limit, conversation).await });
        let outcome = outcome
            .map_err(|_| "no answer in time".to_owned())
            .and_then(|outcome| outcome.map_err(|error| error.to_string()));
        outcome.map_err(|reason| ServiceError::Unavailable(reason).about("The LDAP directory"))
    }

    /// Full names, by user name.
    async fn search(&self, ldap: &mut Ldap, filter: &str) -> ldap3::result::Result<HashMap<String, String>> {
        if !self.searcher.1.is_empty() {
            ldap.simple_bind(&self.searcher.0, &self.searcher.1).await?.success()?;
        }
        let adapters: Vec<Box<dyn Adapter<_, _>>> =
            vec![Box::new(EntriesOnly::new()), Box::new(PagedResults::new(ENTRIES_PER_PAGE))];
        let mut entries =
            ldap.streaming_search_with(adapters, &self.base, Scope::Subtree, filter, self.attributes.to_vec()).await?;
        let mut found = HashMap::new();
        while let Some(SearchEntry { attrs, .. }) = entries.next().await?.map(SearchEntry::construct) {
            let first = |wanted: &String| {
                attrs.iter().find(|attribute| attribute.0.eq_ignore_ascii_case(wanted))?.1.first().cloned()
            };
            found.extend(
                first(&self.attributes[0]).map(|username| (username, first(&self.attributes[1]).unwrap_or_default())),
            );
        }
        entries.finish().await.success().map(|_| found)
    }

    /// Whether the password is right. A directory ignores the case of a name, but jobs don't, so it must be exact.
    pub(super) fn log_in(&self, accounts: &Accounts, username: &str, password: &str) -> Result<bool> {
        // A bind without a password is anonymous, and succeeds.
        if password.is_empty() {
            return Ok(false);
        }
        let stored = accounts.user(&Principal::service(), username)?;
        let (is_right, name) = self.converse(TIME_TO_LOG_IN, async |ldap| {
            let filter = format!("(&{}({}={}))", self.filter, self.attributes[0], ldap_escape(username));
            let name = if stored.is_none() || self.upkeep.updates {
                Some(self.search(ldap, &filter).await?.remove(username))
            } else {
                None
            };
            let bound = ldap.simple_bind(&self.user_dn.replace(NAME, &dn_escape(username)), password).await?;
            let is_right = bound.rc != INVALID_CREDENTIALS && name != Some(None) && bound.success().map(|_| true)?;
            Ok((is_right, name.flatten()))
        })?;
        name.filter(|_| is_right).map(|name| record(accounts, stored, username, name)).transpose()?;
        Ok(is_right)
    }

    /// Adds the directory's users, and follows their names.
    pub(crate) fn sync(&self, accounts: &Accounts) -> Result<()> {
        let listed = self.converse(TIME_TO_LIST, async |ldap| self.search(ldap, &self.filter).await)?;
        let mut stored: HashMap<_, _> =
            accounts.users(&Principal::service())?.into_iter().map(|user| (user.username.clone(), user)).collect();
        let count = listed.len();
        for (username, name) in listed {
            match record(accounts, stored.remove(&username), &username, name) {
                Err(ServiceError::Invalid(reason) | ServiceError::Conflict(reason)) => {
                    tracing::warn!("leaving out {username:?} of LDAP: {reason}")
                }
                recorded => recorded?,
            }
        }
        // An empty answer is more likely a wrong filter, or missing rights.
        let gone = stored.values().filter(|user| user.source == UserSource::Ldap && self.deletes_users && count > 0);
        for user in gone {
            accounts.delete_user(&Principal::service(), &user.username)?;
        }
        tracing::info!("the LDAP directory has {count} users");
        Ok(())
    }
}

/// Roles and projects are the database's own, and stay.
fn record(accounts: &Accounts, stored: Option<User>, username: &str, name: String) -> Result<()> {
    match stored {
        Some(user) if user.source != UserSource::Ldap || user.name == name => Ok(()),
        Some(user) => accounts.change_user(&Principal::service(), username, UserChange::Profile(User { name, ..user })),
        None => {
            let user = User {
                username: username.into(),
                name,
                roles: [Role::User].into(),
                source: UserSource::Ldap,
                ..User::default()
            };
            accounts.add_user(&Principal::service(), &user, "")
        }
    }
}
