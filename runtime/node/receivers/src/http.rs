//! The receiver `http`: line protocol, on its own path and on InfluxDB's.

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{ContentEncoding, Request, Response, reply, reply_as};
use hyper::StatusCode;
use hyper::header::HeaderValue;
use serde_json::json;

use crate::endpoint::{Endpoint, hand_over, query};
use crate::intake::ReceiverContext;
use crate::listening::{Listening, Service};
use crate::{Payload, Receipt, Source};

/// The release of InfluxDB that has both write paths. Some clients check for a version.
const INFLUXDB_VERSION: &str = "1.8.10-ccrt";

struct Http {
    endpoint: Endpoint,
    precision: Option<Precision>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let service = Http { endpoint: Endpoint::read(options, "/")?, precision: options.parsed("precision")? };
    Listening::configure(options, ("", 8080), service)
}

impl Service for Http {
    async fn answer(&self, request: &mut Request, intake: &ReceiverContext) -> Result<Response, Box<Response>> {
        let query = query(request);
        let is_influxdb = match request.uri().path() {
            "/api/v2/write" => query.contains_key("bucket") || !self.endpoint.has_path_of(request),
            "/write" => query.contains_key("db") || !self.endpoint.has_path_of(request),
            "/ping" if request.method().is_safe() => return Ok(as_influxdb(reply(StatusCode::NO_CONTENT, ""))),
            "/health" if request.method().is_safe() => {
                return Ok(json_reply(StatusCode::OK, &json!({"name": "ccrt", "status": "pass"})));
            }
            "/query" => return self.create_database(request, query.get("q")).await,
            _ if self.endpoint.has_path_of(request) => false,
            _ => return Err(self.endpoint.not_found()),
        };
        let lines = self.endpoint.body(request, ContentEncoding::Identity).await?;
        let precision = query.get("precision").filter(|unit| !unit.is_empty()).map(|unit| unit.parse()).transpose();
        let precision = precision.map_err(|expected| invalid(&format!("precision: {expected}")))?;
        let receipt = hand_over(Payload::Lines(lines, precision.or(self.precision)), intake).await?;
        if receipt.refused > 0 {
            return Ok(partial_write(&receipt));
        }
        // cc-metric-collector's sink takes 204 for an error, and Telegraf takes 200 for one.
        Ok(if is_influxdb { as_influxdb(reply(StatusCode::NO_CONTENT, "")) } else { reply(StatusCode::OK, "") })
    }
}

impl Http {
    /// Telegraf asks for this when it starts. There is nothing to create, and nothing to query.
    async fn create_database(&self, request: &mut Request, query: Option<&String>) -> Result<Response, Box<Response>> {
        let form = self.endpoint.body(request, ContentEncoding::Identity).await?;
        let posted = url::form_urlencoded::parse(&form).into_owned().find(|pair| pair.0 == "q").map(|pair| pair.1);
        if query.or(posted.as_ref()).is_some_and(|query| query.to_uppercase().starts_with("CREATE DATABASE")) {
            return Ok(json_reply(StatusCode::OK, &json!({"results": [{"statement_id": 0}]})));
        }
        Err(invalid("this is a relay, which stores nothing to query").into())
    }
}

/// The 400 that names the bad lines.
pub(crate) fn partial_write(receipt: &Receipt) -> Response {
    let mut faults: Vec<_> = receipt.bad_lines.iter().map(ToString::to_string).collect();
    let unnamed = receipt.refused - faults.len() as u64;
    faults.extend((unnamed > 0).then(|| format!("and {unnamed} more")));
    // By these words InfluxDB's clients know not to send the rest again, and our sink by the header.
    let mut response = invalid(&format!("partial write: unable to parse {}", faults.join("; ")));
    response.headers_mut().insert(ccrt_network::REFUSED_HEADER, receipt.refused.into());
    response
}

/// An error with the keys of both of InfluxDB's versions.
fn invalid(message: &str) -> Response {
    json_reply(StatusCode::BAD_REQUEST, &json!({"code": "invalid", "message": message, "error": message}))
}

fn json_reply(status: StatusCode, body: &serde_json::Value) -> Response {
    as_influxdb(reply_as("application/json", status, format!("{body}\n")))
}

fn as_influxdb(mut response: Response) -> Response {
    response.headers_mut().insert("x-influxdb-version", HeaderValue::from_static(INFLUXDB_VERSION));
    response
}
