//! Each NUMA domain's `numastat`: where memory was wanted, and where it was found.

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::Host;

use crate::files::{count_after, read_text};
use crate::meters::{Forms, Measure, Meters};
use crate::{CollectError, Collector, CollectorRound};

const DOMAINS: &str = "/sys/devices/system/node";
const KEYS: [&str; 6] = ["numa_hit", "numa_miss", "numa_foreign", "interleave_hit", "local_node", "other_node"];

struct Numastats {
    host: Arc<Host>,
    meters: Meters,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let forms = Forms::read(options)?;
    let measures = KEYS.into_iter().enumerate().flat_map(|(column, key)| {
        [
            Measure::total(format!("numastats_{key}"), column..column + 1).when(forms.totals),
            Measure::rate(format!("numastats_{key}_rate"), column..column + 1).when(forms.rates),
        ]
    });
    Ok(Box::new(Numastats { meters: Meters::read(options, ("NUMAStatsCollector", "NUMA"), "", measures)?, host }))
}

impl Collector for Numastats {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut pass = self.meters.begin(round);
        let domains = self.host.numbered(DOMAINS, "node");
        if domains.is_empty() {
            return Err(CollectError::in_file(&self.host.path(DOMAINS), "there is no NUMA domain"));
        }
        let report = |(id, folder): (u32, PathBuf)| {
            let id = id.to_string();
            let text = read_text(&folder.join("numastat"))?;
            pass.report(&id, &[("type", "memoryDomain"), ("type-id", &id)], &KEYS.map(|key| count_after(&text, key)));
            Ok(())
        };
        CollectError::first(domains.into_iter().map(report))
    }
}
