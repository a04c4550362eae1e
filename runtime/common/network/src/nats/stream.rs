//! Reads the options of a JetStream stream, and creates the stream.

use std::time::Duration;

use async_nats::jetstream::{self, stream};
use ccrt_config::{ByteSize, CountOrDefault, GoDuration};
use schemars::JsonSchema;
use serde::Deserialize;

use super::names::{NatsName, NatsSubjectPattern};

const DEFAULT_MAX_AGE: Duration = Duration::from_secs(24 * 3600);

/// JetStream's value of `max_bytes` for a stream of any size.
const UNLIMITED_BYTES: i64 = -1;

/// The options of a JetStream stream, as written in the configuration file. A missing stream is created with them.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct RawStreamConfig {
    /// The subjects that the stream stores, with wildcards. The default is the subject of the sink or receiver.
    subjects: Option<Vec<NatsSubjectPattern>>,
    /// If true, the stream keeps each message until it is acknowledged, and makes publishers wait at `max_size`.
    #[serde(default)]
    work_queue: bool,
    /// The age at which the stream drops a message, read or not. The default is 24h, and no limit for a work queue.
    max_age: Option<GoDuration>,
    /// The most bytes that the stream holds. By default there is no limit.
    max_size: Option<ByteSize>,
    /// The number of servers that hold a copy of the stream. The default is 1.
    #[serde(default)]
    replicas: CountOrDefault,
    /// The name of the stream.
    stream: Option<NatsName>,
}

/// The checked form of [`RawStreamConfig`]: a stream's name, and the settings with which to create it if it is missing.
#[derive(Clone)]
pub struct StreamOptions(stream::Config);

impl StreamOptions {
    /// Applies the defaults, such as `subject` for `subjects`. Returns `None` if the keys name no `stream`.
    pub fn new(raw_config: RawStreamConfig, subject: &str) -> Option<Self> {
        let mut config = stream::Config {
            name: raw_config.stream?.0,
            subjects: vec![subject.to_owned()],
            retention: stream::RetentionPolicy::Limits,
            discard: stream::DiscardPolicy::Old,
            max_age: DEFAULT_MAX_AGE,
            max_bytes: UNLIMITED_BYTES,
            num_replicas: raw_config.replicas.or(1),
            ..stream::Config::default()
        };
        if let Some(subjects) = raw_config.subjects {
            config.subjects = subjects.into_iter().map(|pattern| pattern.0).collect();
        }
        if raw_config.work_queue {
            config.retention = stream::RetentionPolicy::WorkQueue;
            config.discard = stream::DiscardPolicy::New;
            // JetStream takes zero for no limit.
            config.max_age = Duration::ZERO;
        }
        if let Some(GoDuration(max_age)) = raw_config.max_age {
            config.max_age = max_age;
        }
        if let Some(ByteSize(bytes)) = raw_config.max_size {
            config.max_bytes = bytes.try_into().unwrap_or(UNLIMITED_BYTES);
        }
        Some(Self(config))
    }

    /// Returns the stream, and creates it if necessary. A stream that exists is left as it is.
    pub async fn get_or_create(&self, context: &jetstream::Context) -> Result<stream::Stream, String> {
        context.get_or_create_stream(self.0.clone()).await.map_err(|error| format!("stream {}: {error}", self.0.name))
    }
}
