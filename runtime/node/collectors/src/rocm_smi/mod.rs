//! ROCm SMI: the activity, power, temperatures and clocks of AMD's GPUs.

mod rsmi;

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use self::rsmi::{GpuMetrics, HBM_STACKS, Rsmi};
use crate::gpus::{Driver, Gpus, PciAddress};
use crate::library::Library;
use crate::metrics::Metrics;
use crate::{CollectError, Collector, CollectorRound};

const LIBRARY: &str = "librocm_smi64.so";

/// ROCm's own folder, and the names that exist without the development package.
const OTHER_LIBRARIES: [&str; 5] = [
    "/opt/rocm/lib/librocm_smi64.so",
    "librocm_smi64.so.7",
    "librocm_smi64.so.6",
    "librocm_smi64.so.5",
    "librocm_smi64.so.1",
];

type Field = fn(&GpuMetrics) -> u16;

const FIELDS: [(&str, Field); 17] = [
    ("rocm_gfx_util", |gpu| gpu.average_gfx_activity),
    ("rocm_umc_util", |gpu| gpu.average_umc_activity),
    ("rocm_mm_util", |gpu| gpu.average_mm_activity),
    ("rocm_avg_power", |gpu| gpu.average_socket_power),
    ("rocm_temp_mem", |gpu| gpu.temperature_mem),
    ("rocm_temp_hotspot", |gpu| gpu.temperature_hotspot),
    ("rocm_temp_edge", |gpu| gpu.temperature_edge),
    ("rocm_temp_vrgfx", |gpu| gpu.temperature_vrgfx),
    ("rocm_temp_vrsoc", |gpu| gpu.temperature_vrsoc),
    ("rocm_temp_vrmem", |gpu| gpu.temperature_vrmem),
    ("rocm_gfx_clock", |gpu| gpu.average_gfxclk_frequency),
    ("rocm_soc_clock", |gpu| gpu.average_socclk_frequency),
    ("rocm_u_clock", |gpu| gpu.average_uclk_frequency),
    ("rocm_v0_clock", |gpu| gpu.average_vclk0_frequency),
    ("rocm_v1_clock", |gpu| gpu.average_vclk1_frequency),
    ("rocm_d0_clock", |gpu| gpu.average_dclk0_frequency),
    ("rocm_d1_clock", |gpu| gpu.average_dclk1_frequency),
];
const HBM: &str = "rocm_temp_hbm";

/// What a field holds on a GPU that lacks it.
const ABSENT: u16 = u16::MAX;

pub(crate) struct Settings {
    library: Option<PathBuf>,
    kernel_module: PathBuf,
    metrics: Metrics,
    adds_serial: bool,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let settings = Settings {
        library: options.optional("library_path")?,
        kernel_module: host.path("/sys/module/amdgpu"),
        metrics: Metrics::read(options, ("RocmSmiCollector", "AMD"), FIELDS.iter().map(|field| field.0).chain([HBM]))?,
        adds_serial: options.or_default("add_serial_meta")?,
    };
    Gpus::<Rsmi>::configure(options, settings)
}

impl Driver for Rsmi {
    const NAME: &str = "ROCm SMI";
    type Settings = Settings;
    /// A series for each field, and then for each stack of memory.
    type Gpu = Vec<Option<Series>>;

    fn start(settings: &Settings) -> Result<Self, CollectError> {
        // The library would say the same on stderr, in every round.
        if !settings.kernel_module.exists() {
            return Err(CollectError("the amdgpu driver isn't loaded".into()));
        }
        let elsewhere =
            |failure| OTHER_LIBRARIES.iter().find_map(|path| Library::load(path.as_ref()).ok()).ok_or(failure);
        Self::init(&match &settings.library {
            Some(path) => Library::load(path)?,
            None => Library::load(LIBRARY.as_ref()).or_else(elsewhere)?,
        })
    }

    fn count(&self) -> Result<u32, CollectError> {
        self.device_count()
    }

    fn address(&self, index: u32) -> Result<PciAddress, CollectError> {
        let id = self.pci_id(index)?;
        let bits = |shift: u32, mask: u32| (id >> shift) as u32 & mask;
        Ok(PciAddress { domain: bits(32, u32::MAX), bus: bits(8, 0xff), device: bits(3, 0x1f), function: bits(0, 0x7) })
    }

    fn discover(&self, index: u32, tags: &[(&str, &str)], settings: &Settings) -> Result<Self::Gpu, CollectError> {
        let serial = settings.adds_serial.then(|| self.serial_number(index).ok()).flatten();
        let metrics = settings.metrics.clone().with_meta("serial", &serial.unwrap_or_default());
        let stack = |stack: usize| {
            let id = stack.to_string();
            metrics.series(HBM, ValueType::Uint, &[tags, &[("stype", "device"), ("stype-id", &id)]].concat(), None)
        };
        let fields = FIELDS.iter().map(|field| metrics.series(field.0, ValueType::Uint, tags, None));
        Ok(fields.chain((0..HBM_STACKS).map(stack)).collect())
    }

    fn read(
        &self,
        index: u32,
        gpu: &mut Self::Gpu,
        _: &Settings,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError> {
        let table = self.gpu_metrics(index)?;
        let values = FIELDS.iter().map(|field| field.1(&table)).chain(table.temperature_hbm);
        for (series, value) in gpu.iter().zip(values).filter(|(_, value)| *value != ABSENT) {
            round.push(series.as_ref(), Number::Uint(value.into()));
        }
        Ok(())
    }
}
