//! Reads the options of an HTTP server, and opens its socket.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, CountOrDefault, DurationOrDefault};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::key_pair::{KeyPairFiles, RawKeyPairConfig};
use crate::socket::{BoundSocket, ListenAddress};

const DEFAULT_HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const DEFAULT_MAX_CONNECTIONS: usize = 16_384;

/// The TLS options and the limits of an HTTP server, as written in the configuration file.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct RawHttpListenerConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    #[serde(rename = "$flatten_key_pair")]
    #[schemars(flatten)]
    key_pair: RawKeyPairConfig,
    /// If false, a connection is closed after one request. The default is true.
    keep_alives_enabled: Option<bool>,
    /// The time limit from a request's first byte to the end of its head. The default is 10s.
    #[serde(default)]
    header_timeout: DurationOrDefault,
    /// The time after which an unused connection is closed. The default is 120s.
    #[serde(default)]
    idle_timeout: DurationOrDefault,
    /// The most connections that may be open at once. The default is 16384.
    #[serde(default)]
    max_connections: CountOrDefault,
}

/// An HTTP server that isn't serving yet, with its address and checked options.
///
/// Call [`bind`](Self::bind), and then [`serve`](Self::serve).
pub struct HttpListener {
    address: ListenAddress,
    /// The path of the listener's options in the configuration, such as `receivers.web`.
    key_path: String,
    /// The listening socket. It is `None` until [`bind`](Self::bind) is called.
    pub(crate) socket: Option<BoundSocket>,
    pub(crate) max_connections: usize,
    pub(crate) connection: ConnectionOptions,
}

/// The settings for each connection that an [`HttpListener`] accepts.
#[derive(Clone)]
pub(crate) struct ConnectionOptions {
    /// The server's side of the TLS handshake. `None` means plain HTTP.
    pub(crate) tls: Option<TlsAcceptor>,
    /// True if a connection may carry more than one request.
    pub(crate) keeps_alive: bool,
    /// The time limit from a request's first byte to the end of its head.
    pub(crate) header_timeout: Duration,
    /// The time after which an unused connection is closed.
    pub(crate) idle_timeout: Duration,
}

impl HttpListener {
    /// Reads the files that `raw_config` names, and opens no socket yet. A Unix socket never uses TLS.
    pub fn new(raw_config: &RawHttpListenerConfig, address: ListenAddress) -> Result<Self, ConfigError> {
        let tls = match raw_config.key_pair.files()? {
            Some(files) if matches!(address, ListenAddress::Tcp(_)) => Some(read_tls_acceptor(&files)?),
            _ => None,
        };
        let connection = ConnectionOptions {
            tls,
            keeps_alive: raw_config.keep_alives_enabled.unwrap_or(true),
            header_timeout: raw_config.header_timeout.or(DEFAULT_HEADER_TIMEOUT),
            idle_timeout: raw_config.idle_timeout.or(DEFAULT_IDLE_TIMEOUT),
        };
        Ok(Self {
            address,
            key_path: raw_config.node.key_path().into(),
            socket: None,
            max_connections: raw_config.max_connections.or(DEFAULT_MAX_CONNECTIONS),
            connection,
        })
    }

    /// Opens the socket. That needs no runtime, and may need root.
    pub fn bind(&mut self) -> io::Result<()> {
        self.socket = Some(self.address.bind(&self.key_path)?);
        Ok(())
    }
}

fn read_tls_acceptor(files: &KeyPairFiles<'_>) -> Result<TlsAcceptor, ConfigError> {
    let certificate_pem = files.certificate.read_named_bytes()?;
    let chain = match CertificateDer::pem_slice_iter(&certificate_pem).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => chain,
        _ => return Err(files.certificate.error("this file holds no certificate in PEM form")),
    };
    let Ok(private_key) = PrivateKeyDer::from_pem_slice(&files.private_key.read_named_bytes()?) else {
        return Err(files.private_key.error("this file holds no private key in PEM form"));
    };

    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private_key))
        .map_err(|error| files.private_key.error(format!("can't use this key: {error}")))?;
    Ok(Arc::new(config).into())
}
