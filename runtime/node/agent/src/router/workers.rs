//! Spreads received payloads over worker threads, when the configuration key `threads` is above 1.
//!
//! A payload is the messages that a receiver has got in one piece. Each worker has its own copy of the
//! router's pipeline (its rules and series table), and turns a payload into lines for each sink.
//! The router takes the results in the order in which it submitted the payloads. Only the router
//! fills the sinks' queues and answers the senders.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, Mutex, MutexGuard};

use ccrt_config::ConfigError;
use ccrt_receivers::{Payload, Receipt};
use ccrt_sinks::{EncodedLines, SinkEncoder, SinkHandle};
use ccrt_system::lock;

use super::flow::BatchContext;
use super::pipeline::RouterPipeline;
use crate::event::RouterSender;

/// The number of bytes at the start of a payload in which its sender's host name is looked for.
const SENDER_SEARCH_BYTES: usize = 1024;

/// Senders are hashed into this many groups, which bounds the memory for their assignment to workers.
const SENDER_GROUPS: u64 = 4096;

/// A payload on its way to a worker.
struct WorkerTask {
    /// The index of the payload's receiver in the pipeline.
    receiver: usize,
    payload: Payload,
    batch_context: BatchContext,
    /// The buffers of an earlier result, which the worker fills again.
    spare_buffers: Vec<EncodedLines>,
}

/// A worker's result for one payload: the answer for its sender, and its messages encoded for each sink.
pub(super) struct EncodedPayload {
    pub(super) receipt: Receipt,
    /// The lines for each sink, in the order of the pipeline's sinks.
    pub(super) lines_by_sink: Vec<EncodedLines>,
}

/// The router's handle to one worker. The worker's thread ends when this is dropped.
struct RouterWorker {
    /// The worker locks its pipeline for each payload. The router locks it only to read counters and retire series.
    pipeline: Arc<Mutex<RouterPipeline<SinkEncoder>>>,
    tasks: Sender<WorkerTask>,
    results: Receiver<EncodedPayload>,
}

impl RouterWorker {
    fn start(pipeline: RouterPipeline<SinkEncoder>, router: RouterSender) -> Result<Self, ConfigError> {
        let (task_sender, tasks) = mpsc::channel();
        let (result_sender, results) = mpsc::channel();
        let pipeline = Arc::new(Mutex::new(pipeline));
        let worker = Self { pipeline: pipeline.clone(), tasks: task_sender, results };
        let serve = move || {
            for task in tasks {
                let result = encode_payload(&mut lock(&pipeline), task);
                if result_sender.send(result).is_err() {
                    return;
                }
                router.wake();
            }
        };
        match std::thread::Builder::new().name("lane".into()).spawn(serve) {
            Ok(_) => Ok(worker),
            Err(error) => Err(ConfigError::new(format!("can't start a thread: {error}"))),
        }
    }
}

fn encode_payload(pipeline: &mut RouterPipeline<SinkEncoder>, task: WorkerTask) -> EncodedPayload {
    let receipt = pipeline.process_payload(task.receiver, &task.payload, &task.batch_context);
    let mut lines_by_sink = task.spare_buffers;
    lines_by_sink.resize_with(pipeline.sinks.len(), EncodedLines::default);
    for (sink, lines) in pipeline.sinks.iter_mut().zip(&mut lines_by_sink) {
        sink.output.move_lines_into(lines);
    }
    EncodedPayload { receipt, lines_by_sink }
}

/// A payload that a worker has, and whose result the router hasn't taken yet.
struct PendingPayload<T> {
    /// The index of the worker.
    worker: usize,
    /// The router's own data about the payload, which is handed back with the result.
    context: T,
}

/// The threads that process received payloads for the router. `T` is the data that the router keeps about a payload
/// while a worker has it.
pub(super) struct WorkerPool<T> {
    threads: usize,
    router: RouterSender,
    /// The workers, which start with the first payload that they can take.
    workers: Vec<RouterWorker>,
    /// True once a worker has failed. The router then does all the work, until the pool is stopped.
    has_failed: bool,
    /// The submitted payloads, the oldest first.
    pending: VecDeque<PendingPayload<T>>,
    /// The buffers of earlier results, for reuse.
    spare_buffers: Vec<Vec<EncodedLines>>,
    hasher: RandomState,
    /// The index of the worker for each group of senders. New groups are assigned to the workers in turn.
    worker_of_group: HashMap<u64, usize>,
}

impl<T> WorkerPool<T> {
    /// Makes a pool that starts no thread yet.
    pub(super) fn new(threads: usize, router: RouterSender) -> Self {
        Self {
            threads,
            router,
            workers: Vec::new(),
            has_failed: false,
            pending: VecDeque::new(),
            spare_buffers: Vec::new(),
            hasher: RandomState::new(),
            worker_of_group: HashMap::new(),
        }
    }

