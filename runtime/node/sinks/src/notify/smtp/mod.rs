//! Implements the sink `smtp`, which sends each group of events as one mail.

mod session;
mod text;

use std::net::IpAddr;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, DurationOrDefault, FilePath, Located, NonEmpty, OneOrMany};
use ccrt_network::{ConfiguredHost, HostPort, HostPortDefaults, RawPortConfig, Secret};
use ccrt_system::FailureLog;
use lettre::Message;
use lettre::message::Mailbox;
use lettre::message::header::{ContentType, HeaderName, HeaderValue};
use lettre::transport::smtp::client::{Certificate, CertificateStore, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use schemars::JsonSchema;
use serde::Deserialize;

use self::session::{SmtpEncryption, SmtpServer};
use super::event::fingerprint;
use super::group::EventGroup;
use super::grouped_transport::{GroupedTransport, NotificationChannel};
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};
use crate::transport::TransportError;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);
const DEFAULT_FLUSH_DELAY: Duration = Duration::from_secs(3);
const DEFAULT_SUBJECT_PREFIX: &str = "[ccrt]";

const RELAY_PORT: u16 = 25;
const TLS_PORT: u16 = 465;
const SUBMISSION_PORT: u16 = 587;

/// The way in which the connection to the mail server is encrypted.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum SmtpTlsMode {
    /// The connection begins in plain text, and must switch to TLS.
    Starttls,
    /// The connection uses TLS from its start.
    Tls,
    /// Nothing is encrypted.
    None,
}

/// The options of the sink `smtp`, as written in the configuration file. It mails the alerts and events that are
/// addressed to it.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawSmtpSinkConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The mail server's name or IP address. The default is localhost, with port 25, or 587 with a login, or 465 with
    /// "tls": "tls".
    #[serde(default)]
    host: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    /// `starttls`, `tls` or `none`. The default is `tls` on port 465, `none` on loopback without a login, and otherwise
    /// `starttls`.
    tls: Option<SmtpTlsMode>,
    /// A PEM file with the certificate authorities to trust instead of the system's.
    #[schemars(with = "Option<FilePath>")]
    ca_file: Option<ConfigNode>,
    /// If true, any certificate of the server is accepted. The default is false.
    #[serde(default)]
    insecure_skip_verify: bool,
    /// The user name for the login. It needs `password`.
    #[serde(default)]
    username: NonEmpty<String>,
    /// The password for the login: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    password: NonEmpty<Secret>,
    /// The sender, such as `ccrt@example.org` or `Monitoring <ccrt@example.org>`.
    from: Located<String>,
    /// The recipient, or a list of them.
    to: OneOrMany<Located<String>>,
    /// The text with which each subject begins. The default is `[ccrt]`.
    subject_prefix: Option<String>,
    /// The name by which the agent greets the server. The default is this node's host name.
    #[serde(default)]
    hello_name: NonEmpty<Located<String>>,
    /// The time limit for connecting, and for each reply. The default is 120s.
    #[serde(default)]
    timeout: DurationOrDefault,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

impl RawBuiltinSinkConfig for RawSmtpSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let recipients: Vec<_> = self.to.0.iter().map(read_mailbox).collect::<Result<_, _>>()?;
        if recipients.is_empty() {
            return Err(self.node.key_error(r#""to" needs at least one address"#));
        }
        let channel = MailChannel {
            server: self.server()?,
            sender: read_mailbox(&self.from)?,
            recipients,
            subject_prefix: self.subject_prefix.unwrap_or_else(|| DEFAULT_SUBJECT_PREFIX.into()),
            sink_name: String::new(),
            refused_recipients: FailureLog::default(),
        };
        let defaults = DeliveryDefaults { flush_delay: DEFAULT_FLUSH_DELAY, ..DeliveryDefaults::NOTIFICATIONS };
        Ok(ConfiguredTransport::for_decoded_messages(GroupedTransport::new(channel, self.meta), defaults))
    }
}

