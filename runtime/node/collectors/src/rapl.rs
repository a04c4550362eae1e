//! The collector `rapl`, which reports the average power of each RAPL zone since the previous round.
//!
//! RAPL (Running Average Power Limit) counts the energy that a zone, such as a socket or its memory, has used.
//!
//! A round is one call of the collector.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use ccrt_config::{ConfigError, Located};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter::MonotonicCounter;
use crate::devices::DeviceMap;
use crate::error::{CollectError, FirstFailure};
use crate::files::{list_folder, parse_number, read_line, read_number};
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

const METRIC: &str = "rapl_average_power";

/// The start of the name of a zone's folder. The driver has this name on AMD's processors too.
const ZONE_PREFIX: &str = "intel-rapl:";

/// The options of the collector `rapl`, as written in the configuration file.
///
/// The collector reports the average power in watts of each RAPL zone in `/sys/class/powercap`, whose files need root.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RaplConfig {
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
    /// The ids of the zones to leave out, such as `0:1`.
    exclude_device_by_id: Vec<String>,
    /// The names of the zones to leave out, such as `psys`.
    exclude_device_by_name: Vec<String>,
}

impl NativeCollectorConfig for RaplConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let settings = RaplSettings {
            folder: host.path("/sys/class/powercap"),
            factory: SeriesFactory::new("RAPLCollector", "energy").excluding(&self.exclude_metrics, [METRIC]),
            excluded_ids: self.exclude_device_by_id,
            excluded_names: self.exclude_device_by_name,
        };
        Ok(Box::new(RaplCollector { settings, zones: DeviceMap::default(), previous_round: None }))
    }
}

/// The collector that reads the energy counters in `/sys/class/powercap`.
struct RaplCollector {
    settings: RaplSettings,
    /// The zones by id. A zone is `None` if it is excluded or couldn't be opened, and is then tried again in
    /// each round.
    zones: DeviceMap<Option<RaplZone>>,
    /// The moment of the previous round, or `None` before the first.
    previous_round: Option<Instant>,
}

/// The settings with which zones are found and opened.
struct RaplSettings {
    folder: PathBuf,
    factory: SeriesFactory,
    excluded_ids: Vec<String>,
    excluded_names: Vec<String>,
}

/// The energy counter of one zone, whose file is kept open.
struct RaplZone {
    energy_path: PathBuf,
    /// The open file `energy_uj`. Only root may open it, but it stays readable after the agent has dropped its
    /// privileges.
    energy_file: File,
    /// The count at which the counter wraps around to 0.
    range_microjoules: u64,
    microjoules: MonotonicCounter,
    /// The series to send, or `None` if the metric is excluded.
    series: Option<Series>,
}

impl Collector for RaplCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let elapsed_seconds = round.seconds_since(&mut self.previous_round);
        self.for_each_zone(|zone| zone.report(elapsed_seconds, round))
    }

    fn open(&mut self) {
        // The first round meets the same failure, and reports it.
        let _ = self.for_each_zone(|_| Ok(()));
    }
}

impl RaplCollector {
    /// Opens the zones that are new, and calls `action` for each zone that is open.
    fn for_each_zone(
        &mut self,
        mut action: impl FnMut(&mut RaplZone) -> Result<(), CollectError>,
    ) -> Result<(), CollectError> {
        let mut has_zones = false;
        let mut failure = FirstFailure::default();
        for entry in list_folder(&self.settings.folder) {
            let Some(id) = entry.name.strip_prefix(ZONE_PREFIX) else { continue };
            let Some(zone) = self.zones.mark_present(id, || None) else { continue };
            has_zones = true;

            if zone.is_none()
                && let Some(opened) = failure.check(RaplZone::open(id, &entry.path, &self.settings))
            {
                *zone = opened;
            }
            if let Some(zone) = zone {
                failure.check(action(zone));
            }
        }
        self.zones.end_round();

        if !has_zones {
            return Err(CollectError::in_file(&self.settings.folder, "there is no RAPL zone"));
        }
        failure.into_result()
    }
}

impl RaplZone {
    /// Opens the zone in `folder`, or returns `None` if the zone is excluded.
    fn open(id: &str, folder: &Path, settings: &RaplSettings) -> Result<Option<Self>, CollectError> {
        let name = read_line(&folder.join("name"))?;
        if settings.excluded_ids.iter().any(|excluded| excluded == id) || settings.excluded_names.contains(&name) {
            return Ok(None);
        }

        // A zone within another zone has an id such as `0:1`.
        let parent_name = match id.split_once(':') {
            Some((parent_id, _)) => Some(read_line(&settings.folder.join(format!("{ZONE_PREFIX}{parent_id}/name")))?),
            None => None,
        };
        let tags: &[_] = match &parent_name {
            Some(parent_name) => &[("id", id), ("zone_name", parent_name), ("sub_zone_name", &name)],
            None => &[("id", id), ("zone_name", &name)],
        };

        let energy_path = folder.join("energy_uj");
        Ok(Some(Self {
            energy_file: File::open(&energy_path).map_err(|error| CollectError::in_file(&energy_path, error))?,
            energy_path,
            range_microjoules: read_number(&folder.join("max_energy_range_uj"))?,
            microjoules: MonotonicCounter::default(),
            series: settings.factory.series(METRIC, ValueType::Float, tags, Some("Watt")),
        }))
    }

    /// Reads the counter, and adds the average power since the previous round to `round`, if that is known.
    fn report(&mut self, elapsed_seconds: Option<f64>, round: &mut CollectorRound) -> Result<(), CollectError> {
        // A failed reading advances the counter too, so that the next increase doesn't span two rounds.
        let mut failure = FirstFailure::default();
        let reading = failure.check(self.read_microjoules());
        if let Some(increase) = self.microjoules.advance_wrapping(reading, self.range_microjoules)
            && let Some(seconds) = elapsed_seconds
        {
            round.push(self.series.as_ref(), Number::Float(increase as f64 / (seconds * 1e6)));
        }
        failure.into_result()
    }

    fn read_microjoules(&self) -> Result<u64, CollectError> {
        let path = &self.energy_path;
        let mut digits = [0; 32];
        let length = self.energy_file.read_at(&mut digits, 0).map_err(|error| CollectError::in_file(path, error))?;
        parse_number(&String::from_utf8_lossy(&digits[..length]), path)
    }
}
