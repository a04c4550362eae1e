//! Holds what the router's thread keeps for one receiver: its parser, its rules and its counters.
//!
//! A payload is the messages that a receiver has got in one piece. A chain is what one configuration key
//! `process_messages` sets up, and a replica is a worker thread's copy of this state.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ccrt_api::{PartKind, PartStatus};
use ccrt_config::ConfigError;
use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, SeriesId, SeriesTable};
use ccrt_network::ShutdownTrigger;
use ccrt_receivers::{Receipt, Receiver, ReceiverHealth};

use super::flow::{BatchContext, FlowMarker, UpstreamChain};
use super::shared::ReceiverSender;
use crate::isolation::{ModuleThreadOptions, StageOutput};
use crate::run::RunMode;
use crate::topology::HostChain;

/// The chain for some of the hosts that a receiver polls.
struct HostChainStage {
    /// The hosts. There are none if a reload has removed the chain while messages waited for its modules.
    hostnames: HashSet<String>,
    chain: UpstreamChain,
}

/// The parser, rules and counters that the router keeps for one entry of the configuration key `receivers`.
///
/// The state stays when a reload replaces the receiver by another of the same name.
pub(super) struct ReceiverState {
    pub(super) name: Arc<str>,
    /// The value of the meta entry `source`, which marks the receiver's messages with where they came from.
    source_label: String,
    pub(super) reader: LineReader,
    /// The chain that all of the receiver's messages pass.
    pub(super) chain: UpstreamChain,
    /// The rules for particular hosts, which run before `chain`.
    host_chains: Vec<HostChainStage>,
    /// The number of messages that have been read.
    pub(super) accepted: u64,
    bad_lines: u64,
    /// The number of times that a sender had to wait for the sinks or for modules.
    pub(super) waits: u64,
    health: Arc<ReceiverHealth>,
    /// The trigger that stops the newest receiver when it is dropped. `None` means that no receiver should run.
    shutdown: Option<ShutdownTrigger>,
    /// The number of receiver tasks that haven't ended: the newest, and replaced ones that finish their requests.
    running_tasks: usize,
    /// True if a reload has removed the receiver's entry.
    pub(super) is_removed: bool,
}

