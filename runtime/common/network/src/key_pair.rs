//! The options that name a certificate and its key.

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};

/// Reads `cert_file` and `key_file`, which come together or not at all.
pub(crate) fn read_key_pair<'a>(
    options: &mut ObjectReader<'a>,
) -> Result<Option<(&'a ConfigNode, &'a ConfigNode)>, ConfigError> {
    match (options.child("cert_file"), options.child("key_file")) {
        (Some(alone), None) | (None, Some(alone)) => Err(alone.key_problem(r#"give both "cert_file" and "key_file""#)),
        (certificate, key) => Ok(certificate.zip(key)),
    }
}
