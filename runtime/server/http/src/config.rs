//! The configuration file, as cc-backend has it.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader, read_section};
use ccrt_network::{BodyBudget, HostPort, HttpListener, ListenAddress};
use ccrt_store::StoreEngineConfig;
use ipnet::IpNet;

use crate::login::Logins;
use crate::nats::Subjects;
use crate::tokens::TokenOptions;

const DEFAULT_PORT: u16 = 8080;

/// Before version 1.5, these were at the top with the keys of `main`.
const AUTH_SECTIONS: [&str; 3] = ["jwts", "ldap", "oidc"];
const OTHER_SECTIONS: &[&str] = &[
    "agents",
    "fleet",
    "archive",
    "auth",
    "clusters",
    "cron",
    "metric-store",
    "metric-store-external",
    "metrics",
    "modules",
    "nats",
];

const MAIN_ALIASES: [(&str, &str); 7] = [
    ("https-cert-file", "cert_file"),
    ("https-key-file", "key_file"),
    ("apiAllowedIPs", "api-allowed-ips"),
    ("apiSubjects", "api-subjects"),
    ("cron-frequency", "cron"),
    ("enable-resampling", "resampling"),
    ("ui-defaults", "ui"),
];

/// A whole configuration. Reading it opens nothing.
pub struct ServerConfig {
    /// For the job service.
    pub jobs: ccrt_jobs::JobServiceConfig,
    /// For the embedded store, whose metrics the clusters add to.
    pub engine: StoreEngineConfig,
    /// Where it listens.
    pub address: HostPort,
    /// Who to become once the port is open.
    pub user: Option<String>,
    /// Likewise.
    pub group: Option<String>,
    pub(crate) listener: HttpListener,
    pub(crate) bodies: BodyBudget,
    pub(crate) subjects: Subjects,
    pub(crate) logins: Logins,
    pub(crate) options: Options,
}

/// What the routes need of it.
pub(crate) struct Options {
    pub(crate) is_secure: bool,
    /// Where `/api` may be used from. Without a list, anywhere.
    pub(crate) allowed_addresses: Option<Vec<IpNet>>,
    /// Whose `X-Forwarded-For` counts.
    pub(crate) proxies: Vec<IpNet>,
    pub(crate) machine_states: Option<PathBuf>,
    pub(crate) tokens: TokenOptions,
    pub(crate) pages: ccrt_web::WebOptions,
}

impl ServerConfig {
    /// Reads a file's content, in the current shape or the older one. `listen` takes the place of `main.addr`.
    pub fn read(root: &ConfigNode, listen: Option<&str>) -> Result<Self, ConfigError> {
        let root = modernise(root)?;
        let mut top = root.table()?;
        let main = read_section(&mut top, "main", "main-file")?;
        let listen = listen
            .map(|address| ConfigNode::parse("--listen", &serde_json::json!(address).to_string(), &Default::default()));
        let listen = listen.transpose()?.map(|address| ("addr".to_owned(), address));
        let main = main.with_entries(main.renamed(&MAIN_ALIASES)?.into_iter().chain(listen));
        let auth = read_section(&mut top, "auth", "auth-file")?;
        let mut main = main.table()?;
        let mut auth = auth.table()?;
        let address = HostPort::read(&mut main, "addr", (Some("127.0.0.1"), Some(DEFAULT_PORT)))?;
        let engine = StoreEngineConfig::read(&mut top, &mut main)?;
        let (logins, tokens) = Logins::read(&mut auth, &mut main)?;
        let config = Self {
            logins,
            jobs: ccrt_jobs::JobServiceConfig::read(&mut top, &mut main)?,
            user: main.optional("user")?,
            group: main.optional("group")?,
            listener: HttpListener::read(&mut main, ListenAddress::Tcp(address.clone()))?,
            address,
            bodies: BodyBudget::read_options(&mut main)?,
            subjects: Subjects::read(&main.section("api-subjects"), engine.nats.as_ref())?,
            engine,
            options: Options {
                is_secure: main.child("cert_file").is_some(),
                allowed_addresses: read_addresses(&main.or_default::<Vec<ConfigNode>>("api-allowed-ips")?)?,
                proxies: main
                    .or_default::<Vec<ConfigNode>>("trusted-proxies")?
                    .iter()
                    .map(read_network)
                    .collect::<Result<_, _>>()?,
                machine_states: main.optional("machine-state-dir")?,
                tokens,
                pages: ccrt_web::WebOptions::read(&mut top, &mut main)?,
            },
        };
        main.ignore(&["disable-authentication"], "everyone needs a login or a token");
        main.ignore(&["enable-job-taggers"], "there are no automatic tags");
        main.ignore(&["redirect-http-to"], "nothing listens on port 80");
        main.ignore(&["static-files", "resampling", "ui", "systemd-unit"], "it is for cc-backend's pages");
        top.ignore(&["ui", "ui-file"], "it is for cc-backend's pages");
        main.ignore(&["db-config", "disable-archive"], "see docs/server.md");
        // They ask for what is always so.
        let _ = ["embed-static-files", "validate", "db-driver"].map(|key| main.child(key));
        [top, main, auth].into_iter().for_each(ObjectReader::finish);
        Ok(config)
    }

