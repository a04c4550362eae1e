//! The router, which takes messages through the rules to every sink, and applies back-pressure.
//!
//! Collected messages wait in a batch. Received ones come as payloads: a payload is the messages that a receiver has
//! got in one piece, and its receipt is the router's answer to the sender.

mod admission;
mod flow;
mod lifecycle;
mod pipeline;
mod receipts;
mod receiver_state;
mod saved_backlogs;
mod shared;
mod sink_stage;
mod status;
mod timers;
mod workers;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;
use std::time::Instant;

use ccrt_config::MainConfig;
use ccrt_message::Message;
use ccrt_receivers::{Receipt, Submission};
use ccrt_sinks::{DeliveryCounts, SinkHandle};
use futures_util::future::join_all;

use self::flow::{BatchContext, FlowMarker};
use self::pipeline::RouterPipeline;
use self::receipts::{Durability, PendingReceipts, WaitingSender};
pub(crate) use self::shared::SharedRouter;
use self::shared::{DirectAccess, borrow_router};
use self::sink_stage::SinkStage;
pub(crate) use self::timers::StopPhase;
use self::workers::{EncodedPayload, WorkerPool};
use crate::aggregates::{IntervalAggregates, MessageOrigin};
use crate::event::RouterSender;
use crate::isolation::ModuleThreadOptions;
use crate::run::DeliverySummary;
use crate::schedule::Interval;

/// The hub that takes collected and received messages through the rules, and queues them for every sink.
///
/// One thread at a time uses it, through the [`SharedRouter`]. No method but [`close`](Self::close) waits for a module.
pub(crate) struct Router {
    pipeline: RouterPipeline<SinkHandle>,
    workers: WorkerPool<AdmittedPayload>,
    sender: RouterSender,
    /// The lock around this router, for new receivers.
    shared: Weak<Mutex<Self>>,
    direct: DirectAccess,
    module_threads: ModuleThreadOptions,
    receipts: PendingReceipts,
    /// The threads that drain the sinks which a reload has removed.
    draining_sinks: Vec<JoinHandle<DeliveryCounts>>,
    /// The number of collected messages at which a batch is sent on without waiting for more.
    max_forward: usize,
    /// The totals of the sinks, receivers and chains that have ended.
    summary: DeliverySummary,
    /// The beginning of the interval in progress, in nanoseconds since 1970.
    pub(crate) interval_time: i64,
    /// The folder in which a stop leaves the messages that wait for modules. With `None`, they are lost.
    backlog_folder: Option<PathBuf>,
    /// True once the stop has begun to flush the chains, after which they get no more ticks.
    is_stopping: bool,
}

/// A payload that the router has decided to take, and has given to a worker.
struct AdmittedPayload {
    /// The index of the payload's receiver in the pipeline.
    receiver: usize,
    context: BatchContext,
    sender: WaitingSender,
}

