//! The readers of the store's files without the disk around them, for the fuzz targets.

use std::path::Path;
use std::sync::LazyLock;

use crate::disk::{replay, snapshot};
use crate::memory::{ALL_TIME, HostName, Names, Series, Tree};
use crate::reference::Reading;
use crate::{Aggregation, StoreOptions, StoredMetric};

/// What a file has put into memory. The metric `load` is configured, with a period of a minute.
pub struct LoadedFile(Tree);

/// Times in seconds, and values.
pub type LoadedSamples = Vec<(i64, f64)>;

static OPTIONS: LazyLock<StoreOptions> = LazyLock::new(|| {
    StoreOptions::new(Path::new(""), [("load".into(), StoredMetric { frequency: 60, aggregation: Aggregation::None })])
});

impl LoadedFile {
    /// From one host's snapshot, unless it is refused.
    pub fn snapshot(bytes: &[u8]) -> Option<Self> {
        let tree = Tree::default();
        let series = snapshot::decode(bytes, &mut Names::default()).ok()??;
        snapshot::restore(&tree.find_or_add(&HostName::new("cluster", "host").ok()?), series, &OPTIONS);
        Some(Self(tree))
    }

    /// From a record of the log, as far as it can be read.
    pub fn record(payload: &[u8]) -> Option<Self> {
        let tree = Tree::default();
        replay(payload, &tree, &OPTIONS, &mut Names::default()).ok().map(|_| Self(tree))
    }

    /// From one of cc-metric-store's files, whose name tells its format.
    pub fn reference_file(name: &str, bytes: &[u8]) -> Option<Self> {
        let tree = Tree::default();
        let host = HostName::new("cluster", "host").ok()?;
        let mut names = Names::default();
        let mut reading = Reading::new(&host, &mut names, &OPTIONS);
        reading.file(Path::new(name), bytes).ok()?;
        reading.fill_gaps(&tree.find_or_add(&host));
        Some(Self(tree))
    }

    /// For each host, its snapshot and the samples of each of its series.
    pub fn hosts(&self) -> Vec<(Vec<u8>, Vec<LoadedSamples>)> {
        let hosts = self.0.hosts();
        let contents = hosts.iter().map(|host| host.read());
        let all =
            |series: &[Series]| (snapshot::encode(series), series.iter().map(|one| one.samples(&ALL_TIME)).collect());
        contents.map(|contents| all(contents.series())).collect()
    }
}
