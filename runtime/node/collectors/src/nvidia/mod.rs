//! The collector `nvidia`, which reports NVIDIA's GPUs, their MIG instances and their NVLinks through NVML.
//!
//! NVML is NVIDIA's library for managing GPUs. A MIG (Multi-Instance GPU) instance is a slice of a GPU that acts as a
//! device of its own. An NVLink is a direct connection between GPUs.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

mod energy;
mod error;
mod gauges;
mod labels;
mod links;
mod mig;
mod raw_calls;

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, FilePath, Located};
use ccrt_system::Host;
use nvml_wrapper::Nvml;
use schemars::JsonSchema;
use serde::Deserialize;

use self::energy::GpuEnergyCounter;
use self::error::nvml_error;
use self::gauges::NvmlGauges;
use self::labels::NvidiaGpuLabels;
use self::links::NvLinkErrorCounters;
use self::mig::{MigIdSource, MigInstances};
use crate::collector::{Collector, NativeCollectorConfig};
use crate::error::{CollectError, FirstFailure};
use crate::gpus::{GpuCollector, GpuDriver, PciAddress, RawGpuSelectionConfig};
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

const DEFAULT_LIBRARY: &str = "libnvidia-ml.so.1";

/// The options of the collector `nvidia`, as written in the configuration file.
///
/// The collector reports NVIDIA's GPUs through NVML, from driver 510 on. A metric that a GPU doesn't support is left
/// out.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct NvidiaConfig {
    /// Puts a MIG instance's UUID in the tag `stype-id`, in place of its index. The default is `false`.
    use_uuid_for_mig_device: bool,
    /// Puts a MIG instance's slice, such as `1g.5gb`, in the tag `stype-id`, unless the UUID goes there.
    /// The default is `false`.
    use_slice_for_mig_device: bool,
    /// The path of NVML. The default is `libnvidia-ml.so.1`, in the system's folders for libraries.
    library_path: Option<FilePath>,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
    /// Adds the meta entry `uuid`. The default is `false`.
    add_uuid_meta: bool,
    /// Adds the meta entry `board_number`, with the board's part number. The default is `false`.
    add_board_number_meta: bool,
    /// Adds the meta entry `serial`, with the board's serial number. The default is `false`.
    add_serial_meta: bool,
    /// Also reports each instance of a GPU that is in MIG (Multi-Instance GPU) mode. The default is `false`.
    process_mig_devices: bool,
    #[serde(rename = "$flatten_selection")]
    #[schemars(flatten)]
    selection: RawGpuSelectionConfig,
}

impl NativeCollectorConfig for NvidiaConfig {
    fn build(self, _host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mig_id_source = if self.use_uuid_for_mig_device {
            MigIdSource::Uuid
        } else if self.use_slice_for_mig_device {
            MigIdSource::Slice
        } else {
            MigIdSource::Index
        };
        let names = gauges::metric_names().chain(energy::METRIC_NAMES).chain(links::metric_names());
        let settings = NvidiaSettings {
            library_path: self.library_path.map_or(DEFAULT_LIBRARY.into(), |path| path.0),
            factory: SeriesFactory::new("NvidiaCollector", "Nvidia").excluding(&self.exclude_metrics, names),
            adds_uuid: self.add_uuid_meta,
            adds_board_number: self.add_board_number_meta,
            adds_serial: self.add_serial_meta,
            mig_id_source: self.process_mig_devices.then_some(mig_id_source),
        };
        Ok(Box::new(GpuCollector::<Nvml>::new(self.selection, settings)))
    }
}

/// The settings with which NVML is started, and with which the series of a new GPU are made.
pub(crate) struct NvidiaSettings {
    library_path: PathBuf,
    factory: SeriesFactory,
    /// True if series get the meta entry `uuid`.
    adds_uuid: bool,
    /// True if series get the meta entry `board_number`.
    adds_board_number: bool,
    /// True if series get the meta entry `serial`.
    adds_serial: bool,
    /// The property that identifies a MIG instance, or `None` if instances aren't reported.
    mig_id_source: Option<MigIdSource>,
}

/// The series and previous readings that the collector keeps for one NVIDIA GPU between its calls.
pub(crate) struct NvidiaGpuState {
    labels: NvidiaGpuLabels,
    gauges: NvmlGauges,
    energy: GpuEnergyCounter,
    links: NvLinkErrorCounters,
    /// The GPU's MIG instances, or `None` if instances aren't reported.
    mig_instances: Option<MigInstances>,
}

impl GpuDriver for Nvml {
    const NAME: &str = "NVML";
    type Settings = NvidiaSettings;
    type GpuState = NvidiaGpuState;

    fn start(settings: &NvidiaSettings) -> Result<Self, CollectError> {
        Self::builder().lib_path(settings.library_path.as_ref()).init().map_err(nvml_error)
    }

    fn gpu_count(&self) -> Result<u32, CollectError> {
        self.device_count().map_err(nvml_error)
    }

    fn pci_address(&self, index: u32) -> Result<PciAddress, CollectError> {
        let device = self.device_by_index(index).map_err(nvml_error)?;
        let pci = device.pci_info().map_err(nvml_error)?;
        Ok(PciAddress { domain: pci.domain, bus: pci.bus, device: pci.device, function: 0 })
    }

    fn discover(
        &self,
        index: u32,
        tags: &[(&str, &str)],
        settings: &NvidiaSettings,
    ) -> Result<NvidiaGpuState, CollectError> {
        let device = self.device_by_index(index).map_err(nvml_error)?;

        // A value that the GPU can't tell is empty, and gives no meta entry.
        let mut factory = settings.factory.clone();
        if settings.adds_uuid {
            factory = factory.with_meta("uuid", &device.uuid().unwrap_or_default());
        }
        if settings.adds_board_number {
            factory = factory.with_meta("board_number", &device.board_part_number().unwrap_or_default());
        }
        if settings.adds_serial {
            factory = factory.with_meta("serial", &device.serial().unwrap_or_default());
        }

        let labels = NvidiaGpuLabels::new(tags, factory);
        Ok(NvidiaGpuState {
            gauges: NvmlGauges::for_gpu(&labels.factory, tags),
            energy: GpuEnergyCounter::new(&labels.factory, tags),
            links: NvLinkErrorCounters::new(&labels),
            mig_instances: settings.mig_id_source.map(|source| MigInstances::new(source, settings.adds_uuid)),
            labels,
        })
    }

    fn report(&self, index: u32, state: &mut NvidiaGpuState, round: &mut CollectorRound) -> Result<(), CollectError> {
        let device = self.device_by_index(index).map_err(nvml_error)?;

        let mut failure = FirstFailure::default();
        failure.check(state.gauges.report(&device, round));
        failure.check(state.energy.report(&device, round));
        failure.check(state.links.report(&device, &state.labels, round));
        if let Some(instances) = &mut state.mig_instances {
            failure.check(instances.report(&device, &state.labels, round));
        }
        failure.into_result()
    }
}
