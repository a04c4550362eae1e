//! The Parquet archive: `CLUSTER/CUTOFF.parquet`, with one row group for each host.

mod checksums;
mod read;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use ccrt_system::lock;

use self::read::{Footer, Summary};
use crate::disk::{about, entries, make_folder, remove_file, replace_file, sync_folder};
use crate::memory::{ALL_TIME, HostName, Place, Sample, Series};
use crate::now;

const ENDING: &str = ".parquet";

/// Keys in a file's footer. Where two files have a sample, that with the higher sequence counts.
const FORMAT_KEY: &str = "ccrt.format";
const SEQUENCE_KEY: &str = "ccrt.sequence";
const FORMAT: u32 = 1;

/// The reference archives whole checkpoints, so its files reach past the time in their names.
const LONGEST_OVERHANG: i64 = 7 * 86_400;

/// A footer takes some kilobytes for each host.
const CACHED_FOOTERS: usize = 16;

/// An empty label with a real address. The usual dangling one makes a vectorised `memcmp` take a
/// slow path, which would be most of the cost of a row.
const NO_TEXT: &[u8] = b" ".split_at(0).0;

struct ArchiveFile {
    path: PathBuf,
    cutoff: i64,
    summary: OnceLock<Summary>,
    is_reported: AtomicBool,
}

impl ArchiveFile {
    fn new(path: PathBuf, cutoff: i64) -> Arc<Self> {
        Arc::new(Self { path, cutoff, summary: OnceLock::new(), is_reported: false.into() })
    }
}

/// The samples of one metric of one host. Of two with the same time, the later counts.
pub(crate) type Found = BTreeMap<Place, Vec<Sample>>;

/// The names of files that couldn't be read.
pub(crate) type Unreadable = BTreeSet<String>;

pub(crate) struct Archive {
    root: PathBuf,
    /// By cluster.
    files: Mutex<HashMap<String, Vec<Arc<ArchiveFile>>>>,
    /// The one that was used last comes first.
    footers: Mutex<VecDeque<(Arc<ArchiveFile>, Arc<Footer>)>>,
}

impl Archive {
    /// Lists the files, and opens none.
    pub(crate) fn open(root: &Path) -> io::Result<Self> {
        make_folder(root)?;
        let mut files: HashMap<_, Vec<_>> = HashMap::new();
        for (cluster, folder) in entries(root)?.into_iter().filter(|(name, _)| name != "lost+found") {
            for (name, path) in entries(&folder)? {
                if let Some(cutoff) = name.strip_suffix(ENDING).and_then(|digits| digits.parse().ok()) {
                    files.entry(cluster.clone()).or_default().push(ArchiveFile::new(path, cutoff));
                }
            }
        }
        Ok(Self { root: root.into(), files: files.into(), footers: Mutex::default() })
    }

    /// Writes the samples before `cutoff` of hosts of one cluster, and syncs them. Those that it
    /// has already are left out, so that a crash causes no duplicates. Returns the number of rows.
    pub(crate) fn add<'a>(
        &self,
        cluster: &str,
        cutoff: i64,
        hosts: impl Iterator<Item = (&'a HostName, Vec<Series>)>,
    ) -> io::Result<u64> {
        let folder = self.root.join(cluster);
        for (_, path) in entries(&folder)?.iter().filter(|(name, _)| name.ends_with(".parquet.tmp")) {
            remove_file(path)?;
        }
        let mut sequence = ccrt_system::now();
        let mut groups = hosts.map(|(name, all)| self.group(name, all, cutoff));
        let Some(first) = groups.find(|group| !group.is_empty()) else { return sync_folder(&folder).map(|()| 0) };
        // The clock may have gone back.
        let known = self.files_of(cluster, i64::MIN);
        sequence =
            known.iter().filter_map(|file| file.summary.get()).fold(sequence, |high, one| high.max(one.sequence + 1));
        let path_of = |time: i64| folder.join(format!("{time}{ENDING}"));
        let named = cutoff.min(now() + LONGEST_OVERHANG);
        let named = (named..).find(|&time| !path_of(time).exists()).unwrap_or(named);
        let rows = replace_file(&path_of(named), |file| {
            write::write(file, sequence, [first].into_iter().chain(groups)).map_err(io::Error::other)
        })?;
        let mut files = lock(&self.files);
        let of_cluster = files.entry(cluster.into()).or_default();
        // A file of that name may have been deleted.
        of_cluster.retain(|file| file.cutoff != named);
        of_cluster.push(ArchiveFile::new(path_of(named), named));
        drop(files);
        sync_folder(&folder).map(|()| rows)
    }