    /// Opens the port, which may need root.
    pub fn bind(&mut self) -> std::io::Result<()> {
        self.listener.bind()
    }

    /// How long a new token lasts, unless for ever.
    pub fn token_lifetime(&self) -> Option<Duration> {
        self.options.tokens.max_age
    }

    /// Adds the users of its LDAP directory to the database.
    pub fn sync_directory(&self, accounts: &ccrt_accounts::Accounts) -> ccrt_jobs::Result<()> {
        let directory = self.logins.directory.as_ref();
        directory
            .ok_or_else(|| ccrt_jobs::ServiceError::invalid("auth.ldap", "there is no such section"))?
            .sync(accounts)
    }

    /// Where a browser finds it.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.options.is_secure { "https" } else { "http" }, self.address)
    }
}

/// The file in the current shape. Every value keeps its place, for errors.
fn modernise(root: &ConfigNode) -> Result<ConfigNode, ConfigError> {
    let mut top = root.table()?;
    if top.child("main").or(top.child("main-file")).is_some()
        || ["addr", "db", "jwts"].iter().all(|key| top.child(key).is_none())
    {
        return Ok(root.clone());
    }
    let (auth, rest): (Vec<_>, Vec<_>) =
        root.renamed(&MAIN_ALIASES)?.into_iter().partition(|entry| AUTH_SECTIONS.contains(&&*entry.0));
    let (sections, main): (Vec<_>, Vec<_>) = rest.into_iter().partition(|entry| OTHER_SECTIONS.contains(&&*entry.0));
    let made = [("auth", auth), ("main", main)].into_iter().filter(|(_, entries)| !entries.is_empty());
    Ok(root.with_entries(made.map(|(name, entries)| (name.to_owned(), root.with_entries(entries))).chain(sections)))
}

fn read_addresses(listed: &[ConfigNode]) -> Result<Option<Vec<IpNet>>, ConfigError> {
    if listed.is_empty()
        || listed.iter().any(|node| matches!(node.json(), ConfigValue::Text(text) if text.trim() == "*"))
    {
        return Ok(None);
    }
    listed.iter().map(read_network).collect::<Result<_, _>>().map(Some)
}

fn read_network(node: &ConfigNode) -> Result<IpNet, ConfigError> {
    let text = node.get::<String>()?;
    let alone = || text.trim().parse().map(|address: IpAddr| address.to_canonical().into()).ok();
    text.trim()
        .parse()
        .ok()
        .or_else(alone)
        .ok_or_else(|| node.expected("an IP address, or a network such as \"10.0.0.0/8\""))
}
