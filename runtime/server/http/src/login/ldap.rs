//! Logins through an LDAP directory, and the sync of the directory's users into the database.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use ccrt_accounts::{Accounts, Principal, Role, User, UserChange, UserSource};
use ccrt_config::{ConfigError, ConfigNode, DurationOrDefault, Located, NonEmpty};
use ccrt_jobs::{Result, ServiceError};
use ccrt_network::ShutdownSignal;
use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, LdapError, Scope, SearchEntry, dn_escape, ldap_escape};
use schemars::JsonSchema;
use serde::Deserialize;

use super::user_sync::RawUserSyncConfig;
use crate::environment::environment_variable;

const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);
const SYNC_TIMEOUT: Duration = Duration::from_secs(600);
const ENTRIES_PER_PAGE: i32 = 500;

/// LDAP's result code for a wrong name or password.
const INVALID_CREDENTIALS: u32 = 49;

/// The text in the configuration key `user-bind` that the user's name replaces.
const USERNAME_PLACEHOLDER: &str = "{username}";

/// Older spellings of the keys of `auth.ldap`, each with the usual one.
const ALIASES: [(&str, &str); 7] = [
    ("user_base", "user-base"),
    ("search_dn", "search-dn"),
    ("user_bind", "user-bind"),
    ("user_filter", "user-filter"),
    ("username_attr", "username-attr"),
    ("sync_interval", "sync-interval"),
    ("sync_del_old_users", "sync-del-old-users"),
];

/// The options for logins through an LDAP directory, as written in the configuration file.
///
/// The directory checks passwords and lists users. Its users get the role `user`.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RawLdapConfig {
    /// The DN as which a user logs in, with `{username}` in the place of the name. It is required.
    #[schemars(with = "Option<String>")]
    user_bind: Located<String>,
    /// The filter that selects the users, such as "(objectClass=posixAccount)". It is required.
    #[schemars(with = "Option<String>")]
    user_filter: String,
    /// The directory's URL, which starts with `ldap://` or `ldaps://`.
    url: String,
    /// If true, the connection changes to TLS with StartTLS. The default is false.
    #[serde(default)]
    start_tls: bool,
    /// The DN below which the users are searched for. It is required.
    #[schemars(with = "Option<String>")]
    user_base: String,
    /// The DN as which the server searches. Without a password in LDAP_ADMIN_PASSWORD, searches are anonymous.
    #[serde(default)]
    search_dn: String,
    /// The attribute with a user's name for logins. The default is "uid".
    #[serde(default)]
    uid_attr: NonEmpty<String>,
    /// The attribute with a user's full name. The default is "gecos".
    #[serde(default)]
    username_attr: NonEmpty<String>,
    /// The time from one sync of all users into the database to the next. By default the server doesn't sync.
    #[serde(default)]
    sync_interval: DurationOrDefault,
    /// If true, a sync deletes the LDAP users that the directory no longer lists. The default is false.
    #[serde(default)]
    sync_del_old_users: bool,
    #[serde(rename = "$flatten_user_sync")]
    #[schemars(flatten)]
    user_sync: RawUserSyncConfig,
}

/// The client that checks passwords with an LDAP directory, and copies the directory's users into the database.
///
/// Each login and each sync opens a connection of its own, and blocks.
#[derive(Clone)]
pub(crate) struct LdapDirectory {
    url: String,
    /// True if each connection changes to TLS with StartTLS.
    starts_tls: bool,
    user_base: String,
    search_dn: String,
    /// The password of `search_dn`. With `None`, searches are anonymous.
    search_password: Option<String>,
    /// The DN of a user, with [`USERNAME_PLACEHOLDER`] in it.
    user_dn_template: String,
    /// The filter that selects all users, in parentheses.
    user_filter: String,
    username_attribute: String,
    full_name_attribute: String,
    /// The time between two syncs. Zero means that the server doesn't sync on its own.
    sync_interval: Duration,
    /// True if a sync deletes the users that the directory no longer lists.
    deletes_users: bool,
    user_sync: RawUserSyncConfig,
}

