//! Writes and replays the payload of one record of the log.
//!
//! A payload is the format's version in one byte, followed by items. Each item starts with a number,
//! its tag. A sample refers to its metric and level path by number, and takes its host and time from
//! the items before it. Numbers and the time start at zero in each record, so a record defines all
//! that it uses, and a damaged record costs no other.
//!
//! The log is the store's write-ahead log of samples. A *level path* is the place of a series within its host, such
//! as a socket or a core.

use std::io;
use std::sync::Arc;

use super::level_path::{read_level_path, write_level_path};
use crate::encoding::{ByteReader, PutEncoded};
use crate::error::unsupported_version;
use crate::memory::{ALL_TIME, HostName, HostSeries, HostTree, LevelPath, NameInterner, StoredSample, is_valid_step};
use crate::options::StoreOptions;

const FORMAT_VERSION: u8 = 1;

/// The tag of a cluster's and a host's name. The following samples belong to that host.
const TAG_HOST: usize = 0;

/// The tag of a metric's name and step. The metric gets the next number among the record's metrics.
const TAG_METRIC: usize = 1;

/// The tag of a level path, which gets the next number among the record's paths.
const TAG_LEVEL_PATH: usize = 2;

/// The tag of a number of seconds that is added to the time of the following samples.
const TAG_TIME: usize = 3;

/// A sample's tag is this plus the number of its metric. The number of its path and an `f64` follow.
const FIRST_SAMPLE_TAG: usize = 8;

/// The name and the step (sampling period) of a metric, which a record states once before the metric's samples.
pub(crate) struct LoggedMetric {
    pub(crate) name: Arc<str>,
    /// The seconds between the metric's samples.
    pub(crate) step: i64,
}

/// A metric or level path, with the number that it has in the last record that used it.
///
/// Keeping the number beside the name saves a lookup in a hash map for each sample.
pub(crate) struct NumberedName<T> {
    pub(crate) value: T,
    /// The serial number of the record in which `number` is valid. Zero means that no record has used the name.
    record_serial: u64,
    /// The number by which that record's samples refer to the name.
    number: usize,
}

impl<T> NumberedName<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { value, record_serial: 0, number: 0 }
    }

    /// Gives the name the next number, unless it has a number in this record already.
    ///
    /// Returns true if the number is new, so that the caller must write the name into the record.
    #[inline]
    fn assign_number(&mut self, record_serial: u64, next_number: &mut usize) -> bool {
        let is_new = self.record_serial != record_serial;
        if is_new {
            self.record_serial = record_serial;
            self.number = *next_number;
            *next_number += 1;
        }
        is_new
    }
}

/// A buffer in which the ingest thread encodes samples as a record for the log. It is reused for each record.
#[derive(Default)]
pub(crate) struct LogRecordBuilder {
    /// The number of records that have been begun, which identifies the current one.
    serial: u64,
    payload: Vec<u8>,
    sample_count: u32,
    next_metric_number: usize,
    next_path_number: usize,
    /// The time of the record's latest sample, or zero before the first.
    time: i64,
}

impl LogRecordBuilder {
    /// Discards the current record, and begins the next in the same memory.
    pub(crate) fn begin(&mut self) {
        let mut payload = std::mem::take(&mut self.payload);
        payload.clear();
        payload.push(FORMAT_VERSION);
        *self = Self { serial: self.serial + 1, payload, ..Self::default() };
    }

    /// Names the host that the following samples belong to. A record must start with this.
    pub(crate) fn push_host(&mut self, name: &HostName) {
        self.payload.put_count(TAG_HOST);
        self.payload.put_text(name.cluster());
        self.payload.put_text(name.host());
    }

    /// Appends a sample, preceded by its metric, path and time as far as the record doesn't have them yet.
    #[inline]
    pub(crate) fn push_sample(
        &mut self,
        metric: &mut NumberedName<LoggedMetric>,
        path: &mut NumberedName<LevelPath>,
        sample: StoredSample,
    ) {
        let payload = &mut self.payload;
        if metric.assign_number(self.serial, &mut self.next_metric_number) {
            payload.put_count(TAG_METRIC);
            payload.put_text(&metric.value.name);
            payload.put_signed(metric.value.step);
        }
        if path.assign_number(self.serial, &mut self.next_path_number) {
            payload.put_count(TAG_LEVEL_PATH);
            write_level_path(payload, &path.value);
        }
        if sample.time != self.time {
            payload.put_count(TAG_TIME);
            payload.put_signed(sample.time - self.time);
            self.time = sample.time;
        }

        payload.put_count(FIRST_SAMPLE_TAG + metric.number);
        payload.put_count(path.number);
        payload.extend_from_slice(&sample.value.to_le_bytes());
        self.sample_count += 1;
    }

