//! The two calls that nvml-wrapper lacks, through its declarations of them.
#![expect(unsafe_code, reason = "calls the vendor's C interface")]

use nvml_wrapper::Device;
use nvml_wrapper::error::{NvmlError, nvml_sym, nvml_try};

/// The rows remapped for corrected and for uncorrected errors, whether a remapping is pending, and
/// whether one has failed.
pub(super) fn remapped_rows(gpu: &Device<'_>) -> Result<[u32; 4], NvmlError> {
    let function = nvml_sym(gpu.nvml().lib().nvmlDeviceGetRemappedRows.as_ref())?;
    let mut answer = [0; 4];
    let [corrected, uncorrected, pending, failed] = &mut answer;
    // SAFETY: The handle is valid while `gpu` is, and the pointers are valid for the call.
    nvml_try(unsafe { function(gpu.handle(), corrected, uncorrected, pending, failed) })?;
    Ok(answer)
}

/// `counter` is an `nvmlNvLinkErrorCounter_t`. The wrapper's enumeration lacks the one for ECC.
pub(super) fn link_errors(gpu: &Device<'_>, link: u32, counter: u32) -> Result<u64, NvmlError> {
    let function = nvml_sym(gpu.nvml().lib().nvmlDeviceGetNvLinkErrorCounter.as_ref())?;
    let mut count = 0;
    // SAFETY: The handle is valid while `gpu` is, and the library checks the link and the counter.
    nvml_try(unsafe { function(gpu.handle(), link, counter, &mut count) })?;
    Ok(count)
}
