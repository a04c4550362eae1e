//! The collector `memstat`, which reports the memory of the node and of each NUMA domain.

use std::path::Path;
use std::sync::Arc;

use ccrt_config::{ConfigError, Located};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::devices::DeviceMap;
use crate::error::{CollectError, FirstFailure};
use crate::files::read_text;
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The key in `meminfo` and the name of each metric. `mem_used` is calculated from the first five.
const MEMINFO_METRICS: [(&str, &str); 32] = [
    ("MemTotal", "mem_total"),
    ("MemFree", "mem_free"),
    ("Buffers", "mem_buffers"),
    ("Cached", "mem_cached"),
    ("Shmem", "mem_shared"),
    ("MemAvailable", "mem_available"),
    ("Active", "mem_active"),
    ("Inactive", "mem_inactive"),
    ("Mlocked", "mem_locked"),
    ("SwapTotal", "swap_total"),
    ("SwapFree", "swap_free"),
    ("Dirty", "mem_dirty"),
    ("Writeback", "mem_writeback"),
    ("AnonPages", "mem_anon_pages"),
    ("Mapped", "mem_mapped"),
    ("Slab", "mem_slab"),
    ("SReclaimable", "mem_sreclaimable"),
    ("KernelStack", "mem_kernelstack"),
    ("PageTables", "mem_pagetables"),
    ("VmallocTotal", "mem_vmalloc_total"),
    ("AnonHugePages", "mem_anon_hugepages"),
    ("ShmemHugePages", "mem_shared_hugepages"),
    ("ShmemPmdMapped", "mem_shared_pmd_mapped"),
    ("HugePages_Total", "mem_hugepages_total"),
    ("HugePages_Free", "mem_hugepages_free"),
    ("HugePages_Rsvd", "mem_hugepages_reserved"),
    ("HugePages_Surp", "mem_hugepages_surplus"),
    ("Hugepagesize", "mem_hugepages_size"),
    ("DirectMap4k", "mem_direct_mapped_4k"),
    ("DirectMap2M", "mem_direct_mapped_2m"),
    ("DirectMap4M", "mem_direct_mapped_4m"),
    ("DirectMap1G", "mem_direct_mapped_1g"),
];

const USED_METRIC: &str = "mem_used";

/// The options of the collector `memstat`, as written in the configuration file.
///
/// The collector reports the entries of `/proc/meminfo`, and the same for each NUMA domain. An entry that the kernel
/// lacks is 0.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct MemstatConfig {
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
    /// Reports the memory of the whole node. The default is `true`.
    node_stats: Option<bool>,
    /// Reports the memory of each NUMA domain. The default is `false`.
    numa_stats: bool,
}

impl NativeCollectorConfig for MemstatConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let names = MEMINFO_METRICS.into_iter().map(|(_, name)| name).chain([USED_METRIC]);
        Ok(Box::new(MemstatCollector {
            host,
            factory: SeriesFactory::new("MemstatCollector", "Memory").excluding(&self.exclude_metrics, names),
            reports_node: self.node_stats.unwrap_or(true),
            reports_domains: self.numa_stats,
            series: DeviceMap::default(),
        }))
    }
}

/// The collector that reads `/proc/meminfo` and each NUMA domain's `meminfo`.
struct MemstatCollector {
    host: Arc<Host>,
    factory: SeriesFactory,
    reports_node: bool,
    reports_domains: bool,
    /// The series of each domain by its id, and the whole node's series under the empty id.
    series: DeviceMap<MeminfoSeries>,
}

/// The name, tags and unit under which each metric of one `meminfo` file is sent. They are built once and reused in
/// later rounds. An entry is `None` if its metric is excluded.
struct MeminfoSeries {
    /// A series for each of [`MEMINFO_METRICS`].
    entries: Vec<Option<Series>>,
    /// The series of [`USED_METRIC`].
    used: Option<Series>,
}

