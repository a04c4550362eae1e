//! Implements the sinks `influxdb` and `influxasync`, which differ only in their defaults.

use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, CountOrDefault, DurationOrDefault, FromNode, NonEmpty, Parsed};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{ConfiguredHost, Credentials, HostPort, HostPortDefaults, RawPortConfig, Secret};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use crate::http_poster::{HttpPoster, LINE_PROTOCOL_HEADERS, RawHttpPosterConfig};
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};

const DEFAULT_ADDRESS: HostPortDefaults<'static> = HostPortDefaults { host_key: "host", host: None, port: Some(8086) };
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(20);
const DEFAULT_BATCH_SIZE: usize = 1000;
const DEFAULT_ASYNC_BATCH_SIZE: usize = 5000;
const DEFAULT_ASYNC_FLUSH_INTERVAL_MS: usize = 1000;

/// The options of the sink `influxdb`, as written in the configuration file. It writes line protocol to InfluxDB.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawInfluxDbSinkConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The server's name or IP address, which is required. The default port is 8086.
    #[serde(default)]
    host: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    /// The bucket, or the database in version 1 of the API.
    // The key is required. It is checked later, so that a missing host is reported first.
    #[schemars(with = "String")]
    database: Option<String>,
    /// The organization that owns the bucket.
    #[serde(default)]
    organization: String,
    /// The user name, for the login of InfluxDB 1.
    #[serde(default)]
    user: NonEmpty<String>,
    /// The token, or the password of `user`: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    password: NonEmpty<Secret>,
    /// The unit of timestamps: s, ms, us or ns. The default is s.
    #[serde(default)]
    precision: NonEmpty<Parsed<Precision>>,
    /// If true, the sink uses HTTPS. The default is false.
    #[serde(default)]
    ssl: bool,
    /// The version of the API. The default is 2, and InfluxDB before 1.8 needs 1.
    api_version: Option<InfluxApiVersion>,
    /// Another name for `timeout`. The default is 20s.
    #[serde(default)]
    http_request_timeout: DurationOrDefault,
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

/// The options of the sink `influxasync`, as written in the configuration file. It writes line protocol to InfluxDB,
/// with larger batches than `influxdb` by default.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawInfluxAsyncSinkConfig {
    /// The default for `flush_delay`, in milliseconds. The default is 1000.
    #[serde(default)]
    flush_interval: CountOrDefault,
    /// The default for `flush_delay` as a duration. It counts if it is shorter than `flush_interval`.
    #[serde(default)]
    custom_flush_interval: DurationOrDefault,
    #[serde(rename = "$flatten_influxdb")]
    #[schemars(flatten)]
    influxdb: RawInfluxDbSinkConfig,
}

/// The version of InfluxDB's API for writing.
#[derive(Clone, Copy)]
enum InfluxApiVersion {
    /// The route `/write`, with basic authentication.
    V1,
    /// The route `/api/v2/write`, with a token.
    V2,
}

impl FromNode for InfluxApiVersion {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.get::<usize>()? {
            1 => Ok(Self::V1),
            2 => Ok(Self::V2),
            _ => Err(node.expected("1 or 2")),
        }
    }
}

ccrt_config::config_field!(InfluxApiVersion, |_| json_schema!({"enum": [1, 2, "1", "2"]}));

impl RawBuiltinSinkConfig for RawInfluxDbSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        self.into_transport_with(DeliveryDefaults { batch_size: DEFAULT_BATCH_SIZE, ..DeliveryDefaults::NETWORK })
    }
}

impl RawBuiltinSinkConfig for RawInfluxAsyncSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let milliseconds = self.flush_interval.or(DEFAULT_ASYNC_FLUSH_INTERVAL_MS).min(u32::MAX as usize);
        let flush_interval = Duration::from_millis(milliseconds as u64);
        let defaults = DeliveryDefaults {
            batch_size: DEFAULT_ASYNC_BATCH_SIZE,
            flush_delay: self.custom_flush_interval.or(flush_interval).min(flush_interval),
            ..DeliveryDefaults::NETWORK
        };
        self.influxdb.into_transport_with(defaults)
    }
}

impl RawInfluxDbSinkConfig {
    /// Makes the transport for either type of sink, which passes its own `defaults`.
    fn into_transport_with(self, defaults: DeliveryDefaults) -> Result<ConfiguredTransport, ConfigError> {
        let address = HostPort::new(self.host.0, &self.port, DEFAULT_ADDRESS)?;
        let Some(database) = self.database else {
            return Err(self.node.error(r#"the key "database" is missing"#));
        };
        let precision = self.precision.0.map_or(Precision::Seconds, |parsed| parsed.0);
        let api_version = self.api_version.unwrap_or(InfluxApiVersion::V2);

        let mut url = address.url(self.ssl).map_err(|reason| self.node.key_error(reason))?;
        match api_version {
            InfluxApiVersion::V1 => {
                let unit = if precision == Precision::Microseconds { "u" } else { precision.symbol() };
                url.set_path("write");
                url.query_pairs_mut().append_pair("db", &database).append_pair("precision", unit);
            }
            InfluxApiVersion::V2 => {
                url.set_path("api/v2/write");
                url.query_pairs_mut()
                    .append_pair("org", &self.organization)
                    .append_pair("bucket", &database)
                    .append_pair("precision", precision.symbol());
            }
        }

        let credentials = match (self.password.0, api_version) {
            (None, _) => Credentials::None,
            (Some(password), InfluxApiVersion::V1) => Credentials::Basic(self.user.0.unwrap_or_default(), password),
            (Some(password), InfluxApiVersion::V2) => Credentials::Token(self.user.0, password),
        };

        let timeout = self.http_request_timeout.or(DEFAULT_TIMEOUT);
        let mut poster = HttpPoster::new(&self.poster, url, credentials, LINE_PROTOCOL_HEADERS, timeout)?;
        poster.uses_gzip = self.use_gzip;
        Ok(ConfiguredTransport::for_line_protocol(poster, precision, self.meta, defaults))
    }
}
