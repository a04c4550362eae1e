//! The options and the socket of an HTTP server.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::key_pair::read_key_pair;
use crate::socket::{ListenAddress, Socket};

/// An HTTP server's address and limits. [`bind`](Self::bind) it, and then [`serve`](Self::serve).
pub struct HttpListener {
    place: ListenAddress,
    /// The path of its options in the configuration.
    owner: String,
    pub(crate) socket: Option<Socket>,
    pub(crate) max_connections: usize,
    pub(crate) connection: ConnectionOptions,
}

#[derive(Clone)]
pub(crate) struct ConnectionOptions {
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) keeps_alive: bool,
    pub(crate) header_timeout: Duration,
    pub(crate) idle_timeout: Duration,
}

impl HttpListener {
    /// Reads `cert_file`, `key_file`, `keep_alives_enabled`, `idle_timeout`, `header_timeout` and
    /// `max_connections`.
    pub fn read(options: &mut ObjectReader<'_>, place: ListenAddress) -> Result<Self, ConfigError> {
        let tls = match read_key_pair(options)? {
            Some((certificate, key)) if matches!(place, ListenAddress::Tcp(_)) => Some(acceptor(certificate, key)?),
            _ => None,
        };
        let connection = ConnectionOptions {
            tls,
            keeps_alive: options.optional("keep_alives_enabled")?.unwrap_or(true),
            header_timeout: options.time_limit("header_timeout", Duration::from_secs(10))?,
            idle_timeout: options.time_limit("idle_timeout", Duration::from_secs(120))?,
        };
        Ok(Self {
            place,
            owner: options.node().key_path().into(),
            socket: None,
            max_connections: options.count("max_connections", 16_384)?,
            connection,
        })
    }

    /// Opens the socket. That needs no runtime, and may need root.
    pub fn bind(&mut self) -> io::Result<()> {
        self.socket = Some(self.place.bind(&self.owner)?);
        Ok(())
    }
}

fn acceptor(certificate: &ConfigNode, key: &ConfigNode) -> Result<TlsAcceptor, ConfigError> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&certificate.read_named_bytes()?).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| certificate.problem("this file holds no certificate in PEM form"))?;
    let private = PrivateKeyDer::from_pem_slice(&key.read_named_bytes()?);
    let private = private.map_err(|_| key.problem("this file holds no private key in PEM form"))?;
    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private));
    Ok(Arc::new(config.map_err(|error| key.problem(format!("can't use this key: {error}")))?).into())
}
