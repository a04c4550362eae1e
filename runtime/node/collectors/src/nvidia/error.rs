//! Tells NVML's real failures from its answers that a feature isn't available.
//!
//! NVML is NVIDIA's library for managing GPUs.

use nvml_wrapper::error::NvmlError;

use crate::error::CollectError;
use crate::library::load_error;

/// Returns NVML's answer, or `None` if the device, the driver or this user lacks the feature, which is usual.
pub(super) fn if_supported<T>(answer: Result<T, NvmlError>) -> Result<Option<T>, CollectError> {
    match answer {
        Ok(value) => Ok(Some(value)),
        Err(
            NvmlError::NotSupported
            | NvmlError::NotFound
            | NvmlError::InvalidArg
            | NvmlError::NoPermission
            | NvmlError::FunctionNotFound
            | NvmlError::FailedToLoadSymbol(_),
        ) => Ok(None),
        Err(error) => Err(nvml_error(error)),
    }
}

/// Converts an error of NVML to a message for the operator.
pub(super) fn nvml_error(error: NvmlError) -> CollectError {
    match error {
        NvmlError::LibloadingError(error) => load_error(&error),
        error => CollectError::new(error),
    }
}
