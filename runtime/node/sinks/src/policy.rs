//! Reads the options about delivery, which every sink has.
//!
//! Messages wait in chunks (runs of whole lines), in the sink's queue (in memory) or its spool (on disk). A batch is
//! the chunks of one request. cc-metric-collector is ClusterCockpit's node agent, whose configuration ccrt accepts.

use std::path::Path;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, CountOrDefault, DurationOrDefault, GoDuration};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::spool_config::{BufferSize, SpoolDefaults, SpoolOptions, SpoolSetting};

/// The size limit of a batch. It leaves space for headers within the default limits of NATS and nginx.
const MAX_BATCH_BYTES: usize = 1000 << 10;

/// The least number of full batches that fit the queue, and the spool. A small queue or spool shrinks the batches.
const MIN_BATCHES_PER_BUFFER: usize = 4;

const DEFAULT_QUEUE_BYTES: usize = 16 << 20;
const DEFAULT_RETRY_INTERVAL: Duration = Duration::from_millis(500);
const DEFAULT_RETRY_FACTOR: usize = 2;

/// The options for batching, buffering and retrying that every sink has, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawDeliveryConfig {
    /// The size of the messages that may wait in memory. The default is 16MiB, and the least is 4KiB.
    queue_size: Option<BufferSize>,
    /// The spool, in which messages wait on disk during an outage. It is on by default for network sinks but Ganglia.
    #[schemars(with = "Option<SpoolSetting>")]
    spool: Option<ConfigNode>,
    /// This key of cc-metric-collector has no effect. Only the sizes of the queue and the spool end the retries.
    #[serde(rename = "max_retries")]
    _max_retries: Option<usize>,
    /// This key of cc-metric-collector has no effect. Only the sizes of the queue and the spool end the retries.
    #[serde(rename = "max_retry_attempts")]
    _max_retry_attempts: Option<usize>,
    /// This key of cc-metric-collector has no effect. Only the sizes of the queue and the spool end the retries.
    #[serde(default, rename = "max_retry_time")]
    _max_retry_time: DurationOrDefault,
    /// The most messages in a batch. The default depends on the type of sink. A batch also ends at 1000 KiB.
    #[serde(default)]
    batch_size: CountOrDefault,
    /// The time for which messages gather for one batch. The default is 1s, 5s for nats and questdb, and 0s for files.
    /// For webhook (1s), smtp (3s) and alertmanager (100ms), each message begins it anew, up to ten times its length.
    flush_delay: Option<GoDuration>,
    /// The pause after the first failed attempt. The default is 500ms. Each pause is cut by up to half at random.
    #[serde(default)]
    retry_interval: DurationOrDefault,
    /// The longest pause between attempts. The default is 30s, and 1s for sinks that need no network.
    #[serde(default)]
    max_retry_interval: DurationOrDefault,
    /// The factor by which the pause grows with each failed attempt. The default is 2.
    #[serde(default)]
    retry_exponential_base: CountOrDefault,
}

/// The defaults for [`RawDeliveryConfig`] that differ between the types of sink.
#[derive(Clone, Copy)]
pub(crate) struct DeliveryDefaults {
    /// The most messages in a batch.
    pub(crate) batch_size: usize,
    pub(crate) flush_delay: Duration,
    pub(crate) max_retry_interval: Duration,
    /// True if the sink has a spool unless the configuration switches it off.
    pub(crate) has_spool: bool,
    /// The value of [`BufferLimits::joins_chunks`], which no key changes.
    pub(crate) joins_chunks: bool,
    /// The value of [`BufferLimits::is_for_notifications`], which no key changes.
    pub(crate) is_for_notifications: bool,
}

impl DeliveryDefaults {
    /// The defaults for a sink whose peer is another program.
    pub(crate) const NETWORK: Self = Self {
        batch_size: usize::MAX,
        flush_delay: Duration::from_secs(1),
        max_retry_interval: Duration::from_secs(30),
        has_spool: true,
        joins_chunks: true,
        is_for_notifications: false,
    };

    /// The defaults for a sink that notifies people.
    pub(crate) const NOTIFICATIONS: Self = Self { is_for_notifications: true, ..Self::NETWORK };

