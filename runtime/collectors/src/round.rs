//! One call of a collector.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Instant;

use ccrt_message::{Message, Number, Series};

/// More than any file in `/proc` that we read.
const MAX_FILE_BYTES: usize = 64 << 20;

/// Why a round is empty or incomplete.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub String);

impl Failure {
    pub(crate) fn in_file(path: &Path, what: impl std::fmt::Display) -> Self {
        Self(format!("{}: {what}", path.display()))
    }
}

/// What a collector reads at one time.
#[derive(Debug)]
pub struct Round {
    /// The time of its messages, in nanoseconds since 1970.
    pub time: i64,
    /// The same moment on the clock that rates are measured with.
    pub instant: Instant,
    /// What was read.
    pub messages: Vec<Message>,
    /// Whether rates are missing because this is the first round.
    pub is_baseline: bool,
}

impl Round {
    /// An empty round at this moment.
    pub fn now() -> Self {
        Self { time: ccrt_system::now(), instant: Instant::now(), messages: Vec::new(), is_baseline: false }
    }

    /// Adds a sample, unless its metric is excluded.
    pub(crate) fn push(&mut self, series: Option<&Series>, value: Number) {
        self.messages.extend(series.map(|series| Message::number(series.clone(), self.time, value)));
    }

    /// The seconds since the round that `previous` remembers, which now remembers this one.
    pub(crate) fn seconds_since(&mut self, previous: &mut Option<Instant>) -> Option<f64> {
        self.is_baseline = previous.is_none();
        previous.replace(self.instant).map(|then| (self.instant - then).as_secs_f64()).filter(|seconds| *seconds > 0.0)
    }
}

pub(crate) fn read_bytes(path: &Path, limit: usize) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::with_capacity(8192);
    match File::open(path).and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes)) {
        Ok(length) if length <= limit => Ok(bytes),
        Ok(_) => Err(Failure::in_file(path, format_args!("it is larger than {}", ccrt_config::ByteSize(limit)))),
        Err(error) => Err(Failure::in_file(path, error)),
    }
}

/// A file's text. Names of devices and mounts needn't be UTF-8.
pub(crate) fn read_text(path: &Path) -> Result<String, Failure> {
    let bytes = read_bytes(path, MAX_FILE_BYTES)?;
    Ok(String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()))
}
