//! The table of native (built-in) collectors, from which they are made by name and described in the JSON Schema.

use std::sync::Arc;

use ccrt_config::schema::{SchemaFn, object_with};
use ccrt_config::{ConfigError, ObjectReader, choose};
use ccrt_system::Host;
use schemars::{Schema, SchemaGenerator};

use crate::collector::{Collector, NativeCollectorConfig};

/// The native collectors, sorted by name.
const REGISTRY: [(&str, NativeCollectorKind); 28] = [
    ("beegfs_meta", NativeCollectorKind::of::<crate::beegfs::BeegfsMetaConfig>()),
    ("beegfs_storage", NativeCollectorKind::of::<crate::beegfs::BeegfsStorageConfig>()),
    ("cpufreq", NativeCollectorKind::of::<crate::cpufreq::CpufreqConfig>()),
    ("cpufreq_cpuinfo", NativeCollectorKind::of::<crate::cpufreq_cpuinfo::CpufreqCpuinfoConfig>()),
    ("cpustat", NativeCollectorKind::of::<crate::cpustat::CpustatConfig>()),
    ("customcmd", NativeCollectorKind::of::<crate::customcmd::CustomcmdConfig>()),
    ("diskstat", NativeCollectorKind::of::<crate::diskstat::DiskstatConfig>()),
    ("gpfs", NativeCollectorKind::of::<crate::gpfs::GpfsConfig>()),
    ("ibstat", NativeCollectorKind::of::<crate::ibstat::IbstatConfig>()),
    ("iostat", NativeCollectorKind::of::<crate::iostat::IostatConfig>()),
    ("ipmistat", NativeCollectorKind::of::<crate::ipmistat::IpmistatConfig>()),
    ("likwid", NativeCollectorKind::of::<crate::likwid::LikwidConfig>()),
    ("loadavg", NativeCollectorKind::of::<crate::loadavg::LoadavgConfig>()),
    ("lustrestat", NativeCollectorKind::of::<crate::lustrestat::LustrestatConfig>()),
    ("memstat", NativeCollectorKind::of::<crate::memstat::MemstatConfig>()),
    ("netstat", NativeCollectorKind::of::<crate::netstat::NetstatConfig>()),
    ("nfs3stat", NativeCollectorKind::of::<crate::nfsstat::Nfs3statConfig>()),
    ("nfs4stat", NativeCollectorKind::of::<crate::nfsstat::Nfs4statConfig>()),
    ("nfsiostat", NativeCollectorKind::of::<crate::nfsiostat::NfsiostatConfig>()),
    ("numastats", NativeCollectorKind::of::<crate::numastats::NumastatsConfig>()),
    ("nvidia", NativeCollectorKind::of::<crate::nvidia::NvidiaConfig>()),
    ("rapl", NativeCollectorKind::of::<crate::rapl::RaplConfig>()),
    ("rocm_smi", NativeCollectorKind::of::<crate::rocm_smi::RocmSmiConfig>()),
    ("schedstat", NativeCollectorKind::of::<crate::schedstat::SchedstatConfig>()),
    ("slurm_cgroup", NativeCollectorKind::of::<crate::slurm_cgroup::SlurmCgroupConfig>()),
    ("smartmon", NativeCollectorKind::of::<crate::smartmon::SmartmonConfig>()),
    ("tempstat", NativeCollectorKind::of::<crate::tempstat::TempstatConfig>()),
    ("topprocs", NativeCollectorKind::of::<crate::topprocs::TopprocsConfig>()),
];

/// A second name for the collector `numastats`.
const NUMASTATS_ALIAS: &str = "numastat";

/// A function that reads a collector's options and makes the collector.
type CollectorConstructor = fn(&mut ObjectReader<'_>, Arc<Host>) -> Result<Box<dyn Collector>, ConfigError>;

/// The functions that make one kind of collector and describe its options. Both come from the same struct of options,
/// so they can't disagree.
struct NativeCollectorKind {
    construct: CollectorConstructor,
    schema: SchemaFn,
}

impl NativeCollectorKind {
    const fn of<C: NativeCollectorConfig>() -> Self {
        Self { construct: |options, host| options.read::<C>()?.build(host), schema: ccrt_config::schema::of::<C> }
    }
}

/// Returns the names of the native collectors, sorted.
pub fn names() -> impl Iterator<Item = &'static str> {
    REGISTRY.into_iter().map(|(name, _)| name)
}

/// Makes the collector called `name`, from the keys of `options` that the caller hasn't read.
///
/// A key that neither the caller nor the collector knows gives a warning.
pub fn configure(
    name: &str,
    mut options: ObjectReader<'_>,
    host: Arc<Host>,
) -> Result<Box<dyn Collector>, ConfigError> {
    let name = if name == NUMASTATS_ALIAS { "numastats" } else { name };
    let kind = choose("collector", name, &REGISTRY).map_err(|message| options.node().key_error(message))?;
    let collector = (kind.construct)(&mut options, host)?;
    options.finish();
    Ok(collector)
}

/// Returns the schema of an object that has a property for each name that [`configure`] accepts.
///
/// A property describes that collector's own options, and allows other keys, such as those of the schedule.
pub fn schema(generator: &mut SchemaGenerator) -> Schema {
    let mut properties = Vec::new();
    for (name, kind) in REGISTRY {
        let options = (kind.schema)(generator);
        if name == "numastats" {
            properties.push((NUMASTATS_ALIAS, options.clone()));
        }
        properties.push((name, options));
    }
    object_with(properties)
}
