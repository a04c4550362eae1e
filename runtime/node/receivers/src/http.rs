//! The receiver `http`, which takes line protocol on its own path and on those of InfluxDB.

use ccrt_config::ConfigError;
use ccrt_message::line_protocol::Precision;
use ccrt_network::{ContentEncoding, REFUSED_HEADER, Request, Response, reply, reply_as};
use hyper::StatusCode;
use hyper::header::HeaderValue;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use crate::context::ReceiverContext;
use crate::endpoint::{RawWriteEndpointConfig, WriteEndpoint, query_parameters, submit_request};
use crate::listening::{ALL_ADDRESSES, RawListeningReceiverConfig, ReceiverService};
use crate::precision::RawReceivedPrecisionConfig;
use crate::submission::{Payload, Receipt};
use crate::task::{RawReceiverConfig, ReceiverTask};

const DEFAULT_PORT: u16 = 8080;

/// The version that the receiver claims, since some clients check for one. InfluxDB 1.8 has both write paths.
const INFLUXDB_VERSION: &str = "1.8.10-ccrt";

/// The options of the receiver `http`, as written in the configuration file. It takes line protocol over HTTP, also
/// from InfluxDB's clients.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawHttpReceiverConfig {
    #[serde(rename = "$flatten_endpoint")]
    #[schemars(flatten)]
    endpoint: RawWriteEndpointConfig,
    #[serde(rename = "$flatten_precision")]
    #[schemars(flatten)]
    precision: RawReceivedPrecisionConfig,
    #[serde(rename = "$flatten_listening")]
    #[schemars(flatten)]
    listening: RawListeningReceiverConfig,
}

impl RawReceiverConfig for RawHttpReceiverConfig {
    fn into_task(self) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let service =
            LineProtocolService { endpoint: WriteEndpoint::new(self.endpoint)?, precision: self.precision.get() };
        self.listening.into_task(ALL_ADDRESSES, DEFAULT_PORT, service)
    }
}

/// Answers writes of line protocol, and the other requests that InfluxDB's clients make before they write.
struct LineProtocolService {
    endpoint: WriteEndpoint,
    /// The unit of timestamps for a request that names none. With `None`, their magnitude tells the unit.
    precision: Option<Precision>,
}

impl ReceiverService for LineProtocolService {
    async fn respond(&self, request: &mut Request, context: &ReceiverContext) -> Result<Response, Box<Response>> {
        let parameters = query_parameters(request);
        let is_influxdb_client = match request.uri().path() {
            "/api/v2/write" => parameters.contains_key("bucket") || !self.endpoint.matches_path(request),
            "/write" => parameters.contains_key("db") || !self.endpoint.matches_path(request),
            "/ping" if request.method().is_safe() => return Ok(influxdb_no_content()),
            "/health" if request.method().is_safe() => {
                return Ok(influxdb_json(StatusCode::OK, &json!({"name": "ccrt", "status": "pass"})));
            }
            "/query" => return self.answer_query(request, parameters.get("q")).await,
            _ if self.endpoint.matches_path(request) => false,
            _ => return Err(self.endpoint.not_found()),
        };

        let lines = self.endpoint.read_body(request, ContentEncoding::Identity).await?;
        let precision = match parameters.get("precision") {
            Some(unit) if !unit.is_empty() => match unit.parse::<Precision>() {
                Ok(precision) => Some(precision),
                Err(expected) => return Err(bad_request(&format!("precision: {expected}")).into()),
            },
            _ => self.precision,
        };

        let receipt = submit_request(Payload::Lines(lines, precision), context).await?;
        if receipt.refused > 0 {
            return Ok(partial_write_reply(&receipt));
        }
        // The sink of cc-metric-collector (ClusterCockpit's node agent) treats 204 as an error, and
        // Telegraf treats 200 as one.
        Ok(if is_influxdb_client { influxdb_no_content() } else { reply(StatusCode::OK, "") })
    }
}

impl LineProtocolService {
    /// Confirms `CREATE DATABASE`, which Telegraf sends when it starts, and refuses any other query.
    ///
    /// The query is `query_in_url`, or else the form field `q`.
    async fn answer_query(
        &self,
        request: &mut Request,
        query_in_url: Option<&String>,
    ) -> Result<Response, Box<Response>> {
        let form = self.endpoint.read_body(request, ContentEncoding::Identity).await?;
        let query_in_form =
            url::form_urlencoded::parse(&form).into_owned().find(|(key, _)| key == "q").map(|(_, query)| query);

        if let Some(query) = query_in_url.or(query_in_form.as_ref())
            && query.to_uppercase().starts_with("CREATE DATABASE")
        {
            return Ok(influxdb_json(StatusCode::OK, &json!({"results": [{"statement_id": 0}]})));
        }
        Err(bad_request("this is a relay, which stores nothing to query").into())
    }
}

/// Returns the 400 that names the refused lines of a request whose other lines were taken.
pub(crate) fn partial_write_reply(receipt: &Receipt) -> Response {
    let mut reasons: Vec<_> = receipt.bad_lines.iter().map(ToString::to_string).collect();
    let unnamed = receipt.refused - reasons.len() as u64;
    if unnamed > 0 {
        reasons.push(format!("and {unnamed} more"));
    }

    // InfluxDB's clients know by these words not to send the request again, and ccrt's sink knows by the header.
    let mut response = bad_request(&format!("partial write: unable to parse {}", reasons.join("; ")));
    response.headers_mut().insert(REFUSED_HEADER, receipt.refused.into());
    response
}

/// Returns a 400 whose body has the error keys of both InfluxDB 1 and InfluxDB 2.
fn bad_request(message: &str) -> Response {
    influxdb_json(StatusCode::BAD_REQUEST, &json!({"code": "invalid", "message": message, "error": message}))
}

fn influxdb_json(status: StatusCode, body: &serde_json::Value) -> Response {
    with_influxdb_version(reply_as("application/json", status, format!("{body}\n")))
}

fn influxdb_no_content() -> Response {
    with_influxdb_version(reply(StatusCode::NO_CONTENT, ""))
}

fn with_influxdb_version(mut response: Response) -> Response {
    response.headers_mut().insert("x-influxdb-version", HeaderValue::from_static(INFLUXDB_VERSION));
    response
}