    pub(super) fn payload(&self) -> &[u8] {
        &self.payload
    }

    pub(super) fn sample_count(&self) -> u32 {
        self.sample_count
    }
}

/// Stores the samples of a record in `tree`, up to any damage. Returns true if the whole record was read.
///
/// Fails only if the record has the format of a later release.
pub(crate) fn replay_record(
    payload: &[u8],
    tree: &HostTree,
    options: &StoreOptions,
    names: &mut NameInterner,
) -> io::Result<bool> {
    let reader = match payload {
        [FORMAT_VERSION, items @ ..] => ByteReader::new(items),
        [version, ..] if *version > FORMAT_VERSION => return Err(unsupported_version((*version).into())),
        _ => return Ok(false),
    };
    let mut replay = RecordReplay { reader, options, names, metrics: Vec::new(), paths: Vec::new(), time: 0 };
    Ok(replay.replay_hosts(tree).is_some())
}

/// A reader that stores the samples of one record in memory. Each method returns `None` if it meets damage.
struct RecordReplay<'a> {
    reader: ByteReader<'a>,
    options: &'a StoreOptions,
    names: &'a mut NameInterner,
    /// The metrics that the record has defined so far, indexed by their numbers.
    metrics: Vec<LoggedMetric>,
    /// The level paths that the record has defined so far, indexed by their numbers.
    paths: Vec<LevelPath>,
    /// The time of the following samples.
    time: i64,
}

impl RecordReplay<'_> {
    /// Reads all items, and takes a host's lock once for each run of its samples.
    fn replay_hosts(&mut self, tree: &HostTree) -> Option<()> {
        if self.reader.count()? != TAG_HOST {
            return None;
        }
        while !self.reader.is_at_end() {
            let cluster = self.reader.text()?;
            let host = self.reader.text()?;
            let name = HostName::new(cluster, host).ok()?;
            tree.find_or_add(&name).update(|host_series| self.replay_samples(host_series))?;
        }
        Some(())
    }

    /// Reads the items of one host, up to and including the next host's tag.
    fn replay_samples(&mut self, host_series: &mut HostSeries) -> Option<()> {
        let mut position_hint = 0;
        while !self.reader.is_at_end() {
            match self.reader.count()? {
                TAG_HOST => break,
                TAG_METRIC => {
                    let metric = self.read_metric()?;
                    self.metrics.push(metric);
                }
                TAG_LEVEL_PATH => {
                    let path = read_level_path(&mut self.reader)?;
                    self.paths.push(self.names.intern_path(path));
                }
                TAG_TIME => {
                    self.time = self.time.checked_add(self.reader.signed()?)?;
                    if !ALL_TIME.contains(&self.time) {
                        return None;
                    }
                }
                sample_tag => {
                    let metric = self.metrics.get(sample_tag.checked_sub(FIRST_SAMPLE_TAG)?)?;
                    let path = self.paths.get(self.reader.count()?)?;
                    let value = f64::from_le_bytes(self.reader.array()?);
                    if !value.is_finite() {
                        return None;
                    }
                    let sample = StoredSample { time: self.time, value };
                    host_series.put(&mut position_hint, &metric.name, path, metric.step, sample);

                    // A host sends its series in the same order each time, so the next one is the best guess.
                    position_hint = (position_hint + 1) % host_series.series().len() as u32;
                }
            }
        }
        Some(())
    }

    /// Reads a metric's definition.
    ///
    /// If the configured step differs from the logged one, the shorter counts, since the longer would lose samples.
    fn read_metric(&mut self) -> Option<LoggedMetric> {
        let name = self.reader.text()?;
        let logged_step = self.reader.signed()?;
        let configured_step = self.options.frequency(name);
        let step = if is_valid_step(logged_step) {
            configured_step.unwrap_or(logged_step).min(logged_step)
        } else {
            configured_step?
        };
        Some(LoggedMetric { name: self.names.intern_metric(name), step })
    }
}
