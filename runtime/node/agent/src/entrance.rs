//! What the router's thread keeps for one receiver.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ccrt_config::ConfigError;
use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, SeriesId, SeriesTable};
use ccrt_network::ShutdownTrigger;
use ccrt_receivers::{Receipt, Receiver, ReceiverHealth};

use crate::inlet::Door;
use crate::{PartKind, PartStatus, ProcessorChain, RunMode};

pub(crate) type HostChains = Vec<(HashSet<String>, ProcessorChain)>;

#[derive(Default)]
pub(crate) struct Entrance {
    pub(crate) name: Arc<str>,
    /// The meta `source` of its lines.
    label: String,
    pub(crate) reader: LineReader,
    pub(crate) chain: ProcessorChain,
    /// The rules for some of its hosts, which come first.
    pub(crate) host_chains: HostChains,
    /// Messages that were read.
    accepted: u64,
    bad_lines: u64,
    /// Times that the sender had to wait for the sinks.
    pub(crate) waits: u64,
    pub(crate) health: Arc<ReceiverHealth>,
    pub(crate) stopper: Option<ShutdownTrigger>,
    /// The receiver, and those before it that still finish their requests.
    pub(crate) running: usize,
}

impl Entrance {
    pub(crate) fn named(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// Its reader and its rules, for another table.
    pub(crate) fn replica(&self) -> Result<Self, ConfigError> {
        let host_chains = self.host_chains.iter().map(|(hosts, chain)| Ok((hosts.clone(), chain.replica()?)));
        Ok(Self {
            reader: LineReader::default().with_source(self.label.clone()),
            chain: self.chain.replica()?,
            host_chains: host_chains.collect::<Result<_, ConfigError>>()?,
            ..Self::named(&self.name)
        })
    }

    /// Counts the messages that a replica has read as its own.
    pub(crate) fn take_count(&mut self, replica: &mut Self) {
        self.accepted += std::mem::take(&mut replica.accepted);
    }

    /// Starts a receiver, in the place of the one that runs.
    pub(crate) fn start(&mut self, mut receiver: Receiver, door: Door, mode: RunMode) -> Result<(), ConfigError> {
        (self.label, receiver.health) = (receiver.label.clone(), self.health.clone());
        self.reader = LineReader::default().with_source(self.label.clone());
        let stop = self.stopper.insert(ShutdownTrigger::default()).subscribe();
        self.running += 1;
        receiver.start(Arc::new(door), stop, mode == RunMode::Once)
    }

    /// Counts a payload's bad lines. The log gets one for each power of ten.
    pub(crate) fn count_refused(&mut self, receipt: &Receipt) {
        let before = self.bad_lines;
        self.bad_lines += receipt.refused;
        if let Some(line) = receipt.bad_lines.last().filter(|_| ccrt_system::is_worth_logging(before, self.bad_lines)) {
            tracing::warn!("receiver {}: {} lines refused so far; {line}", self.name, self.bad_lines);
        }
    }

    /// Takes a batch of one payload through the receiver's rules.
    pub(crate) fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable) {
        self.accepted += batch.len() as u64;
        let host = batch.rows().next().and_then(|row| table.get(row.series).tag("hostname"));
        if let Some((_, chain)) =
            self.host_chains.iter_mut().find(|(hosts, _)| host.is_some_and(|host| hosts.contains(host)))
        {
            chain.process(batch, table);
            self.chain.take_counts(chain);
        }
        self.chain.process(batch, table);
    }

    /// Each chain with its place, in the order that messages take.
    pub(crate) fn chains(&mut self) -> impl Iterator<Item = (String, &mut ProcessorChain)> {
        let place = format!("receiver.{}", self.name);
        let own = (place.clone(), &mut self.chain);
        let of_hosts = self.host_chains.iter_mut().enumerate();
        of_hosts.map(move |(index, (_, chain))| (format!("{place}.{}", index + 1), chain)).chain([own])
    }

    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        for (_, chain) in &mut self.host_chains {
            chain.retire(series);
        }
        self.reader.retire(series);
        self.chain.retire(series);
    }

    pub(crate) fn status(&self) -> PartStatus {
        let refused = self.bad_lines + self.health.refused.load(Relaxed);
        let lost = self.health.lost.load(Relaxed);
        let counts = [
            ("received", self.accepted + refused + lost),
            ("refused", refused),
            ("lost", lost),
            ("skipped", self.health.skipped.load(Relaxed)),
            ("waits", self.waits),
        ];
        PartStatus::new(
            PartKind::Receiver,
            &self.name,
            self.health.failure(),
            counts.into_iter().chain(self.chain.counts()),
        )
    }
}
