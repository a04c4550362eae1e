//! The part that the GPU collectors share: starting the vendor's library, tagging each GPU, and isolating its faults.
//!
//! A round is one call of a collector.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, FromNode, config_field};
use ccrt_system::TimeoutGuard;
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use crate::collector::Collector;
use crate::error::{CollectError, FirstFailure};
use crate::round::CollectorRound;

/// The longest wait for a library to start. A driver that isn't kept loaded takes seconds to wake each GPU.
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// The longest wait for all the metrics of one GPU.
const GPU_TIMEOUT: Duration = Duration::from_secs(10);

/// A bound on the library's count of GPUs, which is more than a node has even when its GPUs are partitioned.
const MAX_GPUS: u32 = 1024;

/// The interface through which [`GpuCollector`] finds and reads GPUs, implemented once for each vendor's library. GPUs
/// are addressed by their index, from 0.
pub(crate) trait GpuDriver: Sized + Send + Sync + 'static {
    /// The library's name, for errors.
    const NAME: &str;
    /// The vendor-specific settings for starting the library and for making a GPU's series.
    type Settings: Send + Sync;
    /// The series and counters that are kept for one GPU between rounds.
    type GpuState: Send;

    /// Loads and starts the library.
    fn start(settings: &Self::Settings) -> Result<Self, CollectError>;

    fn gpu_count(&self) -> Result<u32, CollectError>;

    fn pci_address(&self, index: u32) -> Result<PciAddress, CollectError>;

    /// Makes the state of a GPU that is seen for the first time, whose series get `tags`.
    fn discover(
        &self,
        index: u32,
        tags: &[(&str, &str)],
        settings: &Self::Settings,
    ) -> Result<Self::GpuState, CollectError>;

    /// Reads a GPU's metrics, and adds them to `round`.
    fn report(&self, index: u32, state: &mut Self::GpuState, round: &mut CollectorRound) -> Result<(), CollectError>;
}

/// The options that say which GPUs are reported and with which tags, as written in the configuration file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RawGpuSelectionConfig {
    /// Puts a GPU's PCI address in the tag `type-id`, in place of its index. The default is `false`.
    use_pci_info_as_type_id: bool,
    /// Adds a GPU's PCI address as the tag `pci_identifier`, unless it is in `type-id`. The default is `false`.
    add_pci_info_tag: bool,
    /// The GPUs to leave out, each as an index or as a PCI address such as `00000000:3B:00.0`.
    exclude_devices: Vec<GpuSelector>,
}

impl RawGpuSelectionConfig {
    fn tags<'a>(&self, index: &'a str, address: &'a str) -> Vec<(&'a str, &'a str)> {
        let id = if self.use_pci_info_as_type_id { address } else { index };
        let mut tags = vec![("type", "accelerator"), ("type-id", id)];
        if self.add_pci_info_tag && !self.use_pci_info_as_type_id {
            tags.push(("pci_identifier", address));
        }
        tags
    }
}

/// A GPU to leave out, as an entry of the configuration key `exclude_devices` names it.
#[derive(PartialEq)]
enum GpuSelector {
    Index(u32),
    Address(PciAddress),
    /// A string that is neither an index nor an address. It gives a warning, and matches no GPU.
    Invalid,
}

impl FromNode for GpuSelector {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if let Ok(number) = node.get::<usize>()
            && let Ok(index) = u32::try_from(number)
        {
            return Ok(Self::Index(index));
        }
        if let Some(address) = PciAddress::parse(&node.get::<String>()?) {
            return Ok(Self::Address(address));
        }
        node.warn(node.expected("an index, or a PCI address such as \"00000000:3B:00.0\""));
        Ok(Self::Invalid)
    }
}

config_field!(GpuSelector, |_| json_schema!({"type": ["integer", "string"]}));

/// The collector of the GPUs of one vendor. Every call of the vendor's library has a timeout.
pub(crate) struct GpuCollector<D: GpuDriver> {
    settings: Arc<GpuCollectorSettings<D>>,
    /// The vendor's library, or `None` until it has started and found a GPU.
    driver: Option<Arc<D>>,
    /// The GPUs by index. An entry is `None` while its GPU is new, excluded or lost.
    gpus: Vec<Option<KnownGpu<D>>>,
    /// The guard that runs calls on another thread, and gives up on one that blocks.
    guard: TimeoutGuard,
}

/// The settings of a [`GpuCollector`], which are shared with the thread that calls the library.
struct GpuCollectorSettings<D: GpuDriver> {
    selection: RawGpuSelectionConfig,
    driver: D::Settings,
}

/// The series and counters of a GPU that an earlier round has discovered.
struct KnownGpu<D: GpuDriver> {
    /// The GPU's address, which shows when its index has passed to another GPU.
    address: PciAddress,
    state: D::GpuState,
}

