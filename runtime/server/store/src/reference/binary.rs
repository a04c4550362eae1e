//! The reference's binary snapshots and its log. All numbers are little-endian.

use super::outline::{Outline, Run};
use super::{narrow, widen};
use crate::disk::Input;
use crate::memory::{ALL_TIME, Key, Level, Place, Sample};

const SNAPSHOT_MAGIC: [u8; 4] = 0xCC5B_0001_u32.to_le_bytes();
pub(super) const WAL_MAGIC: [u8; 4] = 0xCC1D_A701_u32.to_le_bytes();
const RECORD_MAGIC: [u8; 4] = 0xCC1D_A7A1_u32.to_le_bytes();

/// After a length of `N` bytes.
fn text<'a, const N: usize>(input: &mut Input<'a>) -> Option<&'a str> {
    let length = number::<N>(input)?;
    str::from_utf8(input.take(length)?).ok()
}

fn number<const N: usize>(input: &mut Input<'_>) -> Option<usize> {
    Some(input.array::<N>()?.into_iter().rev().fold(0, |high, byte| high << 8 | usize::from(byte)))
}

fn put_text<const N: usize>(bytes: &mut Vec<u8>, text: &str) {
    put_number::<N>(bytes, text.len());
    bytes.extend(text.as_bytes());
}

fn put_number<const N: usize>(bytes: &mut Vec<u8>, number: usize) {
    bytes.extend(&number.to_le_bytes()[..N]);
}

pub(super) fn read_snapshot(bytes: &[u8]) -> Option<Outline> {
    let mut input = Input(bytes.strip_prefix(&SNAPSHOT_MAGIC)?);
    let from = i64::from_le_bytes(input.array()?);
    let to = i64::from_le_bytes(input.array()?);
    Some(Outline { from, to, ..read_level(&mut input, Place::MAX_DEPTH)? })
}

fn read_level(input: &mut Input<'_>, depth_left: usize) -> Option<Outline> {
    let mut level = Outline::default();
    for _ in 0..number::<4>(input)? {
        let name = text::<2>(input)?;
        let frequency = i64::from_le_bytes(input.array()?);
        let start = i64::from_le_bytes(input.array()?);
        let length = number::<4>(input)?.checked_mul(size_of::<f32>())?;
        let data = input.take(length)?.as_chunks().0.iter().map(|&bits| Some(widen(f32::from_le_bytes(bits))));
        level.metrics.insert(name.into(), Run { frequency, start, data: data.collect() });
    }
    for _ in 0..number::<4>(input)? {
        level.children.insert(text::<2>(input)?.into(), read_level(input, depth_left.checked_sub(1)?)?);
    }
    Some(level)
}

pub(super) fn write_snapshot(outline: &Outline) -> Vec<u8> {
    let mut bytes = [&SNAPSHOT_MAGIC[..], &outline.from.to_le_bytes(), &outline.to.to_le_bytes()].concat();
    write_level(&mut bytes, outline);
    bytes
}

fn write_level(bytes: &mut Vec<u8>, level: &Outline) {
    put_number::<4>(bytes, level.metrics.len());
    for (name, run) in &level.metrics {
        put_text::<2>(bytes, name);
        bytes.extend([run.frequency, run.start].into_iter().flat_map(i64::to_le_bytes));
        put_number::<4>(bytes, run.data.len());
        bytes.extend(run.data.iter().flat_map(|value| value.map_or(f32::NAN, narrow).to_le_bytes()));
    }
    put_number::<4>(bytes, level.children.len());
    for (name, child) in &level.children {
        put_text::<2>(bytes, name);
        write_level(bytes, child);
    }
}

/// The next record of a log, unless it is torn or damaged.
pub(super) fn read_record<'a>(log: &mut Input<'a>) -> Option<(&'a str, Place, Sample)> {
    log.array().filter(|magic| *magic == RECORD_MAGIC)?;
    let payload = number::<4>(log).and_then(|length| log.take(length))?;
    log.array().filter(|checksum| *checksum == crc32fast::hash(payload).to_le_bytes())?;
    let input = &mut Input(payload);
    let time = input.array().map(i64::from_le_bytes).filter(|time| ALL_TIME.contains(time))?;
    let metric = text::<2>(input)?;
    let place = Place::new((0..number::<1>(input)?).map(|_| Level::guess(text::<1>(input)?)))?;
    Some((metric, place, (time, widen(f32::from_le_bytes(input.array()?)))))
}

pub(super) fn write_record(log: &mut Vec<u8>, key: &Key, (time, value): Sample) {
    let mut payload = time.to_le_bytes().to_vec();
    put_text::<2>(&mut payload, &key.metric);
    put_number::<1>(&mut payload, key.place.levels().len());
    for name in key.place.names() {
        put_text::<1>(&mut payload, name);
    }
    payload.extend(narrow(value).to_le_bytes());
    log.extend(RECORD_MAGIC);
    put_number::<4>(log, payload.len());
    log.extend(&payload);
    log.extend(crc32fast::hash(&payload).to_le_bytes());
}