impl ReceiverState {
    pub(super) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            source_label: String::new(),
            reader: LineReader::default(),
            chain: UpstreamChain::new(format!("receiver.{name}")),
            host_chains: Vec::new(),
            accepted: 0,
            bad_lines: 0,
            waits: 0,
            health: Arc::default(),
            shutdown: None,
            running_tasks: 0,
            is_removed: false,
        }
    }

    /// Makes a state with the same parser and built-in rules, for a worker's series table.
    pub(super) fn replica(&self) -> Result<Self, ConfigError> {
        let mut host_chains = Vec::new();
        for HostChainStage { hostnames, chain } in &self.host_chains {
            host_chains.push(HostChainStage { hostnames: hostnames.clone(), chain: chain.replica()? });
        }
        Ok(Self {
            reader: LineReader::default().with_source(self.source_label.clone()),
            chain: self.chain.replica()?,
            host_chains,
            ..Self::new(&self.name)
        })
    }

    /// Moves a replica's counts of messages to this state.
    pub(super) fn take_counts(&mut self, replica: &mut Self) {
        self.accepted += std::mem::take(&mut replica.accepted);
        for chain in replica.chains_mut() {
            self.chain.take_counts(chain);
        }
    }

    /// Switches to the rules for particular hosts that a reload has made. Returns the number of messages that the
    /// chains which end here have lost.
    pub(super) fn replace_host_chains(
        &mut self,
        planned: Vec<HostChain>,
        options: &ModuleThreadOptions,
    ) -> Result<u64, ConfigError> {
        let mut lost = 0;
        while self.host_chains.len() > planned.len()
            && let Some(mut removed) =
                self.host_chains.pop_if(|for_host| for_host.chain.is_idle() && !for_host.chain.needs_flush())
        {
            self.chain.take_counts(&mut removed.chain);
            lost += removed.chain.finish(Instant::now());
        }
        while self.host_chains.len() < planned.len() {
            let place = format!("receiver.{}.{}", self.name, self.host_chains.len() + 1);
            self.host_chains.push(HostChainStage { hostnames: HashSet::new(), chain: UpstreamChain::new(place) });
        }
        for running in &mut self.host_chains[planned.len()..] {
            running.hostnames.clear();
        }
        for (running, HostChain { hostnames, chain }) in self.host_chains.iter_mut().zip(planned) {
            running.hostnames = hostnames;
            running.chain.replace(chain, options)?;
        }
        Ok(lost)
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

    /// Returns true if the receiver has been removed, has ended, and has no message that waits for its modules.
    fn has_ended(&self) -> bool {
        self.is_removed && !self.is_running() && self.is_idle()
    }

    /// Returns true if the receiver has ended, and its chains hold nothing back.
    pub(super) fn is_finished(&self) -> bool {
        self.has_ended() && !self.chains().any(UpstreamChain::needs_flush)
    }

    /// Flushes the first chain that needs it, if the receiver has ended. Returns true if there was one.
    pub(super) fn flush_if_ended(&mut self, context: &BatchContext) -> bool {
        if self.has_ended()
            && let Some(chain) = self.chains_mut().find(|chain| chain.needs_flush())
        {
            chain.flush(context);
            return true;
        }
        false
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
    ///
    /// Returns false if the batch has gone to a chain's threads. Its result then comes from
    /// [`next_output`](Self::next_output).
    pub(super) fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable, context: &BatchContext) -> bool {
        self.accepted += batch.len() as u64;
        // A receiver that has rules for hosts sends only one host's messages in a payload.
        let first_row = batch.rows().next();
        if let Some(first) = first_row
            && let Some(host) = table.host(first.series)
            && let Some(for_host) = self.host_chains.iter_mut().find(|for_host| for_host.hostnames.contains(host))
            && !for_host.chain.process(batch, table, context)
        {
            return false;
        }
        self.chain.process(batch, table, context)
    }

    /// Returns `marker` if no message waits in any of the chains. Otherwise it comes from
    /// [`next_output`](Self::next_output) behind those messages.
    pub(super) fn pass_marker(&mut self, marker: FlowMarker) -> Option<FlowMarker> {
        self.pass_marker_from(0, marker)
    }

    /// Passes `marker` through the host chains from the index `first` on, and then through the receiver's own chain.
    fn pass_marker_from(&mut self, first: usize, mut marker: FlowMarker) -> Option<FlowMarker> {
        for for_host in &mut self.host_chains[first..] {
            marker = for_host.chain.pass_marker(marker)?;
        }
        self.chain.pass_marker(marker)
    }

    /// Returns the next result or marker that has passed all chains. A result goes to `batch`, which must be empty.
    pub(super) fn next_output(
        &mut self,
        batch: &mut Batch,
        table: &mut SeriesTable,
    ) -> Option<StageOutput<BatchContext, FlowMarker>> {
        for index in 0..self.host_chains.len() {
            while let Some(output) = self.host_chains[index].chain.next_output(batch, table) {
                match output {
                    StageOutput::Batch(context) => {
                        if self.chain.process(batch, table, &context) {
                            return Some(StageOutput::Batch(context));
                        }
                        batch.clear();
                    }
                    StageOutput::Marker(marker) => {
                        if let Some(marker) = self.pass_marker_from(index + 1, marker) {
                            return Some(StageOutput::Marker(marker));
                        }
                    }
                }
            }
        }
        self.chain.next_output(batch, table)
    }

    /// Returns the chains in the order in which messages pass them.
    pub(super) fn chains_mut(&mut self) -> impl Iterator<Item = &mut UpstreamChain> {
        self.host_chains.iter_mut().map(|for_host| &mut for_host.chain).chain([&mut self.chain])
    }

    /// Returns the same as [`chains_mut`](Self::chains_mut), for reading.
    pub(super) fn chains(&self) -> impl Iterator<Item = &UpstreamChain> {
        self.host_chains.iter().map(|for_host| &for_host.chain).chain([&self.chain])
    }

    /// Returns the chains for particular hosts.
    pub(super) fn host_chains_mut(&mut self) -> impl Iterator<Item = &mut UpstreamChain> {
        self.host_chains.iter_mut().map(|for_host| &mut for_host.chain)
    }

    pub(super) fn are_host_chains_idle(&self) -> bool {
        self.host_chains.iter().all(|for_host| for_host.chain.is_idle())
    }

    /// Returns true if no message waits for the receiver's modules.
    pub(super) fn is_idle(&self) -> bool {
        self.chains().all(UpstreamChain::is_idle)
    }

    /// Returns true if senders should wait for the receiver's modules.
    pub(super) fn is_behind(&self) -> bool {
        self.chains().any(UpstreamChain::is_behind)
    }

    /// Returns true if one of the receiver's chains can't be replicated to worker threads.
    pub(super) fn must_see_all_messages(&self) -> bool {
        self.chains().any(UpstreamChain::must_see_all_messages)
    }

    /// Forgets series that the table has retired.
    pub(super) fn retire(&mut self, series: &[SeriesId]) {
        for for_host in &mut self.host_chains {
            for_host.chain.retire(series);
        }
        self.reader.retire(series);
        self.chain.retire(series);
    }

    pub(super) fn status(&mut self) -> PartStatus {
        for for_host in &mut self.host_chains {
            self.chain.take_counts(&mut for_host.chain);
        }
        let refused = self.bad_lines + self.health.refused.load(Relaxed);
        let lost = self.lost();
        // Messages count as received once they have left the modules, so that the counts add up at all times.
        let backlog: u64 = self.chains().map(UpstreamChain::waiting_messages).sum();
        let mut counts = vec![
            ("received", self.accepted.saturating_sub(backlog) + refused + lost),
            ("refused", refused),
            ("lost", lost),
            ("skipped", self.health.skipped.load(Relaxed)),
            ("waits", self.waits),
        ];
        counts.extend(self.chain.counts());
        let failure = self.health.failure().or_else(|| self.chains().find_map(UpstreamChain::failure));
        let mut status = PartStatus::new(PartKind::Receiver, &self.name, failure, counts);
        if self.chains().any(UpstreamChain::has_threads) {
            status.counts.insert("backlog".into(), backlog);
        }
        status
    }
}
