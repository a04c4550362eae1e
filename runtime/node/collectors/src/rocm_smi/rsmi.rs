//! Bindings to the part of `rocm_smi.h` that the collector calls. That part is the same in ROCm 5.2 and 6.
//!
//! ROCm SMI is AMD's library for managing GPUs.
#![expect(unsafe_code, reason = "calls the vendor's C interface")]

use std::ffi::{CStr, c_char, c_uint};
use std::mem::ManuallyDrop;

use crate::error::CollectError;
use crate::library::VendorLibrary;

/// The number of stacks of high-bandwidth memory whose temperatures the library reports.
pub(super) const HBM_STACKS: usize = 4;

/// The C type `rsmi_status_t`, which each of the library's functions returns.
type RsmiStatus = c_uint;
const SUCCESS: RsmiStatus = 0;

/// One GPU's readings, as the library writes them.
///
/// This is the C structure `rsmi_gpu_metrics_t`, as far as all versions agree on it. The fields have the header's
/// names.
#[repr(C)]
pub(super) struct RsmiGpuMetrics {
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
    /// Room for the fields that later releases append, since the library writes them all. ROCm 6 needs 2 KiB.
    _later_fields: [u64; 4096],
}

const _: () = assert!(std::mem::offset_of!(RsmiGpuMetrics, temperature_hbm) == 88);

/// The functions of the ROCm SMI library, after `rsmi_init` has succeeded. Dropping the value shuts the library down.
pub(super) struct RsmiLibrary {
    shut_down: unsafe extern "C" fn() -> RsmiStatus,
    status_string: unsafe extern "C" fn(RsmiStatus, *mut *const c_char) -> RsmiStatus,
    num_monitor_devices: unsafe extern "C" fn(*mut u32) -> RsmiStatus,
    dev_pci_id_get: unsafe extern "C" fn(u32, *mut u64) -> RsmiStatus,
    dev_serial_number_get: unsafe extern "C" fn(u32, *mut c_char, u32) -> RsmiStatus,
    dev_gpu_metrics_info_get: unsafe extern "C" fn(u32, *mut RsmiGpuMetrics) -> RsmiStatus,
}

impl RsmiLibrary {
    /// Looks up the functions in `library`, and starts the library.
    pub(super) fn init(library: &VendorLibrary) -> Result<Self, CollectError> {
        // SAFETY: The types are those of the header, and `rsmi_init` takes any flags.
        unsafe {
            let init: unsafe extern "C" fn(u64) -> RsmiStatus = library.function("rsmi_init")?;
            // Nothing may shut the library down unless it has started.
            let rsmi = ManuallyDrop::new(Self {
                shut_down: library.function("rsmi_shut_down")?,
                status_string: library.function("rsmi_status_string")?,
                num_monitor_devices: library.function("rsmi_num_monitor_devices")?,
                dev_pci_id_get: library.function("rsmi_dev_pci_id_get")?,
                dev_serial_number_get: library.function("rsmi_dev_serial_number_get")?,
                dev_gpu_metrics_info_get: library.function("rsmi_dev_gpu_metrics_info_get")?,
            });
            let no_flags = 0;
            rsmi.check("can't start", init(no_flags))?;
            Ok(ManuallyDrop::into_inner(rsmi))
        }
    }

    pub(super) fn device_count(&self) -> Result<u32, CollectError> {
        let mut count = 0;
        // SAFETY: The pointer is valid for the call.
        self.check("can't count the GPUs", unsafe { (self.num_monitor_devices)(&mut count) })?;
        Ok(count)
    }

    /// Returns a GPU's PCI address, with its parts packed into the bits of one number.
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

    pub(super) fn gpu_metrics(&self, index: u32) -> Result<RsmiGpuMetrics, CollectError> {
        // SAFETY: The structure holds only integers, and has room for what the library writes.
        unsafe {
            let mut metrics = std::mem::zeroed();
            self.check("can't read its metrics", (self.dev_gpu_metrics_info_get)(index, &mut metrics))?;
            Ok(metrics)
        }
    }

    /// Turns any status but success into an error, which starts with `failure` and goes on in the library's words.
    fn check(&self, failure: &str, status: RsmiStatus) -> Result<(), CollectError> {
        if status == SUCCESS {
            return Ok(());
        }
        Err(CollectError::about(failure, self.describe_status(status)))
    }

    fn describe_status(&self, status: RsmiStatus) -> String {
        let mut text = std::ptr::null();
        // SAFETY: The pointer is valid for the call.
        let lookup_status = unsafe { (self.status_string)(status, &mut text) };
        if lookup_status != SUCCESS || text.is_null() {
            return format!("status {status}");
        }
        // SAFETY: On success, the library has pointed `text` to a static C string.
        unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
    }
}

impl Drop for RsmiLibrary {
    fn drop(&mut self) {
        // SAFETY: This call follows a successful `rsmi_init`, and no call is under way.
        unsafe { (self.shut_down)() };
    }
}
