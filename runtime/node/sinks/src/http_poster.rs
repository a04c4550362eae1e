//! Posts batches for every sink that uses HTTP, and tells an outage from bad data by the reply.
//!
//! A batch is the lines of one request. An outage is a failure that isn't the data's fault, so the batch is sent again.

use std::io::{self, Write};
use std::time::Duration;

use bytes::Bytes;
use ccrt_config::{ConfigError, DurationOrDefault};
use ccrt_network::{
    Credentials, HttpClient, REFUSED_HEADER, RawTlsClientConfig, describe_request_error, excerpt, read_reply,
};
use flate2::Compression;
use flate2::write::GzEncoder;
use reqwest::header::{CONTENT_ENCODING, CONTENT_LENGTH, HeaderMap, RETRY_AFTER};
use reqwest::{Method, RequestBuilder, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError, block_on};

const MAX_REPLY_BYTES: usize = 8 << 20;

/// The names and values of the headers that every request of a sink has.
pub(crate) type FixedHeaders = &'static [(&'static str, &'static str)];

/// The headers of a request whose body is line protocol.
pub(crate) const LINE_PROTOCOL_HEADERS: FixedHeaders = &[("content-type", "text/plain; charset=utf-8")];

/// The headers of a request whose body is JSON.
pub(crate) const JSON_HEADERS: FixedHeaders = &[("content-type", "application/json")];

/// The options for the time limits and TLS of a sink that uses HTTP, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawHttpPosterConfig {
    /// The time limit for one request. The default is 5s for http, 10s for questdb, 20s for InfluxDB, 30s for
    /// remote write and alertmanager, and 120s for webhook.
    #[serde(default)]
    timeout: DurationOrDefault,
    #[serde(rename = "$flatten_tls")]
    #[schemars(flatten)]
    tls: RawTlsClientConfig,
    /// The time for which an unused connection is kept. The default is 120s.
    #[serde(default)]
    idle_connection_timeout: DurationOrDefault,
}

/// An HTTP client that posts a sink's data to one URL. As a [`SinkTransport`], it posts each batch's lines as they are.
pub(crate) struct HttpPoster {
    client: HttpClient,
    url: Url,
    credentials: Credentials,
    headers: FixedHeaders,
    /// True if each body is compressed with gzip. The initial value is false.
    pub(crate) uses_gzip: bool,
    /// True if a request that got no answer in time isn't repeated for as long again, since the peer may still be at
    /// work on it. The initial value is false.
    pub(crate) pauses_after_timeout: bool,
}

impl HttpPoster {
    /// Reads the files that `raw_config` names, and opens no connection yet.
    pub(crate) fn new(
        raw_config: &RawHttpPosterConfig,
        url: Url,
        credentials: Credentials,
        headers: FixedHeaders,
        default_timeout: Duration,
    ) -> Result<Self, ConfigError> {
        let mut client = HttpClient::new(&raw_config.tls, raw_config.timeout.or(default_timeout))?;
        client.idle_timeout = raw_config.idle_connection_timeout.or(client.idle_timeout);
        Ok(Self { client, url, credentials, headers, uses_gzip: false, pauses_after_timeout: false })
    }

    /// Posts `body`, and waits for the reply.
    pub(crate) fn post(&self, body: Bytes) -> Result<RefusedMessages, TransportError> {
        self.post_with(body, HeaderMap::new())
    }

    /// Posts `body` with further `headers`, which replace those of the same names, and waits for the reply.
    pub(crate) fn post_with(&self, body: Bytes, headers: HeaderMap) -> Result<RefusedMessages, TransportError> {
        let request = self.build_request(body)?.headers(headers);
        block_on(async {
            let response = request.send().await.map_err(|error| {
                let may_be_at_work = self.pauses_after_timeout && error.is_timeout() && !error.is_connect();
                let retry_after = may_be_at_work.then_some(self.client.timeout);
                TransportError::Outage { reason: describe_request_error(error), retry_after }
            })?;
            let status = response.status();
            let headers = response.headers().clone();
            // The status counts even if the reply's body can't be read.
            let reply = read_reply(response, MAX_REPLY_BYTES).await.unwrap_or_default();
            classify_reply(status, &headers, &reply)
        })
    }