impl Router {
    /// Makes a router without receivers, rules or sinks. [`apply`](Self::apply) adds those.
    ///
    /// A stop leaves its unfinished work in `state_folder`, if that is given.
    fn new(main: &MainConfig, state_folder: Option<PathBuf>, sender: RouterSender, shared: Weak<Mutex<Self>>) -> Self {
        let take_results_directly = Arc::new({
            let shared = shared.clone();
            move || borrow_router(&shared, |_, _| {})
        });
        let mut pipeline = RouterPipeline::new(main.max_series);
        pipeline.aggregates = IntervalAggregates::new(state_folder.as_ref().map(|folder| folder.join("windows.lp")));
        Self {
            pipeline,
            workers: WorkerPool::new(main.threads, sender.clone()),
            module_threads: ModuleThreadOptions {
                threads: main.threads,
                max_series: main.max_series,
                router: sender.clone(),
                take_results_directly,
            },
            sender,
            shared,
            direct: DirectAccess::default(),
            receipts: PendingReceipts::default(),
            draining_sinks: Vec::new(),
            max_forward: 0,
            summary: DeliverySummary::default(),
            interval_time: ccrt_system::now(),
            backlog_folder: state_folder.map(|folder| folder.join("backlog")),
            is_stopping: false,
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
    /// The payloads of one receiver reach the sinks in the order of these calls, whichever threads work on them.
    pub(crate) fn receive(&mut self, name: &str, submission: Submission, interval_time: i64) {
        let Submission { payload, is_durable, answer_by, reply } = submission;
        let Some(receiver) = self.pipeline.receiver_index(name) else { return };
        self.forward();

        // A sender that has stopped waiting will send the payload again, so taking it now would double it.
        let admission = if reply.is_closed() { None } else { self.admit(receiver, is_durable) };
        let Some(full_sinks) = admission else {
            self.pipeline.receivers[receiver].waits += 1;
            return;
        };
        let context = BatchContext { origin: MessageOrigin::Received, interval_time, full_sinks };
        let sender = WaitingSender { is_durable, answer_by, reply };

        if self.workers.prepare_for(&self.pipeline, receiver) {
            self.workers.submit(receiver, payload, context.clone(), AdmittedPayload { receiver, context, sender });
            return;
        }
        self.flush();
        let receipt = self.pipeline.process_payload(receiver, &payload, &context);
        self.answer(receiver, sender, receipt);
    }

    /// Admits a payload of this receiver, and returns the names of the sinks that have no room for it. `None` means
    /// that the sender must wait.
    fn admit(&self, receiver: usize, is_durable: bool) -> Option<Vec<String>> {
        if self.pipeline.receivers[receiver].is_behind() || self.pipeline.chain.is_behind() {
            return None;
        }
        admission::admit(&self.pipeline.sinks, is_durable)
    }

    /// Answers the sender of a payload that has been parsed, as soon as the payload has passed the router's chain.
    fn answer(&mut self, receiver: usize, sender: WaitingSender, receipt: Receipt) {
        self.pipeline.receivers[receiver].count_bad_lines(&receipt);
        if self.pipeline.holds_messages_of(receiver) {
            let number = self.receipts.insert(sender, receipt);
            self.pipeline.mark_payload_end(receiver, number);
        } else {
            sender.answer(receipt, || deliver_or_sync(&mut self.pipeline.sinks));
        }
    }

    /// Sends on what the workers, the modules and the aggregators have finished, without waiting for the rest, and runs the
    /// timers that are due.
    ///
    /// Call this after each event, and at the [`deadline`](Self::deadline).
    pub(crate) fn take_results(&mut self, now: Instant) {
        while let Some((admitted, encoded)) = self.workers.try_next_result() {
            self.queue_encoded(admitted, encoded);
        }
        self.pipeline.take_results();
        if self.next_timer().is_some_and(|time| time <= Instant::now()) {
            self.run_timers();
            self.pipeline.take_results();
        }
        for number in self.pipeline.finished_payloads.drain(..) {
            self.receipts.complete(number, || deliver_or_sync(&mut self.pipeline.sinks));
        }
        self.receipts.answer_overdue(now);
        while let Some((origin, results)) = self.pipeline.aggregates.next_results() {
            self.accept(origin, &results.messages, results.start_time);
        }
        self.remove_finished_peers(now);
    }

    /// Returns when [`take_results`](Self::take_results) is due even without an event, or `None` if it never is.
    fn deadline(&self) -> Option<Instant> {
        self.next_timer().into_iter().chain(self.receipts.next_deadline()).min()
    }

    /// Waits for the workers and sends on the batch, so that messages are left only in the sinks and with modules.
    pub(crate) fn flush(&mut self) {
        while let Some((admitted, encoded)) = self.workers.wait_for_next_result() {
            self.queue_encoded(admitted, encoded);
        }
        self.forward();
    }

    /// Puts a worker's lines into the sinks' queues, and answers the payload's sender.
    fn queue_encoded(&mut self, admitted: AdmittedPayload, encoded: EncodedPayload) {
        let EncodedPayload { receipt, lines_by_sink } = encoded;
        for (sink, lines) in self.pipeline.sinks.iter_mut().zip(&lines_by_sink) {
            sink.output.send_encoded(lines, admitted.context.has_room_in(&sink.name));
        }
        self.workers.recycle(lines_by_sink);
        self.answer(admitted.receiver, admitted.sender, receipt);
    }

    /// Ends `interval` for the aggregators, behind the messages so far. [`take_results`](Self::take_results) sends on
    /// the aggregates.
    pub(crate) fn end_interval(&mut self, interval: Interval) {
        self.forward();
        self.pipeline.route_marker(FlowMarker::IntervalEnd(interval));
    }

    /// Sends on the messages that wait for a fuller batch.
    fn forward(&mut self) {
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

/// Makes every sink deliver or sync the messages that it has been sent so far.
fn deliver_or_sync(sinks: &mut [SinkStage<SinkHandle>]) -> Durability {
    let open_sinks = sinks.iter_mut().filter(|sink| !sink.output.has_reader_left());
    let confirmations: Vec<_> = open_sinks.map(SinkStage::deliver_or_sync).collect();
    Box::pin(async { join_all(confirmations).await.into_iter().all(|is_safe| is_safe) })
}
