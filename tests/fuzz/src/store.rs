//! The store's own files, and cc-metric-store's.

use ccrt_store::fuzzing::LoadedFile;

use crate::split_heading;

/// Whatever was loaded must be in order and finite, and must outlast the next snapshot.
fn check(loaded: Option<LoadedFile>) -> bool {
    let hosts = loaded.map(|loaded| loaded.hosts()).unwrap_or_default();
    for (snapshot, series) in &hosts {
        for samples in series {
            assert!(samples.is_sorted_by(|a, b| a.0 < b.0), "{samples:?}");
            assert!(samples.iter().all(|sample| sample.1.is_finite()), "{samples:?}");
        }
        let restored = LoadedFile::snapshot(snapshot).map(|restored| restored.hosts().remove(0).1);
        assert_eq!(restored.as_ref(), Some(series));
    }
    hosts.iter().any(|(_, series)| !series.is_empty())
}

/// A snapshot without its checksum.
pub(crate) fn snapshot(input: &[u8]) -> bool {
    check(LoadedFile::snapshot(&[input, &crc32fast::hash(input).to_le_bytes()].concat()))
}

/// The payload of a record of the write-ahead log.
pub(crate) fn record(input: &[u8]) -> bool {
    check(LoadedFile::record(input))
}

/// The first line has the file's name.
pub(crate) fn reference_files(input: &[u8]) -> bool {
    let Some((name, mut file)) = split_heading(input).map(|(name, file)| (name, file.to_vec())) else { return false };
    if name == "current.wal" {
        seal_records(file.get_mut(4..).unwrap_or_default());
    }
    check(LoadedFile::reference_file(name, &file))
}

/// Gives each record of the reference's log its checksum, which follows a marker, a length and the payload.
fn seal_records(mut log: &mut [u8]) -> Option<()> {
    loop {
        let length = u32::from_le_bytes(*log.split_off_mut(..8)?.last_chunk()?);
        let checksum = crc32fast::hash(log.split_off_mut(..length as usize)?);
        log.split_off_mut(..4)?.copy_from_slice(&checksum.to_le_bytes());
    }
}
