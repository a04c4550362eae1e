//! Knows the archive's files, caches their footers, and finds the files that overlap a range of time.
//!
//! The archive holds the samples that were evicted from memory, as Parquet files. A file's *footer* is its metadata,
//! and its *cutoff* is the time in its name, before which samples were archived.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use ccrt_system::files::{entries, error_with_path};
use ccrt_system::lock;

use super::footer::{ArchiveFileSummary, ParquetFooter};
use super::format::FILE_SUFFIX;

/// The most seconds by which a file's samples may be later than the time in its name. cc-metric-store
/// archives whole checkpoints, so its files reach past that time.
pub(super) const MAX_SECONDS_PAST_CUTOFF: i64 = 7 * 86_400;

/// The number of footers that stay in memory. A footer takes some kilobytes for each host.
const CACHED_FOOTERS: usize = 16;

/// The files that a query has needed and couldn't read, each as `CLUSTER/CUTOFF.parquet`.
pub(crate) type UnreadableFiles = BTreeSet<String>;

/// The catalog's entry for one file of the archive, by which a query decides whether to open the file.
struct ArchiveFile {
    path: PathBuf,
    /// The time in the file's name, in seconds since 1970.
    cutoff: i64,
    /// The summary of the file, which is set when its footer is first read.
    summary: OnceLock<ArchiveFileSummary>,
    /// True once a failure to read the file has been logged.
    has_logged_failure: AtomicBool,
}

impl ArchiveFile {
    fn new(path: PathBuf, cutoff: i64) -> Self {
        Self { path, cutoff, summary: OnceLock::new(), has_logged_failure: AtomicBool::new(false) }
    }

    /// Adds the file to `unreadable`, and logs the file's first failure.
    ///
    /// A missing file is no failure, because operators may delete old files at any time.
    fn report_failure(&self, cluster: &str, error: io::Error, unreadable: &mut UnreadableFiles) {
        if error.kind() == io::ErrorKind::NotFound {
            return;
        }
        unreadable.insert(format!("{cluster}/{}{FILE_SUFFIX}", self.cutoff));
        if !self.has_logged_failure.swap(true, Relaxed) {
            tracing::error!("the archive can't be read: {}", error_with_path(&self.path)(error));
        }
    }
}

/// A file's parsed footer, which the catalog keeps so that the next query needn't read the footer again.
struct CachedFooter {
    file: Arc<ArchiveFile>,
    footer: Arc<ParquetFooter>,
}

/// The index through which queries find the archive's files. It lists the files that existed when the store
/// started, and those that the store has written since.
pub(super) struct ArchiveCatalog {
    files_by_cluster: Mutex<HashMap<String, Vec<Arc<ArchiveFile>>>>,
    /// The footers that were used last, with the most recent first.
    footer_cache: Mutex<VecDeque<CachedFooter>>,
}

impl ArchiveCatalog {
    /// Lists the files below `root`, and opens none of them.
    pub(super) fn scan(root: &Path) -> io::Result<Self> {
        let mut files_by_cluster: HashMap<String, Vec<_>> = HashMap::new();
        for (cluster, folder) in entries(root)? {
            if cluster == "lost+found" {
                continue;
            }
            for (file_name, path) in entries(&folder)? {
                if let Some(digits) = file_name.strip_suffix(FILE_SUFFIX)
                    && let Ok(cutoff) = digits.parse()
                {
                    let file = Arc::new(ArchiveFile::new(path, cutoff));
                    files_by_cluster.entry(cluster.clone()).or_default().push(file);
                }
            }
        }
        Ok(Self { files_by_cluster: Mutex::new(files_by_cluster), footer_cache: Mutex::default() })
    }

    /// Adds a file that has just been written. It replaces the entry of any deleted file that had the same name.
    pub(super) fn insert(&self, cluster: &str, path: PathBuf, cutoff: i64) {
        let mut files_by_cluster = lock(&self.files_by_cluster);
        let files = files_by_cluster.entry(cluster.into()).or_default();
        files.retain(|file| file.cutoff != cutoff);
        files.push(Arc::new(ArchiveFile::new(path, cutoff)));
    }

    /// Returns the sequence number for a new file of `cluster`.
    ///
    /// The number is `clock`, unless the clock has gone back and a file that has been read has a number as high.
    pub(super) fn next_sequence(&self, cluster: &str, clock: i64) -> i64 {
        let mut sequence = clock;
        for file in self.files_since(cluster, i64::MIN) {
            if let Some(summary) = file.summary.get() {
                sequence = sequence.max(summary.sequence + 1);
            }
        }
        sequence
    }

    /// Calls `read` with the path and footer of each file that overlaps `times`, in the order of their writing.
    ///
    /// A file whose footer can't be read, or for which `read` fails, is added to `unreadable`.
    pub(super) fn read_files(
        &self,
        cluster: &str,
        times: &Range<i64>,
        unreadable: &mut UnreadableFiles,
        mut read: impl FnMut(&Path, &ParquetFooter) -> io::Result<()>,
    ) {
        let mut overlapping = Vec::new();
        for file in self.files_since(cluster, times.start - MAX_SECONDS_PAST_CUTOFF) {
            match self.summary_of(&file) {
                Ok(summary) if summary.extent.overlaps(times) => overlapping.push((summary.sequence, file)),
                Ok(_) => {}
                Err(error) => file.report_failure(cluster, error, unreadable),
            }
        }
        overlapping.sort_by_key(|(sequence, file)| (*sequence, file.cutoff));

        for (_, file) in overlapping {
            if let Err(error) = self.footer_of(&file).and_then(|footer| read(&file.path, &footer)) {
                file.report_failure(cluster, error, unreadable);
            }
        }
    }

    /// Returns the files of `cluster` whose names have a time of at least `min_cutoff`.
    fn files_since(&self, cluster: &str, min_cutoff: i64) -> Vec<Arc<ArchiveFile>> {
        let files_by_cluster = lock(&self.files_by_cluster);
        let Some(files) = files_by_cluster.get(cluster) else { return Vec::new() };
        files.iter().filter(|file| file.cutoff >= min_cutoff).cloned().collect()
    }

    /// Returns the summary of a file, and reads the file's footer if that has never been done.
    fn summary_of(&self, file: &Arc<ArchiveFile>) -> io::Result<ArchiveFileSummary> {
        match file.summary.get() {
            Some(summary) => Ok(*summary),
            None => Ok(self.footer_of(file)?.summary),
        }
    }

    /// Returns the footer of a file from the cache or the disk, and puts it at the front of the cache.
    fn footer_of(&self, file: &Arc<ArchiveFile>) -> io::Result<Arc<ParquetFooter>> {
        let footer = match self.cached_footer_of(file) {
            Some(footer) => footer,
            None => Arc::new(ParquetFooter::read(&file.path)?),
        };
        file.summary.get_or_init(|| footer.summary);

        let mut cache = lock(&self.footer_cache);
        cache.retain(|entry| !Arc::ptr_eq(&entry.file, file));
        cache.push_front(CachedFooter { file: file.clone(), footer: footer.clone() });
        cache.truncate(CACHED_FOOTERS);
        Ok(footer)
    }

    fn cached_footer_of(&self, file: &Arc<ArchiveFile>) -> Option<Arc<ParquetFooter>> {
        let cache = lock(&self.footer_cache);
        let entry = cache.iter().find(|entry| Arc::ptr_eq(&entry.file, file))?;
        Some(entry.footer.clone())
    }
}
