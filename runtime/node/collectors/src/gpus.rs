//! What the GPU collectors share: starting the driver, containing each GPU's faults, and naming it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_system::TimeoutGuard;

use crate::{CollectError, Collector, CollectorRound};

/// A driver that isn't kept loaded takes seconds to wake each GPU.
const START_PATIENCE: Duration = Duration::from_secs(60);
const GPU_PATIENCE: Duration = Duration::from_secs(10);

/// More than a node has, even when they are partitioned.
const MAX_GPUS: u32 = 1024;

/// A vendor's library, started.
pub(crate) trait Driver: Sized + Send + Sync + 'static {
    /// The library's name, for failures.
    const NAME: &str;
    type Settings: Send + Sync;
    /// What is remembered about a GPU.
    type Gpu: Send;

    fn start(settings: &Self::Settings) -> Result<Self, CollectError>;

    fn count(&self) -> Result<u32, CollectError>;

    fn address(&self, index: u32) -> Result<PciAddress, CollectError>;

    /// Makes the series of a GPU that is new.
    fn discover(&self, index: u32, tags: &[(&str, &str)], settings: &Self::Settings)
    -> Result<Self::Gpu, CollectError>;

    fn read(
        &self,
        index: u32,
        gpu: &mut Self::Gpu,
        settings: &Self::Settings,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError>;
}

pub(crate) struct Gpus<D: Driver> {
    settings: Arc<(Naming, D::Settings)>,
    driver: Option<Arc<D>>,
    /// By index, with the address that the index had.
    gpus: Vec<Option<(PciAddress, D::Gpu)>>,
    guard: TimeoutGuard,
}

impl<D: Driver> Gpus<D> {
    pub(crate) fn configure(
        options: &mut ObjectReader<'_>,
        settings: D::Settings,
    ) -> Result<Box<dyn Collector>, ConfigError> {
        let settings = Arc::new((Naming::read(options)?, settings));
        Ok(Box::new(Self { settings, driver: None, gpus: Vec::new(), guard: TimeoutGuard::default() }))
    }

    /// Starts the driver if need be, and counts the GPUs. A driver that has none is stopped, since
    /// only a new start would find any.
    fn started(&mut self) -> Result<Arc<D>, CollectError> {
        let running = self.driver.take();
        let settings = self.settings.clone();
        let start = move || {
            let driver = running.map_or_else(|| D::start(&settings.1).map(Arc::new), Ok)?;
            match driver.count()? {
                0 => Err(CollectError("it finds no GPU".into())),
                count => Ok((driver, count.min(MAX_GPUS))),
            }
        };
        let answer = self.guard.call(D::NAME, START_PATIENCE, start).map_err(|stuck| CollectError(stuck.to_string()));
        let (driver, count) = answer.flatten().map_err(|failure| {
            self.gpus.clear();
            CollectError::of(D::NAME, failure)
        })?;
        self.gpus.resize_with(count as usize, || None);
        Ok(self.driver.insert(driver).clone())
    }
}

impl<D: Driver> Collector for Gpus<D> {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let driver = self.started()?;
        let wanted = (0..).zip(&mut self.gpus).filter(|(index, _)| !self.settings.0.excluded_indices.contains(index));
        CollectError::first(wanted.map(|(index, known)| {
            let driver = driver.clone();
            let settings = self.settings.clone();
            round.contain((&mut self.guard, GPU_PATIENCE), &format!("GPU {index}"), known, move |known, round| {
                // A GPU that is lost starts afresh.
                let (naming, settings) = &*settings;
                let previous = known.take();
                let address = driver.address(index)?;
                if naming.excluded_addresses.contains(&address) {
                    return Ok(());
                }
                let gpu = match previous {
                    Some((previous, gpu)) if previous == address => gpu,
                    _ => driver.discover(index, &naming.tags(&index.to_string(), &address.to_string()), settings)?,
                };
                driver.read(index, &mut known.insert((address, gpu)).1, settings, round)
            })
        }))
    }

    fn open(&mut self) {
        // The first round meets the same failure, and reports it.
        let _ = self.started();
    }
}

/// Which GPUs are reported, and with which tags.
#[derive(Default)]
struct Naming {
    excluded_indices: Vec<u32>,
    excluded_addresses: Vec<PciAddress>,
    address_is_id: bool,
    address_is_tag: bool,
}

impl Naming {
    fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let mut naming = Self {
            address_is_id: options.or_default("use_pci_info_as_type_id")?,
            address_is_tag: options.or_default("add_pci_info_tag")?,
            ..Self::default()
        };
        for node in options.or_default::<Vec<ConfigNode>>("exclude_devices")? {
            if let Some(index) = node.get::<usize>().ok().and_then(|index| index.try_into().ok()) {
                naming.excluded_indices.push(index);
            } else if let Some(address) = PciAddress::parse(&node.get::<String>()?) {
                naming.excluded_addresses.push(address);
            } else {
                node.warn(node.expected("an index, or a PCI address such as \"00000000:3B:00.0\""));
            }
        }
        Ok(naming)
    }

    fn tags<'a>(&self, index: &'a str, address: &'a str) -> Vec<(&'a str, &'a str)> {
        let mut tags = vec![("type", "accelerator"), ("type-id", if self.address_is_id { address } else { index })];
        tags.extend((self.address_is_tag && !self.address_is_id).then_some(("pci_identifier", address)));
        tags
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct PciAddress {
    pub(crate) domain: u32,
    pub(crate) bus: u32,
    pub(crate) device: u32,
    pub(crate) function: u32,
}

impl PciAddress {
    /// In either case, and with any number of leading zeros.
    fn parse(text: &str) -> Option<Self> {
        let parts: Option<Vec<_>> = text.split([':', '.']).map(|part| u32::from_str_radix(part, 16).ok()).collect();
        let [domain, bus, device, function] = parts?.try_into().ok()?;
        Some(Self { domain, bus, device, function })
    }
}

impl fmt::Display for PciAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08X}:{:02X}:{:02X}.{:X}", self.domain, self.bus, self.device, self.function)
    }
}
