//! `/sys/class/powercap`: the average power of each RAPL zone since the previous round.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use crate::counter::Counter;
use crate::devices::Devices;
use crate::files::{entries, parse_number, read_line, read_number};
use crate::metrics::Metrics;
use crate::{CollectError, Collector, CollectorRound};

const NAME: &str = "rapl_average_power";

/// The driver has this name on AMD's processors too.
const ZONE_PREFIX: &str = "intel-rapl:";

struct Rapl {
    settings: Settings,
    zones: Devices<Option<Zone>>,
    previous: Option<Instant>,
}

struct Settings {
    folder: PathBuf,
    metrics: Metrics,
    excluded_ids: Vec<String>,
    excluded_names: Vec<String>,
}

struct Zone {
    path: PathBuf,
    /// Only root may open it, but it stays readable after that.
    file: File,
    /// Where the count of microjoules starts again.
    range: u64,
    energy: Counter,
    series: Option<Series>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let settings = Settings {
        folder: host.path("/sys/class/powercap"),
        metrics: Metrics::read(options, ("RAPLCollector", "energy"), [NAME])?,
        excluded_ids: options.or_default("exclude_device_by_id")?,
        excluded_names: options.or_default("exclude_device_by_name")?,
    };
    Ok(Box::new(Rapl { settings, zones: Devices::default(), previous: None }))
}

impl Collector for Rapl {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let seconds = round.seconds_since(&mut self.previous);
        self.for_each_zone(|zone| {
            let reading = zone.read();
            let increase = zone.energy.advance_within(reading.as_ref().ok().copied(), zone.range);
            if let Some((microjoules, seconds)) = increase.zip(seconds) {
                round.push(zone.series.as_ref(), Number::Float(microjoules as f64 / (seconds * 1e6)));
            }
            reading.map(drop)
        })
    }

    fn open(&mut self) {
        // The first round meets the same failure, and reports it.
        let _ = self.for_each_zone(|_| Ok(()));
    }
}

impl Rapl {
    /// Opens the zones that are new.
    fn for_each_zone(
        &mut self,
        mut visit: impl FnMut(&mut Zone) -> Result<(), CollectError>,
    ) -> Result<(), CollectError> {
        let mut results = Vec::new();
        for (entry, folder) in entries(&self.settings.folder) {
            let Some(id) = entry.strip_prefix(ZONE_PREFIX) else { continue };
            let mut open_and_visit = |zone: &mut Option<Zone>| {
                if zone.is_none() {
                    *zone = self.settings.open(id, &folder)?;
                }
                zone.as_mut().map_or(Ok(()), &mut visit)
            };
            self.zones.visit(id, || None, |zone| results.push(open_and_visit(zone)));
        }
        self.zones.end_round();
        if results.is_empty() {
            return Err(CollectError::in_file(&self.settings.folder, "there is no RAPL zone"));
        }
        CollectError::first(results)
    }
}

impl Settings {
    /// Nothing if the zone is excluded. A zone within another has an id such as `0:1`.
    fn open(&self, id: &str, folder: &Path) -> Result<Option<Zone>, CollectError> {
        let name = read_line(&folder.join("name"))?;
        if self.excluded_ids.iter().any(|excluded| excluded == id) || self.excluded_names.contains(&name) {
            return Ok(None);
        }
        let name_of = |id| read_line(&self.folder.join(format!("{ZONE_PREFIX}{id}/name")));
        let parent = id.split_once(':').map(|(parent, _)| name_of(parent)).transpose()?;
        let tags: &[_] = match &parent {
            Some(parent) => &[("id", id), ("zone_name", parent), ("sub_zone_name", &name)],
            None => &[("id", id), ("zone_name", &name)],
        };
        let path = folder.join("energy_uj");
        Ok(Some(Zone {
            file: File::open(&path).map_err(|error| CollectError::in_file(&path, error))?,
            range: read_number(&folder.join("max_energy_range_uj"))?,
            energy: Counter::default(),
            series: self.metrics.series(NAME, ValueType::Float, tags, Some("Watt")),
            path,
        }))
    }
}

impl Zone {
    fn read(&self) -> Result<u64, CollectError> {
        let mut digits = [0; 32];
        let length = self.file.read_at(&mut digits, 0).map_err(|error| CollectError::in_file(&self.path, error))?;
        parse_number(&String::from_utf8_lossy(&digits[..length]), &self.path)
    }
}
