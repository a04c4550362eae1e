//! NVML: NVIDIA's GPUs, their MIG instances and their NVLinks.

mod energy;
mod links;
mod queries;
mod unwrapped;

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::Host;
use nvml_wrapper::error::NvmlError;
use nvml_wrapper::{Device, Nvml};

use self::energy::Energy;
use self::links::Links;
use self::queries::Gauges;
use crate::devices::Devices;
use crate::gpus::{Driver, Gpus, PciAddress};
use crate::library::not_loaded;
use crate::metrics::Metrics;
use crate::{CollectError, Collector, CollectorRound};

const LIBRARY: &str = "libnvidia-ml.so.1";

pub(crate) struct Settings {
    library: PathBuf,
    metrics: Metrics,
    adds_uuid: bool,
    adds_board_number: bool,
    adds_serial: bool,
    /// What names a MIG instance, if they are reported.
    mig_id: Option<MigId>,
}

#[derive(Clone, Copy)]
enum MigId {
    Index,
    Uuid,
    Slice,
}

pub(crate) struct Gpu {
    identity: Identity,
    gauges: Gauges,
    energy: Energy,
    links: Links,
    instances: Devices<Gauges>,
}

/// The tags and meta of a GPU's series.
struct Identity {
    tags: Vec<(String, String)>,
    metrics: Metrics,
}

impl Identity {
    /// The GPU's tags, and `more`.
    fn tags<'a>(&'a self, more: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
        self.tags.iter().map(|(key, value)| (&**key, &**value)).chain(more.iter().copied()).collect()
    }
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, _: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let mig_id = match (options.or_default("use_uuid_for_mig_device")?, options.or_default("use_slice_for_mig_device")?)
    {
        (true, _) => MigId::Uuid,
        (false, true) => MigId::Slice,
        (false, false) => MigId::Index,
    };
    let names = queries::names().chain(energy::names()).chain(links::names());
    let settings = Settings {
        library: options.optional("library_path")?.unwrap_or_else(|| LIBRARY.into()),
        metrics: Metrics::read(options, ("NvidiaCollector", "Nvidia"), names)?,
        adds_uuid: options.or_default("add_uuid_meta")?,
        adds_board_number: options.or_default("add_board_number_meta")?,
        adds_serial: options.or_default("add_serial_meta")?,
        mig_id: options.or_default::<bool>("process_mig_devices")?.then_some(mig_id),
    };
    Gpus::<Nvml>::configure(options, settings)
}

impl Driver for Nvml {
    const NAME: &str = "NVML";
    type Settings = Settings;
    type Gpu = Gpu;

    fn start(settings: &Settings) -> Result<Self, CollectError> {
        Self::builder().lib_path(settings.library.as_ref()).init().map_err(failure)
    }

    fn count(&self) -> Result<u32, CollectError> {
        self.device_count().map_err(failure)
    }

    fn address(&self, index: u32) -> Result<PciAddress, CollectError> {
        let pci = self.device_by_index(index).and_then(|device| device.pci_info()).map_err(failure)?;
        Ok(PciAddress { domain: pci.domain, bus: pci.bus, device: pci.device, function: 0 })
    }

    fn discover(&self, index: u32, tags: &[(&str, &str)], settings: &Settings) -> Result<Gpu, CollectError> {
        let device = self.device_by_index(index).map_err(failure)?;
        let text = |is_wanted: bool, query: &dyn Fn() -> Result<String, NvmlError>| {
            is_wanted.then(query).and_then(Result::ok).unwrap_or_default()
        };
        let metrics = (settings.metrics.clone())
            .with_meta("uuid", &text(settings.adds_uuid, &|| device.uuid()))
            .with_meta("board_number", &text(settings.adds_board_number, &|| device.board_part_number()))
            .with_meta("serial", &text(settings.adds_serial, &|| device.serial()));
        let gauges = Gauges::of_gpu(&metrics, tags);
        let energy = Energy::new(&metrics, tags);
        let identity =
            Identity { tags: tags.iter().map(|&(key, value)| (key.into(), value.into())).collect(), metrics };
        Ok(Gpu { links: Links::new(&identity), identity, gauges, energy, instances: Devices::default() })
    }

    fn read(
        &self,
        index: u32,
        gpu: &mut Gpu,
        settings: &Settings,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError> {
        let device = self.device_by_index(index).map_err(failure)?;
        CollectError::first([
            gpu.gauges.read(&device, round),
            gpu.energy.read(&device, round),
            gpu.links.read(&device, &gpu.identity, round),
            settings.mig_id.map_or(Ok(()), |id| gpu.read_instances(&device, id, settings.adds_uuid, round)),
        ])
    }
}

impl Gpu {
    fn read_instances(
        &mut self,
        gpu: &Device<'_>,
        id: MigId,
        adds_uuid: bool,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError> {
        let is_divided = supported(gpu.mig_mode())?.is_some_and(|mode| mode.current != 0);
        let slots = if is_divided { supported(gpu.mig_device_count())?.unwrap_or(0) } else { 0 };
        let result = CollectError::first((0..slots).map(|slot| {
            let Some(instance) = supported(gpu.mig_device_by_index(slot))? else { return Ok(()) };
            let uuid = instance.uuid().unwrap_or_default();
            let mut result = Ok(());
            let discover = || {
                let name = match id {
                    MigId::Index => None,
                    MigId::Uuid => Some(uuid.clone()),
                    // Such as `NVIDIA A100-SXM4-40GB MIG 1g.5gb`.
                    MigId::Slice => {
                        instance.name().ok().and_then(|name| Some(name.rsplit_once("MIG")?.1.trim().into()))
                    }
                };
                let name = name.filter(|name| !name.is_empty()).unwrap_or_else(|| slot.to_string());
                // Where the tag has the instance's UUID, the meta entry keeps the GPU's.
                let own_uuid = if adds_uuid && !matches!(id, MigId::Uuid) { &uuid } else { "" };
                let metrics = self.identity.metrics.clone().with_meta("uuid", own_uuid);
                Gauges::of_instance(&metrics, &self.identity.tags(&[("stype", "mig"), ("stype-id", &name)]))
            };
            // A slot has another UUID once the GPU is divided anew.
            self.instances.visit(&format!("{slot} {uuid}"), discover, |gauges| result = gauges.read(&instance, round));
            result
        }));
        self.instances.end_round();
        result
    }
}

/// Nothing where the device, the driver or this user lacks the feature, which is usual.
fn supported<T>(answer: Result<T, NvmlError>) -> Result<Option<T>, CollectError> {
    use NvmlError::{FailedToLoadSymbol, FunctionNotFound, InvalidArg, NoPermission, NotFound, NotSupported};
    match answer {
        Ok(value) => Ok(Some(value)),
        Err(NotSupported | NotFound | InvalidArg | NoPermission | FunctionNotFound | FailedToLoadSymbol(_)) => Ok(None),
        Err(error) => Err(failure(error)),
    }
}

fn failure(error: NvmlError) -> CollectError {
    match error {
        NvmlError::LibloadingError(error) => not_loaded(&error),
        error => CollectError(error.to_string()),
    }
}
