//! Fuzzes the reading of a file of the write-ahead log, which the store and sinks' spools (queues on disk) share.

use ccrt_wal::{LogRecord, WriteAheadLog};

/// The name of a log's first file.
const FIRST_FILE: &str = "00000000000000000000.log";

/// The bytes that start the header of a record.
const MARKER: &[u8] = b"\xffREC";

/// The size of a record's header, which ends with the checksums of the payload and of the header itself.
const HEADER_BYTES: usize = 28;

/// Gives each record its checksums, which would otherwise turn away nearly every input. A record whose header ends in a
/// zero stays damaged.
fn add_checksums(file: &mut [u8]) {
    for start in (0..file.len().saturating_sub(HEADER_BYTES - 1)).rev() {
        let (header, rest) = file[start..].split_at_mut(HEADER_BYTES);
        if header.starts_with(MARKER) && !header.ends_with(&[0]) {
            // The payload's length is at byte 4 of the header, its checksum at 20, and the header's checksum at 24.
            let length = u32::from_le_bytes(*header[4..].first_chunk().unwrap()) as usize;
            header[20..24].copy_from_slice(&crc32fast::hash(&rest[..length.min(rest.len())]).to_le_bytes());
            let checksum = crc32fast::hash(&header[..24]);
            header[24..].copy_from_slice(&checksum.to_le_bytes());
        }
    }
}

/// Reads all records, and checks that their ranges of entries are in order and within the log's.
fn read_ordered_records(log: &mut WriteAheadLog) -> Vec<LogRecord> {
    let entries = log.entries();
    let records = Vec::from_iter(std::iter::from_fn(|| log.read().unwrap()));

    let bounds = records.iter().flat_map(|record| [record.entries.start, record.entries.end]);
    assert!([entries.start].into_iter().chain(bounds).chain([entries.end]).is_sorted(), "{entries:?}: {records:?}");
    records
}

/// Tries the input as a file of the log, both before another file and as the last file.
pub(crate) fn segment(input: &[u8]) -> bool {
    let mut file = input.to_vec();
    add_checksums(&mut file);
    check_before_another_file(&file);
    check_as_last_file(&file)
}

/// Checks that the log keeps what is appended after `file`. Returns `true` if `file` has any intact record.
fn check_as_last_file(file: &[u8]) -> bool {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(FIRST_FILE), file).unwrap();
    let Ok(mut log) = WriteAheadLog::open(folder.path(), 1 << 20) else { return false };
    let mut expected = read_ordered_records(&mut log);

    let end = log.entries().end;
    // The new record counts for two entries.
    log.append(2, &[b"new"]).unwrap();
    drop(log);

    expected.push(LogRecord { entries: end..end + 2, payload: b"new".into() });
    assert_eq!(read_ordered_records(&mut WriteAheadLog::open(folder.path(), 1 << 20).unwrap()), expected);
    expected.len() > 1
}

/// Checks that no record of the next file is lost, whatever `file` holds.
fn check_before_another_file(file: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    for _ in 0..2 {
        WriteAheadLog::open(folder.path(), 1 << 20).unwrap().append(4, &[b"intact"]).unwrap();
    }
    std::fs::write(folder.path().join(FIRST_FILE), file).unwrap();

    if let Ok(mut log) = WriteAheadLog::open(folder.path(), 1 << 20) {
        assert_eq!(read_ordered_records(&mut log).pop(), Some(LogRecord { entries: 4..8, payload: b"intact".into() }));
    }
}
