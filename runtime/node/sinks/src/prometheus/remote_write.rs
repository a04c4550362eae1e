//! Implements the sink `prometheus_remote_write`, which speaks version 1 of Prometheus's remote write.

use std::time::Duration;

use ccrt_config::{ConfigError, NonEmpty};
use ccrt_network::remote_write::{NAME_LABEL, RemoteWriteLabel, RemoteWriteSample, TimeSeries};
use ccrt_network::{Credentials, HttpUrl, RawBasicAuthConfig, Secret};
use prost::Message;
use schemars::JsonSchema;
use serde::Deserialize;

use super::samples::{PrometheusLabels, PrometheusSampleDecoder, RawPrometheusNamingConfig};
use crate::http_poster::{FixedHeaders, HttpPoster, RawHttpPosterConfig};
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};

const DEFAULT_BATCH_SIZE: usize = 2000;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

const REMOTE_WRITE_HEADERS: FixedHeaders = &[
    ("content-type", "application/x-protobuf"),
    ("content-encoding", "snappy"),
    ("x-prometheus-remote-write-version", "0.1.0"),
];

/// The number of the field `timeseries` in a `WriteRequest`.
const TIMESERIES_FIELD: u32 = 1;

/// The options of the sink `prometheus_remote_write`, as written in the configuration file. It sends samples with
/// Prometheus's remote write.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawRemoteWriteSinkConfig {
    /// The URL to post to.
    url: HttpUrl,
    #[serde(rename = "$flatten_basic_auth")]
    #[schemars(flatten)]
    basic_auth: RawBasicAuthConfig,
    /// A token to log in with: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    bearer_token: NonEmpty<Secret>,
    #[serde(rename = "$flatten_poster")]
    #[schemars(flatten)]
    poster: RawHttpPosterConfig,
    #[serde(rename = "$flatten_naming")]
    #[schemars(flatten)]
    naming: RawPrometheusNamingConfig,
}

impl RawBuiltinSinkConfig for RawRemoteWriteSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let credentials = Credentials::new(self.basic_auth, self.bearer_token.0)?;
        let transport = RemoteWriteTransport {
            poster: HttpPoster::new(&self.poster, self.url.0, credentials, REMOTE_WRITE_HEADERS, DEFAULT_TIMEOUT)?,
            decoder: PrometheusSampleDecoder::new(self.naming),
        };
        let defaults = DeliveryDefaults { batch_size: DEFAULT_BATCH_SIZE, ..DeliveryDefaults::NETWORK };
        Ok(ConfiguredTransport::for_decoded_messages(transport, defaults))
    }
}

/// Posts each batch as one `WriteRequest`, with a `TimeSeries` for each sample.
struct RemoteWriteTransport {
    poster: HttpPoster,
    /// The decoder, which caches the result of [`encode_labels`] for each metric.
    decoder: PrometheusSampleDecoder<Vec<u8>>,
}

impl SinkTransport for RemoteWriteTransport {
    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        let mut request = Vec::new();
        // Both of these keep their memory from one sample to the next.
        let mut sample_only = TimeSeries::default();
        let mut encoded_series = Vec::new();

        let left_out = self.decoder.decode(batch, encode_labels, |encoded_labels, value, time| {
            sample_only.samples.clear();
            sample_only.samples.push(RemoteWriteSample { value, timestamp: time.div_euclid(1_000_000) });

            // In Protocol Buffers, joining two encoded messages merges them.
            encoded_series.clone_from(encoded_labels);
            sample_only.encode_raw(&mut encoded_series);
            prost::encoding::bytes::encode(TIMESERIES_FIELD, &encoded_series, &mut request);
            true
        });

        let body = snap::raw::Encoder::new().compress_vec(&request).map_err(TransportError::outage)?;
        let refused_by_peer = self.poster.post(body.into())?;
        Ok(refused_by_peer.plus(left_out))
    }
}

/// Returns an encoded `TimeSeries` that has the metric's name and labels, and no samples.
fn encode_labels(metric_name: String, labels: &PrometheusLabels) -> Vec<u8> {
    let mut labels = labels.clone();
    labels.insert(NAME_LABEL.into(), metric_name);
    let labels = labels.into_iter().map(|(name, value)| RemoteWriteLabel { name, value }).collect();
    TimeSeries { labels, samples: Vec::new() }.encode_to_vec()
}
