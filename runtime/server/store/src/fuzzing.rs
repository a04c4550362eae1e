//! Lets the fuzz targets run the readers of the store's files on bytes in memory.

use std::path::Path;
use std::sync::LazyLock;

use crate::cc_metric_store::HostImport;
use crate::disk::{replay_record, snapshot};
use crate::memory::{ALL_TIME, ChunkedSeries, HostName, HostTree, NameInterner};
use crate::options::{Aggregation, StoreOptions, StoredMetric};

/// The samples that reading one file has put into memory, for a fuzz target to inspect.
///
/// The file is read as by a store with one configured metric, `load`, whose frequency is a minute.
pub struct LoadedFile {
    tree: HostTree,
}

/// The samples of one series, each as its time in seconds and its value.
pub type LoadedSamples = Vec<(i64, f64)>;

static OPTIONS: LazyLock<StoreOptions> = LazyLock::new(|| {
    let load = StoredMetric { frequency: 60, aggregation: Aggregation::None };
    StoreOptions::new(Path::new(""), [("load".into(), load)])
});

impl LoadedFile {
    /// Loads the snapshot of one host. Returns `None` if the snapshot is damaged or from a later release.
    pub fn snapshot(bytes: &[u8]) -> Option<Self> {
        let all_series = snapshot::decode(bytes, &mut NameInterner::default()).ok()?;
        let tree = HostTree::default();
        let host = HostName::new("cluster", "host").ok()?;
        snapshot::restore(&tree.find_or_add(&host), all_series, &OPTIONS);
        Some(Self { tree })
    }

    /// Loads a record of the log, as far as it can be read. Returns `None` if it is from a later release.
    pub fn record(payload: &[u8]) -> Option<Self> {
        let tree = HostTree::default();
        replay_record(payload, &tree, &OPTIONS, &mut NameInterner::default()).ok()?;
        Some(Self { tree })
    }

    /// Loads one of cc-metric-store's files, whose `name` tells its format. Returns `None` if the file is damaged.
    pub fn cc_metric_store_file(name: &str, bytes: &[u8]) -> Option<Self> {
        let host = HostName::new("cluster", "host").ok()?;
        let mut names = NameInterner::default();
        let mut import = HostImport::new(&host, &mut names, &OPTIONS);
        import.add_file(Path::new(name), bytes).ok()?;

        let tree = HostTree::default();
        import.fill_gaps_of(&tree.find_or_add(&host));
        Some(Self { tree })
    }

    /// Returns for each host the snapshot that a checkpoint would write, and the samples of each of its series.
    pub fn hosts(&self) -> Vec<(Vec<u8>, Vec<LoadedSamples>)> {
        let mut hosts = Vec::new();
        for host in self.tree.hosts() {
            let host_series = host.read();
            let snapshot = snapshot::encode(host_series.series());
            let samples = host_series.series().iter().map(all_samples).collect();
            hosts.push((snapshot, samples));
        }
        hosts
    }
}

fn all_samples(series: &ChunkedSeries) -> LoadedSamples {
    series.samples(&ALL_TIME).into_iter().map(|sample| (sample.time, sample.value)).collect()
}