impl<D: GpuDriver> GpuCollector<D> {
    pub(crate) fn new(selection: RawGpuSelectionConfig, driver_settings: D::Settings) -> Self {
        let settings = Arc::new(GpuCollectorSettings { selection, driver: driver_settings });
        Self { settings, driver: None, gpus: Vec::new(), guard: TimeoutGuard::default() }
    }

    /// Starts the library unless it is running, and gives `self.gpus` an entry for each GPU that it counts.
    ///
    /// After a failure the library is stopped, and all GPUs are forgotten.
    fn ensure_started(&mut self) -> Result<Arc<D>, CollectError> {
        let running = self.driver.take();
        let settings = Arc::clone(&self.settings);
        let result = match self.guard.call(D::NAME, START_TIMEOUT, move || start_and_count(running, &settings.driver)) {
            Ok(result) => result,
            Err(blocked) => Err(CollectError::new(blocked)),
        };

        match result {
            Ok((driver, gpu_count)) => {
                self.gpus.resize_with(gpu_count as usize, || None);
                self.driver = Some(Arc::clone(&driver));
                Ok(driver)
            }
            Err(error) => {
                self.gpus.clear();
                Err(CollectError::about(D::NAME, error))
            }
        }
    }
}

impl<D: GpuDriver> Collector for GpuCollector<D> {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let driver = self.ensure_started()?;

        let mut failure = FirstFailure::default();
        for (index, known) in (0..).zip(&mut self.gpus) {
            if self.settings.selection.exclude_devices.contains(&GpuSelector::Index(index)) {
                continue;
            }
            let driver = Arc::clone(&driver);
            let settings = Arc::clone(&self.settings);
            let name = format!("GPU {index}");
            let result = round.read_with_timeout(&mut self.guard, GPU_TIMEOUT, &name, known, move |known, round| {
                report_gpu(driver.as_ref(), index, known, &settings, round)
            });
            failure.check(result);
        }
        failure.into_result()
    }

    fn open(&mut self) {
        // The first round meets the same failure, and reports it.
        let _ = self.ensure_started();
    }
}

/// Returns the `running` library or else a newly started one, and the number of its GPUs.
///
/// A library that has no GPU is dropped, since only a new start would find any.
fn start_and_count<D: GpuDriver>(
    running: Option<Arc<D>>,
    settings: &D::Settings,
) -> Result<(Arc<D>, u32), CollectError> {
    let driver = match running {
        Some(driver) => driver,
        None => Arc::new(D::start(settings)?),
    };
    match driver.gpu_count()? {
        0 => Err(CollectError::new("it finds no GPU")),
        count => Ok((driver, count.min(MAX_GPUS))),
    }
}

/// Adds the metrics of the GPU at `index` to `round`, and discovers the GPU first unless it is the `known` one.
fn report_gpu<D: GpuDriver>(
    driver: &D,
    index: u32,
    known: &mut Option<KnownGpu<D>>,
    settings: &GpuCollectorSettings<D>,
    round: &mut CollectorRound,
) -> Result<(), CollectError> {
    // The state is taken out before anything can fail, so that a GPU that is lost starts afresh.
    let previous = known.take();
    let address = driver.pci_address(index)?;
    if settings.selection.exclude_devices.contains(&GpuSelector::Address(address)) {
        return Ok(());
    }

    let gpu = match previous {
        Some(gpu) if gpu.address == address => gpu,
        _ => {
            let index_text = index.to_string();
            let address_text = address.to_string();
            let tags = settings.selection.tags(&index_text, &address_text);
            KnownGpu { address, state: driver.discover(index, &tags, &settings.driver)? }
        }
    };
    driver.report(index, &mut known.insert(gpu).state, round)
}

/// A device's address on the PCI bus, which is written as `DOMAIN:BUS:DEVICE.FUNCTION` in hexadecimal. It identifies a
/// GPU even when the GPU's index changes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct PciAddress {
    pub(crate) domain: u32,
    pub(crate) bus: u32,
    pub(crate) device: u32,
    pub(crate) function: u32,
}

impl PciAddress {
    /// Parses an address in upper or lower case, with any number of leading zeros.
    fn parse(text: &str) -> Option<Self> {
        let mut numbers = Vec::new();
        for digits in text.split([':', '.']) {
            numbers.push(u32::from_str_radix(digits, 16).ok()?);
        }
        let [domain, bus, device, function] = numbers.try_into().ok()?;
        Some(Self { domain, bus, device, function })
    }
}

impl fmt::Display for PciAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:08X}:{:02X}:{:02X}.{:X}", self.domain, self.bus, self.device, self.function)
    }
}
