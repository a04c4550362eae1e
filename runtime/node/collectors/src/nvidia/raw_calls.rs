//! The two NVML calls that nvml-wrapper has no safe method for, made through its raw bindings.
//!
//! NVML is NVIDIA's library for managing GPUs.
#![expect(unsafe_code, reason = "calls the vendor's C interface")]

use nvml_wrapper::Device;
use nvml_wrapper::error::{NvmlError, nvml_sym, nvml_try};

/// The statistics on the rows of a GPU's memory that have been replaced by spare rows after errors.
pub(super) struct RemappedRows {
    /// The number of rows that were remapped because of corrected errors.
    pub(super) corrected: u32,
    /// The number of rows that were remapped because of uncorrected errors.
    pub(super) uncorrected: u32,
    /// True if a remapping is pending.
    pub(super) is_pending: bool,
    /// True if a remapping has failed.
    pub(super) has_failed: bool,
}

pub(super) fn remapped_rows(gpu: &Device<'_>) -> Result<RemappedRows, NvmlError> {
    let function = nvml_sym(gpu.nvml().lib().nvmlDeviceGetRemappedRows.as_ref())?;
    let mut corrected = 0;
    let mut uncorrected = 0;
    let mut pending = 0;
    let mut failed = 0;
    // SAFETY: The handle is valid while `gpu` is, and the pointers are valid for the call.
    nvml_try(unsafe { function(gpu.handle(), &mut corrected, &mut uncorrected, &mut pending, &mut failed) })?;
    Ok(RemappedRows { corrected, uncorrected, is_pending: pending != 0, has_failed: failed != 0 })
}

/// Reads one error counter of an NVLink.
///
/// `counter` is a value of `nvmlNvLinkErrorCounter_t`. The enum that nvml-wrapper has for it lacks the ECC counter.
pub(super) fn link_error_count(gpu: &Device<'_>, link: u32, counter: u32) -> Result<u64, NvmlError> {
    let function = nvml_sym(gpu.nvml().lib().nvmlDeviceGetNvLinkErrorCounter.as_ref())?;
    let mut count = 0;
    // SAFETY: The handle is valid while `gpu` is, and the library checks the link and the counter.
    nvml_try(unsafe { function(gpu.handle(), link, counter, &mut count) })?;
    Ok(count)
}
