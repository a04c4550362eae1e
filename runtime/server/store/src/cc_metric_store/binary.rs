//! Reads and writes cc-metric-store's binary checkpoints and its log.
//!
//! All numbers are little-endian and have a fixed size, and values are 32-bit floats. A text is its
//! length in bytes, followed by those bytes. Each function that reads returns `None` for damaged input.
//!
//! cc-metric-store is the ClusterCockpit program that this store replaces. A *checkpoint* is a file with one host's
//! values for a span of time, as a tree of *levels*: the host, and parts of it such as sockets.

use super::checkpoint::{CheckpointLevel, CheckpointValues};
use super::floats::{narrow_to_f32, widen_to_f64};
use crate::encoding::ByteReader;
use crate::memory::{ALL_TIME, LevelPath, StoredSample, StoredSeriesKey, TreeLevel};

/// The name of the log in a host's folder.
pub(super) const WAL_FILE_NAME: &str = "current.wal";

/// The first bytes of a log. Its records follow.
pub(super) const WAL_MAGIC: [u8; 4] = 0xCC1D_A701_u32.to_le_bytes();

/// The first bytes of each record in a log.
const RECORD_MAGIC: [u8; 4] = 0xCC1D_A7A1_u32.to_le_bytes();

/// The first bytes of a binary checkpoint.
const CHECKPOINT_MAGIC: [u8; 4] = 0xCC5B_0001_u32.to_le_bytes();

/// One record of cc-metric-store's log, which holds one sample.
pub(super) struct CcStoreLogRecord<'a> {
    pub(super) metric: &'a str,
    pub(super) path: LevelPath,
    /// The sample as it was logged. Its value may be NaN or infinite.
    pub(super) sample: StoredSample,
}

/// Reads a checkpoint: the magic bytes, the times `from` and `to`, and the host's level.
pub(super) fn read_checkpoint(bytes: &[u8]) -> Option<CheckpointLevel> {
    let mut reader = ByteReader::new(bytes.strip_prefix(&CHECKPOINT_MAGIC)?);
    let from = i64::from_le_bytes(reader.array()?);
    let to = i64::from_le_bytes(reader.array()?);
    let host_level = read_level(&mut reader, LevelPath::MAX_DEPTH)?;
    Some(CheckpointLevel { from, to, ..host_level })
}

/// Reads a level's metrics and then its children, which may be nested `depth_left` deep.
fn read_level(reader: &mut ByteReader<'_>, depth_left: usize) -> Option<CheckpointLevel> {
    let mut level = CheckpointLevel::default();

    let metric_count = read_number::<4>(reader)?;
    for _ in 0..metric_count {
        let name = read_text::<2>(reader)?;
        level.metrics.insert(name.into(), read_values(reader)?);
    }

    let child_count = read_number::<4>(reader)?;
    for _ in 0..child_count {
        let name = read_text::<2>(reader)?;
        let child = read_level(reader, depth_left.checked_sub(1)?)?;
        level.children.insert(name.into(), child);
    }
    Some(level)
}

/// Reads one metric's frequency, start, number of values, and values.
fn read_values(reader: &mut ByteReader<'_>) -> Option<CheckpointValues> {
    let frequency = i64::from_le_bytes(reader.array()?);
    let start = i64::from_le_bytes(reader.array()?);
    let value_count = read_number::<4>(reader)?;
    let (floats, _) = reader.take(value_count.checked_mul(size_of::<f32>())?)?.as_chunks();
    let data = floats.iter().map(|&bytes| Some(widen_to_f64(f32::from_le_bytes(bytes)))).collect();
    Some(CheckpointValues { frequency, start, data })
}

/// Returns the bytes that [`read_checkpoint`] reads.
pub(super) fn write_checkpoint(host_level: &CheckpointLevel) -> Vec<u8> {
    let mut bytes = CHECKPOINT_MAGIC.to_vec();
    bytes.extend(host_level.from.to_le_bytes());
    bytes.extend(host_level.to.to_le_bytes());
    write_level(&mut bytes, host_level);
    bytes
}

