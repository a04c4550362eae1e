//! The thread that sends: it retries an outage, and splits what the peer refuses.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ccrt_message::line_protocol::WriteOptions;

use super::backlog::{Backlog, Stage};
use super::chunk::Chunk;
use crate::transport::{Failure, Parcel, RefusedMessages, Transport};

/// The most that a peer can ask for with `Retry-After`.
const LONGEST_REQUESTED_PAUSE: Duration = Duration::from_secs(600);

/// The longest pause between attempts once the agent stops.
const DRAINING_PAUSE: Duration = Duration::from_millis(500);

/// An empty request that meets an outage decides nothing, unless it does so more often than this in a row.
const MAX_DOUBTS: u32 = 5;

pub(super) struct Courier {
    pub(super) backlog: Arc<Backlog>,
    pub(super) transport: Box<dyn Transport>,
    pub(super) lines: WriteOptions,
    /// The attempts that have failed in a row.
    pub(super) failures: u32,
    pub(super) refused: u64,
}

impl Courier {
    pub(super) fn run(mut self) {
        if let Err(reason) = self.transport.start() {
            tracing::error!("sink {}: {reason}", self.backlog.name);
        }
        while let Some(chunks) = self.backlog.oldest() {
            let Some(refused) = self.deliver(self.pack(&chunks)) else { return };
            self.backlog.done(&chunks, refused);
        }
    }

    fn pack(&self, chunks: &[Chunk]) -> Parcel {
        let lines: Vec<_> = chunks.iter().map(|chunk| chunk.lines_for(&self.lines)).collect();
        let lines = if let [only] = &lines[..] { only.clone() } else { lines.concat().into() };
        Parcel { id: format!("{:032x}", chunks.first().map_or(0, |chunk| chunk.id)), lines }
    }

    /// Returns how many messages were refused, or nothing if the sink has ended first.
    fn deliver(&mut self, whole: Parcel) -> Option<u64> {
        let mut pending = vec![whole];
        let mut refused = 0;
        let mut blames_the_data = false;
        let mut doubts = 0;
        while let Some(parcel) = pending.pop() {
            let mut result = self.attempt(&parcel);
            if let Err(Failure::Malformed(_)) = &result
                && !blames_the_data
            {
                // A wrong URL can look like bad data, and splitting would then discard all of it.
                let probe = self.attempt(&Parcel::default());
                doubts = if matches!(probe, Err(Failure::Outage(..))) { doubts + 1 } else { 0 };
                match probe {
                    Err(Failure::Malformed(reason)) if !is_about_emptiness(&reason) => {
                        result = Err(Failure::outage(reason))
                    }
                    Err(outage @ Failure::Outage(..)) if doubts <= MAX_DOUBTS => result = Err(outage),
                    _ => blames_the_data = true,
                }
            }
            match result {
                Ok(left_out) => refused += self.note_answer(left_out),
                Err(Failure::Malformed(reason) | Failure::TooLarge(reason)) => match halve(&parcel) {
                    Some([first, second]) => pending.extend([second, first]),
                    None => refused += self.note_answer(RefusedMessages { count: 1, reason }),
                },
                Err(Failure::Outage(reason, requested)) => {
                    self.sit_out(reason, requested)?;
                    pending.push(parcel);
                    blames_the_data = false;
                }
                Err(Failure::ReaderLeft) => {
                    tracing::info!("sink {}: its reader has left", self.backlog.name);
                    self.backlog.state().reader_left = true;
                    return None;
                }
            }
            if !pending.is_empty() && self.backlog.state().stage == Stage::Closed {
                return None;
            }
        }
        Some(refused)
    }

    fn attempt(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        let began = Instant::now();
        self.backlog.change(|state| state.sending_since = Some(began));
        let result = self.transport.send(parcel);
        let mut state = self.backlog.state();
        state.sending_since = None;
        state.queue.accounts.sending_time += began.elapsed().as_nanos() as u64;
        result
    }

    /// The peer works. Returns the count of the refusals, which are logged at each power of ten.
    fn note_answer(&mut self, RefusedMessages { count, reason }: RefusedMessages) -> u64 {
        if std::mem::take(&mut self.failures) > 0 {
            tracing::info!("sink {}: works again", self.backlog.name);
            self.backlog.change(|state| state.failure = None);
        }
        let before = self.refused;
        self.refused += count;
        if ccrt_system::is_worth_logging(before, self.refused) {
            tracing::error!("sink {}: {} messages refused so far; {reason}", self.backlog.name, self.refused);
        }
        count
    }

    /// Waits until the next attempt is due, if there is to be one.
    fn sit_out(&mut self, reason: String, requested: Option<Duration>) -> Option<()> {
        let (earlier, stage) = self.backlog.change(|state| {
            state.queue.accounts.retries += 1;
            (state.failure.replace(reason.clone()), state.stage)
        });
        self.failures = self.failures.saturating_add(1);
        // Some peers word each refusal anew.
        if earlier.as_ref() != Some(&reason) && (self.failures <= 4 || self.failures.is_power_of_two()) {
            tracing::warn!("sink {}: can't deliver, and will keep trying: {reason}", self.backlog.name);
        }
        let own = self.backlog.policy.pause(self.failures);
        let own = if stage == Stage::Running { own } else { own.min(DRAINING_PAUSE) };
        let requested = requested.unwrap_or_default().min(LONGEST_REQUESTED_PAUSE);
        let pause = own.max(requested.mul_f64(1.0 + fastrand::f64() / 4.0));
        self.backlog.pause(Instant::now() + pause).then_some(())
    }
}

/// Some peers, such as InfluxDB 2.0 and 3, refuse a request for having no lines.
fn is_about_emptiness(reason: &str) -> bool {
    ["empty", "requires points", "no points", "no data"].iter().any(|words| reason.to_lowercase().contains(words))
}

/// Cuts at a line's end near the middle, unless there is only one line.
fn halve(parcel: &Parcel) -> Option<[Parcel; 2]> {
    let inner = parcel.lines.strip_suffix(b"\n")?;
    let middle = parcel.lines.len() / 2;
    let (before, after) = inner.split_at_checked(middle)?;
    let cut = 1 + memchr::memchr(b'\n', after).map(|at| middle + at).or_else(|| memchr::memrchr(b'\n', before))?;
    let part = |suffix, lines| Parcel { id: format!("{}{suffix}", parcel.id), lines };
    Some([part("-0", parcel.lines.slice(..cut)), part("-1", parcel.lines.slice(cut..))])
}
