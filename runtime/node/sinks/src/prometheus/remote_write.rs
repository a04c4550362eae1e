//! The sink `prometheus_remote_write`.

use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::remote_write::{NAME_LABEL, RemoteWriteLabel, RemoteWriteSample, TimeSeries};
use ccrt_network::{Credentials, read_url};
use prost::Message;

use super::{Labels, Samples};
use crate::delivery::Defaults;
use crate::http::Post;
use crate::transport::{Failure, Kind, Parcel, RefusedMessages, Transport};

const HEADERS: &[(&str, &str)] = &[
    ("content-type", "application/x-protobuf"),
    ("content-encoding", "snappy"),
    ("x-prometheus-remote-write-version", "0.1.0"),
];

/// The field `timeseries` of a `WriteRequest`.
const TIMESERIES_FIELD: u32 = 1;

struct RemoteWrite {
    post: Post,
    /// Each series' labels, encoded. Joining two encoded messages merges them.
    samples: Samples<Vec<u8>>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let url = read_url(&options.required("url")?)?;
    let credentials = Credentials::read(options, "bearer_token")?;
    let post = Post::read(options, url, credentials, HEADERS, Duration::from_secs(30))?;
    let defaults = Defaults { batch_size: 2000, ..Defaults::NETWORK };
    Ok(Kind::of_messages(RemoteWrite { post, samples: Samples::read(options)? }, defaults))
}

fn encode_labels(name: String, labels: &Labels) -> Vec<u8> {
    let mut labels = labels.clone();
    labels.insert(NAME_LABEL.into(), name);
    let labels = labels.into_iter().map(|(name, value)| RemoteWriteLabel { name, value }).collect();
    TimeSeries { labels, samples: Vec::new() }.encode_to_vec()
}

impl Transport for RemoteWrite {
    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        let mut request = Vec::new();
        let mut series = Vec::new();
        let mut one = TimeSeries::default();
        let refused = self.samples.decode(parcel, encode_labels, |labels, value, time| {
            one.samples.clear();
            one.samples.push(RemoteWriteSample { value, timestamp: time.div_euclid(1_000_000) });
            series.clone_from(labels);
            one.encode_raw(&mut series);
            prost::encoding::bytes::encode(TIMESERIES_FIELD, &series, &mut request);
            true
        });
        let body = snap::raw::Encoder::new().compress_vec(&request).map_err(Failure::outage)?;
        Ok(self.post.post(body.into())?.and(refused))
    }
}
