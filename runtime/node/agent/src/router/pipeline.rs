//! The way of a batch through the rules, and all that belongs to one series table.

use ccrt_config::ConfigError;
use ccrt_message::{Batch, Message, SeriesId, SeriesTable};
use ccrt_receivers::{Payload, Receipt};
use ccrt_sinks::{SinkEncoder, SinkHandle};

use crate::aggregates::Aggregates;
use crate::entrance::Entrance;
use crate::hostname::HostnameTag;
use crate::{LineProtocolFilter, PartStatus, ProcessorChain};

/// Received messages go through in pieces of this many.
const PIECE_MESSAGES: usize = 1024;

/// How many bad lines a sender is told about.
const NAMED_BAD_LINES: usize = 10;

/// Where messages come from, which decides the aggregators that see them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Collected,
    Received,
    Aggregated,
}

/// Takes the batches for one sink.
pub(super) trait Output {
    fn send(&mut self, batch: &Batch, table: &SeriesTable);
    fn retire(&mut self, series: &[SeriesId]);
}

impl Output for SinkHandle {
    fn send(&mut self, batch: &Batch, table: &SeriesTable) {
        self.send(batch, table);
    }

    fn retire(&mut self, series: &[SeriesId]) {
        self.retire(series);
    }
}

impl Output for SinkEncoder {
    fn send(&mut self, batch: &Batch, table: &SeriesTable) {
        self.write(batch, table);
    }

    fn retire(&mut self, series: &[SeriesId]) {
        self.retire(series);
    }
}

/// A sink and its rules.
pub(super) struct Exit<O> {
    pub(super) name: String,
    pub(super) chain: ProcessorChain,
    pub(super) output: O,
}

pub(super) struct Pipeline<O> {
    max_series: Option<usize>,
    pub(super) table: SeriesTable,
    batch: Batch,
    /// Of the messages in `batch`.
    origin: Origin,
    /// For a sink whose rules must not change what the others get.
    copy: Batch,
    pub(super) entrances: Vec<Entrance>,
    pub(super) hostname: HostnameTag,
    pub(super) chain: ProcessorChain,
    pub(super) aggregates: Aggregates,
    pub(super) exits: Vec<Exit<O>>,
    pub(super) interval_timestamp: bool,
    has_overflowed: bool,
    /// Messages by their origin.
    pub(super) entered: [u64; 3],
}

impl Pipeline<SinkHandle> {
    /// Whether something on the way from this entrance has to see every message.
    pub(super) fn must_see_all_from(&self, entrance: usize) -> bool {
        let Entrance { chain, host_chains, .. } = &self.entrances[entrance];
        let chains = [chain, &self.chain].into_iter().chain(host_chains.iter().map(|(_, chain)| chain));
        self.aggregates.includes_received()
            || chains.chain(self.exits.iter().map(|exit| &exit.chain)).any(ProcessorChain::must_see_all)
    }

    /// A pipeline with the same built-in rules, which writes lines for the sinks and queues none.
    pub(super) fn replica(&self) -> Result<Pipeline<SinkEncoder>, ConfigError> {
        let exit = |exit: &Exit<SinkHandle>| {
            Ok(Exit { name: exit.name.clone(), chain: exit.chain.replica()?, output: exit.output.encoder() })
        };
        Ok(Pipeline {
            entrances: self.entrances.iter().map(Entrance::replica).collect::<Result<_, _>>()?,
            hostname: self.hostname.replica(),
            chain: self.chain.replica()?,
            exits: self.exits.iter().map(exit).collect::<Result<_, ConfigError>>()?,
            interval_timestamp: self.interval_timestamp,
            ..Pipeline::new(self.max_series)
        })
    }

    /// Counts the messages that a replica has had as its own.
    pub(super) fn take_counts(&mut self, replica: &mut Pipeline<SinkEncoder>) {
        self.entered[Origin::Received as usize] += std::mem::take(&mut replica.entered[Origin::Received as usize]);
        for (own, other) in self.entrances.iter_mut().zip(&mut replica.entrances) {
            own.take_count(other);
        }
        for ((_, own), (_, other)) in self.chains().zip(replica.chains()) {
            own.take_counts(other);
        }
    }
}

impl<O: Output> Pipeline<O> {
    pub(super) fn new(max_series: Option<usize>) -> Self {
        Self {
            max_series,
            table: max_series.map_or_else(SeriesTable::default, SeriesTable::new),
            batch: Batch::default(),
            origin: Origin::Collected,
            copy: Batch::default(),
            entrances: Vec::new(),
            hostname: HostnameTag::default(),
            chain: ProcessorChain::default(),
            aggregates: Aggregates::default(),
            exits: Vec::new(),
            interval_timestamp: false,
            has_overflowed: false,
            entered: [0; 3],
        }
    }

