//! The ways in which a call of a guest can fail.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends.
//! After repeated faults a guest is *suspended*: no new instance starts for a while.

use std::time::Duration;

use ccrt_config::ByteSize;
use wasmtime::{FrameInfo, Trap, WasmBacktrace};

/// The reason why a call of a guest has no result. Every fault but `Suspended` ends the instance.
///
/// In the messages, "it" is the guest.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum GuestFault {
    #[error("it didn't return within {0:?} (limits.call)")]
    Deadline(Duration),
    #[error("it needs more than {} of memory (limits.memory)", ByteSize(*.limit))]
    Memory { limit: usize },
    #[error("it returned more than {} at once (limits.output)", ByteSize(*.limit))]
    Output { limit: usize },
    #[error("it overflowed its stack")]
    StackOverflow,
    #[error("it trapped: {reason}")]
    Trap { reason: String, backtrace: Vec<String> },
    #[error("it broke the interface's rules: {0}")]
    Contract(&'static str),
    /// A restarted instance has refused the configuration that the first instance accepted.
    #[error("it refused its configuration: {0}")]
    ConfigRefused(String),
    #[error("it is suspended after repeated faults")]
    Suspended,
}

impl GuestFault {
    /// Classifies the error of a call through wasmtime. `output_limit` is the configuration key `limits.output`.
    pub(crate) fn from_wasmtime(error: &wasmtime::Error, output_limit: usize) -> Self {
        // The host's own checks of the deadline and of memory raise a `GuestFault`.
        if let Some(fault) = error.downcast_ref::<Self>() {
            return fault.clone();
        }
        if error.downcast_ref() == Some(&Trap::StackOverflow) {
            return Self::StackOverflow;
        }

        let reason = error.root_cause().to_string();
        // Wasmtime doesn't export this error's type, so only the text identifies it.
        if reason.starts_with("too much data is being copied") {
            return Self::Output { limit: output_limit };
        }
        let frames = error.downcast_ref::<WasmBacktrace>().map(WasmBacktrace::frames).unwrap_or_default();
        Self::Trap {
            reason: reason.trim_start_matches("wasm trap: ").to_owned(),
            backtrace: frames.iter().map(function_name).collect(),
        }
    }

    /// Returns `true` if earlier calls may have used up the instance's memory.
    ///
    /// A guest that leaks fails on whichever input comes last, so that input deserves a second try on a fresh instance.
    pub(crate) fn may_be_a_leak(&self, instance_was_fresh: bool) -> bool {
        matches!(self, Self::Memory { .. }) && !instance_was_fresh
    }

    /// Returns `true` if the same input would cause the same fault at any other time, so that a retry is pointless.
    pub(crate) fn is_repeatable(&self) -> bool {
        !matches!(self, Self::Deadline(_) | Self::ConfigRefused(_) | Self::Suspended)
    }
}

/// Returns the demangled name of a frame's function, or its number if the module has no names.
fn function_name(frame: &FrameInfo) -> String {
    match frame.func_name() {
        Some(name) => format!("{:#}", rustc_demangle::demangle(name)),
        None => format!("function {}", frame.func_index()),
    }
}
