//! The guests that are part of the binary. They use the same interface as any other guest.
//!
//! A *guest* is a running WebAssembly module.

use std::time::Duration;

use ccrt_sandbox::GuestLimits;

/// The memory limit of a built-in guest. Its memory grows with the series table, which has its own bound.
const MEMORY_BYTES: usize = 2 << 30;

/// The limit on what one call returns. A flush may return a result for each of millions of series.
const OUTPUT_BYTES: usize = 512 << 20;

/// The limit on a built-in guest's state, which is enough for about 200,000 alerts.
const STATE_BYTES: usize = 64 << 20;

/// The time limit for one call. A relay's aggregator may get millions of samples in a call.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// The name of a guest that is part of the binary, by which the module registry is asked for its code. The sources are
/// in `guests/builtin`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BuiltinGuest {
    /// The processor that runs the rules of the configuration key `process_messages`.
    Rules,
    /// The aggregator that computes the configuration key `interval_aggregates`.
    Aggregates,
    /// The processor that watches for the configuration key `alerts`.
    Alerts,
    /// The processor that runs the rule `downsample`.
    Downsample,
    /// The collector that offers the sources of Solanum, a separate monitoring agent.
    Solanum,
}

impl BuiltinGuest {
    /// The number of variants, so that `guest as usize` can index an array.
    pub(crate) const COUNT: usize = 5;

    /// Returns the guest's WebAssembly component.
    pub(crate) fn component(self) -> &'static [u8] {
        match self {
            Self::Rules => include_bytes!("../../../../guests/builtin/components/rules.wasm"),
            Self::Aggregates => include_bytes!("../../../../guests/builtin/components/aggregates.wasm"),
            Self::Alerts => include_bytes!("../../../../guests/builtin/components/alerts.wasm"),
            Self::Downsample => include_bytes!("../../../../guests/builtin/components/downsample.wasm"),
            Self::Solanum => include_bytes!("../../../../guests/builtin/components/solanum.wasm"),
        }
    }

    /// Returns the name under which the guest's status is shown in a chain.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Rules => "rules",
            Self::Aggregates => "interval_aggregates",
            Self::Alerts => "alerts",
            Self::Downsample => "downsample",
            Self::Solanum => "solanum",
        }
    }

    /// Returns the limits of every built-in guest.
    pub(crate) fn limits() -> GuestLimits {
        GuestLimits {
            memory: MEMORY_BYTES,
            call: Some(CALL_TIMEOUT),
            output: OUTPUT_BYTES,
            state: STATE_BYTES,
            ..GuestLimits::default()
        }
    }
}