    /// Each chain with its place, in the order that messages take.
    pub(super) fn chains(&mut self) -> impl Iterator<Item = (String, &mut ProcessorChain)> {
        let receivers = self.entrances.iter_mut().flat_map(Entrance::chains);
        let sinks = self.exits.iter_mut().map(|exit| (format!("sink.{}", exit.name), &mut exit.chain));
        receivers.chain([("router".into(), &mut self.chain)]).chain(sinks)
    }

    /// The status of the guests in its chains.
    pub(super) fn guests(&mut self) -> Vec<PartStatus> {
        self.chains().flat_map(|(place, chain)| chain.status(&place)).collect()
    }

    /// Adds messages to the batch that [`forward`](Self::forward) sends on, and returns its length.
    pub(super) fn gather(&mut self, origin: Origin, messages: &[Message], interval_time: i64) -> usize {
        if origin != self.origin {
            self.forward();
            self.origin = origin;
        }
        for message in messages {
            let mut row = self.batch.row_for(message, &mut self.table);
            if self.interval_timestamp {
                row.time = interval_time;
            }
            self.batch.push(row);
        }
        self.batch.len()
    }

    /// Takes what came in at one of the entrances all the way.
    pub(super) fn take_payload(&mut self, index: usize, payload: &Payload, interval_time: i64) -> Receipt {
        let mut receipt = Receipt::default();
        match payload {
            Payload::Lines(text, precision) => {
                let now = ccrt_system::now();
                let mut pieces = text.chunks(LineProtocolFilter::PIECE_BYTES).peekable();
                self.entrances[index].reader.set_precision(*precision);
                while let Some(piece) = pieces.next() {
                    let Self { entrances, table, batch, .. } = self;
                    let bad_lines = match pieces.peek() {
                        Some(_) => entrances[index].reader.feed(piece, now, table, batch),
                        None => entrances[index].reader.read_all(piece, now, table, batch),
                    };
                    receipt.refused += bad_lines.len() as u64;
                    receipt.bad_lines.extend(bad_lines.into_iter().take(NAMED_BAD_LINES - receipt.bad_lines.len()));
                    self.enter(index, interval_time);
                }
            }
            Payload::Messages(messages) => {
                for piece in messages.chunks(PIECE_MESSAGES) {
                    for message in piece.iter() {
                        self.batch.push_message(message, &mut self.table);
                    }
                    self.enter(index, interval_time);
                }
            }
        }
        receipt
    }

    /// Takes the batch through a receiver's rules, and on.
    fn enter(&mut self, index: usize, interval_time: i64) {
        self.entrances[index].process(&mut self.batch, &mut self.table);
        if self.interval_timestamp {
            self.batch.set_times(interval_time);
        }
        self.origin = Origin::Received;
        if self.batch.is_empty() { self.end_batch() } else { self.forward() }
    }

    pub(super) fn forward(&mut self) {
        let Self { table, batch, copy, .. } = self;
        if batch.is_empty() {
            return;
        }
        self.entered[self.origin as usize] += batch.len() as u64;
        self.hostname.apply(batch, table);
        let dropped = self.chain.process(batch, table);
        self.aggregates.observe(self.origin, batch, dropped, table);
        for Exit { chain, output, .. } in &mut self.exits {
            if chain.is_idle() {
                output.send(batch, table);
            } else {
                copy.copy_from(batch);
                chain.process(copy, table);
                output.send(copy, table);
            }
        }
        self.end_batch();
    }

    fn end_batch(&mut self) {
        self.batch.clear();
        let retired = self.table.trim();
        if !retired.is_empty() && !std::mem::replace(&mut self.has_overflowed, true) {
            tracing::warn!("there are more series than \"max_series\", which costs time but no message");
        }
        self.retire(&retired);
    }

    /// Forgets the series that haven't come since the previous call.
    pub(super) fn retire_idle(&mut self) {
        self.forward();
        let retired = self.table.retire_idle();
        self.retire(&retired);
    }

    fn retire(&mut self, series: &[SeriesId]) {
        if series.is_empty() {
            return;
        }
        for entrance in &mut self.entrances {
            entrance.retire(series);
        }
        self.hostname.retire(series);
        self.aggregates.retire(series);
        self.chain.retire(series);
        for Exit { chain, output, .. } in &mut self.exits {
            chain.retire(series);
            output.retire(series);
        }
    }
}
