//! Tests the log across restarts and damage.
//!
//! A segment has a file header of 16 bytes, and each record here takes 128 bytes. With segments of 300 bytes, a file
//! therefore holds three records and is 400 bytes long.
#![cfg(test)]

use std::fs;
use std::path::{Path, PathBuf};

use ccrt_wal::WriteAheadLog;
use proptest::prelude::*;

/// Returns the paths of the segment files, from the oldest to the newest.
fn segments(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths.filter(|path| path.extension().is_some()).collect();
    paths.sort();
    paths
}

/// Appends a record for each number `n` in `records`, with three entries and a hundred bytes of the value `n`.
fn fill(log: &mut WriteAheadLog, records: std::ops::Range<u8>) {
    for number in records {
        log.append(3, &[&[number; 40], &[number; 60]]).unwrap();
    }
}

/// Reads all records, checks their payloads, and returns the numbers that [`fill`] gave them.
fn read_all(log: &mut WriteAheadLog) -> Vec<u8> {
    let mut numbers = Vec::new();
    while let Some(record) = log.read().unwrap() {
        assert_eq!(record.payload, [record.payload[0]; 100]);
        numbers.push(record.payload[0]);
    }
    numbers
}

#[test]
fn what_is_released_frees_its_files_and_stays_released() {
    let folder = tempfile::tempdir().unwrap();
    let mut log = WriteAheadLog::open(folder.path(), 300).unwrap();
    fill(&mut log, 0..9);
    assert_eq!(read_all(&mut log), [0, 1, 2, 3, 4, 5, 6, 7, 8]);
    log.release(12);
    assert_eq!((segments(folder.path()).len(), log.bytes()), (2, 800));
    drop(log);

    let mut log = WriteAheadLog::open(folder.path(), 300).unwrap();
    fill(&mut log, 9..10);
    assert_eq!((log.entries(), read_all(&mut log)), (12..30, vec![4, 5, 6, 7, 8, 9]));
    log.release(30);
    assert_eq!((segments(folder.path()), log.bytes()), (vec![], 0));
    fill(&mut log, 10..11);
    assert_eq!(read_all(&mut log), [10]);
}

#[test]
fn a_second_opener_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let _first = WriteAheadLog::open(folder.path(), 300).unwrap();
    assert_eq!(WriteAheadLog::open(folder.path(), 300).err().unwrap().to_string(), "another process is using it");
}

#[test]
fn a_later_format_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let mut bytes = b"CCRTLOG\0\x02\0\0\0".to_vec();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    fs::write(folder.path().join("00000000000000000000.log"), &bytes).unwrap();
    assert!(WriteAheadLog::open(folder.path(), 300).err().unwrap().to_string().contains("has format 2"));
    assert_eq!(fs::read(&segments(folder.path())[0]).unwrap(), bytes);
}

#[test]
fn a_deleted_file_or_cursor_costs_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let mut log = WriteAheadLog::open(folder.path(), 300).unwrap();
    fill(&mut log, 0..9);
    fs::remove_file(&segments(folder.path())[1]).unwrap();
    assert_eq!(read_all(&mut log), [0, 1, 2, 6, 7, 8]);
    log.release(3);
    drop(log);
    fs::write(folder.path().join("cursor"), "nonsense that is long enough").unwrap();
    assert_eq!(read_all(&mut WriteAheadLog::open(folder.path(), 300).unwrap()), [0, 1, 2, 6, 7, 8]);
}

#[test]
fn a_record_that_claims_no_entry_or_those_of_another_file_costs_only_itself() {
    // The second file is for the entries 9..18.
    for (first, count) in [(9u64, 0u32), (15, 0), (8, 3), (17, 2), (18, 3), (u64::MAX, 1)] {
        let folder = tempfile::tempdir().unwrap();
        fill(&mut WriteAheadLog::open(folder.path(), 300).unwrap(), 0..9);
        let path = &segments(folder.path())[1];
        let mut bytes = fs::read(path).unwrap();

        // The first record's header gets other entry numbers, and a checksum that fits them.
        let header = &mut bytes[16..44];
        header[8..16].copy_from_slice(&first.to_le_bytes());
        header[16..20].copy_from_slice(&count.to_le_bytes());
        let checksum = crc32fast::hash(&header[..24]);
        header[24..].copy_from_slice(&checksum.to_le_bytes());
        fs::write(path, bytes).unwrap();
        assert_eq!(
            read_all(&mut WriteAheadLog::open(folder.path(), 300).unwrap()),
            [0, 1, 2, 4, 5, 6, 7, 8],
            "{first}, {count}"
        );
    }
}

proptest! {
    #[test]
    fn a_flipped_bit_costs_only_its_record(file in 0..2usize, offset in 0..400usize, bit in 0..8u8) {
        let folder = tempfile::tempdir().unwrap();
        fill(&mut WriteAheadLog::open(folder.path(), 300).unwrap(), 0..6);
        let path = &segments(folder.path())[file];
        let mut bytes = fs::read(path).unwrap();
        bytes[offset] ^= 1 << bit;
        fs::write(path, bytes).unwrap();

        let mut log = WriteAheadLog::open(folder.path(), 300).unwrap();
        fill(&mut log, 6..7);
        // A flipped bit in the file header costs no record.
        let damaged = offset.checked_sub(16).map(|offset| (3 * file + offset / 128) as u8);
        prop_assert_eq!(read_all(&mut log), (0..7).filter(|&number| Some(number) != damaged).collect::<Vec<_>>());
    }

    #[test]
    fn a_torn_end_keeps_what_is_whole(length in 0..400u64) {
        let folder = tempfile::tempdir().unwrap();
        fill(&mut WriteAheadLog::open(folder.path(), 300).unwrap(), 0..6);
        fs::File::options().write(true).open(&segments(folder.path())[1]).unwrap().set_len(length).unwrap();

        fill(&mut WriteAheadLog::open(folder.path(), 300).unwrap(), 6..7);
        let whole_records = 3 + (length.saturating_sub(16) / 128) as u8;
        let mut log = WriteAheadLog::open(folder.path(), 300).unwrap();
        prop_assert_eq!(read_all(&mut log), (0..whole_records).chain([6]).collect::<Vec<_>>());
    }
}

#[test]
fn padding_for_small_syncs_costs_no_record_and_adds_none() {
    let folder = tempfile::tempdir().unwrap();
    let segment_bytes = 100_000;
    let file_bytes = || -> u64 {
        let files = folder.path().read_dir().unwrap().flatten();
        files.filter(|file| file.file_name() != "cursor").map(|file| file.metadata().unwrap().len()).sum()
    };
    let mut log = WriteAheadLog::open(folder.path(), segment_bytes).unwrap();
    for number in 0..150_u8 {
        log.append(1, &[&[number; 1000]]).unwrap();
        log.begin_sync().unwrap()().unwrap();
    }
    assert!(file_bytes() > log.bytes() + 40_000 && file_bytes() < 2 * segment_bytes + 2000, "{}", file_bytes());
    drop(log);

    let mut log = WriteAheadLog::open(folder.path(), segment_bytes).unwrap();
    log.append(1, &[&[150; 1000]]).unwrap();
    assert_eq!(log.entries(), 0..151);
    for number in 0..=150_u8 {
        assert_eq!(log.read().unwrap().unwrap().payload, [number; 1000]);
    }
    assert_eq!(log.read().unwrap(), None);
}
