//! Reads the server's configuration file, which has cc-backend's form.
//!
//! cc-backend is ClusterCockpit's server, which this one can replace.

mod networks;
mod older_shape;
mod raw;

use std::time::Duration;

use ccrt_accounts::Accounts;
use ccrt_config::{ConfigError, ConfigNode, ObjectReader, resolve_section, schema};
use ccrt_jobs::{JobServiceConfig, RawJobServiceMainConfig, RawJobServiceTopConfig, ServiceError};
use ccrt_network::{BodyBudget, HostPort, HttpListener, ListenAddress, RawBodyLimitConfig, RawHttpListenerConfig};
use ccrt_store::StoreEngineConfig;
use ccrt_web::WebOptions;
use schemars::{Schema, SchemaGenerator, json_schema};

use self::older_shape::{MAIN_ALIASES, to_current_shape};
use self::raw::{
    RawAuthSectionConfig, RawIgnoredMainConfig, RawIgnoredTopConfig, RawNatsApiConfig, RawRouteConfig,
    RawServerAccountConfig, RawServerAddressConfig, RawServerSectionConfig, RawSessionConfig,
};
use crate::login::{JwtLogin, LdapDirectory, LoginLimiter, LoginMethods, OidcProvider, RawJwtSectionConfig};
use crate::nats::NatsApi;
use crate::options::RouteOptions;
use crate::tokens::TokenRules;

/// The checked form of a server's whole configuration. Reading it opens no socket and no database.
pub struct ServerConfig {
    /// The configuration of the job service.
    pub jobs: JobServiceConfig,
    /// The configuration of the embedded store. At the start, the clusters' metrics are added to it.
    pub engine: StoreEngineConfig,
    /// The address at which the server listens.
    pub address: HostPort,
    /// The user to become once the port is open. `None` keeps the current one.
    pub user: Option<String>,
    /// The group to change to at the same time. `None` means the user's own.
    pub group: Option<String>,
    pub(crate) listener: HttpListener,
    /// The memory and time limits for request bodies on the embedded store's routes. The other routes have fixed
    /// limits.
    pub(crate) store_bodies: BodyBudget,
    pub(crate) nats_api: NatsApi,
    pub(crate) logins: LoginMethods,
    pub(crate) options: RouteOptions,
}

impl ServerConfig {
    /// Reads a file's content, in the current shape or the older one.
    ///
    /// `listen` takes the place of the configuration key `main.addr`.
    pub fn read(root: &ConfigNode, listen: Option<&str>) -> Result<Self, ConfigError> {
        let root = to_current_shape(root)?;
        let mut top = root.object_reader()?;
        let sections: RawServerSectionConfig = top.read()?;
        let main = resolve_section(&root, "main", sections.main.as_ref(), sections.main_file.as_ref())?;
        let main = apply_aliases_and_listen(&main, listen)?;
        let auth = resolve_section(&root, "auth", sections.auth.as_ref(), sections.auth_file.as_ref())?;
        let mut main = main.object_reader()?;
        let mut auth = auth.object_reader()?;

        // The store, the job service and the pages read their own keys, both at the top and in `main`.
        let address = main.read::<RawServerAddressConfig>()?.into_address()?;
        let engine = StoreEngineConfig::read(&mut top, &mut main)?;
        let (logins, tokens) = read_auth(&mut auth, &mut main)?;
        let jobs = JobServiceConfig::read(&mut top, &mut main)?;
        let RawServerAccountConfig { user, group } = main.read()?;
        let listener = HttpListener::new(&main.read()?, ListenAddress::Tcp(address.clone()))?;
        let store_bodies = main.read::<RawBodyLimitConfig>()?.into_budget();

        let RawNatsApiConfig { api_subjects } = main.read()?;
        let api_subjects = api_subjects.unwrap_or_else(|| main.node().empty_object());
        let nats_api = NatsApi::read(&api_subjects, engine.nats.as_ref())?;

        let route_keys: RawRouteConfig = main.read()?;
        let options = RouteOptions {
            has_tls: listener.has_tls(),
            allowed_networks: route_keys.api_allowed_ips.0,
            trusted_proxies: route_keys.trusted_proxies.into_iter().map(|network| network.0).collect(),
            machine_state_folder: route_keys.machine_state_dir.0.map(|path| path.0),
            tokens,
            pages: WebOptions::read(&mut top, &mut main)?,
        };

        main.read::<RawIgnoredMainConfig>()?.warn();
        top.read::<RawIgnoredTopConfig>()?.warn();
        top.finish();
        main.finish();
        auth.finish();
        Ok(Self { jobs, engine, address, user, group, listener, store_bodies, nats_api, logins, options })
    }

