//! The options about delivery, which every sink has.

use std::path::{Path, PathBuf};
use std::time::Duration;

use ccrt_config::{ByteSize, ConfigError, ConfigNode, ConfigValue, ObjectReader};

use crate::SpoolDefaults;

/// Leaves room for headers within the default limit of NATS, and within that of nginx.
const CHUNK_BYTES: usize = 1000 << 10;

const QUEUE_BYTES: usize = 16 << 20;
const SPOOL_BYTES: usize = 1 << 30;
const LEAST_BYTES: usize = 4 << 10;

/// What differs between kinds of sink.
#[derive(Clone, Copy)]
pub(crate) struct Defaults {
    pub(crate) batch_size: usize,
    pub(crate) flush_delay: Duration,
    pub(crate) longest_pause: Duration,
    pub(crate) spools: bool,
    /// Whether chunks may be sent together, which changes their ids.
    pub(crate) joins_chunks: bool,
}

impl Defaults {
    pub(crate) const NETWORK: Self = Self {
        batch_size: usize::MAX,
        flush_delay: Duration::from_secs(1),
        longest_pause: Duration::from_secs(30),
        spools: true,
        joins_chunks: true,
    };
    pub(crate) const LOCAL: Self =
        Self { flush_delay: Duration::ZERO, longest_pause: Duration::from_secs(1), spools: false, ..Self::NETWORK };
}

#[derive(Clone)]
pub(crate) struct Policy {
    pub(super) batch_size: usize,
    pub(super) batch_bytes: usize,
    pub(super) flush_delay: Duration,
    pub(super) joins_chunks: bool,
    pub(super) queue_bytes: usize,
    pub(super) spool: Option<SpoolOptions>,
    first_pause: Duration,
    longest_pause: Duration,
    pause_factor: usize,
}

#[derive(Clone)]
pub(super) struct SpoolOptions {
    pub(super) folder: PathBuf,
    pub(super) max_bytes: usize,
}

impl Policy {
    pub(crate) fn read(
        name: &str,
        options: &mut ObjectReader<'_>,
        defaults: Defaults,
        spool: &SpoolDefaults,
    ) -> Result<Self, ConfigError> {
        let queue_bytes = read_size(options, "queue_size")?.unwrap_or(QUEUE_BYTES);
        let spool = read_spool(name, options.child("spool"), defaults.spools, spool)?;
        let smallest_store = spool.as_ref().map_or(queue_bytes, |spool| spool.max_bytes.min(queue_bytes));
        // The reference gives up after these. Here only the caps end the retries.
        options.optional::<usize>("max_retries")?;
        options.optional::<usize>("max_retry_attempts")?;
        options.time_limit("max_retry_time", Duration::MAX)?;
        Ok(Self {
            batch_size: options.count("batch_size", defaults.batch_size)?,
            batch_bytes: CHUNK_BYTES.min(smallest_store / 4),
            flush_delay: options.optional("flush_delay")?.unwrap_or(defaults.flush_delay),
            joins_chunks: defaults.joins_chunks,
            queue_bytes,
            spool,
            first_pause: options.time_limit("retry_interval", Duration::from_millis(500))?,
            longest_pause: options.time_limit("max_retry_interval", defaults.longest_pause)?,
            pause_factor: options.count("retry_exponential_base", 2)?,
        })
    }

    pub(crate) fn spool_folder(&self) -> Option<&Path> {
        self.spool.as_ref().map(|spool| spool.folder.as_path())
    }

    /// The pause after `failures` in a row.
    pub(super) fn pause(&self, failures: u32) -> Duration {
        let factor = u32::try_from(self.pause_factor).unwrap_or(u32::MAX);
        ccrt_system::backoff(failures, self.first_pause, factor, self.longest_pause.max(self.first_pause))
    }
}

fn read_size(options: &mut ObjectReader<'_>, key: &'static str) -> Result<Option<usize>, ConfigError> {
    let Some(node) = options.child(key) else { return Ok(None) };
    let ByteSize(bytes) = node.get()?;
    if bytes < LEAST_BYTES { Err(node.expected("a size of at least \"4KiB\"")) } else { Ok(Some(bytes)) }
}

/// The sink's own `spool` overrides the main file's, key by key.
fn read_spool(
    name: &str,
    own: Option<&ConfigNode>,
    by_default: bool,
    defaults: &SpoolDefaults,
) -> Result<Option<SpoolOptions>, ConfigError> {
    let mut is_on = by_default;
    let mut directory = defaults.directory.clone();
    let mut max_bytes = SPOOL_BYTES;
    for (node, is_own) in [(defaults.options.as_ref(), false), (own, true)] {
        let Some(node) = node else { continue };
        let is_wanted = match node.json() {
            ConfigValue::Bool(is_wanted) => *is_wanted,
            ConfigValue::Object(_) => {
                let mut options = node.table()?;
                directory = options.optional("directory")?.or(directory);
                max_bytes = read_size(&mut options, "max_size")?.unwrap_or(max_bytes);
                options.finish();
                true
            }
            _ => return Err(node.expected(r#"true, false, or an object such as {"max_size": "4GiB"}"#)),
        };
        is_on = is_wanted && (is_on || is_own);
    }
    if is_on && directory.is_none() {
        tracing::warn!("sink {name}: there is no \"state_directory\" for its spool, so it has only its queue");
    }
    let folder = directory.filter(|_| is_on).map(|directory| directory.join(ccrt_system::file_name(name)));
    Ok(folder.map(|folder| SpoolOptions { folder, max_bytes }))
}