impl LdapDirectory {
    /// Reads the section `auth.ldap`. Opens no connection.
    pub(crate) fn read(section: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config: RawLdapConfig = section.with_aliases(&ALIASES)?.deserialize()?;
        if !raw_config.user_bind.value.contains(USERNAME_PLACEHOLDER) {
            return Err(raw_config.user_bind.node.error(format!("this must hold {USERNAME_PLACEHOLDER}")));
        }

        let filter = raw_config.user_filter;
        Ok(Self {
            url: raw_config.url,
            starts_tls: raw_config.start_tls,
            user_base: raw_config.user_base,
            search_dn: raw_config.search_dn,
            search_password: environment_variable("LDAP_ADMIN_PASSWORD"),
            user_dn_template: raw_config.user_bind.value,
            user_filter: if filter.starts_with('(') { filter } else { format!("({filter})") },
            username_attribute: raw_config.uid_attr.0.unwrap_or_else(|| "uid".into()),
            full_name_attribute: raw_config.username_attr.0.unwrap_or_else(|| "gecos".into()),
            sync_interval: raw_config.sync_interval.or(Duration::ZERO),
            deletes_users: raw_config.sync_del_old_users,
            user_sync: raw_config.user_sync,
        })
    }

    /// Returns true if a login adds a user whom the database doesn't have yet.
    pub(crate) fn adds_users(&self) -> bool {
        self.user_sync.adds_users()
    }

    /// Returns true if the password is correct, and then adds or updates the user's record as configured.
    pub(crate) fn log_in(&self, accounts: &Accounts, username: &str, password: &str) -> Result<bool> {
        // A bind without a password is anonymous, and would succeed.
        if password.is_empty() {
            return Ok(false);
        }

        let stored_user = accounts.user(&Principal::service(), username)?;
        if stored_user.is_some() && !self.user_sync.updates_users() {
            return self.with_connection(LOGIN_TIMEOUT, async |ldap| {
                let bind = self.bind_as_user(ldap, username, password).await?;
                is_accepted(bind)
            });
        }

        let full_name =
            self.with_connection(LOGIN_TIMEOUT, async |ldap| self.find_and_bind_user(ldap, username, password).await)?;
        let Some(full_name) = full_name else { return Ok(false) };
        record_user(accounts, stored_user, username, full_name)?;
        Ok(true)
    }

    /// Returns the user's full name, or `None` if the directory doesn't list the user or the password is wrong.
    ///
    /// A directory ignores the case of a name, but jobs don't, so the listed name must equal `username` exactly.
    async fn find_and_bind_user(
        &self,
        ldap: &mut Ldap,
        username: &str,
        password: &str,
    ) -> Result<Option<String>, LdapError> {
        let filter = format!("(&{}({}={}))", self.user_filter, self.username_attribute, ldap_escape(username));
        let full_name = self.search_users(ldap, &filter).await?.remove(username);
        let bind = self.bind_as_user(ldap, username, password).await?;
        if full_name.is_some() && is_accepted(bind)? { Ok(full_name) } else { Ok(None) }
    }

    async fn bind_as_user(
        &self,
        ldap: &mut Ldap,
        username: &str,
        password: &str,
    ) -> Result<ldap3::LdapResult, LdapError> {
        let user_dn = self.user_dn_template.replace(USERNAME_PLACEHOLDER, &dn_escape(username));
        ldap.simple_bind(&user_dn, password).await
    }

    /// Starts a thread that calls [`sync`](Self::sync) until `shutdown`, if the configuration key `sync-interval` is
    /// set.
    pub(crate) fn start_periodic_sync(&self, accounts: &Accounts, shutdown: ShutdownSignal) -> io::Result<()> {
        if self.sync_interval.is_zero() {
            return Ok(());
        }

        let directory = self.clone();
        let accounts = accounts.clone();
        std::thread::Builder::new().name("ldap".into()).spawn(move || {
            while !shutdown.is_requested() {
                if let Err(error) = directory.sync(&accounts) {
                    tracing::error!("can't sync the users: {error}");
                }
                std::thread::sleep(directory.sync_interval);
            }
        })?;
        Ok(())
    }