    /// Opens the port, which may need root.
    pub fn bind(&mut self) -> std::io::Result<()> {
        self.listener.bind()
    }

    /// Returns the lifetime of a new token. `None` means for ever.
    pub fn token_lifetime(&self) -> Option<Duration> {
        self.options.tokens.max_age
    }

    /// Syncs the users of the configured LDAP directory into the database, once.
    pub fn sync_ldap_users(&self, accounts: &Accounts) -> ccrt_jobs::Result<()> {
        match &self.logins.ldap {
            Some(directory) => directory.sync(accounts),
            None => Err(ServiceError::invalid("auth.ldap", "there is no such section")),
        }
    }

    /// Returns the URL at which a browser finds the server.
    pub fn url(&self) -> String {
        let scheme = if self.options.has_tls { "https" } else { "http" };
        format!("{scheme}://{}", self.address)
    }
}

/// Returns the section `main` with the usual spelling of each key, and with `listen` as its `addr` if that is given.
fn apply_aliases_and_listen(main: &ConfigNode, listen: Option<&str>) -> Result<ConfigNode, ConfigError> {
    let mut entries = main.entries_with_aliases(&MAIN_ALIASES)?;
    if let Some(address) = listen {
        // Of two entries with one key, the last counts. An error in this one names the flag.
        let node = ConfigNode::parse("--listen", &serde_json::json!(address).to_string(), &Default::default())?;
        entries.push(("addr".to_owned(), node));
    }
    Ok(main.with_entries(entries))
}

/// Reads the sections of `auth`, and the lifetime of sessions from `main`.
fn read_auth(
    auth: &mut ObjectReader<'_>,
    main: &mut ObjectReader<'_>,
) -> Result<(LoginMethods, TokenRules), ConfigError> {
    let sections: RawAuthSectionConfig = auth.read()?;
    let ldap = match &sections.ldap {
        Some(section) => Some(LdapDirectory::read(section)?),
        None => None,
    };
    let oidc = match &sections.oidc {
        Some(section) => Some(OidcProvider::read(section)?),
        None => None,
    };
    let jwt_keys = RawJwtSectionConfig::read(&sections.jwts.unwrap_or_else(|| auth.node().empty_object()))?;

    let tokens = jwt_keys.token_rules();
    let logins = LoginMethods {
        ldap,
        oidc,
        jwt: JwtLogin::new(jwt_keys)?,
        session_max_age: main.read::<RawSessionConfig>()?.max_age(),
        limiter: LoginLimiter::default(),
    };
    Ok((logins, tokens))
}

/// Returns the JSON Schema of the server's file, in its current shape.
pub fn config_schema(generator: &mut SchemaGenerator) -> Schema {
    let tls_aliases = schema::object_with([
        ("https-cert-file", json_schema!({"type": "string", "description": "cc-backend's name for `cert_file`."})),
        ("https-key-file", json_schema!({"type": "string", "description": "cc-backend's name for `key_file`."})),
    ]);
    let main = schema::all_of([
        schema::of::<RawServerAddressConfig>(generator),
        StoreEngineConfig::main_schema(generator),
        schema::of::<RawSessionConfig>(generator),
        schema::of::<RawJobServiceMainConfig>(generator),
        schema::of::<RawServerAccountConfig>(generator),
        schema::of::<RawHttpListenerConfig>(generator),
        tls_aliases,
        schema::of::<RawBodyLimitConfig>(generator),
        schema::of::<RawNatsApiConfig>(generator),
        schema::of::<RawRouteConfig>(generator),
        WebOptions::main_schema(generator),
        schema::of::<RawIgnoredMainConfig>(generator),
    ]);
    let sections = schema::object_with([
        ("main", schema::inline_or_file(main)),
        ("auth", schema::inline_or_file(schema::of::<RawAuthSectionConfig>(generator))),
    ]);
    schema::all_of([
        schema::of::<RawServerSectionConfig>(generator),
        sections,
        StoreEngineConfig::top_level_schema(generator),
        schema::of::<RawJobServiceTopConfig>(generator),
        WebOptions::top_schema(generator),
        schema::of::<RawIgnoredTopConfig>(generator),
    ])
}