    fn group<'a>(&self, name: &'a HostName, mut all: Vec<Series>, cutoff: i64) -> write::Group<'a> {
        all.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        let mut group = write::Group::new(name);
        for of_metric in all.chunk_by(|a, b| a.key.metric == b.key.metric) {
            let first = of_metric.iter().filter_map(Series::extent).map(|extent| extent.0).min().unwrap_or(cutoff);
            let step = of_metric.iter().map(|series| series.grid.step).max().unwrap_or(0);
            let times = first - step..cutoff + step;
            let mut present = self.read(name, &of_metric[0].key.metric, &times, &mut Unreadable::new());
            group.add_metric(of_metric.iter().map(|series| {
                // Only the last in each slot, which is the one that a query shows.
                let present = present.remove(&series.key.place).into_iter().flatten();
                let present: HashMap<_, _> =
                    present.map(|(time, value)| (series.grid.slot(time), (time, value.to_bits()))).collect();
                let mut samples = series.samples(&(ALL_TIME.start..cutoff));
                samples.retain(|&(time, value)| present.get(&series.grid.slot(time)) != Some(&(time, value.to_bits())));
                (series, samples)
            }));
        }
        group
    }

    /// The samples within `times`, from the row groups that can have any.
    pub(crate) fn read(&self, name: &HostName, metric: &str, times: &Range<i64>, unreadable: &mut Unreadable) -> Found {
        let mut found = Found::new();
        self.for_each_file(name.cluster(), times, unreadable, |file, footer| {
            footer.read(&file.path, name.host(), metric, times, &mut found)
        });
        found
    }

    /// The hosts of a cluster that have samples within `times`.
    pub(crate) fn hosts(&self, cluster: &str, times: &Range<i64>, unreadable: &mut Unreadable) -> BTreeSet<String> {
        let mut hosts = BTreeSet::new();
        self.for_each_file(cluster, times, unreadable, |_, footer| {
            hosts.extend(footer.hosts(times).map(String::from));
            Ok(())
        });
        hosts
    }

    /// Visits the files that reach into `times`, in the order in which they were written.
    fn for_each_file(
        &self,
        cluster: &str,
        times: &Range<i64>,
        unreadable: &mut Unreadable,
        mut visit: impl FnMut(&ArchiveFile, &Footer) -> io::Result<()>,
    ) {
        let mut report = |file: &ArchiveFile, error: io::Error| {
            // Old files may be removed at any time.
            if error.kind() != io::ErrorKind::NotFound {
                unreadable.insert(format!("{cluster}/{}{ENDING}", file.cutoff));
                if !file.is_reported.swap(true, Relaxed) {
                    tracing::error!("the archive can't be read: {}", about(&file.path)(error));
                }
            }
        };
        let mut files = self.files_of(cluster, times.start - LONGEST_OVERHANG);
        files.retain(|file| {
            if file.summary.get().is_none() {
                let _ = self.footer(file).map_err(|error| report(file, error));
            }
            file.summary.get().is_some_and(|summary| summary.reaches_into(times))
        });
        files.sort_by_key(|file| (file.summary.get().map(|summary| summary.sequence), file.cutoff));
        for file in files {
            self.footer(&file).and_then(|footer| visit(&file, &footer)).unwrap_or_else(|error| report(&file, error));
        }
    }

    fn files_of(&self, cluster: &str, least_cutoff: i64) -> Vec<Arc<ArchiveFile>> {
        lock(&self.files)
            .get(cluster)
            .into_iter()
            .flatten()
            .filter(|file| file.cutoff >= least_cutoff)
            .cloned()
            .collect()
    }

    fn footer(&self, file: &Arc<ArchiveFile>) -> io::Result<Arc<Footer>> {
        let cached = lock(&self.footers).iter().find(|entry| Arc::ptr_eq(&entry.0, file)).map(|entry| entry.1.clone());
        let footer = cached.map_or_else(|| Footer::open(&file.path).map(Arc::new), Ok)?;
        file.summary.get_or_init(|| footer.summary);
        let mut footers = lock(&self.footers);
        footers.retain(|entry| !Arc::ptr_eq(&entry.0, file));
        footers.push_front((file.clone(), footer.clone()));
        footers.truncate(CACHED_FOOTERS);
        Ok(footer)
    }
}
