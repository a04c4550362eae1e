//! Takes messages through the rules to every sink.

mod parts;
mod plan;

use std::thread::JoinHandle;

use ccrt_message::{Batch, Message, SeriesId, SeriesTable};
use ccrt_receivers::{Payload, Receipt, Submission};
use ccrt_sinks::{Delivery, Outlet, Room};

use crate::aggregates::Aggregates;
use crate::entrance::Entrance;
use crate::hostname::HostnameTag;
use crate::{Chain, Filter};
pub(crate) use plan::RouterPlan;

/// Received messages go through in pieces of this many.
const PIECE_MESSAGES: usize = 1024;

/// Where messages come from, which decides the aggregators that see them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Origin {
    #[default]
    Collected,
    Received,
    Aggregated,
}

/// A sink and its rules.
struct Exit {
    name: String,
    chain: Chain,
    outlet: Outlet,
}

#[derive(Default)]
pub(crate) struct Router {
    /// Of the messages in `batch`.
    origin: Origin,
    table: SeriesTable,
    batch: Batch,
    /// For a sink whose rules must not change what the others get.
    copy: Batch,
    entrances: Vec<Entrance>,
    hostname: HostnameTag,
    chain: Chain,
    aggregates: Aggregates,
    next_aggregates: Option<Aggregates>,
    exits: Vec<Exit>,
    /// Sinks that a reload has removed, as they drain.
    leaving: Vec<JoinHandle<Delivery>>,
    interval_timestamp: bool,
    max_forward: usize,
    has_overflowed: bool,
    /// Messages by their origin.
    entered: [u64; 3],
    /// By receivers that have ended.
    lost: u64,
}

impl Router {
    pub(crate) fn new(max_series: usize) -> Self {
        Self { table: SeriesTable::new(max_series), ..Self::default() }
    }

    /// Takes messages from the interval that began at `interval_time`. They wait for
    /// [`forward`](Self::forward), unless there are `max_forward` by now.
    pub(crate) fn accept(&mut self, origin: Origin, messages: &[Message], interval_time: i64) {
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
        if self.batch.len() >= self.max_forward {
            self.forward();
        }
    }

    /// Takes a receiver's payload whole, or not at all.
    pub(crate) fn receive(
        &mut self,
        name: &str,
        Submission { payload, is_durable, reply }: Submission,
        interval_time: i64,
    ) {
        let Some(index) = self.entrances.iter().position(|entrance| *entrance.name == *name) else { return };
        self.forward();
        let rooms: Vec<_> = self.exits.iter().map(|exit| exit.outlet.room()).collect();
        // A sender that has given up will send it again.
        if reply.is_closed() || !admits(rooms.iter().flatten(), is_durable) {
            return self.entrances[index].waits += 1;
        }
        let has_room = rooms.iter().map(|room| room.is_some_and(|room| !room.is_full));
        self.exits.iter_mut().zip(has_room).for_each(|(exit, has_room)| exit.outlet.ignore_cap(has_room));
        let mut receipt = self.take_payload(index, &payload, interval_time);
        self.exits.iter_mut().for_each(|exit| exit.outlet.ignore_cap(false));
        if is_durable {
            let open = self.exits.iter().filter(|exit| !exit.outlet.is_closed());
            let promises: Vec<_> = open.map(|exit| exit.outlet.make_safe()).collect();
            receipt.safe =
                Some(Box::pin(async { futures_util::future::join_all(promises).await.into_iter().all(|safe| safe) }));
        }
        let _ = reply.send(receipt);
    }

    fn take_payload(&mut self, index: usize, payload: &Payload, interval_time: i64) -> Receipt {
        let mut receipt = Receipt::default();
        match payload {
            Payload::Lines(text, precision) => {
                let (now, mut pieces) = (ccrt_system::now(), text.chunks(Filter::PIECE_BYTES).peekable());
                self.entrances[index].reader.set_precision(*precision);
                while let Some(piece) = pieces.next() {
                    let Self { entrances, table, batch, .. } = self;
                    let bad_lines = match pieces.peek() {
                        Some(_) => entrances[index].reader.feed(piece, now, table, batch),
                        None => entrances[index].reader.read_all(piece, now, table, batch),
                    };
                    entrances[index].refuse(bad_lines, &mut receipt);
                    self.enter(index, interval_time);
                }
            }
            Payload::Messages(messages) => {
                for piece in messages.chunks(PIECE_MESSAGES) {
                    piece.iter().for_each(|message| self.batch.push_message(message, &mut self.table));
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

    /// Sends the aggregates of the interval from `start` to `end` through the rules.
    pub(crate) fn end_interval(&mut self, start: i64, end: i64) {
        self.forward();
        let results = self.aggregates.finish(start, end);
        if let Some(next) = self.next_aggregates.take() {
            self.aggregates = next;
        }
        self.aggregates.begin();
        self.accept(Origin::Aggregated, &results, start);
    }

    pub(crate) fn forward(&mut self) {
        let Self { table, batch, copy, .. } = self;
        if batch.is_empty() {
            return;
        }
        self.entered[self.origin as usize] += batch.len() as u64;
        self.hostname.apply(batch, table);
        let dropped = self.chain.process(batch, table);
        self.aggregates.observe(self.origin, batch, dropped, table);
        for Exit { chain, outlet, .. } in &mut self.exits {
            if chain.is_idle() {
                outlet.send(batch, table);
            } else {
                copy.copy_from(batch);
                chain.process(copy, table);
                outlet.send(copy, table);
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
    pub(crate) fn retire_idle(&mut self) {
        self.forward();
        let retired = self.table.retire_idle();
        self.retire(&retired);
    }

    fn retire(&mut self, series: &[SeriesId]) {
        if series.is_empty() {
            return;
        }
        self.entrances.iter_mut().for_each(|entrance| entrance.retire(series));
        self.hostname.retire(series);
        self.aggregates.retire(series);
        self.chain.retire(series);
        for Exit { chain, outlet, .. } in &mut self.exits {
            chain.retire(series);
            outlet.retire(series);
        }
    }
}

/// A sender waits for a sink that is only slow, but not for a dead one while another has room. A
/// durable one waits for every sink.
fn admits<'a>(mut rooms: impl Iterator<Item = &'a Room> + Clone, is_durable: bool) -> bool {
    if is_durable {
        return rooms.all(|room| !room.is_full && room.can_make_safe);
    }
    rooms.clone().any(|room| !room.is_full) && rooms.all(|room| !(room.is_full && room.is_working))
}