    /// Returns the configured number of threads. With 1, the router's own thread does all the work.
    pub(super) fn threads(&self) -> usize {
        self.threads
    }

    /// Returns true if workers can take a payload of this receiver, and starts them if they aren't running.
    pub(super) fn prepare_for(&mut self, pipeline: &RouterPipeline<SinkHandle>, receiver: usize) -> bool {
        if self.threads == 1 || self.has_failed || pipeline.must_see_all_messages_of(receiver) {
            return false;
        }
        if self.workers.is_empty() {
            match self.start_workers(pipeline) {
                Ok(workers) => self.workers = workers,
                Err(error) => self.mark_failed(error),
            }
        }
        !self.has_failed
    }

    fn start_workers(&self, pipeline: &RouterPipeline<SinkHandle>) -> Result<Vec<RouterWorker>, ConfigError> {
        let mut workers = Vec::new();
        for _ in 0..self.threads {
            workers.push(RouterWorker::start(pipeline.replica()?, self.router.clone())?);
        }
        Ok(workers)
    }

    /// Hands a payload to a worker. Call this only after [`prepare_for`](Self::prepare_for) has returned true.
    ///
    /// All payloads of a node go to the same worker, so that only one table has to hold the node's series.
    pub(super) fn submit(&mut self, receiver: usize, payload: Payload, batch_context: BatchContext, context: T) {
        let group = self.hasher.hash_one(sender_of(&payload)) % SENDER_GROUPS;
        let next_in_turn = self.worker_of_group.len() % self.workers.len();
        let worker = *self.worker_of_group.entry(group).or_insert(next_in_turn);
        let spare_buffers = self.spare_buffers.pop().unwrap_or_default();
        // If the worker has ended, the wait for its result notices that.
        let _ = self.workers[worker].tasks.send(WorkerTask { receiver, payload, batch_context, spare_buffers });
        self.pending.push_back(PendingPayload { worker, context });
    }

    /// Returns the result of the oldest payload, or `None` if that isn't ready or there is none.
    pub(super) fn try_next_result(&mut self) -> Option<(T, EncodedPayload)> {
        self.next_result(Receiver::try_recv)
    }

    /// Waits for the result of the oldest payload. `None` means that no payload is pending.
    pub(super) fn wait_for_next_result(&mut self) -> Option<(T, EncodedPayload)> {
        self.next_result(|results| results.recv().map_err(TryRecvError::from))
    }

    fn next_result(
        &mut self,
        receive: impl Fn(&Receiver<EncodedPayload>) -> Result<EncodedPayload, TryRecvError>,
    ) -> Option<(T, EncodedPayload)> {
        loop {
            let worker = &self.workers[self.pending.front()?.worker];
            match receive(&worker.results) {
                Ok(encoded) => return Some((self.pending.pop_front()?.context, encoded)),
                Err(TryRecvError::Empty) => return None,
                Err(TryRecvError::Disconnected) => {
                    // Dropping the payload's context makes its receiver offer the payload again.
                    self.pending.pop_front();
                    self.mark_failed("one has ended");
                }
            }
        }
    }

    /// Keeps the buffers of a result for a later payload.
    pub(super) fn recycle(&mut self, buffers: Vec<EncodedLines>) {
        if self.spare_buffers.len() < self.threads {
            self.spare_buffers.push(buffers);
        }
    }

    /// Locks each worker's pipeline in turn, which waits until that worker has finished its current payload.
    pub(super) fn pipelines(&self) -> impl Iterator<Item = MutexGuard<'_, RouterPipeline<SinkEncoder>>> {
        self.workers.iter().map(|worker| lock(&worker.pipeline))
    }

    /// Ends the workers, and moves their counts to `pipeline`. No payload may be pending.
    pub(super) fn stop(&mut self, pipeline: &mut RouterPipeline<SinkHandle>) {
        for mut replica in self.pipelines() {
            pipeline.take_counts(&mut replica);
            pipeline.add_guest_statistics(&mut replica);
        }
        self.workers.clear();
        self.spare_buffers.clear();
        self.has_failed = false;
    }

    fn mark_failed(&mut self, reason: impl std::fmt::Display) {
        if !self.has_failed {
            self.has_failed = true;
            tracing::error!("routing without the further \"threads\": {reason}");
        }
    }
}

/// Returns text that identifies a payload's sender: the first message's host name, or else its series or name.
fn sender_of(payload: &Payload) -> &[u8] {
    match payload {
        Payload::Lines(text, _) => {
            let start = &text[..text.len().min(SENDER_SEARCH_BYTES)];
            let series = start.split(|&byte| byte == b' ').next().unwrap_or_default();
            series.split(|&byte| byte == b',').find_map(|tag| tag.strip_prefix(b"hostname=")).unwrap_or(series)
        }
        Payload::Messages(messages) => {
            let Some(first) = messages.first() else { return b"" };
            first.series().tag("hostname").unwrap_or(first.series().name()).as_bytes()
        }
    }
}
