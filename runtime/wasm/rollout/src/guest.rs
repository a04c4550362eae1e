//! The interface through which every kind of guest (a running WebAssembly module) is started and watched.

use ccrt_config::ConfigError;
use ccrt_sandbox::{
    GuestAggregator, GuestCollector, GuestKind, GuestProcessor, GuestSettings, GuestStatistics, Module,
};

/// The interface that processors, aggregators and collectors share, so that the same code can start, swap and roll back
/// a guest of any kind.
pub trait RunningGuest: Sized {
    /// The kind of guest that this type runs.
    const KIND: GuestKind;

    /// Starts `module`. The error says why the module or its configuration can't run.
    fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError>;

    /// Returns the counts of what the guest has done since its start.
    fn statistics(&self) -> GuestStatistics;
}

/// Implements [`RunningGuest`] through the methods of the same names that `$guest` has.
macro_rules! impl_running_guest {
    ($guest:ty, $kind:expr) => {
        impl RunningGuest for $guest {
            const KIND: GuestKind = $kind;

            fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
                <$guest>::start(module, settings)
            }

            fn statistics(&self) -> GuestStatistics {
                <$guest>::statistics(self)
            }
        }
    };
}

impl_running_guest!(GuestProcessor, GuestKind::Processor);
impl_running_guest!(GuestAggregator, GuestKind::Aggregator);
impl_running_guest!(GuestCollector, GuestKind::Collector);