    /// The defaults for a sink that writes to a file, or within this process.
    pub(crate) const LOCAL: Self = Self {
        flush_delay: Duration::ZERO,
        max_retry_interval: Duration::from_secs(1),
        has_spool: false,
        ..Self::NETWORK
    };
}

/// The rules by which a sink batches, buffers and retries: the checked form of [`RawDeliveryConfig`].
pub(crate) struct DeliveryPolicy {
    pub(crate) limits: BufferLimits,
    pub(crate) retry: SinkRetryPolicy,
    /// The place and size of the spool. `None` means that the sink has only its queue.
    pub(crate) spool: Option<SpoolOptions>,
}

/// The limits of a sink's batches and of its queue. A chunk has the same limits as a batch.
#[derive(Clone, Copy)]
pub(crate) struct BufferLimits {
    pub(crate) max_batch_messages: usize,
    /// The size limit of a batch, which only a single line may exceed.
    pub(crate) max_batch_bytes: usize,
    /// True if several chunks may be sent as one batch. The same lines may then be sent again under another id.
    pub(crate) joins_chunks: bool,
    /// The time from a chunk's first line until the chunk is sent, if it doesn't fill before.
    pub(crate) flush_delay: Duration,
    /// The size of the queued lines from which the queue is full.
    pub(crate) max_queue_bytes: usize,
    /// True if the sink takes only addressed messages. Each is synced to the spool at once, because no later message
    /// makes up for it, and they gather until none has come for `flush_delay`.
    pub(crate) is_for_notifications: bool,
}

/// The settings for the pauses between a sink's failed attempts, which grow exponentially.
pub(crate) struct SinkRetryPolicy {
    first_pause: Duration,
    longest_pause: Duration,
    /// The factor by which the pause grows with each failed attempt.
    factor: u32,
}

impl SinkRetryPolicy {
    /// Returns the pause after `failures` in a row, which is cut by up to half at random.
    pub(crate) fn backoff(&self, failures: u32) -> Duration {
        ccrt_system::backoff(failures, self.first_pause, self.factor, self.longest_pause)
    }
}

impl DeliveryPolicy {
    /// Applies the defaults of the sink's type and of the main file to the sink's `raw_config`.
    pub(crate) fn new(
        sink_name: &str,
        raw_config: &RawDeliveryConfig,
        defaults: DeliveryDefaults,
        spool_defaults: &SpoolDefaults,
    ) -> Result<Self, ConfigError> {
        let spool = SpoolOptions::resolve(sink_name, raw_config.spool.as_ref(), defaults.has_spool, spool_defaults)?;

        let max_queue_bytes = raw_config.queue_size.map_or(DEFAULT_QUEUE_BYTES, |size| size.0);
        let smaller_buffer_bytes = match &spool {
            Some(spool) => spool.max_bytes.min(max_queue_bytes),
            None => max_queue_bytes,
        };
        let limits = BufferLimits {
            max_batch_messages: raw_config.batch_size.or(defaults.batch_size),
            max_batch_bytes: MAX_BATCH_BYTES.min(smaller_buffer_bytes / MIN_BATCHES_PER_BUFFER),
            joins_chunks: defaults.joins_chunks,
            flush_delay: raw_config.flush_delay.map_or(defaults.flush_delay, |delay| delay.0),
            max_queue_bytes,
            is_for_notifications: defaults.is_for_notifications,
        };

        let first_pause = raw_config.retry_interval.or(DEFAULT_RETRY_INTERVAL);
        let retry = SinkRetryPolicy {
            first_pause,
            longest_pause: raw_config.max_retry_interval.or(defaults.max_retry_interval).max(first_pause),
            factor: u32::try_from(raw_config.retry_exponential_base.or(DEFAULT_RETRY_FACTOR)).unwrap_or(u32::MAX),
        };
        Ok(Self { limits, retry, spool })
    }

    /// Returns the folder of the sink's spool, or `None` if the sink has no spool.
    pub(crate) fn spool_folder(&self) -> Option<&Path> {
        self.spool.as_ref().map(|spool| spool.folder.as_path())
    }
}
