//! Fuzzes the reading of the store's own files, and of cc-metric-store's.
//!
//! cc-metric-store is the ClusterCockpit program that the store replaces.

use ccrt_store::fuzzing::LoadedFile;

use crate::split_heading;

/// Checks that the loaded samples are in order and finite, and outlast the next snapshot. Returns `true` if any series
/// was loaded.
fn check_loaded(loaded: Option<LoadedFile>) -> bool {
    let hosts = loaded.map(|loaded| loaded.hosts()).unwrap_or_default();
    for (snapshot, series) in &hosts {
        for samples in series {
            assert!(samples.is_sorted_by(|(time, _), (next_time, _)| time < next_time), "{samples:?}");
            assert!(samples.iter().all(|(_, value)| value.is_finite()), "{samples:?}");
        }
        let restored = LoadedFile::snapshot(snapshot).map(|restored| restored.hosts().remove(0).1);
        assert_eq!(restored.as_ref(), Some(series));
    }
    hosts.iter().any(|(_, series)| !series.is_empty())
}

/// Loads the input as a snapshot, after adding its checksum.
pub(crate) fn snapshot(input: &[u8]) -> bool {
    check_loaded(LoadedFile::snapshot(&[input, &crc32fast::hash(input).to_le_bytes()].concat()))
}

/// Loads the input as the payload of a record of the write-ahead log.
pub(crate) fn record(input: &[u8]) -> bool {
    check_loaded(LoadedFile::record(input))
}

/// Loads one of cc-metric-store's files. The input's first line is the file's name.
pub(crate) fn reference_files(input: &[u8]) -> bool {
    let Some((name, file)) = split_heading(input) else { return false };
    let mut file = file.to_vec();
    if name == "current.wal" {
        // The records follow a file header of four bytes.
        add_record_checksums(file.get_mut(4..).unwrap_or_default());
    }
    check_loaded(LoadedFile::cc_metric_store_file(name, &file))
}

/// Gives each record of cc-metric-store's log its checksum, which follows a marker, a length and the payload. Returns
/// `None` in every case, once the bytes run out; the `Option` only allows `?`.
fn add_record_checksums(mut log: &mut [u8]) -> Option<()> {
    loop {
        let length = u32::from_le_bytes(*log.split_off_mut(..8)?.last_chunk()?);
        let checksum = crc32fast::hash(log.split_off_mut(..length as usize)?);
        log.split_off_mut(..4)?.copy_from_slice(&checksum.to_le_bytes());
    }
}