    /// Returns the body of the reply to a GET of `url` with the same login, or `None` if that fails.
    pub(crate) fn get(&self, url: &Url) -> Option<Vec<u8>> {
        let request = self.credentials.apply(self.client.request(Method::GET, url.clone()).ok()?);
        ccrt_network::runtime().ok()?.block_on(async {
            let response = request.send().await.ok()?.error_for_status().ok()?;
            read_reply(response, MAX_REPLY_BYTES).await.ok()
        })
    }

    fn build_request(&self, body: Bytes) -> Result<RequestBuilder, TransportError> {
        let mut request = self.client.request(Method::POST, self.url.clone()).map_err(TransportError::outage)?;
        for &(name, value) in self.headers {
            request = request.header(name, value);
        }

        if self.uses_gzip {
            let compressed = gzip(&body).map_err(TransportError::outage)?;
            request = request.header(CONTENT_ENCODING, "gzip").body(compressed);
        } else {
            // An empty body wouldn't get this header by itself, and QuestDB insists on it.
            request = request.header(CONTENT_LENGTH, body.len()).body(body);
        }
        Ok(self.credentials.apply(request))
    }
}

impl SinkTransport for HttpPoster {
    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        self.post(batch.lines.clone())
    }
}

fn gzip(bytes: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes)?;
    encoder.finish()
}

/// Decides what a reply means for the batch. Only 400, 413 and 422 blame the data, and any other error is an outage.
fn classify_reply(status: StatusCode, headers: &HeaderMap, reply: &[u8]) -> Result<RefusedMessages, TransportError> {
    if status.is_success() {
        return Ok(RefusedMessages::default());
    }

    let reason = format!("the server says {status}: {}", excerpt(reply)).trim_end_matches([':', ' ']).to_owned();
    match status {
        StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => {
            // A peer that says how many lines it has refused has stored the others.
            match refused_by_ccrt(headers).or_else(|| dropped_by_influxdb(reply)) {
                Some(count) => Ok(RefusedMessages { count, reason }),
                None => Err(TransportError::Malformed(reason)),
            }
        }
        StatusCode::PAYLOAD_TOO_LARGE => Err(TransportError::TooLarge(reason)),
        _ => {
            let retry_after = header_text(headers, RETRY_AFTER.as_str()).and_then(parse_retry_after);
            Err(TransportError::Outage { reason, retry_after })
        }
    }
}

fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// Returns the number of lines that one of ccrt's own servers has refused, if the reply has the header for that.
fn refused_by_ccrt(headers: &HeaderMap) -> Option<u64> {
    header_text(headers, REFUSED_HEADER)?.parse().ok()
}

/// Returns the N of InfluxDB's reply "partial write: ... dropped=N", unless that is zero.
fn dropped_by_influxdb(reply: &[u8]) -> Option<u64> {
    let text = str::from_utf8(reply).ok()?;
    let (_, details) = text.split_once("partial write")?;
    let (_, after_key) = details.rsplit_once(" dropped=")?;
    let digits = after_key.split(|c: char| !c.is_ascii_digit()).next()?;
    let count: u64 = digits.parse().ok()?;
    if count > 0 { Some(count) } else { None }
}

/// Parses the value of `Retry-After`, which is a number of seconds or a date. Returns `None` for a date in the past.
fn parse_retry_after(text: &str) -> Option<Duration> {
    if let Ok(seconds) = text.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
    jiff::Timestamp::now().duration_until(date).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_has_two_forms() {
        assert_eq!(parse_retry_after("120"), Some(Duration::from_secs(120)));
        assert!(parse_retry_after("Fri, 31 Dec 2100 23:59:59 GMT").unwrap() > Duration::from_secs(3600));
        assert_eq!(["Fri, 31 Dec 1999 23:59:59 GMT", "-1", "soon"].map(parse_retry_after), [None; 3]);
    }

    #[test]
    fn only_what_blames_the_data_is_no_outage() {
        let classify = |status| classify_reply(StatusCode::from_u16(status).unwrap(), &HeaderMap::new(), b"");
        for status in [301, 401, 403, 404, 405, 408, 429, 500, 503] {
            assert!(matches!(classify(status), Err(TransportError::Outage { .. })), "{status}");
        }
        assert_eq!([classify(200), classify(204)], [Ok(RefusedMessages::default()), Ok(RefusedMessages::default())]);
        assert_eq!(classify(400), Err(TransportError::Malformed("the server says 400 Bad Request".into())));
    }
}
