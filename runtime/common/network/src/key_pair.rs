//! The configuration options that name a TLS certificate and its private key, for both clients and servers.

use ccrt_config::{ConfigError, ConfigNode, FilePath};
use schemars::JsonSchema;
use serde::Deserialize;

/// The files of ccrt's own TLS certificate and private key, as written in the configuration file.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
pub(crate) struct RawKeyPairConfig {
    /// A PEM file with the certificate chain that ccrt presents over TLS. It needs `key_file`.
    #[schemars(with = "Option<FilePath>")]
    cert_file: Option<ConfigNode>,
    /// A PEM file with the private key of `cert_file`.
    #[schemars(with = "Option<FilePath>")]
    key_file: Option<ConfigNode>,
}

/// The values of the configuration keys `cert_file` and `key_file`, once it is checked that both are given. Clients and
/// servers load their TLS certificate and private key from these files.
pub(crate) struct KeyPairFiles<'a> {
    pub(crate) certificate: &'a ConfigNode,
    pub(crate) private_key: &'a ConfigNode,
}

impl RawKeyPairConfig {
    /// Returns both files, or `None` if neither is given. One without the other is an error.
    pub(crate) fn files(&self) -> Result<Option<KeyPairFiles<'_>>, ConfigError> {
        match (&self.cert_file, &self.key_file) {
            (Some(certificate), Some(private_key)) => Ok(Some(KeyPairFiles { certificate, private_key })),
            (Some(alone), None) | (None, Some(alone)) => {
                Err(alone.key_error(r#"give both "cert_file" and "key_file""#))
            }
            (None, None) => Ok(None),
        }
    }
}
