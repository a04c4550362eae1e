//! Further threads for received payloads, each with a replica of the router's pipeline.
//!
//! A lane turns a payload into lines for each sink. The router takes those back in the order in
//! which it handed the payloads out, and alone fills the queues and answers the senders.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, Mutex, MutexGuard};

use ccrt_config::ConfigError;
use ccrt_receivers::{Payload, Receipt};
use ccrt_sinks::{EncodedLines, SinkEncoder, SinkHandle};
use ccrt_system::lock;

use super::pipeline::Pipeline;
use crate::inlet::Inlet;

/// How far into a payload its sender's name is looked for.
const HEAD_BYTES: usize = 1024;

/// Senders are told apart by this many hashes.
const GROUPS: u64 = 4096;

struct Job {
    entrance: usize,
    payload: Payload,
    interval_time: i64,
    /// Memory to use again.
    spare: Vec<EncodedLines>,
}

/// What has become of a payload.
pub(super) struct Worked {
    pub(super) receipt: Receipt,
    /// For each sink.
    pub(super) encoded: Vec<EncodedLines>,
}

/// Its thread ends when this is dropped.
struct Lane {
    pipeline: Arc<Mutex<Pipeline<SinkEncoder>>>,
    jobs: Sender<Job>,
    results: Receiver<Worked>,
}

/// `T` is what the router remembers of a payload meanwhile.
pub(super) struct Lanes<T> {
    pub(super) threads: usize,
    inlet: Inlet,
    /// They start with the first payload that they can take.
    running: Vec<Lane>,
    has_failed: bool,
    /// Each with its lane.
    pending: VecDeque<(usize, T)>,
    spares: Vec<Vec<EncodedLines>>,
    hasher: RandomState,
    /// The lane of each group of senders. They are given out in turn.
    lane_of: HashMap<u64, usize>,
}

impl Lane {
    fn start(pipeline: Pipeline<SinkEncoder>, inlet: Inlet) -> Result<Self, ConfigError> {
        let (jobs, queue) = mpsc::channel();
        let (reply, results) = mpsc::channel();
        let lane = Self { pipeline: Arc::new(pipeline.into()), jobs, results };
        let pipeline = lane.pipeline.clone();
        let work = move |Job { entrance, payload, interval_time, spare: mut encoded }| {
            let mut pipeline = lock(&pipeline);
            let receipt = pipeline.take_payload(entrance, &payload, interval_time);
            encoded.resize_with(pipeline.exits.len(), EncodedLines::default);
            for (exit, encoded) in pipeline.exits.iter_mut().zip(&mut encoded) {
                exit.output.swap(encoded);
            }
            Worked { receipt, encoded }
        };
        let serve =
            move || queue.into_iter().map(work).try_for_each(|done| reply.send(done).map(|()| inlet.wake()).ok());
        let started = std::thread::Builder::new().name("lane".into()).spawn(serve);
        started.map(|_| lane).map_err(|error| ConfigError::new(format!("can't start a thread: {error}")))
    }
}

impl<T> Lanes<T> {
    pub(super) fn new(threads: usize, inlet: Inlet) -> Self {
        let (running, has_failed, pending, spares, hasher, lane_of) = Default::default();
        Self { threads, inlet, running, has_failed, pending, spares, hasher, lane_of }
    }

    /// Whether the lanes can take a payload from this entrance. That starts them if need be.
    pub(super) fn can_stand_in_for(&mut self, pipeline: &Pipeline<SinkHandle>, entrance: usize) -> bool {
        if self.threads == 1 || self.has_failed || pipeline.must_see_all_from(entrance) {
            return false;
        }
        if self.running.is_empty() {
            match (0..self.threads).map(|_| Lane::start(pipeline.replica()?, self.inlet.clone())).collect() {
                Ok(lanes) => self.running = lanes,
                Err(problem) => self.give_up(problem),
            }
        }
        !self.has_failed
    }

    /// A node's payloads go to one lane, so that only that has to know its series.
    pub(super) fn hand_out(&mut self, entrance: usize, payload: Payload, interval_time: i64, note: T) {
        let next = self.lane_of.len() % self.running.len();
        let lane = *self.lane_of.entry(self.hasher.hash_one(sender_of(&payload)) % GROUPS).or_insert(next);
        let job = Job { entrance, payload, interval_time, spare: self.spares.pop().unwrap_or_default() };
        // If the lane has ended, the wait for its result notices.
        let _ = self.running[lane].jobs.send(job);
        self.pending.push_back((lane, note));
    }

    /// The oldest payload, if it is ready or the caller `waits`. The note of one whose lane has
    /// ended is dropped, which makes its receiver try again.
    pub(super) fn oldest(&mut self, waits: bool) -> Option<(T, Worked)> {
        loop {
            let results = &self.running[self.pending.front()?.0].results;
            match if waits { results.recv().map_err(TryRecvError::from) } else { results.try_recv() } {
                Ok(worked) => return self.pending.pop_front().map(|(_, note)| (note, worked)),
                Err(TryRecvError::Empty) => return None,
                Err(TryRecvError::Disconnected) => {
                    self.pending.pop_front();
                    self.give_up("one has ended");
                }
            }
        }
    }

    pub(super) fn recycle(&mut self, encoded: Vec<EncodedLines>) {
        if self.spares.len() < self.threads {
            self.spares.push(encoded);
        }
    }

    /// This waits for each lane's payload in hand.
    pub(super) fn pipelines(&self) -> impl Iterator<Item = MutexGuard<'_, Pipeline<SinkEncoder>>> {
        self.running.iter().map(|lane| lock(&lane.pipeline))
    }

    /// Ends the lanes, which must have no payload. `pipeline` gets their counts, and may then change.
    pub(super) fn dismiss(&mut self, pipeline: &mut Pipeline<SinkHandle>) {
        for mut lane in self.pipelines() {
            pipeline.take_counts(&mut lane);
            for ((_, own), (_, replica)) in pipeline.chains().zip(lane.chains()) {
                own.inherit(replica);
            }
        }
        (self.running, self.spares, self.has_failed) = Default::default();
    }

    fn give_up(&mut self, reason: impl std::fmt::Display) {
        if !std::mem::replace(&mut self.has_failed, true) {
            tracing::error!("routing without the further \"threads\": {reason}");
        }
    }
}

/// The host of its first message, or without one that message's series.
fn sender_of(payload: &Payload) -> &[u8] {
    match payload {
        Payload::Lines(text, _) => {
            let head = &text[..text.len().min(HEAD_BYTES)];
            let series = head.split(|&byte| byte == b' ').next().unwrap_or_default();
            series.split(|&byte| byte == b',').find_map(|tag| tag.strip_prefix(b"hostname=")).unwrap_or(series)
        }
        Payload::Messages(messages) => {
            let series = messages.first().map(|message| message.series());
            series.map_or("", |series| series.tag("hostname").unwrap_or(series.name())).as_bytes()
        }
    }
}
