//! Takes messages through the rules to every sink.

mod lanes;
mod parts;
mod pipeline;
mod plan;
mod watching;

use std::thread::JoinHandle;

use ccrt_config::MainConfig;
use ccrt_message::Message;
use ccrt_receivers::{Receipt, Submission};
use ccrt_sinks::{DeliveryCounts, SinkCapacity, SinkHandle};
use tokio::sync::oneshot;

use crate::DeliverySummary;
use crate::aggregates::Aggregates;
use crate::inlet::Inlet;
use lanes::{Lanes, Worked};
pub(crate) use pipeline::Origin;
use pipeline::Pipeline;
pub(crate) use plan::RouterPlan;

pub(crate) struct Router {
    pipeline: Pipeline<SinkHandle>,
    lanes: Lanes<Admission>,
    inlet: Inlet,
    next_aggregates: Option<Aggregates>,
    /// Sinks that a reload has removed, as they drain.
    leaving: Vec<JoinHandle<DeliveryCounts>>,
    max_forward: usize,
    /// Of the parts that have ended.
    summary: DeliverySummary,
}

/// A payload that has found room, and whose sender waits for a receipt.
struct Admission {
    entrance: usize,
    /// For each sink. Where there was room for its first message, there is for all.
    has_room: Vec<bool>,
    is_durable: bool,
    reply: oneshot::Sender<Receipt>,
}

impl Router {
    pub(crate) fn new(main: &MainConfig, inlet: Inlet) -> Self {
        Self {
            pipeline: Pipeline::new(main.max_series),
            lanes: Lanes::new(main.threads, inlet.clone()),
            inlet,
            next_aggregates: None,
            leaving: Vec::new(),
            max_forward: 0,
            summary: DeliverySummary { delivered: 0, lost: 0 },
        }
    }

    /// Takes messages from the interval that began at `interval_time`. They wait for
    /// [`forward`](Self::forward), unless there are `max_forward` by now.
    pub(crate) fn accept(&mut self, origin: Origin, messages: &[Message], interval_time: i64) {
        if self.pipeline.gather(origin, messages, interval_time) >= self.max_forward {
            self.forward();
        }
    }

    /// Takes a receiver's payload whole, or not at all. Payloads reach the sinks in the order of
    /// these calls, whichever threads work on them.
    pub(crate) fn receive(
        &mut self,
        name: &str,
        Submission { payload, is_durable, reply }: Submission,
        interval_time: i64,
    ) {
        let Some(entrance) = self.pipeline.entrances.iter().position(|entrance| *entrance.name == *name) else {
            return;
        };
        self.forward();
        let rooms: Vec<_> = self.pipeline.exits.iter().map(|exit| exit.output.room()).collect();
        // A sender that has given up will send it again.
        if reply.is_closed() || !admits(rooms.iter().flatten(), is_durable) {
            return self.pipeline.entrances[entrance].waits += 1;
        }
        let has_room = rooms.iter().map(|room| room.is_some_and(|room| !room.is_full)).collect();
        let admission = Admission { entrance, has_room, is_durable, reply };
        if self.lanes.can_stand_in_for(&self.pipeline, entrance) {
            return self.lanes.hand_out(entrance, payload, interval_time, admission);
        }
        self.settle();
        self.complete(admission, |pipeline| pipeline.take_payload(entrance, &payload, interval_time));
    }

    /// Completes the payloads that the lanes have ready, or with `waits` all that they have.
    pub(crate) fn take_from_lanes(&mut self, waits: bool) {
        while let Some((admission, Worked { receipt, encoded })) = self.lanes.oldest(waits) {
            self.complete(admission, |pipeline| {
                for (exit, lines) in pipeline.exits.iter_mut().zip(&encoded) {
                    exit.output.send_encoded(lines);
                }
                receipt
            });
            self.lanes.recycle(encoded);
        }
    }

    /// Leaves no message on its way to the sinks.
    pub(crate) fn settle(&mut self) {
        self.take_from_lanes(true);
        self.forward();
    }

    /// Lets `queue` put a payload into the sinks' queues, and answers its sender.
    fn complete(&mut self, admission: Admission, queue: impl FnOnce(&mut Pipeline<SinkHandle>) -> Receipt) {
        let Admission { entrance, has_room, is_durable, reply } = admission;
        let pipeline = &mut self.pipeline;
        for (exit, has_room) in pipeline.exits.iter_mut().zip(has_room) {
            exit.output.ignore_cap(has_room);
        }
        let mut receipt = queue(pipeline);
        for exit in &mut pipeline.exits {
            exit.output.ignore_cap(false);
        }
        pipeline.entrances[entrance].count_refused(&receipt);
        if is_durable {
            let open = pipeline.exits.iter().filter(|exit| !exit.output.is_closed());
            let promises: Vec<_> = open.map(|exit| exit.output.make_safe()).collect();
            receipt.safe =
                Some(Box::pin(async { futures_util::future::join_all(promises).await.into_iter().all(|safe| safe) }));
        }
        let _ = reply.send(receipt);
    }

    /// Sends the aggregates of the interval from `start` to `end` through the rules.
    pub(crate) fn end_interval(&mut self, start: i64, end: i64) {
        self.forward();
        let results = self.pipeline.aggregates.finish(start, end);
        if let Some(next) = self.next_aggregates.take() {
            self.pipeline.aggregates = next;
        }
        self.pipeline.aggregates.begin();
        self.accept(Origin::Aggregated, &results, start);
    }

    /// Sends on what waits for a fuller batch.
    pub(crate) fn forward(&mut self) {
        self.pipeline.forward();
    }

    /// Forgets the series that haven't come since the previous call.
    pub(crate) fn retire_idle(&mut self) {
        self.settle();
        self.pipeline.retire_idle();
        for mut lane in self.lanes.pipelines() {
            lane.retire_idle();
        }
    }
}

/// A sender waits for a sink that is only slow, but not for a dead one while another has room. A
/// durable one waits for every sink.
fn admits<'a>(mut rooms: impl Iterator<Item = &'a SinkCapacity> + Clone, is_durable: bool) -> bool {
    if is_durable {
        return rooms.all(|room| !room.is_full && room.can_make_safe);
    }
    rooms.clone().any(|room| !room.is_full) && rooms.all(|room| !(room.is_full && room.is_working))
}
