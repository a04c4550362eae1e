//! Translates Slurm's numbers of GPUs into the ids that the collectors give them.
//!
//! Three numberings differ. NVML and ROCm SMI count by PCI address. A device file has the minor number that the driver
//! happened to give it. Slurm counts the GPUs that it manages, by PCI address or in the order of `gres.conf`.

mod gres_conf;

use std::fs;
use std::path::Path;

use ccrt_system::Host;
use ccrt_system::files::entries;
use gres_conf::GresConf;

use crate::job::{LocalGpu, checked_name};

/// The node's GPUs, as Slurm numbers them.
#[derive(Debug)]
pub(crate) enum GpuInventory {
    /// The GPU for each of Slurm's numbers. `None` stands for a device file that no driver's GPU has.
    Known(Vec<Option<LocalGpu>>),
    /// Neither NVIDIA's nor AMD's driver shows a GPU.
    NoDriver,
    /// A GPU is divided into instances. Slurm numbers those, and the node doesn't tell how.
    Partitioned,
}

/// A GPU as its kernel driver shows it.
struct DriverGpu {
    /// The domain, the bus, the device and the function.
    address: [u32; 4],
    uuid: Option<String>,
    device_files: Vec<String>,
    is_partitioned: bool,
}

impl GpuInventory {
    /// Reads the drivers' files, which may block while a GPU is faulty.
    pub(crate) fn read(root: &Path) -> Self {
        // A node with NVIDIA's GPUs may also have graphics in its AMD processor.
        let mut found = read_nvidia_gpus(root);
        if found.is_empty() {
            found = read_amd_gpus(root);
        }
        if found.is_empty() {
            return Self::NoDriver;
        }
        if found.iter().any(|gpu| gpu.is_partitioned) {
            return Self::Partitioned;
        }
        found.sort_by_key(|gpu| gpu.address);

        let gres = GresConf::read(root, Host::new(root).name());
        let mut indices = Vec::new();
        for file in &gres.device_files {
            indices.push(found.iter().position(|gpu| gpu.device_files.contains(file)));
        }
        if indices.is_empty() {
            indices.extend((0..found.len()).map(Some));
        } else if gres.auto_detects {
            indices.sort_unstable_by_key(|index| index.unwrap_or(usize::MAX));
        }
        Self::Known(indices.into_iter().map(|index| index.map(|index| found[index].describe(index))).collect())
    }

    /// Returns the GPU that has Slurm's number `gres_index`.
    pub(crate) fn gpu(&self, gres_index: u32) -> Option<LocalGpu> {
        match self {
            Self::Known(gpus) => gpus.get(gres_index as usize)?.clone(),
            Self::NoDriver => Some(LocalGpu { index: gres_index, pci_address: None, uuid: None }),
            Self::Partitioned => None,
        }
    }
}

impl DriverGpu {
    fn describe(&self, index: usize) -> LocalGpu {
        let [domain, bus, device, function] = self.address;
        let pci_address = Some(format!("{domain:08X}:{bus:02X}:{device:02X}.{function:X}"));
        LocalGpu { index: index as u32, pci_address, uuid: self.uuid.clone() }
    }
}

fn read_nvidia_gpus(root: &Path) -> Vec<DriverGpu> {
    let driver = root.join("proc/driver/nvidia");
    let mut gpus = Vec::new();
    for (name, folder) in entries(&driver.join("gpus")).unwrap_or_default() {
        let Some(address) = parse_pci_address(&name) else { continue };
        let information = fs::read_to_string(folder.join("information")).unwrap_or_default();
        let value_of = |key: &str| information.lines().find_map(|line| line.strip_prefix(key)).map(str::trim);
        // NVML doesn't count a GPU that the driver was told to leave alone.
        if value_of("GPU Excluded:").or_else(|| value_of("Blacklisted:")) == Some("Yes") {
            continue;
        }

        let minor = value_of("Device Minor:").and_then(|digits| digits.parse::<u32>().ok());
        let capabilities = minor.and_then(|minor| entries(&driver.join(format!("capabilities/gpu{minor}/mig"))).ok());
        gpus.push(DriverGpu {
            address,
            // The driver shows question marks until it has started the GPU.
            uuid: value_of("GPU UUID:").filter(|uuid| !uuid.contains('?')).and_then(checked_name),
            device_files: minor.iter().map(|minor| format!("/dev/nvidia{minor}")).collect(),
            is_partitioned: capabilities.unwrap_or_default().iter().any(|(name, _)| name.starts_with("gi")),
        });
    }
    gpus
}

fn read_amd_gpus(root: &Path) -> Vec<DriverGpu> {
    let mut gpus = Vec::new();
    for (name, folder) in entries(&root.join("sys/bus/pci/drivers/amdgpu")).unwrap_or_default() {
        let Some(address) = parse_pci_address(&name) else { continue };
        let devices = entries(&folder.join("drm")).unwrap_or_default();
        let partition_mode = fs::read_to_string(folder.join("current_compute_partition")).unwrap_or_default();
        gpus.push(DriverGpu {
            address,
            uuid: None,
            device_files: devices.iter().map(|(name, _)| format!("/dev/dri/{name}")).collect(),
            is_partitioned: ["DPX", "TPX", "QPX", "CPX"].contains(&partition_mode.trim()),
        });
    }
    gpus
}

/// Parses an address such as `0000:3b:00.0`.
fn parse_pci_address(text: &str) -> Option<[u32; 4]> {
    let numbers: Option<Vec<u32>> = text.split([':', '.']).map(|digits| u32::from_str_radix(digits, 16).ok()).collect();
    numbers?.try_into().ok()
}