impl RawSmtpSinkConfig {
    fn server(&self) -> Result<SmtpServer, ConfigError> {
        let login = match (&*self.username, &*self.password) {
            (Some(user), Some(password)) => Some((user.clone(), password.clone())),
            (None, None) => None,
            _ => return Err(self.node.key_error(r#"a login needs both "username" and "password""#)),
        };
        let default_port = match (self.tls, &login) {
            (Some(SmtpTlsMode::Tls), _) => TLS_PORT,
            (_, Some(_)) => SUBMISSION_PORT,
            (_, None) => RELAY_PORT,
        };
        let defaults = HostPortDefaults { host_key: "host", host: Some("localhost"), port: Some(default_port) };
        let address = HostPort::new(self.host.0.clone(), &self.port, defaults)?;

        let is_loopback = address.host == "localhost" || address.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        let encryption = match self.tls {
            Some(SmtpTlsMode::None) if login.is_some() && !is_loopback => {
                return Err(self
                    .node
                    .key_error(r#"with "tls": "none", the password would cross the network unencrypted"#));
            }
            Some(SmtpTlsMode::None) => SmtpEncryption::None,
            Some(SmtpTlsMode::Tls) => SmtpEncryption::Tls(self.tls_parameters(&address)?),
            None if address.port == TLS_PORT => SmtpEncryption::Tls(self.tls_parameters(&address)?),
            None if is_loopback && login.is_none() => SmtpEncryption::None,
            Some(SmtpTlsMode::Starttls) | None => SmtpEncryption::StartTls(self.tls_parameters(&address)?),
        };
        let hello_name = self.hello_name()?;
        Ok(SmtpServer { address, encryption, login, hello_name, timeout: self.timeout.or(DEFAULT_TIMEOUT) })
    }

    fn tls_parameters(&self, address: &HostPort) -> Result<TlsParameters, ConfigError> {
        let mut builder =
            TlsParameters::builder(address.host.clone()).dangerous_accept_invalid_certs(self.insecure_skip_verify);
        if let Some(path) = &self.ca_file {
            let authorities = Certificate::from_pem(&path.read_named_bytes()?)
                .map_err(|_| path.error("this file holds no certificate in PEM form"))?;
            builder = builder.certificate_store(CertificateStore::None).add_root_certificate(authorities);
        }
        builder.build_rustls().map_err(|error| self.node.key_error(format!("can't set up TLS: {error}")))
    }

    fn hello_name(&self) -> Result<ClientId, ConfigError> {
        let is_domain = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        match &*self.hello_name {
            Some(name) if is_domain(&name.value) => Ok(ClientId::Domain(name.value.clone())),
            Some(name) => Err(name.node.expected("a host name")),
            None => {
                let name = rustix::system::uname().nodename().to_string_lossy().into_owned();
                Ok(if !name.is_empty() && is_domain(&name) { ClientId::Domain(name) } else { ClientId::default() })
            }
        }
    }
}

fn read_mailbox(text: &Located<String>) -> Result<Mailbox, ConfigError> {
    match text.value.trim().parse::<Mailbox>() {
        Ok(mailbox) if mailbox.email.to_string().is_ascii() => Ok(mailbox),
        _ => Err(text.node.expected(r#"one address in ASCII, such as "ops@example.org" or "Ops <ops@example.org>""#)),
    }
}

struct MailChannel {
    server: SmtpServer,
    sender: Mailbox,
    recipients: Vec<Mailbox>,
    subject_prefix: String,
    sink_name: String,
    /// The recipients that the server has refused while it took a mail for others.
    refused_recipients: FailureLog,
}

impl MailChannel {
    fn compose(&self, groups: &[EventGroup]) -> Result<Message, lettre::error::Error> {
        // A mail that is sent twice has the same id, so that mail programs show it once.
        let id = fingerprint(groups.iter().flat_map(EventGroup::events));
        // This header keeps out-of-office replies away.
        let automatic = HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".into());
        let mut builder = Message::builder()
            .from(self.sender.clone())
            .subject(text::subject(&self.subject_prefix, groups))
            .message_id(Some(format!("<{id}@{}>", self.sender.email.domain())))
            .raw_header(automatic)
            .header(lettre::message::header::MIME_VERSION_1_0)
            .header(ContentType::TEXT_PLAIN);
        for recipient in &self.recipients {
            builder = builder.to(recipient.clone());
        }
        builder.body(text::body(groups))
    }
}

impl NotificationChannel for MailChannel {
    const MAX_NOTIFICATIONS: usize = 5;

    fn set_sink_name(&mut self, name: &str) {
        self.sink_name = name.to_owned();
    }

    fn notify(&mut self, groups: &[EventGroup]) -> Result<(), TransportError> {
        let mail = self.compose(groups).map_err(|error| TransportError::Malformed(error.to_string()))?;
        let refusals = self.server.send(mail.envelope(), &mail.formatted())?;
        self.refused_recipients.report(format_args!("sink {}", self.sink_name), refusals);
        Ok(())
    }
}
