//! Implements the sink `questdb`, which posts line protocol whose keys are valid names of columns.

use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, CountOrDefault, DurationOrDefault, NonEmpty};
use ccrt_message::line_protocol::LineWriter;
use ccrt_message::{Batch, Message, Number, Series, SeriesBuilder, SeriesTable, Value, ValueRef};
use ccrt_network::{
    ConfiguredHost, Credentials, HostPort, HostPortDefaults, RawBasicAuthConfig, RawPortConfig, Secret,
};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::decoder::BatchDecoder;
use crate::http_poster::{HttpPoster, LINE_PROTOCOL_HEADERS, RawHttpPosterConfig};
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};

const DEFAULT_ADDRESS: HostPortDefaults<'static> =
    HostPortDefaults { host_key: "address", host: Some("localhost"), port: Some(9000) };
const DEFAULT_BATCH_SIZE: usize = 75_000;
const DEFAULT_FLUSH_DELAY: Duration = Duration::from_secs(5);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// The options of the sink `questdb`, as written in the configuration file. It writes to QuestDB over HTTP.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawQuestDbSinkConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The server, as HOST or HOST:PORT. The default is localhost:9000.
    #[serde(default)]
    address: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    /// If true, the sink uses HTTPS. The default is false.
    #[serde(default)]
    use_tls: bool,
    #[serde(rename = "$flatten_basic_auth")]
    #[schemars(flatten)]
    basic_auth: RawBasicAuthConfig,
    /// A token to log in with: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    bearer_token: NonEmpty<Secret>,
    /// Another name for `batch_size`. The default is 75000.
    #[serde(default)]
    auto_flush_rows: CountOrDefault,
    /// Another name for `flush_delay`. The default is 5s.
    #[serde(default)]
    auto_flush_interval: DurationOrDefault,
    #[serde(rename = "$flatten_poster")]
    #[schemars(flatten)]
    poster: RawHttpPosterConfig,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

impl RawBuiltinSinkConfig for RawQuestDbSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let address = HostPort::new(self.address.0, &self.port, DEFAULT_ADDRESS)?;
        let mut url = address.url(self.use_tls).map_err(|reason| self.node.key_error(reason))?;
        url.set_path("write");
        url.set_query(Some("precision=n"));

        let credentials = Credentials::new(self.basic_auth, self.bearer_token.0)?;
        let transport = QuestDbTransport {
            poster: HttpPoster::new(&self.poster, url, credentials, LINE_PROTOCOL_HEADERS, DEFAULT_TIMEOUT)?,
            decoder: BatchDecoder::new(self.meta),
        };
        let defaults = DeliveryDefaults {
            batch_size: self.auto_flush_rows.or(DEFAULT_BATCH_SIZE),
            flush_delay: self.auto_flush_interval.or(DEFAULT_FLUSH_DELAY),
            ..DeliveryDefaults::NETWORK
        };
        Ok(ConfiguredTransport::for_decoded_messages(transport, defaults))
    }
}

/// Rewrites messages with QuestDB's column names and types, and posts them.
struct QuestDbTransport {
    poster: HttpPoster,
    decoder: BatchDecoder<Series>,
}

impl SinkTransport for QuestDbTransport {
    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        let mut table = SeriesTable::default();
        let mut rows = Batch::default();
        let mut left_out_count = self.decoder.decode(batch, Series::clone, |series, message| {
            let Some(row) = to_row(series, message) else { return false };
            rows.push_message(&row, &mut table);
            true
        });

        let mut lines = Vec::new();
        left_out_count += LineWriter::default().write(&rows, &table, &mut lines) as u64;

        let refused_by_peer = self.poster.post(lines.into())?;
        Ok(refused_by_peer.plus(RefusedMessages::new(left_out_count, "QuestDB has no integers beyond 2^63")))
    }
}

/// Returns `message` with QuestDB's column names and types, or `None` if QuestDB can't take it.
fn to_row(series: &Series, message: &Message) -> Option<Message> {
    let mut builder = SeriesBuilder::new(series.name());
    for (key, value) in series.tags() {
        builder.tag(&column_name(key), value);
    }
    let fields = message.fields().map(|(key, value)| Some((column_name(key), column_value(value)?)));
    Message::with_fields(&mut builder, fields.collect::<Option<_>>()?, message.time).ok()
}

/// Returns the column for a tag or field. The names are those of cc-metric-collector (ClusterCockpit's node agent), so
/// that the tables that it has made can still be written to.
fn column_name(key: &str) -> String {
    key.replace("-id", "ID").replace('-', "_")
}

/// Makes an unsigned integer signed, because QuestDB has no unsigned type. Returns `None` from 2^63 on.
fn column_value(value: ValueRef<'_>) -> Option<Value> {
    match value {
        ValueRef::Number(Number::Uint(unsigned)) => Some(Value::Number(Number::Int(unsigned.try_into().ok()?))),
        other => Some(other.to_value()),
    }
}
