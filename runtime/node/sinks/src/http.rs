//! Implements the sink `http`, which posts line protocol to any URL.

use std::time::Duration;

use ccrt_config::{ConfigError, Located, NonEmpty, Parsed};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{Credentials, HttpUrl, RawBasicAuthConfig, Secret};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use crate::http_poster::{HttpPoster, LINE_PROTOCOL_HEADERS, RawHttpPosterConfig};
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// The options of the sink `http`, as written in the configuration file. It posts line protocol to a URL, such as that
/// of another agent or of cc-metric-store (ClusterCockpit's metric database).
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawHttpSinkConfig {
    /// The URL to post to.
    url: HttpUrl,
    #[serde(rename = "$flatten_basic_auth")]
    #[schemars(flatten)]
    basic_auth: RawBasicAuthConfig,
    /// A bearer token: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    jwt: NonEmpty<Secret>,
    /// The unit of timestamps: s, ms, us or ns. The default is the URL's parameter `precision`, or else s.
    #[serde(default)]
    precision: NonEmpty<Located<Parsed<Precision>>>,
    #[serde(rename = "$flatten_poster")]
    #[schemars(flatten)]
    poster: RawHttpPosterConfig,
    /// If true, each request is compressed with gzip. The default is false.
    #[serde(default)]
    use_gzip: bool,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

impl RawBuiltinSinkConfig for RawHttpSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let HttpUrl(url) = self.url;
        let credentials = Credentials::new(self.basic_auth, self.jwt.0)?;
        let precision = choose_precision(self.precision.0, &url)?;

        let mut poster = HttpPoster::new(&self.poster, url, credentials, LINE_PROTOCOL_HEADERS, DEFAULT_TIMEOUT)?;
        poster.uses_gzip = self.use_gzip;
        Ok(ConfiguredTransport::for_line_protocol(poster, precision, self.meta, DeliveryDefaults::NETWORK))
    }
}

/// Returns the `configured` precision, or else the URL's, or else seconds. The two mustn't disagree.
fn choose_precision(configured: Option<Located<Parsed<Precision>>>, url: &Url) -> Result<Precision, ConfigError> {
    let url_precision = precision_in_url(url);
    let Some(Located { value: Parsed(precision), node }) = configured else {
        return Ok(url_precision.unwrap_or(Precision::Seconds));
    };
    if url_precision.is_some_and(|url_precision| url_precision != precision) {
        return Err(node.error("this isn't the precision that the URL names"));
    }
    Ok(precision)
}

/// Returns the URL's parameter `precision`, with which a URL for InfluxDB says what the peer expects.
fn precision_in_url(url: &Url) -> Option<Precision> {
    let (_, value) = url.query_pairs().find(|(name, _)| name == "precision")?;
    value.parse().ok()
}
