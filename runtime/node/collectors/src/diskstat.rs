//! `/proc/self/mounts` and `statfs`: the size and free space of local file systems.

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::{Host, TimeoutGuard};

use crate::counter::signed;
use crate::devices::Devices;
use crate::metrics::{Metrics, NODE};
use crate::mounts::mounts;
use crate::{CollectError, Collector, CollectorRound};

const PATIENCE: Duration = Duration::from_secs(2);

struct Diskstat {
    host: Arc<Host>,
    metrics: Metrics,
    excluded: Vec<String>,
    fullest: Option<Series>,
    devices: Devices<[Option<Series>; 2]>,
    guard: TimeoutGuard,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let metrics = Metrics::read(options, ("DiskstatCollector", "Disk"), ["disk_total", "disk_free", "part_max_used"])?;
    let fullest = metrics.series("part_max_used", ValueType::Int, &[NODE], Some("percent"));
    let excluded = options.or_default("exclude_mounts")?;
    Ok(Box::new(Diskstat {
        host,
        metrics,
        excluded,
        fullest,
        devices: Devices::default(),
        guard: TimeoutGuard::default(),
    }))
}

impl Collector for Diskstat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut fullest = 0;
        let mut result = Ok(());
        for (device, mount) in mounts(&self.host)? {
            let is_excluded = mount.contains("boot") || self.excluded.iter().any(|part| mount.contains(part));
            if !device.starts_with("/dev") || device.contains("loop") || is_excluded {
                continue;
            }
            let path = self.host.path(&mount);
            let space = match self.guard.call(&device, PATIENCE, move || rustix::fs::statvfs(&path)) {
                Ok(Ok(space)) if space.f_blocks > 0 => space,
                // Mounts that are hidden, or closed to this user, are usual.
                Ok(_) => continue,
                Err(stuck) => {
                    result = result.and(Err(CollectError(format!("statfs on {mount}: {stuck}"))));
                    continue;
                }
            };
            let gigabytes = |blocks: u64| (u128::from(blocks) * u128::from(space.f_frsize) / 1_000_000_000) as u64;
            let total = gigabytes(space.f_blocks);
            let free = gigabytes(space.f_bfree);
            fullest = fullest.max(total.saturating_sub(free).saturating_mul(100).checked_div(total).unwrap_or(0));
            let series =
                |name| self.metrics.series(name, ValueType::Uint, &[NODE, ("device", &device)], Some("GBytes"));
            self.devices.visit(
                &device,
                || ["disk_total", "disk_free"].map(series),
                |series| {
                    round.push(series[0].as_ref(), Number::Uint(total));
                    round.push(series[1].as_ref(), Number::Uint(free));
                },
            );
        }
        self.devices.end_round();
        round.push(self.fullest.as_ref(), signed(fullest));
        result
    }
}
