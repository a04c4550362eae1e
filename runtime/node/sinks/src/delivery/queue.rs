//! The chunks in memory, and a sink's accounts.

use std::collections::VecDeque;
use std::time::Instant;

use bytes::Bytes;

use super::Policy;
use super::chunk::{Chunk, Form};

/// What became of the messages that a sink was given. At any time,
/// `received + recovered = delivered + refused + lost + queued + spooled`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeliveryCounts {
    /// From the router, after the sink's rules.
    pub received: u64,
    /// Found in the spool, from an earlier run.
    pub recovered: u64,
    /// Taken by the peer.
    pub delivered: u64,
    /// The peer objects to them, or its format can't carry them.
    pub refused: u64,
    /// To a cap, to damage in the spool, or to a stop without one.
    pub lost: u64,
    /// Waiting in memory.
    pub queued: u64,
    /// Waiting on disk.
    pub spooled: u64,
    /// The size of those in memory.
    pub queue_bytes: u64,
    /// The size of the spool's files.
    pub spool_bytes: u64,
    /// Attempts that had to be repeated.
    pub retries: u64,
    /// Spent on attempts, in nanoseconds.
    pub sending_time: u64,
}

impl DeliveryCounts {
    pub(super) fn plus(self, other: &Self) -> Self {
        Self {
            received: self.received + other.received,
            recovered: self.recovered + other.recovered,
            delivered: self.delivered + other.delivered,
            refused: self.refused + other.refused,
            lost: self.lost + other.lost,
            queued: self.queued + other.queued,
            spooled: self.spooled + other.spooled,
            queue_bytes: self.queue_bytes + other.queue_bytes,
            spool_bytes: self.spool_bytes + other.spool_bytes,
            retries: self.retries + other.retries,
            sending_time: self.sending_time + other.sending_time,
        }
    }
}

/// Lines gather in an open chunk, until that is full or someone seals it.
pub(super) struct Queue {
    /// Each with the value of `entered` at its end.
    pub(super) sealed: VecDeque<(Chunk, u64)>,
    open: Vec<u8>,
    open_messages: usize,
    /// The lines of the chunk that left last. Fresh memory would cost a fault for each page.
    spare: Bytes,
    pub(super) open_since: Option<Instant>,
    /// How many messages have ever entered.
    pub(super) entered: u64,
    pub(super) accounts: DeliveryCounts,
    form: Form,
    next_id: u128,
}

impl Queue {
    pub(super) fn new(form: Form, first_id: u128) -> Self {
        Self {
            sealed: VecDeque::new(),
            open: Vec::new(),
            open_messages: 0,
            spare: Bytes::new(),
            open_since: None,
            entered: 0,
            accounts: DeliveryCounts::default(),
            form,
            next_id: first_id,
        }
    }

    /// Appends whole lines, `messages` in all.
    pub(super) fn push(&mut self, mut lines: &[u8], mut messages: usize, policy: &Policy) {
        while messages > 0 {
            let room = policy.batch_size - self.open_messages;
            let room_bytes = policy.batch_bytes - self.open.len();
            let mut count = messages;
            let mut length = lines.len();
            if count > room || length > room_bytes {
                // A line beyond the size has a chunk to itself.
                let fits = |&(count, end): &(usize, usize)| end <= room_bytes || count == 1 && self.open.is_empty();
                let ends = (1..=room).zip(memchr::memchr_iter(b'\n', lines).map(|at| at + 1));
                (count, length) = ends.take_while(fits).last().unwrap_or((0, 0));
            }
            if self.open.is_empty() {
                self.reuse_spare(policy);
            }
            self.open.extend_from_slice(&lines[..length]);
            self.open_since.get_or_insert_with(Instant::now);
            self.open_messages += count;
            self.entered += count as u64;
            self.accounts.queued += count as u64;
            self.accounts.queue_bytes += length as u64;
            lines = &lines[length..];
            messages -= count;
            if messages > 0 || self.open_messages == policy.batch_size || self.open.len() >= policy.batch_bytes {
                self.seal();
            }
        }
    }

    /// Only a busy sink's chunks are worth it.
    fn reuse_spare(&mut self, policy: &Policy) {
        if let Ok(spare) = std::mem::take(&mut self.spare).try_into_mut()
            && spare.len() > policy.batch_bytes / 2
        {
            self.open = spare.into();
            self.open.clear();
            self.open.reserve_exact(policy.batch_bytes);
        }
    }

    pub(super) fn seal(&mut self) {
        if self.open_since.take().is_some() {
            let messages = std::mem::take(&mut self.open_messages) as u64;
            // The queue's cap counts lines, so a chunk must hold little more.
            if self.open.capacity() - self.open.len() > self.open.len() / 64 {
                self.open.shrink_to_fit();
            }
            let lines = std::mem::take(&mut self.open).into();
            self.sealed.push_back((Chunk { id: self.next_id, form: self.form, messages, lines }, self.entered));
            self.next_id = self.next_id.wrapping_add(1);
        }
    }

    /// Puts older chunks in front.
    pub(super) fn inherit(&mut self, chunks: Vec<Chunk>) {
        for chunk in chunks.into_iter().rev() {
            self.accounts.queued += chunk.messages;
            self.accounts.queue_bytes += chunk.lines.len() as u64;
            self.sealed.push_front((chunk, 0));
        }
    }

    pub(super) fn take_all(&mut self) -> Vec<Chunk> {
        self.seal();
        self.accounts.queued = 0;
        self.accounts.queue_bytes = 0;
        self.sealed.drain(..).map(|(chunk, _)| chunk).collect()
    }

    /// Removes the oldest chunk if it has this id, and returns where it ended.
    pub(super) fn remove(&mut self, id: u128) -> Option<u64> {
        let (chunk, end) = self.sealed.pop_front_if(|(chunk, _)| chunk.id == id)?;
        self.accounts.queued -= chunk.messages;
        self.accounts.queue_bytes -= chunk.lines.len() as u64;
        self.spare = chunk.lines;
        Some(end)
    }
}
