//! Holds what the router's thread keeps for one receiver: its parser, its rules and its counters.
//!
//! A payload is the messages that a receiver has got in one piece. A chain is what one configuration key
//! `process_messages` sets up, and a replica is a worker thread's copy of this state.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ccrt_api::{PartKind, PartStatus};
use ccrt_config::ConfigError;
use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, SeriesId, SeriesTable};
use ccrt_network::ShutdownTrigger;
use ccrt_pipeline::ProcessorChain;
use ccrt_receivers::{Receipt, Receiver, ReceiverHealth};

use crate::event::ReceiverSender;
use crate::run::RunMode;
use crate::topology::HostChain;

/// The parser, rules and counters that the router keeps for one entry of the configuration key `receivers`.
///
/// The state stays when a reload replaces the receiver by another of the same name.
#[derive(Default)]
pub(super) struct ReceiverState {
    pub(super) name: Arc<str>,
    /// The value of the meta entry `source`, which marks the receiver's messages with where they came from.
    source_label: String,
    pub(super) reader: LineReader,
    /// The chain that all of the receiver's messages pass.
    pub(super) chain: ProcessorChain,
    /// The rules for particular hosts, which run before `chain`.
    pub(super) host_chains: Vec<HostChain>,
    /// The number of messages that have been read.
    accepted: u64,
    bad_lines: u64,
    /// The number of times that a sender had to wait for the sinks.
    pub(super) waits: u64,
    health: Arc<ReceiverHealth>,
    /// The trigger that stops the newest receiver when it is dropped. `None` means that no receiver should run.
    shutdown: Option<ShutdownTrigger>,
    /// The number of receiver tasks that haven't ended: the newest, and replaced ones that finish their requests.
    running_tasks: usize,
}

impl ReceiverState {
    pub(super) fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// Makes a state with the same parser and built-in rules, for a worker's series table.
    pub(super) fn replica(&self) -> Result<Self, ConfigError> {
        let mut host_chains = Vec::new();
        for HostChain { hostnames, chain } in &self.host_chains {
            host_chains.push(HostChain { hostnames: hostnames.clone(), chain: chain.replica()? });
        }
        Ok(Self {
            reader: LineReader::default().with_source(self.source_label.clone()),
            chain: self.chain.replica()?,
            host_chains,
            ..Self::new(&self.name)
        })
    }

    /// Moves a replica's count of accepted messages to this state.
    pub(super) fn take_counts(&mut self, replica: &mut Self) {
        self.accepted += std::mem::take(&mut replica.accepted);
    }

    /// Starts `receiver`, and tells the one that it replaces to finish.
    pub(super) fn start(
        &mut self,
        mut receiver: Receiver,
        sender: ReceiverSender,
        mode: RunMode,
    ) -> Result<(), ConfigError> {
        // The counters go on across a reload.
        receiver.health = self.health.clone();
        self.source_label = receiver.meta_source.clone();
        self.reader = LineReader::default().with_source(self.source_label.clone());
        let shutdown = self.shutdown.insert(ShutdownTrigger::default()).subscribe();
        self.running_tasks += 1;
        let polls_once = mode == RunMode::Once;
        receiver.start(Arc::new(sender), shutdown, polls_once)
    }

    /// Tells the receiver to finish its requests and end.
    pub(super) fn stop(&mut self) {
        self.shutdown = None;
    }

    pub(super) fn count_ended_task(&mut self) {
        self.running_tasks -= 1;
    }

    pub(super) fn is_running(&self) -> bool {
        self.running_tasks > 0
    }

    /// Returns true if no receiver runs under this name, and none should.
    pub(super) fn has_stopped(&self) -> bool {
        !self.is_running() && self.shutdown.is_none()
    }

    /// Returns the number of messages that found no room, from senders that can't be told to wait.
    pub(super) fn lost(&self) -> u64 {
        self.health.lost.load(Relaxed)
    }

    /// Counts a payload's bad lines, and logs one whenever the total reaches a power of ten.
    pub(super) fn count_bad_lines(&mut self, receipt: &Receipt) {
        let before = self.bad_lines;
        self.bad_lines += receipt.refused;
        if ccrt_system::is_worth_logging(before, self.bad_lines)
            && let Some(line) = receipt.bad_lines.last()
        {
            tracing::warn!("receiver {}: {} lines refused so far; {line}", self.name, self.bad_lines);
        }
    }

    /// Takes a batch of one payload through the rules for its host, and then through the receiver's own.
    pub(super) fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable) {
        self.accepted += batch.len() as u64;
        // A receiver that has rules for hosts sends only one host's messages in a payload.
        let first_row = batch.rows().next();
        if let Some(first) = first_row
            && let Some(host) = table.host(first.series)
            && let Some(for_host) = self.host_chains.iter_mut().find(|for_host| for_host.hostnames.contains(host))
        {
            for_host.chain.process(batch, table);
            self.chain.take_counts(&mut for_host.chain);
        }
        self.chain.process(batch, table);
    }

    /// Returns each chain with the name of its place, in the order in which messages pass them.
    pub(super) fn chains(&mut self) -> Vec<(String, &mut ProcessorChain)> {
        let place = format!("receiver.{}", self.name);
        let mut chains = Vec::new();
        for (index, for_host) in self.host_chains.iter_mut().enumerate() {
            chains.push((format!("{place}.{}", index + 1), &mut for_host.chain));
        }
        chains.push((place, &mut self.chain));
        chains
    }

    /// Returns true if one of the receiver's chains can't be replicated to worker threads.
    pub(super) fn must_see_all_messages(&self) -> bool {
        self.chain.must_see_all_messages()
            || self.host_chains.iter().any(|for_host| for_host.chain.must_see_all_messages())
    }

    /// Forgets series that the table has retired.
    pub(super) fn retire(&mut self, series: &[SeriesId]) {
        for for_host in &mut self.host_chains {
            for_host.chain.retire(series);
        }
        self.reader.retire(series);
        self.chain.retire(series);
    }

    pub(super) fn status(&self) -> PartStatus {
        let refused = self.bad_lines + self.health.refused.load(Relaxed);
        let lost = self.lost();
        let mut counts = vec![
            ("received", self.accepted + refused + lost),
            ("refused", refused),
            ("lost", lost),
            ("skipped", self.health.skipped.load(Relaxed)),
            ("waits", self.waits),
        ];
        counts.extend(self.chain.counts());
        PartStatus::new(PartKind::Receiver, &self.name, self.health.failure(), counts)
    }
}
