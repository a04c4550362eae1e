//! Runs a collector.

use std::time::Duration;

use ccrt_config::ConfigError;
use ccrt_message::Message;

use crate::fault::Fault;
use crate::log::printable;
use crate::supervisor::Supervisor;
use crate::{GuestKind, GuestSettings, GuestStatistics, Module, results};

const DEFAULT_DEADLINE: Duration = Duration::from_secs(10);

/// A guest that reads a source.
pub struct GuestCollector(Supervisor);

/// One round of a [`GuestCollector`].
#[derive(Debug, Default)]
pub struct GuestRound {
    /// What it read.
    pub messages: Vec<Message>,
    /// Why something is missing, whether the guest said so or had a fault.
    pub failure: Option<String>,
    /// Whether rates are missing because there was no earlier round.
    pub is_baseline: bool,
}

impl GuestCollector {
    /// Starts `module`. Its warnings go to those of its configuration.
    pub fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        Supervisor::start(module, GuestKind::Collector, settings, DEFAULT_DEADLINE).map(Self)
    }

    /// What it has done so far.
    pub fn statistics(&self) -> GuestStatistics {
        self.0.statistics()
    }

    /// One round, at `time` in nanoseconds since 1970.
    pub fn collect(&mut self, time: i64) -> GuestRound {
        let round = |guest: &mut Supervisor| {
            guest.ready()?;
            let round = guest.call(|exports| &exports.collect, |collect, store| collect.call_collect(store, time))?;
            let failure = round.failure.as_deref().map(printable);
            Ok(GuestRound { messages: results::import(guest, round.results)?, failure, is_baseline: round.baseline })
        };
        let failed =
            |fault: Fault| GuestRound { failure: Some(printable(&fault.to_string())), ..GuestRound::default() };
        self.0.despite_leaks(round).unwrap_or_else(failed)
    }
}
