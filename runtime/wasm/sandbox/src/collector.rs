//! Runs a collector, which is a guest (a running WebAssembly module) that reads a source. Each call of it is a *round*.

use std::time::Duration;

use ccrt_config::ConfigError;
use ccrt_message::Message;

use crate::fault::GuestFault;
use crate::results::import_results;
use crate::supervisor::GuestSupervisor;
use crate::{GuestKind, GuestSettings, GuestStatistics, Module};

/// The time that one call may take unless the configuration key `limits.call` is set.
const DEFAULT_DEADLINE: Duration = Duration::from_secs(10);

/// A running guest that produces messages from the files, commands or servers that the operator lets it reach.
pub struct GuestCollector {
    guest: GuestSupervisor,
}

/// The messages that a collector guest has read in one round, and why any are missing. [`GuestCollector::collect`]
/// returns this.
#[derive(Debug, Default)]
pub struct GuestRound {
    /// The messages that the guest has read. They count even if there is a failure.
    pub messages: Vec<Message>,
    /// The reason why messages are missing, which is the guest's own report or its fault. `None` means success.
    pub failure: Option<String>,
    /// `true` if rates are missing because the guest has no earlier round to compare with.
    pub is_baseline: bool,
}

impl GuestCollector {
    /// Starts `module` as a collector. The guest's warnings are added to those of its configuration.
    pub fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        let guest = GuestSupervisor::start(module, GuestKind::Collector, settings, DEFAULT_DEADLINE)?;
        Ok(Self { guest })
    }

    /// Returns the counts of what the guest has done since the start.
    pub fn statistics(&self) -> GuestStatistics {
        self.guest.statistics()
    }

    /// Runs one round for the timestamp `time`, in nanoseconds since 1970.
    pub fn collect(&mut self, time: i64) -> GuestRound {
        self.guest.tables().refresh();
        match self.guest.retry_after_leak(|guest| run_round(guest, time)) {
            Ok(round) => round,
            Err(fault) => {
                GuestRound { failure: Some(self.guest.make_safe(&fault.to_string())), ..GuestRound::default() }
            }
        }
    }
}

fn run_round(guest: &mut GuestSupervisor, time: i64) -> Result<GuestRound, GuestFault> {
    guest.ensure_instance()?;
    let round = guest.call(|exports| &exports.collect, |collect, store| collect.call_collect(store, time))?;
    Ok(GuestRound {
        messages: import_results(guest, round.results)?,
        failure: round.failure.map(|failure| guest.make_safe(&failure)),
        is_baseline: round.baseline,
    })
}
