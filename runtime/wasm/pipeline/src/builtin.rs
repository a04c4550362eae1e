//! The guests that are part of the binary. They use the same interface as any other guest.
//!
//! A *guest* is a running WebAssembly module.

use std::time::Duration;

use ccrt_sandbox::GuestLimits;

/// The memory limit of a built-in guest. Its memory grows with the series table, which has its own bound.
const MEMORY_BYTES: usize = 2 << 30;

/// The time limit for one call. A relay's aggregator may get millions of samples in a call.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// The name of a guest that is part of the binary, by which the module registry is asked for its code. The sources are
/// in `guests/builtin`.
#[derive(Clone, Copy, Debug)]
pub enum BuiltinGuest {
    /// The processor that runs the rules of the configuration key `process_messages`.
    Rules,
    /// The aggregator that computes the configuration key `interval_aggregates`.
    Aggregates,
    /// The collector that offers the sources of Solanum, a separate monitoring agent.
    Solanum,
}

impl BuiltinGuest {
    /// The number of variants, so that `guest as usize` can index an array.
    pub(crate) const COUNT: usize = 3;

    /// Returns the guest's WebAssembly component.
    pub(crate) fn component(self) -> &'static [u8] {
        match self {
            Self::Rules => include_bytes!("../../../../guests/builtin/components/rules.wasm"),
            Self::Aggregates => include_bytes!("../../../../guests/builtin/components/aggregates.wasm"),
            Self::Solanum => include_bytes!("../../../../guests/builtin/components/solanum.wasm"),
        }
    }

    /// Returns the limits of every built-in guest.
    pub(crate) fn limits() -> GuestLimits {
        GuestLimits { memory: MEMORY_BYTES, call: Some(CALL_TIMEOUT), ..GuestLimits::default() }
    }
}
