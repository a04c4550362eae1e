//! The ways in which a call of a guest fails.

use std::time::Duration;

use ccrt_config::ByteSize;
use wasmtime::{Trap, WasmBacktrace};

/// Why a call has no result. Any of them but a suspension ends the instance.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("it didn't return within {0:?} (limits.call)")]
    Deadline(Duration),
    #[error("it needs more than {} of memory (limits.memory)", ByteSize(*.0))]
    Memory(usize),
    #[error("it returned more than {} at once (limits.output)", ByteSize(*.0))]
    Output(usize),
    #[error("it overflowed its stack")]
    Stack,
    #[error("it trapped: {reason}")]
    Trap { reason: String, backtrace: Vec<String> },
    #[error("it broke the interface's rules: {0}")]
    Contract(&'static str),
    #[error("it refused its configuration: {0}")]
    Refused(String),
    #[error("it is suspended after repeated faults")]
    Suspended,
}

impl Fault {
    pub(crate) fn from_error(error: &wasmtime::Error, output_limit: usize) -> Self {
        let reason = error.root_cause().to_string();
        if let Some(fault) = error.downcast_ref::<Self>() {
            fault.clone()
        } else if error.downcast_ref() == Some(&Trap::StackOverflow) {
            Self::Stack
        } else if reason.starts_with("too much data is being copied") {
            // Wasmtime keeps that error's type to itself.
            Self::Output(output_limit)
        } else {
            let frames = error.downcast_ref::<WasmBacktrace>().map(WasmBacktrace::frames).unwrap_or_default();
            let name = |frame: &wasmtime::FrameInfo| match frame.func_name() {
                Some(name) => format!("{:#}", rustc_demangle::demangle(name)),
                None => format!("function {}", frame.func_index()),
            };
            Self::Trap {
                reason: reason.trim_start_matches("wasm trap: ").to_owned(),
                backtrace: frames.iter().map(name).collect(),
            }
        }
    }

    /// A guest that leaks fails on whichever input comes last, so that deserves a fresh instance.
    pub(crate) fn may_be_a_leak(&self, instance_was_fresh: bool) -> bool {
        matches!(self, Self::Memory(_)) && !instance_was_fresh
    }

    /// Whether the same input would end the same way on another day.
    pub(crate) fn is_repeatable(&self) -> bool {
        !matches!(self, Self::Deadline(_) | Self::Refused(_) | Self::Suspended)
    }
}
