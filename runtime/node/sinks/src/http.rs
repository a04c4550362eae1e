//! The sink `http`, and the POST request that other sinks share with it.

use std::io::Write;
use std::time::Duration;

use bytes::Bytes;
use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_message::line_protocol::Precision;
use ccrt_network::{Credentials, HttpClient, excerpt, explain, read_reply, read_url};
use flate2::Compression;
use flate2::write::GzEncoder;
use reqwest::header::{CONTENT_ENCODING, CONTENT_LENGTH, HeaderMap, RETRY_AFTER};
use reqwest::{Method, StatusCode};
use url::Url;

use crate::delivery::Defaults;
use crate::transport::{Failure, Kind, Parcel, RefusedMessages, Transport, block_on};

const MAX_REPLY_BYTES: usize = 8 << 20;

pub(crate) const LINE_PROTOCOL: &[(&str, &str)] = &[("content-type", "text/plain; charset=utf-8")];

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let url = read_url(&options.required("url")?)?;
    let credentials = Credentials::read(options, "jwt")?;
    // A URL for InfluxDB says what the peer expects.
    let in_url = url.query_pairs().find(|pair| pair.0 == "precision").and_then(|pair| pair.1.parse().ok());
    let precision = options.parsed("precision")?.or(in_url).unwrap_or(Precision::Seconds);
    if in_url.is_some_and(|in_url| in_url != precision) {
        return Err(options
            .required::<ConfigNode>("precision")?
            .problem("this isn't the precision that the URL names"));
    }
    let mut post = Post::read(options, url, credentials, LINE_PROTOCOL, Duration::from_secs(5))?;
    post.compresses = options.or_default("use_gzip")?;
    Kind::of_lines(post, precision, Defaults::NETWORK, options)
}

/// Posts to one URL, and tells an outage from bad data.
pub(crate) struct Post {
    client: HttpClient,
    url: Url,
    credentials: Credentials,
    headers: &'static [(&'static str, &'static str)],
    pub(crate) compresses: bool,
}

impl Post {
    /// Reads `timeout`, `idle_connection_timeout` and the options for TLS.
    pub(crate) fn read(
        options: &mut ObjectReader<'_>,
        url: Url,
        credentials: Credentials,
        headers: &'static [(&str, &str)],
        timeout: Duration,
    ) -> Result<Self, ConfigError> {
        let timeout = options.time_limit("timeout", timeout)?;
        let mut client = HttpClient::read(options, timeout)?;
        client.idle_timeout = options.time_limit("idle_connection_timeout", client.idle_timeout)?;
        Ok(Self { client, url, credentials, headers, compresses: false })
    }

    pub(crate) fn post(&self, body: Bytes) -> Result<RefusedMessages, Failure> {
        let request = self.client.request(Method::POST, self.url.clone()).map_err(Failure::outage)?;
        let request = self.headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let request = if self.compresses {
            let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
            let body = gzip.write_all(&body).and_then(|()| gzip.finish()).map_err(Failure::outage)?;
            request.header(CONTENT_ENCODING, "gzip").body(body)
        } else {
            // An empty body wouldn't get this header, and QuestDB insists on it.
            request.header(CONTENT_LENGTH, body.len()).body(body)
        };
        let request = self.credentials.apply(request);
        block_on(async {
            let response = request.send().await.map_err(|error| Failure::outage(explain(error)))?;
            let status = response.status();
            let headers = response.headers().clone();
            // The status counts, whatever becomes of the rest.
            judge(status, &headers, &read_reply(response, MAX_REPLY_BYTES).await.unwrap_or_default())
        })
    }
}

impl Transport for Post {
    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        self.post(parcel.lines.clone())
    }
}

fn judge(status: StatusCode, headers: &HeaderMap, reply: &[u8]) -> Result<RefusedMessages, Failure> {
    let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    let reason = || format!("the server says {status}: {}", excerpt(reply)).trim_end_matches([':', ' ']).to_owned();
    match status {
        _ if status.is_success() => Ok(RefusedMessages::default()),
        StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => {
            match header(ccrt_network::REFUSED_HEADER)
                .and_then(|count| count.parse().ok())
                .or_else(|| dropped_by_influxdb(reply))
            {
                Some(count) => Ok(RefusedMessages { count, reason: reason() }),
                None => Err(Failure::Malformed(reason())),
            }
        }
        StatusCode::PAYLOAD_TOO_LARGE => Err(Failure::TooLarge(reason())),
        _ => Err(Failure::Outage(reason(), header(RETRY_AFTER.as_str()).and_then(retry_after))),
    }
}

/// InfluxDB stores the other points of a partial write, and says how many it didn't.
fn dropped_by_influxdb(reply: &[u8]) -> Option<u64> {
    let (_, rest) = str::from_utf8(reply).ok()?.split_once("partial write")?.1.rsplit_once(" dropped=")?;
    rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok().filter(|&count| count > 0)
}

/// Seconds, or a date.
fn retry_after(text: &str) -> Option<Duration> {
    text.trim().parse().map(Duration::from_secs).ok().or_else(|| {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
        jiff::Timestamp::now().duration_until(date).try_into().ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_has_two_forms() {
        assert_eq!(retry_after("120"), Some(Duration::from_secs(120)));
        assert!(retry_after("Fri, 31 Dec 2100 23:59:59 GMT").unwrap() > Duration::from_secs(3600));
        assert_eq!([retry_after("Fri, 31 Dec 1999 23:59:59 GMT"), retry_after("-1"), retry_after("soon")], [None; 3]);
    }

    #[test]
    fn only_what_blames_the_data_is_no_outage() {
        let judge = |status| judge(StatusCode::from_u16(status).unwrap(), &HeaderMap::new(), b"");
        for status in [301, 401, 403, 404, 405, 408, 429, 500, 503] {
            assert!(matches!(judge(status), Err(Failure::Outage(..))), "{status}");
        }
        assert_eq!([judge(200), judge(204)], [Ok(RefusedMessages::default()), Ok(RefusedMessages::default())]);
        assert_eq!(judge(400), Err(Failure::Malformed("the server says 400 Bad Request".into())));
    }
}
