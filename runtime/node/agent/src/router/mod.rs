//! The router, which takes messages through the rules to every sink, and applies back-pressure.
//!
//! Collected messages wait in a batch. Received ones come as payloads: a payload is the messages that a receiver has
//! got in one piece, and its receipt is the router's answer to the sender.

mod lifecycle;
mod pipeline;
mod receiver_state;
mod status;
mod workers;

use std::thread::JoinHandle;

use ccrt_config::MainConfig;
use ccrt_message::Message;
use ccrt_receivers::{Receipt, Submission};
use ccrt_sinks::{DeliveryCounts, SinkCapacity, SinkHandle};
use futures_util::future::join_all;
use tokio::sync::oneshot;

use self::pipeline::RouterPipeline;
use self::workers::{EncodedPayload, WorkerPool};
use crate::aggregates::{IntervalAggregates, MessageOrigin};
use crate::event::RouterSender;
use crate::run::DeliverySummary;
use crate::schedule::Interval;

/// The hub that takes collected and received messages through the rules, and queues them for every sink.
///
/// Only the router's thread uses it.
pub(crate) struct Router {
    pipeline: RouterPipeline<SinkHandle>,
    workers: WorkerPool<AdmittedPayload>,
    sender: RouterSender,
    /// The aggregators of a reload, which take over when the interval in progress ends.
    next_aggregates: Option<IntervalAggregates>,
    /// The threads that drain the sinks which a reload has removed.
    draining_sinks: Vec<JoinHandle<DeliveryCounts>>,
    /// The number of collected messages at which a batch is sent on without waiting for more.
    max_forward: usize,
    /// The totals of the sinks, receivers and chains that have ended.
    summary: DeliverySummary,
}

/// A payload that the router has decided to take, and whose sender waits for a receipt.
struct AdmittedPayload {
    /// The index of the payload's receiver in the pipeline.
    receiver: usize,
    /// True for each sink that had room at the admission. Such a sink takes the whole payload, even beyond its queue's
    /// capacity.
    sink_had_room: Vec<bool>,
    /// True if the receipt must say when every sink has delivered the payload or synced it to disk.
    is_durable: bool,
    /// The channel for the receipt. Dropping it makes the receiver offer the payload again.
    reply: oneshot::Sender<Receipt>,
}

impl Router {
    /// Makes a router without receivers, rules or sinks. [`apply`](Self::apply) adds those.
    pub(crate) fn new(main: &MainConfig, sender: RouterSender) -> Self {
        Self {
            pipeline: RouterPipeline::new(main.max_series),
            workers: WorkerPool::new(main.threads, sender.clone()),
            sender,
            next_aggregates: None,
            draining_sinks: Vec::new(),
            max_forward: 0,
            summary: DeliverySummary::default(),
        }
    }

    /// Takes messages of the interval that began at `interval_time`, in nanoseconds since 1970.
    ///
    /// The messages wait for [`forward`](Self::forward), unless they make the batch `max_forward` long.
    pub(crate) fn accept(&mut self, origin: MessageOrigin, messages: &[Message], interval_time: i64) {
        if self.pipeline.add_to_batch(origin, messages, interval_time) >= self.max_forward {
            self.forward();
        }
    }

    /// Takes a payload of the receiver `name` whole, or drops the submission so that the receiver offers it again.
    ///
    /// Payloads reach the sinks in the order of these calls, whichever threads work on them.
    pub(crate) fn receive(&mut self, name: &str, submission: Submission, interval_time: i64) {
        let Submission { payload, is_durable, reply } = submission;
        let Some(receiver) = self.pipeline.receiver_index(name) else { return };
        self.forward();

        // The capacity of a sink that has closed is `None`, and doesn't affect the admission.
        let capacities: Vec<_> = self.pipeline.sinks.iter().map(|sink| sink.output.capacity()).collect();
        // A sender that has stopped waiting will send the payload again, so taking it now would double it.
        if reply.is_closed() || !can_admit(capacities.iter().flatten(), is_durable) {
            self.pipeline.receivers[receiver].waits += 1;
            return;
        }
        let sink_had_room =
            capacities.iter().map(|capacity| capacity.is_some_and(|capacity| !capacity.is_full)).collect();
        let admitted = AdmittedPayload { receiver, sink_had_room, is_durable, reply };

        if self.workers.prepare_for(&self.pipeline, receiver) {
            self.workers.submit(receiver, payload, interval_time, admitted);
            return;
        }
        self.flush();
        self.complete(admitted, |pipeline| pipeline.process_payload(receiver, &payload, interval_time));
    }

