//! The collector `rocm_smi`, which reports the activity, power, temperatures and clocks of AMD's GPUs.
//!
//! The values come from ROCm SMI, AMD's library for managing GPUs.
//!
//! A round is one call of the collector.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

mod rsmi;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ccrt_config::{ConfigError, FilePath, Located};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use self::rsmi::{HBM_STACKS, RsmiGpuMetrics, RsmiLibrary};
use crate::collector::{Collector, NativeCollectorConfig};
use crate::error::CollectError;
use crate::gpus::{GpuCollector, GpuDriver, PciAddress, RawGpuSelectionConfig};
use crate::library::VendorLibrary;
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

const DEFAULT_LIBRARY: &str = "librocm_smi64.so";

/// The libraries to try after the default: the one in ROCm's own folder, and the versioned names that exist without the
/// development package.
const FALLBACK_LIBRARIES: [&str; 5] = [
    "/opt/rocm/lib/librocm_smi64.so",
    "librocm_smi64.so.7",
    "librocm_smi64.so.6",
    "librocm_smi64.so.5",
    "librocm_smi64.so.1",
];

/// A function that returns one field of a GPU's table of metrics.
type RsmiFieldGetter = fn(&RsmiGpuMetrics) -> u16;

/// The name of each metric about a whole GPU, and the field that holds its value.
const FIELD_METRICS: [(&str, RsmiFieldGetter); 17] = [
    ("rocm_gfx_util", |table| table.average_gfx_activity),
    ("rocm_umc_util", |table| table.average_umc_activity),
    ("rocm_mm_util", |table| table.average_mm_activity),
    ("rocm_avg_power", |table| table.average_socket_power),
    ("rocm_temp_mem", |table| table.temperature_mem),
    ("rocm_temp_hotspot", |table| table.temperature_hotspot),
    ("rocm_temp_edge", |table| table.temperature_edge),
    ("rocm_temp_vrgfx", |table| table.temperature_vrgfx),
    ("rocm_temp_vrsoc", |table| table.temperature_vrsoc),
    ("rocm_temp_vrmem", |table| table.temperature_vrmem),
    ("rocm_gfx_clock", |table| table.average_gfxclk_frequency),
    ("rocm_soc_clock", |table| table.average_socclk_frequency),
    ("rocm_u_clock", |table| table.average_uclk_frequency),
    ("rocm_v0_clock", |table| table.average_vclk0_frequency),
    ("rocm_v1_clock", |table| table.average_vclk1_frequency),
    ("rocm_d0_clock", |table| table.average_dclk0_frequency),
    ("rocm_d1_clock", |table| table.average_dclk1_frequency),
];

/// The metric for the temperature of each stack of high-bandwidth memory.
const HBM_METRIC: &str = "rocm_temp_hbm";

/// The value of a field that the GPU doesn't support.
const UNSUPPORTED_VALUE: u16 = u16::MAX;

/// The options of the collector `rocm_smi`, as written in the configuration file.
///
/// The collector reports AMD's GPUs through ROCm SMI, in the driver's units. A metric that a GPU doesn't support is
/// left out.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RocmSmiConfig {
    /// The path of ROCm SMI. The default is `librocm_smi64.so`, in the system's folders or in `/opt/rocm/lib`.
    library_path: Option<FilePath>,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
    /// Adds the meta entry `serial`, with the GPU's serial number. The default is `false`.
    add_serial_meta: bool,
    #[serde(rename = "$flatten_selection")]
    #[schemars(flatten)]
    selection: RawGpuSelectionConfig,
}

impl NativeCollectorConfig for RocmSmiConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let names = FIELD_METRICS.into_iter().map(|(name, _)| name).chain([HBM_METRIC]);
        let settings = RocmSmiSettings {
            library_path: self.library_path.map(|path| path.0),
            kernel_module_folder: host.path("/sys/module/amdgpu"),
            factory: SeriesFactory::new("RocmSmiCollector", "AMD").excluding(&self.exclude_metrics, names),
            adds_serial: self.add_serial_meta,
        };
        Ok(Box::new(GpuCollector::<RsmiLibrary>::new(self.selection, settings)))
    }
}

/// The settings with which ROCm SMI is started, and with which the series of a new GPU are made.
struct RocmSmiSettings {
    /// The library that the options name, or `None` to try the usual ones.
    library_path: Option<PathBuf>,
    /// A folder that exists while the kernel's driver is loaded.
    kernel_module_folder: PathBuf,
    factory: SeriesFactory,
    /// True if series get the meta entry `serial`.
    adds_serial: bool,
}

impl GpuDriver for RsmiLibrary {
    const NAME: &str = "ROCm SMI";
    type Settings = RocmSmiSettings;
    /// A series for each of [`FIELD_METRICS`], and then one for each stack of memory. `None` stands for an excluded
    /// metric.
    type GpuState = Vec<Option<Series>>;

    fn start(settings: &RocmSmiSettings) -> Result<Self, CollectError> {
        // The library would notice this too, but would say so on stderr in every round.
        if !settings.kernel_module_folder.exists() {
            return Err(CollectError::new("the amdgpu driver isn't loaded"));
        }
        let library = match &settings.library_path {
            Some(path) => VendorLibrary::load(path)?,
            None => load_default_library()?,
        };
        Self::init(&library)
    }

    fn gpu_count(&self) -> Result<u32, CollectError> {
        self.device_count()
    }

    fn pci_address(&self, index: u32) -> Result<PciAddress, CollectError> {
        let id = self.pci_id(index)?;
        // The id has the domain in bits 32 to 63, the bus in 8 to 15, the device in 3 to 7 and the function in 0 to 2.
        Ok(PciAddress {
            domain: (id >> 32) as u32,
            bus: (id >> 8) as u32 & 0xff,
            device: (id >> 3) as u32 & 0x1f,
            function: id as u32 & 0x7,
        })
    }

    fn discover(
        &self,
        index: u32,
        tags: &[(&str, &str)],
        settings: &RocmSmiSettings,
    ) -> Result<Self::GpuState, CollectError> {
        let mut factory = settings.factory.clone();
        if settings.adds_serial
            && let Ok(serial) = self.serial_number(index)
        {
            factory = factory.with_meta("serial", &serial);
        }

        let mut series = Vec::new();
        for (name, _) in FIELD_METRICS {
            series.push(factory.series(name, ValueType::Uint, tags, None));
        }
        for stack in 0..HBM_STACKS {
            let id = stack.to_string();
            let stack_tags = [tags, &[("stype", "device"), ("stype-id", &id)]].concat();
            series.push(factory.series(HBM_METRIC, ValueType::Uint, &stack_tags, None));
        }
        Ok(series)
    }

    fn report(&self, index: u32, state: &mut Self::GpuState, round: &mut CollectorRound) -> Result<(), CollectError> {
        let table = self.gpu_metrics(index)?;
        let values = FIELD_METRICS.into_iter().map(|(_, get_field)| get_field(&table)).chain(table.temperature_hbm);
        for (series, value) in state.iter().zip(values) {
            if value != UNSUPPORTED_VALUE {
                round.push(series.as_ref(), Number::Uint(value.into()));
            }
        }
        Ok(())
    }
}

/// Loads the first of the usual libraries that can be loaded. If none can, the default library's error is returned.
fn load_default_library() -> Result<VendorLibrary, CollectError> {
    let default = VendorLibrary::load(Path::new(DEFAULT_LIBRARY));
    if default.is_err() {
        for path in FALLBACK_LIBRARIES {
            if let Ok(library) = VendorLibrary::load(Path::new(path)) {
                return Ok(library);
            }
        }
    }
    default
}
