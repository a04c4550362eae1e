//! Reads where a NATS server is and how to log in, and connects to it.

use std::path::PathBuf;
use std::time::Duration;

use async_nats::{Client, ConnectOptions, Event, ServerAddr};
use ccrt_config::{ConfigError, ConfigNode, FilePath, Located, NonEmpty};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::address::{ConfiguredHost, HostPort, HostPortDefaults, RawPortConfig};
use crate::key_pair::RawKeyPairConfig;
use crate::secret::Secret;

/// The default host and port of a NATS server. Since there is a default host, no error ever shows `host_key`.
const DEFAULT_ADDRESS: HostPortDefaults<'static> =
    HostPortDefaults { host_key: "host", host: Some("localhost"), port: Some(4222) };

const PING_INTERVAL: Duration = Duration::from_secs(20);
const RECONNECT_DELAY_STEP_MS: u64 = 250;
const MAX_RECONNECT_DELAY_MS: u64 = 2000;

/// The number of characters of a user's NKey seed, which starts with `SU`.
const NKEY_SEED_LENGTH: usize = 58;

/// The port, login and TLS options for a NATS server, as written in the configuration file. The default port is 4222.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct RawNatsServerConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    /// The servers of a cluster, each as HOST or HOST:PORT. They replace the single host and port.
    #[serde(default)]
    servers: Vec<Located<String>>,
    /// The user name. It needs `password`.
    #[serde(default)]
    user: NonEmpty<String>,
    /// A file with a user's NKey seed, or with credentials that include a JWT.
    #[serde(default)]
    #[schemars(with = "Option<String>")]
    nkey_file: NonEmpty<ConfigNode>,
    /// The user's password: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    password: NonEmpty<Secret>,
    /// A token to log in with, if neither `user` nor `nkey_file` is given.
    #[serde(default)]
    token: NonEmpty<Secret>,
    /// A PEM file with the certificate authorities to trust. It implies `ssl`.
    #[schemars(with = "Option<FilePath>")]
    ca_file: Option<ConfigNode>,
    #[serde(rename = "$flatten_key_pair")]
    #[schemars(flatten)]
    key_pair: RawKeyPairConfig,
    /// If true, the connection must use TLS. The default is false, unless `ca_file` or `cert_file` is given.
    #[serde(default)]
    ssl: bool,
}

impl RawNatsServerConfig {
    /// Returns the addresses of `servers`, or else the one of `host` and `port`.
    fn addresses(&self, host: Option<ConfiguredHost>) -> Result<Vec<ServerAddr>, ConfigError> {
        if self.servers.is_empty() {
            let address = HostPort::new(host, &self.port, DEFAULT_ADDRESS)?;
            return Ok(vec![parse_address(&address.to_string(), &self.node)?]);
        }
        self.servers.iter().map(|server| parse_address(&server.value, &server.node)).collect()
    }

