//! Connections to NATS, and JetStream's streams.

use std::path::PathBuf;
use std::time::Duration;

use async_nats::jetstream::{self, stream};
use async_nats::{Client, ConnectOptions, Event, ServerAddr};
use ccrt_config::{ByteSize, ConfigError, ConfigNode, ObjectReader};

use crate::key_pair::read_key_pair;
use crate::{HostPort, Secret};

const MAX_AGE: Duration = Duration::from_secs(24 * 3600);
const MAX_RECONNECT_DELAY_MS: u64 = 2000;

#[derive(Clone)]
enum Login {
    None,
    Password(String, Secret),
    Token(Secret),
    /// An NKey's seed, or a credentials file with a JWT too.
    File(Secret),
}

/// Where a NATS server or cluster is, and how to log in.
#[derive(Clone)]
pub struct NatsServer {
    addresses: Vec<ServerAddr>,
    login: Login,
    requires_tls: bool,
    authority: Option<PathBuf>,
    identity: Option<(PathBuf, PathBuf)>,
}

impl NatsServer {
    /// Reads the host from `host_key`, and `port`, `servers`, `user`, `password`, `token`,
    /// `nkey_file`, `ssl`, `ca_file`, `cert_file` and `key_file`.
    pub fn read(options: &mut ObjectReader<'_>, host_key: &'static str) -> Result<Self, ConfigError> {
        let one = HostPort::read(options, host_key, (Some("localhost"), Some(4222)))?;
        let parse =
            |text: String, node: &ConfigNode| text.parse().map_err(|_| node.problem("expected HOST or HOST:PORT"));
        let addresses = match &options.or_default::<Vec<ConfigNode>>("servers")?[..] {
            [] => vec![parse(one.to_string(), options.node())?],
            servers => servers.iter().map(|node| parse(node.get()?, node)).collect::<Result<_, _>>()?,
        };
        let user = options.text("user")?;
        let file = options.given("nkey_file");
        let login = match (user, Secret::read(options, "password")?, file, Secret::read(options, "token")?) {
            (Some(user), Some(password), ..) => Login::Password(user, password),
            (_, _, Some(path), _) => {
                let secret = Secret::from_file(path)?;
                with_file(ConnectOptions::new(), &secret).map_err(|reason| path.problem(reason))?;
                Login::File(secret)
            }
            (None, None, None, token) => token.map_or(Login::None, Login::Token),
            _ => return Err(options.node().key_problem(r#"give both "user" and "password""#)),
        };
        let readable = |path: &ConfigNode| path.read_named_bytes().and_then(|_| path.input_path());
        let authority = options.child("ca_file").map(readable).transpose()?;
        let identity = match read_key_pair(options)? {
            Some((certificate, key)) => Some((readable(certificate)?, readable(key)?)),
            None => None,
        };
        let requires_tls = options.or_default::<bool>("ssl")? || authority.is_some() || identity.is_some();
        Ok(Self { addresses, login, requires_tls, authority, identity })
    }

    /// Connects, with one attempt at each server. The client later reconnects by itself.
    pub async fn connect(&self, on_event: impl Fn(Event) + Send + Sync + 'static) -> Result<Client, String> {
        let mut options = ConnectOptions::new()
            .name("ccrt")
            .require_tls(self.requires_tls)
            .ping_interval(Duration::from_secs(20))
            .reconnect_delay_callback(|attempts| {
                let longest = (attempts.saturating_sub(1) as u64).saturating_mul(250).min(MAX_RECONNECT_DELAY_MS);
                Duration::from_millis(fastrand::u64(longest / 2..=longest))
            })
            .event_callback(move |event| {
                on_event(event);
                std::future::ready(())
            });
        options = self.authority.clone().into_iter().fold(options, ConnectOptions::add_root_certificates);
        if let Some((certificate, key)) = self.identity.clone() {
            options = options.add_client_certificate(certificate, key);
        }
        options = match &self.login {
            Login::None => options,
            Login::Password(user, password) => options.user_and_password(user.clone(), password.reveal()),
            Login::Token(token) => options.token(token.reveal()),
            Login::File(file) => with_file(options, file)?,
        };
        options.connect(&self.addresses[..]).await.map_err(|error| format!("can't connect: {error}"))
    }
}

fn with_file(options: ConnectOptions, file: &Secret) -> Result<ConnectOptions, &'static str> {
    let text = file.reveal().replace('\r', "") + "\n";
    let seed = text.lines().map(str::trim).find(|line| line.starts_with("SU") && line.len() == 58);
    let options = match seed {
        _ if text.contains("JWT---") => options.credentials(&text).ok(),
        seed => seed.map(|seed| options.nkey(seed.to_owned())),
    };
    options.ok_or("this file holds neither a user's NKey seed nor NATS credentials")
}

/// A subject. Only one to subscribe to may have wildcards.
pub fn read_subject(node: &ConfigNode, allows_wildcards: bool) -> Result<String, ConfigError> {
    let subject: String = node.get()?;
    let is_valid = |word: &str| {
        let is_printable = !word.is_empty() && !word.contains(|c: char| c.is_whitespace() || c.is_control());
        is_printable && (allows_wildcards || !["*", ">"].contains(&word))
    };
    if subject.split('.').all(is_valid) {
        Ok(subject)
    } else {
        Err(node.expected("a subject, such as \"metrics.alex\""))
    }
}

/// A stream of JetStream, and how to make it if it doesn't exist.
#[derive(Clone)]
pub struct StreamOptions(stream::Config);

impl StreamOptions {
    /// Reads `stream`, `subjects`, `work_queue`, `max_age`, `max_size` and `replicas`. There is none without `stream`.
    pub fn read(options: &mut ObjectReader<'_>, subject: &str) -> Result<Option<Self>, ConfigError> {
        let subjects = match options.optional::<Vec<ConfigNode>>("subjects")? {
            Some(subjects) => subjects.iter().map(|node| read_subject(node, true)).collect::<Result<_, _>>()?,
            None => vec![subject.to_owned()],
        };
        let is_queue = options.or_default("work_queue")?;
        let config = stream::Config {
            subjects,
            retention: if is_queue { stream::RetentionPolicy::WorkQueue } else { stream::RetentionPolicy::Limits },
            discard: if is_queue { stream::DiscardPolicy::New } else { stream::DiscardPolicy::Old },
            max_age: options.optional("max_age")?.unwrap_or(if is_queue { Duration::ZERO } else { MAX_AGE }),
            max_bytes: options.optional::<ByteSize>("max_size")?.and_then(|size| size.0.try_into().ok()).unwrap_or(-1),
            num_replicas: options.count("replicas", 1)?,
            ..stream::Config::default()
        };
        Ok(Self::read_name(options, "stream")?.map(|name| Self(stream::Config { name, ..config })))
    }

    /// The name of a stream or a consumer.
    pub fn read_name(options: &mut ObjectReader<'_>, key: &'static str) -> Result<Option<String>, ConfigError> {
        let Some(node) = options.child(key) else { return Ok(None) };
        let name: String = node.get()?;
        let is_valid = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        if is_valid { Ok(Some(name)) } else { Err(node.expected("a name of letters, digits, - and _")) }
    }

    /// The stream. One that exists is left as it is.
    pub async fn get_or_create(&self, context: &jetstream::Context) -> Result<stream::Stream, String> {
        context.get_or_create_stream(self.0.clone()).await.map_err(|error| format!("stream {}: {error}", self.0.name))
    }
}
