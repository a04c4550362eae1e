//! The collector `diskstat`, which reports the size and the free space of local file systems.

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, Located};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::{Host, TimeoutGuard};
use rustix::fs::StatVfs;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter::signed_count;
use crate::devices::DeviceMap;
use crate::error::{CollectError, FirstFailure};
use crate::mounts::read_mounts;
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The longest wait for one file system's answer.
const STATFS_TIMEOUT: Duration = Duration::from_secs(2);

const TOTAL_METRIC: &str = "disk_total";
const FREE_METRIC: &str = "disk_free";
const MAX_USED_METRIC: &str = "part_max_used";

/// The options of the collector `diskstat`, as written in the configuration file.
///
/// The collector reports the size and free space of each mounted device in `/dev`, apart from loop devices and boot
/// partitions.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct DiskstatConfig {
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
    /// Leaves out each mount whose path contains one of these strings. A path that contains `boot` is always left out.
    exclude_mounts: Vec<String>,
}

impl NativeCollectorConfig for DiskstatConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let names = [TOTAL_METRIC, FREE_METRIC, MAX_USED_METRIC];
        let factory = SeriesFactory::new("DiskstatCollector", "Disk").excluding(&self.exclude_metrics, names);
        Ok(Box::new(DiskstatCollector {
            host,
            max_used_series: factory.series(MAX_USED_METRIC, ValueType::Int, &[NODE_TAG], Some("percent")),
            factory,
            excluded_path_parts: self.exclude_mounts,
            devices: DeviceMap::default(),
            guard: TimeoutGuard::default(),
        }))
    }
}

/// The collector that calls `statfs` on the mounts of block devices.
struct DiskstatCollector {
    host: Arc<Host>,
    factory: SeriesFactory,
    excluded_path_parts: Vec<String>,
    /// The series for the used percentage of the fullest file system, or `None` if that metric isn't sent.
    max_used_series: Option<Series>,
    devices: DeviceMap<DiskSpaceSeries>,
    /// The guard that runs calls on another thread, and gives up on one that blocks.
    guard: TimeoutGuard,
}

/// The name, tags and unit under which one device's size and free space are sent. Each entry is `None` if its metric
/// isn't sent.
struct DiskSpaceSeries {
    total: Option<Series>,
    free: Option<Series>,
}

impl DiskSpaceSeries {
    fn new(factory: &SeriesFactory, device: &str) -> Self {
        let tags = [NODE_TAG, ("device", device)];
        Self {
            total: factory.series(TOTAL_METRIC, ValueType::Uint, &tags, Some("GBytes")),
            free: factory.series(FREE_METRIC, ValueType::Uint, &tags, Some("GBytes")),
        }
    }
}

impl Collector for DiskstatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mounts = read_mounts(&self.host, |device| device.starts_with("/dev") && !device.contains("loop"))?;

        let mut max_used_percent = 0;
        let mut failure = FirstFailure::default();
        for mount in mounts {
            if self.is_excluded(&mount.mount_point) {
                continue;
            }
            let path = self.host.path(&mount.mount_point);
            let space = match self.guard.call(&mount.device, STATFS_TIMEOUT, move || rustix::fs::statvfs(&path)) {
                Ok(Ok(space)) if space.f_blocks > 0 => space,
                // It is usual for a mount to be hidden, or closed to this user.
                Ok(_) => continue,
                Err(blocked) => {
                    failure.record(CollectError(format!("statfs on {}: {blocked}", mount.mount_point)));
                    continue;
                }
            };

            let total = whole_gigabytes(space.f_blocks, &space);
            let free = whole_gigabytes(space.f_bfree, &space);
            let used = total.saturating_sub(free);
            // A file system below one gigabyte has a total of 0, and counts as unused.
            let used_percent = used.saturating_mul(100).checked_div(total).unwrap_or(0);
            max_used_percent = max_used_percent.max(used_percent);

            let series =
                self.devices.mark_present(&mount.device, || DiskSpaceSeries::new(&self.factory, &mount.device));
            if let Some(series) = series {
                round.push(series.total.as_ref(), Number::Uint(total));
                round.push(series.free.as_ref(), Number::Uint(free));
            }
        }
        self.devices.end_round();

        round.push(self.max_used_series.as_ref(), signed_count(max_used_percent));
        failure.into_result()
    }
}

impl DiskstatCollector {
    fn is_excluded(&self, mount_point: &str) -> bool {
        mount_point.contains("boot") || self.excluded_path_parts.iter().any(|part| mount_point.contains(part))
    }
}

/// Converts a number of a file system's blocks to units of 10⁹ bytes, rounding down.
fn whole_gigabytes(blocks: u64, filesystem: &StatVfs) -> u64 {
    (u128::from(blocks) * u128::from(filesystem.f_frsize) / 1_000_000_000) as u64
}