/// The amount of memory on a line of `meminfo`, with its unit.
#[derive(Clone, Copy)]
struct MeminfoValue<'a> {
    amount: u64,
    /// The word after the amount, which is `kB` for a size and `None` for a number of pages.
    unit: Option<&'a str>,
}

/// The value of each of [`MEMINFO_METRICS`] in one file, or `None` where the file lacks it.
type MeminfoReading<'a> = [Option<MeminfoValue<'a>>; MEMINFO_METRICS.len()];

impl Collector for MemstatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut failure = FirstFailure::default();
        if self.reports_node {
            let domain_id = None;
            failure.check(self.report_file(&self.host.path("/proc/meminfo"), domain_id, round));
        }
        if self.reports_domains {
            for (id, folder) in self.host.numbered_entries("/sys/devices/system/node", "node") {
                failure.check(self.report_file(&folder.join("meminfo"), Some(&id.to_string()), round));
            }
        }
        self.series.end_round();
        failure.into_result()
    }
}

impl MemstatCollector {
    /// Reports the `meminfo` file of a NUMA domain, or the whole node's file if `domain_id` is `None`.
    fn report_file(
        &mut self,
        path: &Path,
        domain_id: Option<&str>,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError> {
        let text = read_text(path)?;
        let values = parse_meminfo(&text);
        let Some(used) = used_memory(&values) else {
            return Err(CollectError::in_file(path, "MemTotal or MemFree is missing"));
        };

        let file_series = self.series.mark_present(domain_id.unwrap_or_default(), || {
            let tags: &[_] = match domain_id {
                Some(id) => &[("type", "memoryDomain"), ("type-id", id)],
                None => &[NODE_TAG],
            };
            let mut entries = Vec::new();
            for ((_, name), value) in MEMINFO_METRICS.into_iter().zip(values) {
                entries.push(self.factory.series(name, ValueType::Float, tags, value.and_then(|value| value.unit)));
            }
            MeminfoSeries { entries, used: self.factory.series(USED_METRIC, ValueType::Float, tags, used.unit) }
        });
        let Some(file_series) = file_series else { return Ok(()) };

        for (series, value) in file_series.entries.iter().zip(values) {
            // ClusterCockpit's own agent reports an entry that the kernel lacks as 0, and dashboards have those series.
            let amount = value.map_or(0, |value| value.amount);
            round.push(series.as_ref(), Number::Float(amount as f64));
        }
        round.push(file_series.used.as_ref(), Number::Float(used.amount as f64));
        Ok(())
    }
}

/// Parses lines such as `MemFree: 400 kB`. In a domain's file they start with two more words, such as `Node 0`.
///
/// procfs isn't used, because it can't read a domain's file, and drops the units that the series carry.
fn parse_meminfo(text: &str) -> MeminfoReading<'_> {
    let mut values = [None; MEMINFO_METRICS.len()];
    for line in text.lines() {
        if let Some((label, value)) = line.split_once(':')
            && let Some(key) = label.rsplit(' ').next()
            && let Some(index) = MEMINFO_METRICS.iter().position(|&(known_key, _)| known_key == key)
        {
            values[index] = parse_value(value);
        }
    }
    values
}

fn parse_value(text: &str) -> Option<MeminfoValue<'_>> {
    let mut words = text.split_ascii_whitespace();
    let amount = words.next()?.parse().ok()?;
    Some(MeminfoValue { amount, unit: words.next() })
}

/// Returns `MemTotal` minus `MemFree`, `Buffers`, `Cached` and `Shmem`, or `None` if one of the first two is missing.
///
/// The subtraction stops at the first entry that is missing. A domain's file has no buffers, so only `MemFree` is
/// subtracted.
fn used_memory<'a>(values: &MeminfoReading<'a>) -> Option<MeminfoValue<'a>> {
    let [total, free, buffers, cached, shared, ..] = *values;
    let mut used = total?;
    used.amount = used.amount.saturating_sub(free?.amount);
    for unused in [buffers, cached, shared] {
        let Some(unused) = unused else { break };
        used.amount = used.amount.saturating_sub(unused.amount);
    }
    Some(used)
}