    /// Adds the directory's users to the database, updates their full names, and deletes old ones if configured.
    pub(crate) fn sync(&self, accounts: &Accounts) -> Result<()> {
        let listed_users =
            self.with_connection(SYNC_TIMEOUT, async |ldap| self.search_users(ldap, &self.user_filter).await)?;
        let listed_count = listed_users.len();

        let stored_users = accounts.users(&Principal::service())?;
        let mut unlisted_users: HashMap<_, _> =
            stored_users.into_iter().map(|user| (user.username.clone(), user)).collect();
        for (username, full_name) in listed_users {
            match record_user(accounts, unlisted_users.remove(&username), &username, full_name) {
                Ok(()) => {}
                Err(ServiceError::Invalid(reason) | ServiceError::Conflict(reason)) => {
                    tracing::warn!("leaving out {username:?} of LDAP: {reason}");
                }
                Err(error) => return Err(error),
            }
        }

        // An empty answer more likely comes from a wrong filter or from missing rights than from an empty directory.
        if self.deletes_users && listed_count > 0 {
            for user in unlisted_users.values().filter(|user| user.source == UserSource::Ldap) {
                accounts.delete_user(&Principal::service(), &user.username)?;
            }
        }
        tracing::info!("the LDAP directory has {listed_count} users");
        Ok(())
    }

    /// Connects, and blocks until `work` is done or `time_limit` has passed.
    fn with_connection<T>(
        &self,
        time_limit: Duration,
        work: impl AsyncFnOnce(&mut Ldap) -> Result<T, LdapError>,
    ) -> Result<T> {
        let session = async {
            let settings = LdapConnSettings::new().set_starttls(self.starts_tls);
            let (connection, mut ldap) = LdapConnAsync::with_settings(settings, &self.url).await?;
            tokio::select! {
                outcome = work(&mut ldap) => outcome,
                ended = connection.drive() => ended.and(Err(LdapError::EndOfStream)),
            }
        };

        let reason = match ccrt_network::runtime()?.block_on(async { tokio::time::timeout(time_limit, session).await })
        {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer in time".to_owned(),
        };
        Err(ServiceError::Unavailable(reason).about("The LDAP directory"))
    }

    /// Returns the full name of each user that matches `filter`, by the user's name for logins.
    async fn search_users(&self, ldap: &mut Ldap, filter: &str) -> Result<HashMap<String, String>, LdapError> {
        if let Some(password) = &self.search_password {
            ldap.simple_bind(&self.search_dn, password).await?.success()?;
        }

        let adapters: Vec<Box<dyn Adapter<_, _>>> =
            vec![Box::new(EntriesOnly::new()), Box::new(PagedResults::new(ENTRIES_PER_PAGE))];
        let attributes = vec![self.username_attribute.clone(), self.full_name_attribute.clone()];
        let mut entries =
            ldap.streaming_search_with(adapters, &self.user_base, Scope::Subtree, filter, attributes).await?;

        let mut full_names = HashMap::new();
        while let Some(entry) = entries.next().await? {
            let entry = SearchEntry::construct(entry);
            if let Some(username) = first_value(&entry, &self.username_attribute) {
                full_names.insert(username, first_value(&entry, &self.full_name_attribute).unwrap_or_default());
            }
        }
        entries.finish().await.success()?;
        Ok(full_names)
    }
}

/// Returns true if a bind has succeeded, and false if its credentials were wrong. Any other failure is an error.
fn is_accepted(bind: ldap3::LdapResult) -> Result<bool, LdapError> {
    if bind.rc == INVALID_CREDENTIALS {
        return Ok(false);
    }
    bind.success()?;
    Ok(true)
}

/// Returns the first value of an attribute, whose name may have any case.
fn first_value(entry: &SearchEntry, attribute: &str) -> Option<String> {
    let (_, values) = entry.attrs.iter().find(|(name, _)| name.eq_ignore_ascii_case(attribute))?;
    values.first().cloned()
}

/// Adds a user of the directory, or updates their full name. Roles, projects and other sources' users are kept.
fn record_user(accounts: &Accounts, stored_user: Option<User>, username: &str, full_name: String) -> Result<()> {
    let service = Principal::service();
    match stored_user {
        Some(user) if user.source != UserSource::Ldap || user.name == full_name => Ok(()),
        Some(user) => accounts.change_user(&service, username, UserChange::Profile(User { name: full_name, ..user })),
        None => {
            let user = User {
                username: username.into(),
                name: full_name,
                roles: [Role::User].into(),
                source: UserSource::Ldap,
                ..User::default()
            };
            let no_password = "";
            accounts.add_user(&service, &user, no_password)
        }
    }
}
