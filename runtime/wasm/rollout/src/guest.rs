//! The interface through which every kind of guest (a running WebAssembly module) is started and watched.

use ccrt_config::ConfigError;
use ccrt_message::Message;
use ccrt_sandbox::{
    GuestAggregator, GuestCollector, GuestKind, GuestProcessor, GuestSettings, GuestStatistics, Module, TimerCall,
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

    /// Returns the results that the guest still holds back, before another version replaces it.
    fn flush(&mut self) -> Vec<Message>;
}

/// Implements [`RunningGuest`] through the methods of the same names that `$guest` has, and through `$flush`.
macro_rules! impl_running_guest {
    ($guest:ty, $kind:expr, $flush:expr) => {
        impl RunningGuest for $guest {
            const KIND: GuestKind = $kind;

            fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
                <$guest>::start(module, settings)
            }

            fn statistics(&self) -> GuestStatistics {
                <$guest>::statistics(self)
            }

            fn flush(&mut self) -> Vec<Message> {
                $flush(self)
            }
        }
    };
}

impl_running_guest!(GuestProcessor, GuestKind::Processor, |guest: &mut Self| guest.call_timer(TimerCall::Flush));
impl_running_guest!(GuestAggregator, GuestKind::Aggregator, |_| Vec::new());
impl_running_guest!(GuestCollector, GuestKind::Collector, |_| Vec::new());
