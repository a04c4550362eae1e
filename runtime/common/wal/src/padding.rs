//! Writes zeros behind a segment's records, so that the sync of a small record needn't write the file's size too.
//!
//! That halves the CPU of such a sync on ext4. A *segment* is one file of the log. Its reader passes over the zeros as
//! it does over any bytes that are no record.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// The number of zeros that are written at once.
const PADDING_BYTES: u64 = 256 << 10;

/// A sync is small if it has at most this many new bytes. For larger ones, writing each block twice would gain nothing.
const MAX_SMALL_SYNC_BYTES: u64 = 16 << 10;

/// The number of small syncs in a row after which padding is likely to pay.
const MIN_SMALL_SYNCS: u32 = 32;

/// The state of the padding of one segment. The default is that of a segment without any.
#[derive(Default)]
pub(crate) struct SegmentPadding {
    /// The offset at which the zeros end.
    end: u64,
    /// The end of the records at the previous sync.
    synced_end: u64,
    small_syncs_in_a_row: u32,
}

impl SegmentPadding {
    /// Notes that `file`, whose records end at `records_end`, is about to be synced, and pads it if that is due.
    ///
    /// The padding doesn't reach beyond `segment_bytes`, so the records of a full segment have overwritten all of it.
    pub(crate) fn prepare_sync(&mut self, file: &File, records_end: u64, segment_bytes: u64) {
        let is_small = records_end - self.synced_end <= MAX_SMALL_SYNC_BYTES;
        self.small_syncs_in_a_row = if is_small { self.small_syncs_in_a_row.saturating_add(1) } else { 0 };
        self.synced_end = records_end;
        if self.small_syncs_in_a_row < MIN_SMALL_SYNCS || records_end < self.end {
            return;
        }

        self.end = segment_bytes.min(records_end + PADDING_BYTES);
        let zeros = vec![0; self.end.saturating_sub(records_end) as usize];
        // Without the padding, as on a full disk, syncs are only slower.
        let _ = file.write_all_at(&zeros, records_end);
    }
}
