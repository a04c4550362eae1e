//! The part of `rocm_smi.h` that we call. It is the same in ROCm 5.2 and 6.
#![expect(unsafe_code, reason = "calls the vendor's C interface")]

use std::ffi::{CStr, c_char, c_uint};
use std::mem::ManuallyDrop;

use crate::CollectError;
use crate::library::Library;

pub(super) const HBM_STACKS: usize = 4;

type Status = c_uint;
const SUCCESS: Status = 0;

/// `rsmi_gpu_metrics_t`, as far as all versions agree on it.
#[repr(C)]
pub(super) struct GpuMetrics {
    _header: [u16; 2],
    pub(super) temperature_edge: u16,
    pub(super) temperature_hotspot: u16,
    pub(super) temperature_mem: u16,
    pub(super) temperature_vrgfx: u16,
    pub(super) temperature_vrsoc: u16,
    pub(super) temperature_vrmem: u16,
    pub(super) average_gfx_activity: u16,
    pub(super) average_umc_activity: u16,
    pub(super) average_mm_activity: u16,
    pub(super) average_socket_power: u16,
    _accumulators: [u64; 2],
    pub(super) average_gfxclk_frequency: u16,
    pub(super) average_socclk_frequency: u16,
    pub(super) average_uclk_frequency: u16,
    pub(super) average_vclk0_frequency: u16,
    pub(super) average_dclk0_frequency: u16,
    pub(super) average_vclk1_frequency: u16,
    pub(super) average_dclk1_frequency: u16,
    _current_state: [u16; 17],
    pub(super) temperature_hbm: [u16; HBM_STACKS],
    /// Each release appends fields, and the library writes them all. Those of ROCm 6 take 2 KiB.
    _later_fields: [u64; 4096],
}

const _: () = assert!(std::mem::offset_of!(GpuMetrics, temperature_hbm) == 88);

/// The library, between `rsmi_init` and `rsmi_shut_down`.
pub(crate) struct Rsmi {
    shut_down: unsafe extern "C" fn() -> Status,
    status_string: unsafe extern "C" fn(Status, *mut *const c_char) -> Status,
    num_monitor_devices: unsafe extern "C" fn(*mut u32) -> Status,
    dev_pci_id_get: unsafe extern "C" fn(u32, *mut u64) -> Status,
    dev_serial_number_get: unsafe extern "C" fn(u32, *mut c_char, u32) -> Status,
    dev_gpu_metrics_info_get: unsafe extern "C" fn(u32, *mut GpuMetrics) -> Status,
}

impl Rsmi {
    pub(super) fn init(library: &Library) -> Result<Self, CollectError> {
        // SAFETY: The types are those of the header, and `rsmi_init` takes any flags.
        unsafe {
            let init: unsafe extern "C" fn(u64) -> Status = library.function("rsmi_init")?;
            // Nothing may shut the library down unless it has started.
            let rsmi = ManuallyDrop::new(Self {
                shut_down: library.function("rsmi_shut_down")?,
                status_string: library.function("rsmi_status_string")?,
                num_monitor_devices: library.function("rsmi_num_monitor_devices")?,
                dev_pci_id_get: library.function("rsmi_dev_pci_id_get")?,
                dev_serial_number_get: library.function("rsmi_dev_serial_number_get")?,
                dev_gpu_metrics_info_get: library.function("rsmi_dev_gpu_metrics_info_get")?,
            });
            rsmi.check("can't start", init(0))?;
            Ok(ManuallyDrop::into_inner(rsmi))
        }
    }

    pub(super) fn device_count(&self) -> Result<u32, CollectError> {
        let mut count = 0;
        // SAFETY: The pointer is valid for the call.
        self.check("can't count the GPUs", unsafe { (self.num_monitor_devices)(&mut count) })?;
        Ok(count)
    }

    pub(super) fn pci_id(&self, index: u32) -> Result<u64, CollectError> {
        let mut id = 0;
        // SAFETY: The pointer is valid for the call, and the library checks the index.
        self.check("can't read its address", unsafe { (self.dev_pci_id_get)(index, &mut id) })?;
        Ok(id)
    }

    pub(super) fn serial_number(&self, index: u32) -> Result<String, CollectError> {
        let mut text = [0_u8; 256];
        // SAFETY: The buffer is longer than the library is told, so it keeps a final zero.
        let status = unsafe { (self.dev_serial_number_get)(index, text.as_mut_ptr().cast(), text.len() as u32 - 1) };
        self.check("can't read its serial number", status)?;
        Ok(CStr::from_bytes_until_nul(&text).unwrap_or_default().to_string_lossy().trim().to_owned())
    }

    pub(super) fn gpu_metrics(&self, index: u32) -> Result<GpuMetrics, CollectError> {
        // SAFETY: The structure holds only integers, and has room for what the library writes.
        unsafe {
            let mut metrics = std::mem::zeroed();
            self.check("can't read its metrics", (self.dev_gpu_metrics_info_get)(index, &mut metrics))?;
            Ok(metrics)
        }
    }

    fn check(&self, action: &str, status: Status) -> Result<(), CollectError> {
        if status == SUCCESS {
            return Ok(());
        }
        let mut text = std::ptr::null();
        // SAFETY: On success, the library has pointed `text` to a static C string.
        let text = unsafe {
            ((self.status_string)(status, &mut text) == SUCCESS && !text.is_null()).then(|| CStr::from_ptr(text))
        };
        Err(CollectError::of(action, text.map_or_else(|| format!("status {status}").into(), CStr::to_string_lossy)))
    }
}

impl Drop for Rsmi {
    fn drop(&mut self) {
        // SAFETY: It follows a successful `rsmi_init`, and no call is under way.
        unsafe { (self.shut_down)() };
    }
}