    /// Chooses the login. A password takes precedence over a file, and a file over a token.
    fn login(&self) -> Result<NatsLogin, ConfigError> {
        if let (Some(user), Some(password)) = (&self.user.0, &self.password.0) {
            return Ok(NatsLogin::Password { user: user.clone(), password: password.clone() });
        }
        if let Some(path) = &self.nkey_file.0 {
            let content = Secret::from_file(path)?;
            with_login_file(ConnectOptions::new(), &content).map_err(|reason| path.error(reason))?;
            return Ok(NatsLogin::File(content));
        }
        if self.user.is_some() || self.password.is_some() {
            return Err(self.node.key_error(r#"give both "user" and "password""#));
        }
        match &self.token.0 {
            Some(token) => Ok(NatsLogin::Token(token.clone())),
            None => Ok(NatsLogin::Anonymous),
        }
    }
}

/// The way in which a client logs in to NATS.
#[derive(Clone)]
enum NatsLogin {
    Anonymous,
    Password {
        user: String,
        password: Secret,
    },
    Token(Secret),
    /// The content of a file with an NKey seed, or with credentials that include a JWT.
    File(Secret),
}

/// The files with which a NATS client identifies itself over TLS.
#[derive(Clone)]
struct NatsClientCertificate {
    certificate: PathBuf,
    private_key: PathBuf,
}

/// The checked options for connecting to a NATS server or cluster: its addresses, the login and TLS.
#[derive(Clone)]
pub struct NatsServer {
    addresses: Vec<ServerAddr>,
    login: NatsLogin,
    /// True if a connection without TLS is refused.
    requires_tls: bool,
    /// The file with the certificate authorities to trust. `None` means the system's.
    ca_file: Option<PathBuf>,
    /// The client's own certificate. `None` means that it presents none.
    client_certificate: Option<NatsClientCertificate>,
}

impl NatsServer {
    /// Checks the keys and the files that they name, and doesn't connect yet. The default host is `localhost`.
    pub fn new(host: Option<ConfiguredHost>, raw_config: &RawNatsServerConfig) -> Result<Self, ConfigError> {
        let addresses = raw_config.addresses(host)?;
        let login = raw_config.login()?;
        let ca_file = match &raw_config.ca_file {
            Some(path) => Some(readable_path(path)?),
            None => None,
        };
        let client_certificate = match raw_config.key_pair.files()? {
            Some(files) => Some(NatsClientCertificate {
                certificate: readable_path(files.certificate)?,
                private_key: readable_path(files.private_key)?,
            }),
            None => None,
        };
        let requires_tls = raw_config.ssl || ca_file.is_some() || client_certificate.is_some();
        Ok(Self { addresses, login, requires_tls, ca_file, client_certificate })
    }

    /// Connects, with one attempt at each server. The client later reconnects by itself.
    pub async fn connect(&self, on_event: impl Fn(Event) + Send + Sync + 'static) -> Result<Client, String> {
        let mut options = ConnectOptions::new()
            .name("ccrt")
            .require_tls(self.requires_tls)
            .ping_interval(PING_INTERVAL)
            .reconnect_delay_callback(reconnect_delay)
            .event_callback(move |event| {
                on_event(event);
                std::future::ready(())
            });
        if let Some(ca_file) = &self.ca_file {
            options = options.add_root_certificates(ca_file.clone());
        }
        if let Some(files) = &self.client_certificate {
            options = options.add_client_certificate(files.certificate.clone(), files.private_key.clone());
        }
        options = match &self.login {
            NatsLogin::Anonymous => options,
            NatsLogin::Password { user, password } => options.user_and_password(user.clone(), password.reveal()),
            NatsLogin::Token(token) => options.token(token.reveal()),
            NatsLogin::File(content) => with_login_file(options, content)?,
        };
        options.connect(&self.addresses[..]).await.map_err(|error| format!("can't connect: {error}"))
    }
}

/// Returns the pause before an attempt to reconnect. It is random, so that clients don't all return at once.
fn reconnect_delay(attempts: usize) -> Duration {
    let failed_attempts = attempts.saturating_sub(1) as u64;
    let longest_ms = failed_attempts.saturating_mul(RECONNECT_DELAY_STEP_MS).min(MAX_RECONNECT_DELAY_MS);
    Duration::from_millis(fastrand::u64(longest_ms / 2..=longest_ms))
}

/// Parses a server's address. An error points to `node`.
fn parse_address(text: &str, node: &ConfigNode) -> Result<ServerAddr, ConfigError> {
    text.parse().map_err(|_| node.error("expected HOST or HOST:PORT"))
}

/// Returns the path that `node` names, after checking that the file can be read.
fn readable_path(node: &ConfigNode) -> Result<PathBuf, ConfigError> {
    node.read_named_bytes()?;
    node.input_path()
}

/// Adds the login from the content of `nkey_file` to `options`.
fn with_login_file(options: ConnectOptions, content: &Secret) -> Result<ConnectOptions, &'static str> {
    const NO_LOGIN: &str = "this file holds neither a user's NKey seed nor NATS credentials";

    let text = content.reveal().replace('\r', "") + "\n";
    if text.contains("JWT---") {
        return options.credentials(&text).map_err(|_| NO_LOGIN);
    }
    match text.lines().map(str::trim).find(|line| line.starts_with("SU") && line.len() == NKEY_SEED_LENGTH) {
        Some(seed) => Ok(options.nkey(seed.to_owned())),
        None => Err(NO_LOGIN),
    }
}
