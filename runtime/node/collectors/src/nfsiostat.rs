//! The collector `nfsiostat`, which reports the bytes and pages that went through each NFS mount.
//!
//! A round is one call of the collector.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, Located};
use ccrt_system::Host;
use procfs::FromBufRead;
use procfs::process::MountStats;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter_metrics::{CounterMetric, CounterReporter, RawTotalAndRateConfig};
use crate::error::CollectError;
use crate::files::{parse_counts, read_text, words_after};
use crate::mounts::RawExcludedFilesystemConfig;
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The counts on a mount's line `bytes:`, named as their metrics are after the prefix `nfsio_`.
const COLUMNS: [&str; 8] = ["nread", "nwrite", "dread", "dwrite", "nfsread", "nfswrite", "pageread", "pagewrite"];

/// The options of the collector `nfsiostat`, as written in the configuration file.
///
/// The collector reports each NFS mount's ordinary and direct I/O, and its traffic to the server.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct NfsiostatConfig {
    #[serde(rename = "$flatten_forms")]
    #[schemars(flatten)]
    forms: RawTotalAndRateConfig,
    /// The names of the metrics to leave out. A name without the prefix `nfsio_` leaves out the metric's rate too.
    exclude_metrics: Vec<Located<String>>,
    #[serde(rename = "$flatten_excluded_filesystems")]
    #[schemars(flatten)]
    excluded_filesystems: RawExcludedFilesystemConfig,
    /// Puts the export, such as `server:/home`, in the tag `stype-id` in place of the mount point. The default
    /// is `false`.
    use_server_as_stype: bool,
}

impl NativeCollectorConfig for NfsiostatConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mut metrics = Vec::new();
        for (column, name) in COLUMNS.into_iter().enumerate() {
            let rate_unit = if name.starts_with("page") { "4K_pages/s" } else { "bytes/sec" };
            let total = CounterMetric::total(format!("nfsio_{name}"), column..column + 1).with_unit("bytes");
            let rate = CounterMetric::rate(format!("nfsio_{name}_bw"), column..column + 1).with_unit(rate_unit);
            metrics.push(total.enabled_if(self.forms.sends_totals()));
            metrics.push(rate.enabled_if(self.forms.sends_rates()));
        }

        let factory = SeriesFactory::new("NfsIOStatCollector", "NFS");
        Ok(Box::new(NfsiostatCollector {
            path: host.path("/proc/self/mountstats"),
            counters: CounterReporter::new(factory, metrics, &self.exclude_metrics, "nfsio_"),
            excluded_filesystems: self.excluded_filesystems.into_list(),
            uses_server_as_id: self.use_server_as_stype,
        }))
    }
}

/// The collector that reads `/proc/self/mountstats`.
struct NfsiostatCollector {
    path: PathBuf,
    counters: CounterReporter,
    /// The mount points and servers to leave out.
    excluded_filesystems: Vec<String>,
    /// True if the tag `stype-id` holds a mount's server, and false if it holds the mount point.
    uses_server_as_id: bool,
}

impl Collector for NfsiostatCollector {
    /// A round without mounts is no error, since that is usual with an automounter.
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut report = self.counters.begin(round);
        for mount in nfs_sections(&read_text(&self.path)?) {
            if self.excluded_filesystems.iter().any(|name| name == mount.mount_point || name == mount.server) {
                continue;
            }
            if let Some(readings) = mount.parse_readings() {
                let id = if self.uses_server_as_id { mount.server } else { mount.mount_point };
                report.add_device(id, &[NODE_TAG, ("stype", "filesystem"), ("stype-id", id)], &readings);
            }
        }
        Ok(())
    }

    fn probe(&mut self) -> Result<(), CollectError> {
        let text = read_text(&self.path)?;
        if !nfs_sections(&text).any(|mount| mount.parse_readings().is_some()) {
            return Err(CollectError::new("no NFS file system is mounted"));
        }
        Ok(())
    }
}

/// The part of `/proc/self/mountstats` that is about one NFS mount.
struct NfsMountSection<'a> {
    /// The server and its exported path, such as `server:/home`.
    server: &'a str,
    mount_point: &'a str,
    /// The section's text, from the server's name on.
    text: &'a str,
}

impl NfsMountSection<'_> {
    /// Returns the counts in the order of [`COLUMNS`], or `None` if the section has no line `bytes:`.
    fn parse_readings(&self) -> Option<[Option<u64>; COLUMNS.len()]> {
        // Most of a section is a table of operations, which isn't reported and would take most of the time to parse.
        let summary = match self.text.split_once("per-op statistics\n") {
            Some((summary, _)) => summary,
            None => self.text,
        };
        if let Ok(MountStats(mut mounts)) = MountStats::from_buf_read("device ".as_bytes().chain(summary.as_bytes()))
            && let Some(statistics) = mounts.pop().and_then(|mount| mount.statistics)
        {
            let bytes = statistics.bytes;
            let counts = [
                bytes.normal_read,
                bytes.normal_write,
                bytes.direct_read,
                bytes.direct_write,
                bytes.server_read,
                bytes.server_write,
                bytes.pages_read,
                bytes.pages_write,
            ];
            return Some(counts.map(Some));
        }

        // procfs refuses the whole mount if any line of its summary is missing or malformed, or if it has fewer than 27
        // counts of events. The counts of bytes are still reported.
        words_after(self.text, "bytes:").map(parse_counts)
    }
}

/// Finds the sections of NFS mounts, each of which starts with `device SERVER mounted on PATH with fstype nfs`.
///
/// The file is split before procfs sees it, so that other mounts aren't parsed, and a bad section costs no other.
fn nfs_sections(file: &str) -> impl Iterator<Item = NfsMountSection<'_>> {
    let sections = file.strip_prefix("device ").unwrap_or(file).split("\ndevice ");
    sections.filter_map(|text| {
        let (heading, _) = text.split_once('\n')?;
        let (server, rest) = heading.split_once(" mounted on ")?;
        let (mount_point, _) = rest.split_once(" with fstype nfs")?;
        Some(NfsMountSection { server, mount_point, text })
    })
}