    /// Queues and acknowledges the payloads that the workers have finished, without waiting for others.
    pub(crate) fn complete_finished_payloads(&mut self) {
        while let Some((admitted, encoded)) = self.workers.try_next_result() {
            self.complete_encoded(admitted, encoded);
        }
    }

    /// Waits for the workers and sends on the batch, so that no message is left on its way to the sinks.
    pub(crate) fn flush(&mut self) {
        while let Some((admitted, encoded)) = self.workers.wait_for_next_result() {
            self.complete_encoded(admitted, encoded);
        }
        self.forward();
    }

    fn complete_encoded(&mut self, admitted: AdmittedPayload, encoded: EncodedPayload) {
        let EncodedPayload { receipt, lines_by_sink } = encoded;
        self.complete(admitted, |pipeline| {
            for (sink, lines) in pipeline.sinks.iter_mut().zip(&lines_by_sink) {
                sink.output.send_encoded(lines);
            }
            receipt
        });
        self.workers.recycle(lines_by_sink);
    }

    /// Lets `enqueue` put a payload into the sinks' queues, and then answers the payload's sender.
    fn complete(
        &mut self,
        admitted: AdmittedPayload,
        enqueue: impl FnOnce(&mut RouterPipeline<SinkHandle>) -> Receipt,
    ) {
        for (sink, had_room) in self.pipeline.sinks.iter_mut().zip(admitted.sink_had_room) {
            sink.output.set_may_exceed_capacity(had_room);
        }
        let mut receipt = enqueue(&mut self.pipeline);
        for sink in &mut self.pipeline.sinks {
            sink.output.set_may_exceed_capacity(false);
        }
        self.pipeline.receivers[admitted.receiver].count_bad_lines(&receipt);

        if admitted.is_durable {
            let open_sinks = self.pipeline.sinks.iter().filter(|sink| !sink.output.has_reader_left());
            let confirmations: Vec<_> = open_sinks.map(|sink| sink.output.deliver_or_sync()).collect();
            receipt.durability =
                Some(Box::pin(async { join_all(confirmations).await.into_iter().all(|is_safe| is_safe) }));
        }
        // A sender that has gone needs no receipt.
        let _ = admitted.reply.send(receipt);
    }

    /// Sends the aggregates of `interval` through the rules, and begins the next interval.
    pub(crate) fn end_interval(&mut self, interval: Interval) {
        self.forward();
        let results = self.pipeline.aggregates.finish_interval(interval.start_time, interval.end_time);
        if let Some(next) = self.next_aggregates.take() {
            self.pipeline.aggregates = next;
        }
        self.pipeline.aggregates.begin_interval();
        self.accept(MessageOrigin::Aggregated, &results, interval.start_time);
    }

    /// Sends on the messages that wait for a fuller batch.
    pub(crate) fn forward(&mut self) {
        self.pipeline.forward();
    }

    /// Forgets the series that have had no message since the previous call.
    pub(crate) fn retire_idle(&mut self) {
        self.flush();
        self.pipeline.retire_idle();
        for mut replica in self.workers.pipelines() {
            replica.retire_idle();
        }
    }
}

/// Returns true if sinks with these capacities can take a payload now.
///
/// A sender waits for a sink that is only slow, but not for a failing one while another has room. A sender that asks
/// for durability waits for every sink.
fn can_admit<'a>(mut capacities: impl Iterator<Item = &'a SinkCapacity> + Clone, is_durable: bool) -> bool {
    if is_durable {
        return capacities.all(|capacity| !capacity.is_full && capacity.can_deliver_or_spool);
    }
    let is_any_slow = capacities.clone().any(|capacity| capacity.is_full && capacity.is_working);
    !is_any_slow && capacities.any(|capacity| !capacity.is_full)
}