fn write_level(bytes: &mut Vec<u8>, level: &CheckpointLevel) {
    write_number::<4>(bytes, level.metrics.len());
    for (name, values) in &level.metrics {
        write_text::<2>(bytes, name);
        write_values(bytes, values);
    }

    write_number::<4>(bytes, level.children.len());
    for (name, child) in &level.children {
        write_text::<2>(bytes, name);
        write_level(bytes, child);
    }
}

fn write_values(bytes: &mut Vec<u8>, values: &CheckpointValues) {
    bytes.extend(values.frequency.to_le_bytes());
    bytes.extend(values.start.to_le_bytes());
    write_number::<4>(bytes, values.data.len());
    for value in &values.data {
        bytes.extend(value.map_or(f32::NAN, narrow_to_f32).to_le_bytes());
    }
}

/// Reads the next record of a log: the magic bytes, the payload's length, the payload, and its CRC-32.
pub(super) fn read_log_record<'a>(log: &mut ByteReader<'a>) -> Option<CcStoreLogRecord<'a>> {
    if log.array::<4>()? != RECORD_MAGIC {
        return None;
    }
    let payload_length = read_number::<4>(log)?;
    let payload = log.take(payload_length)?;
    if u32::from_le_bytes(log.array()?) != crc32fast::hash(payload) {
        return None;
    }
    read_log_payload(payload)
}

/// Reads a record's time, metric, number of levels, names of levels, and value.
fn read_log_payload(payload: &[u8]) -> Option<CcStoreLogRecord<'_>> {
    let mut reader = ByteReader::new(payload);
    let time = i64::from_le_bytes(reader.array()?);
    if !ALL_TIME.contains(&time) {
        return None;
    }
    let metric = read_text::<2>(&mut reader)?;

    let mut levels = Vec::new();
    for _ in 0..read_number::<1>(&mut reader)? {
        levels.push(TreeLevel::from_joined_name(read_text::<1>(&mut reader)?)?);
    }

    let value = widen_to_f64(f32::from_le_bytes(reader.array()?));
    Some(CcStoreLogRecord { metric, path: LevelPath::new(levels)?, sample: StoredSample { time, value } })
}

/// Appends the record that [`read_log_record`] reads.
pub(super) fn write_log_record(log: &mut Vec<u8>, key: &StoredSeriesKey, sample: StoredSample) {
    let mut payload = sample.time.to_le_bytes().to_vec();
    write_text::<2>(&mut payload, &key.metric);
    write_number::<1>(&mut payload, key.level_path.levels().len());
    for name in key.level_path.names() {
        write_text::<1>(&mut payload, name);
    }
    payload.extend(narrow_to_f32(sample.value).to_le_bytes());

    log.extend(RECORD_MAGIC);
    write_number::<4>(log, payload.len());
    log.extend(&payload);
    log.extend(crc32fast::hash(&payload).to_le_bytes());
}

/// Reads an unsigned number of `N` bytes.
fn read_number<const N: usize>(reader: &mut ByteReader<'_>) -> Option<usize> {
    let mut bytes = [0; size_of::<usize>()];
    bytes[..N].copy_from_slice(reader.take(N)?);
    Some(usize::from_le_bytes(bytes))
}

/// Reads a text whose length takes `N` bytes.
fn read_text<'a, const N: usize>(reader: &mut ByteReader<'a>) -> Option<&'a str> {
    let length = read_number::<N>(reader)?;
    str::from_utf8(reader.take(length)?).ok()
}

/// Appends the lowest `N` bytes of a number.
fn write_number<const N: usize>(bytes: &mut Vec<u8>, number: usize) {
    bytes.extend(&number.to_le_bytes()[..N]);
}

/// Appends a text whose length takes `N` bytes.
fn write_text<const N: usize>(bytes: &mut Vec<u8>, text: &str) {
    write_number::<N>(bytes, text.len());
    bytes.extend(text.as_bytes());
}
