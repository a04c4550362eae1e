//! `/proc/meminfo`, and the same for each NUMA domain.

use std::path::Path;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use crate::devices::Devices;
use crate::files::read_text;
use crate::metrics::{Metrics, NODE};
use crate::{CollectError, Collector, CollectorRound};

/// The first five make up `mem_used`, which is last and in no file.
const ENTRIES: [(&str, &str); 33] = [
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
    ("", "mem_used"),
];
const USED: usize = ENTRIES.len() - 1;

struct Memstat {
    host: Arc<Host>,
    metrics: Metrics,
    node_stats: bool,
    numa_stats: bool,
    series: Devices<Vec<Option<Series>>>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    Ok(Box::new(Memstat {
        metrics: Metrics::read(options, ("MemstatCollector", "Memory"), ENTRIES.map(|entry| entry.1))?,
        node_stats: options.optional("node_stats")?.unwrap_or(true),
        numa_stats: options.or_default("numa_stats")?,
        series: Devices::default(),
        host,
    }))
}

impl Collector for Memstat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut result = Ok(());
        if self.node_stats {
            result = self.read(&self.host.path("/proc/meminfo"), "", round);
        }
        if self.numa_stats {
            for (id, folder) in self.host.numbered("/sys/devices/system/node", "node") {
                result = result.and(self.read(&folder.join("meminfo"), &id.to_string(), round));
            }
        }
        self.series.end_round();
        result
    }
}

impl Memstat {
    /// `domain` is empty for the whole node.
    fn read(&mut self, path: &Path, domain: &str, round: &mut CollectorRound) -> Result<(), CollectError> {
        let text = read_text(path)?;
        let mut found: [Option<(u64, Option<&str>)>; ENTRIES.len()] = [None; _];
        for (key, rest) in text.lines().filter_map(|line| line.split_once(':')) {
            // A domain's lines start with `Node 0`.
            let key = key.rsplit(' ').next();
            let mut words = rest.split_ascii_whitespace();
            if let Some(index) = ENTRIES[..USED].iter().position(|entry| Some(entry.0) == key) {
                found[index] = words.next().and_then(|count| count.parse().ok()).map(|count| (count, words.next()));
            }
        }
        let (Some((total, unit)), Some(_)) = (found[0], found[1]) else {
            return Err(CollectError::in_file(path, "MemTotal or MemFree is missing"));
        };
        let unused = found[1..5].iter().map_while(|entry| entry.map(|entry| entry.0));
        found[USED] = Some((unused.fold(total, u64::saturating_sub), unit));

        let tags: &[_] = if domain.is_empty() { &[NODE] } else { &[("type", "memoryDomain"), ("type-id", domain)] };
        let series = |(entry, found): (&(_, &str), Option<(_, Option<&str>)>)| {
            self.metrics.series(entry.1, ValueType::Float, tags, found.and_then(|found| found.1))
        };
        self.series.visit(
            domain,
            || ENTRIES.iter().zip(found).map(series).collect(),
            |all| {
                // The reference reports what the kernel lacks as 0, and dashboards have those series.
                for (series, found) in all.iter().zip(found) {
                    round.push(series.as_ref(), Number::Float(found.map_or(0.0, |found| found.0 as f64)));
                }
            },
        );
        Ok(())
    }
}
